"""A bounded sample of subjects, on which a check takes the same time however large the data are."""

from functools import lru_cache

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._formula.values import Value
from causalregimes._panel.layout import Layout

NEGLIGIBLE_SHARE = 0.01
"""Of the subjects. A slip that touches no more of them gets a note, and no warning."""


@lru_cache(maxsize=16)
def some_of(count: int, most: int) -> Array:
    """Up to `most` numbers below `count`, in an order that is haphazard but always the same."""
    return np.random.default_rng(0).choice(count, min(count, most), replace=False)


@lru_cache(maxsize=16)
def in_order(count: int, most: int) -> Array:
    """The same numbers, rising, which makes their rows quicker to gather."""
    return np.sort(some_of(count, most))


def rows_of(layout: Layout, subjects: Array) -> tuple[Array, Array]:
    """These subjects' rows, steps by subjects, and which of them exist. The others repeat the subject's last."""
    steps, last = np.arange(layout.n_steps)[:, None], layout.lengths[subjects] - 1
    return layout.offsets[np.minimum(steps, last)] + subjects, steps <= last


def as_floats(value: Value) -> Array:
    """Any column as numbers, with a label's position for the label, and NaN in its gaps."""
    if isinstance(value.data, pd.Categorical) and value.is_text:
        return np.where(value.data.codes < 0, np.nan, value.data.codes)
    return np.where(value.missing(len(value.data)), np.nan, value.numeric()) if value.gaps else value.numeric()
