"""Finds, in new data, the decisions that each blip covers."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, counted, first_few
from causalregimes._formula.evaluate import as_mask
from causalregimes._formula.names import Scope, as_lag, reads_current, uses_of
from causalregimes._formula.syntax.expression import Expression
from causalregimes._panel.coverage import Part
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.cohort import as_frame
from causalregimes._panel.view import View


def new_decisions(
    newdata: Any, parts: Sequence[Part], names: Sequence[str], decisions: Decisions, scope: Scope
) -> Iterator[tuple[int, View]]:
    """Each blip's number among `parts`, and its rows. The treatment that is to be chosen may be absent or missing."""
    fitted, frame = decisions.panel, as_frame(newdata)
    is_long = not fitted.is_wide and {fitted.id, fitted.time} <= set(frame.columns)
    id = fitted.id if is_long or (fitted.is_wide and fitted.id in frame.columns) else None
    lags = {name: as_lag(name, fitted.treatment_columns) for name in frame.columns if name not in fitted.names}
    codings = {name: replace(fitted.treatments[lag[0]], name=name) for name, lag in lags.items() if lag}
    has_stage = np.zeros(len(frame), bool)
    for number, part in enumerate(parts):
        name, factors = fitted.treatment_at(part.step or 0).name, list(part.clause.inputs())
        with_treatment = frame if name in frame.columns else frame.assign(**{name: np.nan})
        panel = Panel.of(
            with_treatment, id, fitted.time if is_long else None, {name: ""}, {**fitted.treatments, **codings}
        )
        placed = [item for item in decisions.placed if item.clause.variable == name]
        # Whether the treatment is recorded says nothing of a decision that is yet to be made.
        conditions = [c for p in placed if (c := p.clause.condition) and not reads_current(c, name, fitted.names)]
        if fitted.is_wide:
            rows = np.flatnonzero(_reached(panel, factors, conditions, name, fitted))
        else:
            rows = np.flatnonzero(_at_time(panel, part, fitted, [*factors, *conditions]))
        if not len(rows):
            continue
        has_stage[panel.source[rows]] = True
        _require(panel, [*factors, *conditions], fitted)
        if len(conditions) == len(placed):
            view, pairs = View(panel, rows, undecided=True), zip(conditions, placed, strict=True)
            rows = rows[np.logical_or.reduce([as_mask(c, view, scope, p.purpose, p.state) for c, p in pairs])]
        yield number, View(panel, rows)
    if fitted.is_wide and not has_stage.all():
        terms = first_few(names, 12)
        raise DataError(
            f"newdata holds no decision on {counted((~has_stage).sum(), 'row')} "
            f"(index {first_few(frame.index[~has_stage])}). Give all the covariates of some stage's blip ({terms})."
        )


def _reached(panel: Panel, factors: list[Expression], conditions: list[Expression], name: str, fitted: Panel) -> Array:
    """In wide data, a subject has reached a stage if its blip's covariates are known, or else its condition's."""
    columns = {use.column for use in uses_of(factors, fitted.names)} - {name}
    reached = np.ones(panel.layout.n_rows, bool)
    for column in columns or {use.column for use in uses_of(conditions, fitted.names)}:
        reached &= ~panel.raw(column).missing(len(reached)) if column in panel.names else False
    return reached


def _at_time(panel: Panel, part: Part, fitted: Panel, expressions: list[Expression]) -> Array:
    if fitted.times is None or fitted.time not in panel.names:
        return np.ones(panel.layout.n_rows, bool)
    step = pd.Index(fitted.times).get_indexer(panel.frame[fitted.time].iloc[panel.source])
    if part.step is not None and (step < 0).any():
        raise DataError(
            f"'{fitted.time}' takes a value that the fit never saw on {panel.locate(step < 0)}. "
            f"Use {first_few(fitted.times)}."
        )
    needs_history = any(use.through for use in uses_of(expressions, panel.names))
    if (
        needs_history
        and not panel.is_wide
        and (skips := np.where(step < 0, len(fitted.times) > panel.layout.step, step != panel.layout.step)).any()
    ):
        raise DataError(
            f"The model needs each subject's history, but rows are lacking before {panel.locate(skips)}. Add them."
        )
    return np.ones(len(step), bool) if part.step is None else step == part.step


def _require(panel: Panel, expressions: list[Expression], fitted: Panel) -> None:
    supplied = {name for expression in expressions for name in expression.names} & panel.names
    for use in uses_of(expressions, fitted.names | supplied):
        if use.column not in panel.names:
            raise DataError(f"newdata has no column '{use.column}', which the blip or its condition needs. Add it.")
