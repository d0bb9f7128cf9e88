"""The scales on which intervals are made, and the E-value of a ratio."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from causalregimes._core.arrays import Array


class Scale(NamedTuple):
    """`slope` is that of `back`, and `bounds` are the least and the greatest value that it can give."""

    link: Callable[[Array], Array]
    back: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    bounds: tuple[float, float]

    def holds(self, values: Array) -> Array:
        margin = 1e-9 * np.isfinite(self.bounds[1])
        return (values > self.bounds[0] + margin) & (values < self.bounds[1] - margin)


IDENTITY = Scale(np.positive, np.positive, np.ones_like, (-np.inf, np.inf))
LOG = Scale(np.log, np.exp, np.exp, (0, np.inf))
LOGIT = Scale(logit, expit, lambda eta: expit(eta) * expit(-eta), (0, 1))


def share_of(whole: float) -> Scale:
    """The log odds of a value's share of the whole."""
    return Scale(
        lambda x: logit(x / whole), lambda eta: whole * expit(eta), lambda eta: whole * LOGIT.slope(eta), (0, whole)
    )


def e_values(ratios: pd.DataFrame) -> pd.DataFrame:
    """RR + sqrt(RR (RR - 1)), for each ratio and for the limit that is nearer to 1: VanderWeele and Ding (2017)."""
    estimate = np.maximum(ratios["estimate"], 1 / ratios["estimate"])
    limit = np.maximum(np.maximum(ratios["conf_low"], 1 / ratios["conf_high"]), 1)
    return pd.DataFrame({name: rr + np.sqrt(rr * (rr - 1)) for name, rr in (("estimate", estimate), ("limit", limit))})
