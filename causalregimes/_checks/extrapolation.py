"""Whether new values lie beyond those that a model was fitted on."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Finding, emit
from causalregimes._formula.names import uses_of
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import from_series
from causalregimes._panel.panel import Panel

Reason = dict[str, Any]
"""Why a result is an extrapolation: the field `reason` of that finding."""

_MARGIN = 0.1
"""Of the range. A new sample from the same population seldom goes further."""


def beyond_range(name: str, values: Array, fitted: Array) -> Reason | None:
    """The reason, if any value is well outside the range of those fitted."""
    if not len(fitted := fitted[np.isfinite(fitted)]):
        return None
    low, high = fitted.min(), fitted.max()
    if not len(
        outside := values[np.abs(values - (low + high) / 2) > (0.5 + _MARGIN) * (high - low) + 1e-9 * abs(high)]
    ):
        return None
    return {"case": "values", "column": name, "low": low, "high": high, "value": outside[0]}


def warn_of_extrapolation(fitted: Panel, reasons: Iterable[Reason | None]) -> None:
    emit(
        (Finding.of("extrapolation", case="newdata", reason=reason) for reason in reasons if reason),
        fitted.usage.ignore,
    )


def check_newdata(frame: pd.DataFrame, fitted: Panel, factors: Iterable[Expression]) -> None:
    """Finds new values far outside the fitted range, in the numeric columns that these factors read."""
    names = sorted({use.column for use in uses_of(factors, fitted.names)} & set(frame.columns))
    pairs = [(name, from_series(frame[name], name), fitted.raw(name)) for name in names]
    numeric = [(name, new.numeric(), old.numeric()) for name, new, old in pairs if not (new.is_text or old.is_text)]
    warn_of_extrapolation(fitted, (beyond_range(*column) for column in numeric))
