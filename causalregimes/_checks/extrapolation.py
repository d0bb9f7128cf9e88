"""Whether new values lie beyond those that a model was fitted on."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import PositivityWarning
from causalregimes._core.notes import Notes
from causalregimes._formula.names import uses_of
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import from_series
from causalregimes._panel.panel import Panel

_MARGIN = 0.1
"""Of the range. A new sample from the same population seldom goes further."""


def beyond_range(name: str, values: Array, fitted: Array) -> str | None:
    """The reason, in words, if any value is well outside the range of those fitted."""
    if not len(fitted := fitted[np.isfinite(fitted)]):
        return None
    low, high = fitted.min(), fitted.max()
    if not len(far := values[np.abs(values - (low + high) / 2) > (0.5 + _MARGIN) * (high - low) + 1e-9 * abs(high)]):
        return None
    return f"'{name}' runs from {low:.4g} to {high:.4g} in the data, and is {far[0]:.4g} here"


def warn_of_extrapolation(reasons: Iterable[str | None]) -> None:
    texts = [f"This result is an extrapolation: {reason}. Use values within the data." for reason in reasons if reason]
    Notes(caveats=dict.fromkeys(texts, PositivityWarning)).emit()


def check_newdata(frame: pd.DataFrame, fitted: Panel, factors: Iterable[Expression]) -> None:
    """Warns of the numeric columns that these factors read."""
    names = sorted({use.column for use in uses_of(factors, fitted.names)} & set(frame.columns))
    pairs = [(name, from_series(frame[name], name), fitted.raw(name)) for name in names]
    warn_of_extrapolation(
        beyond_range(name, new.numeric(), old.numeric()) for name, new, old in pairs if not (new.is_text or old.is_text)
    )
