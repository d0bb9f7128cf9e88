"""Finds, in new data, the decisions that each blip covers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._arrays import Array
from causalregimes._backends.snmm.blips import Blip
from causalregimes._backends.snmm.problem import Problem
from causalregimes._errors import DataError, first_few
from causalregimes._formula.evaluate import as_mask
from causalregimes._formula.expression import Expression
from causalregimes._formula.names import uses_of
from causalregimes._panel.panel import Panel
from causalregimes._panel.roster import as_frame
from causalregimes._panel.view import View


def new_decisions(problem: Problem, newdata: Any) -> Iterator[tuple[Blip, View]]:
    """The treatment that is to be chosen may be absent or missing."""
    fitted, frame = problem.panel, as_frame(newdata)
    is_long = not fitted.is_wide and {fitted.id, fitted.time} <= set(frame.columns)
    earlier: set[str] = set()
    for blip in problem.blips:
        name, terms = blip.effect.treatment.name, blip.effect.design.terms
        own = frame if name in frame.columns else frame.assign(**{name: np.nan})
        id = fitted.id if is_long or (fitted.is_wide and fitted.id in frame.columns) else None
        panel = Panel.of(own, id, fitted.time if is_long else None, {name: ""}, fitted.treatments)
        placed = [item for item in problem.decisions.placed if item.clause.variable == name]
        conditions = [item.clause.condition for item in placed if item.clause.condition]
        if fitted.is_wide:
            rows = np.flatnonzero(_reached(panel, [list(terms.factors), conditions], earlier | {name}, fitted))
            earlier |= {use.column for use in uses_of(terms.factors, fitted.names)} - {name}
        else:
            rows = np.flatnonzero(_at_time(panel, blip, fitted, [*terms.factors, *conditions]))
        if not len(rows):
            continue
        _require(panel, [*terms.factors, *conditions], problem)
        if len(conditions) == len(placed):
            view = View(panel, rows, undecided=True)
            masks = [
                as_mask(c, view, problem.scope, p.purpose, p.state) for c, p in zip(conditions, placed, strict=True)
            ]
            rows = rows[np.logical_or.reduce(masks)]
        yield blip, View(panel, rows)


def _reached(panel: Panel, expressions: list[list[Expression]], known: set[str], fitted: Panel) -> Array:
    """In wide data, a subject has reached a stage if any column that is new in it has a value."""
    for group in expressions:
        if new := {use.column for use in uses_of(group, fitted.names)} - known:
            present = [~panel.raw(name).missing(panel.layout.n_rows) for name in new & panel.names]
            return np.logical_or.reduce([np.zeros(panel.layout.n_rows, bool), *present])
    return np.ones(panel.layout.n_rows, bool)


def _at_time(panel: Panel, blip: Blip, fitted: Panel, expressions: list[Expression]) -> Array:
    if fitted.times is None or fitted.time not in panel.names:
        return np.ones(panel.layout.n_rows, bool)
    step = pd.Index(fitted.times).get_indexer(panel.frame[fitted.time].iloc[panel.source])
    if blip.part.step is not None and (step < 0).any():
        raise DataError(
            f"'{fitted.time}' takes a value that the fit never saw on {panel.locate(step < 0)}. "
            f"Use {first_few(fitted.times)}."
        )
    needs_history = any(use.through for use in uses_of(expressions, panel.names))
    if needs_history and not panel.is_wide and (skips := (step >= 0) & (step != panel.layout.step)).any():
        raise DataError(
            f"The model needs each subject's history, but rows are lacking before {panel.locate(skips)}. Add them."
        )
    return np.ones(len(step), bool) if blip.part.step is None else step == blip.part.step


def _require(panel: Panel, expressions: list[Expression], problem: Problem) -> None:
    supplied = {name for expression in expressions for name in expression.names} & panel.names
    for use in uses_of(expressions, problem.panel.names | supplied):
        if use.column not in panel.names:
            raise DataError(f"newdata has no column '{use.column}', which the blip needs. Add it.")
