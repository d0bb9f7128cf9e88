"""Finds, in new data, the rows for which a fitted clause has a prediction."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, Rows
from causalregimes._core.errors import DataError
from causalregimes._formula.evaluate import converted, evaluate, within_breaks
from causalregimes._formula.history import holds
from causalregimes._formula.names import Scope, as_lag, uses_of
from causalregimes._formula.syntax.expression import Expression
from causalregimes._panel.coverage import Placed
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.cohort import as_frame
from causalregimes._panel.reading.read import new_panel
from causalregimes._panel.usage import Usage
from causalregimes._panel.view import View


def panel_for(newdata: Any, expressions: Sequence[Expression], fitted: Panel) -> Panel:
    """Each row stands alone, unless an expression reads a history. A column such as A_lag may stand for that."""
    frame = as_frame(newdata)
    named = {name for expression in expressions for name in expression.names} & set(frame.columns) - fitted.names
    lags = {name: lag[0] for name in named if (lag := as_lag(name, fitted.names))}
    read = uses_of(expressions, fitted.names | set(lags))
    is_long = not fitted.is_wide and any(use.through for use in read)
    if is_long and not {fitted.id, fitted.time} <= set(frame.columns):
        raise DataError(
            f"The model reads each subject's history, so newdata needs '{fitted.id}' and '{fitted.time}', and the "
            "earlier rows. A plain lag can be given as a column instead, such as A_lag."
        )
    panel = new_panel(frame, fitted, sorted({use.column for use in read}), is_long)
    codings = {name: replace(fitted.treatments[of], name=name) for name, of in lags.items() if of in fitted.treatments}
    usage = Usage(fitted.usage.formula)
    panel = replace(panel, codings={**fitted.treatments, **codings}, late=fitted.late, taken=fitted.taken, usage=usage)
    if is_long and (step := _steps(panel, fitted)) is not None:
        own = panel.layout.step
        if (skips := np.where(step < 0, own < fitted.layout.n_steps, step != own)).any():
            raise DataError(
                f"The model reads each subject's history, but rows are lacking before {panel.locate(skips)}. Add them."
            )
    return panel


def _steps(panel: Panel, fitted: Panel) -> Array | None:
    """The place of each row's time among the fit's, or -1. It is None unless both have such times."""
    if fitted.is_wide or fitted.times is None or fitted.time not in panel.names:
        return None
    return pd.Index(fitted.times).get_indexer(panel.frame[fitted.time].iloc[panel.source])


def at_times_of(rows: Rows, panel: Panel, fitted: Panel, takes_others: bool) -> Array:
    """The new rows at the times of the fit's `rows`; and, if it `takes_others`, at times that the fit never saw."""
    if (step := _steps(panel, fitted)) is None:
        return np.ones(panel.layout.n_rows, bool)
    return np.where(step < 0, takes_others, np.isin(step, fitted.layout.step[rows]))


def meeting(placed: Placed, view: View, scope: Scope) -> View:
    """The rows that are known to meet a clause's condition."""
    if (condition := placed.clause.condition) is None or not view.size:
        return view
    value = within_breaks(evaluate(condition, view, scope, placed.state), view, placed.purpose)
    return view.among(np.flatnonzero(converted(condition, value, lambda known: holds(known, view.size), view.size)))
