"""Where a subject was last seen, if no column marks their loss and their rows go on without a treatment."""

from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array, rows_where
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import must_agree
from causalregimes._formula import operators
from causalregimes._formula.evaluate import converted, evaluate
from causalregimes._formula.names import Scope, uses
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._panel.coverage import place
from causalregimes._panel.follow_up.censoring import ended_at, has_treatment, marked_lost
from causalregimes._panel.panel import Panel
from causalregimes._panel.subsample import as_floats
from causalregimes._panel.usage import columns_of
from causalregimes._panel.view import View


@dataclass(frozen=True, eq=False)
class _Blanks:
    """Rows without a treatment. Nothing was to be decided on the `usual` ones, of subjects who finish, nor on the
    `doubtful` ones, of those who do not. On the `missed` ones, something was or may have been."""

    usual: Array
    doubtful: Array
    missed: Array


def without_empty_rows(
    formula: Formula, panel: Panel, scope: Scope, unfinished: Array, findings: Findings, recorded: Array | bool = False
) -> Panel:
    """Removes the rows after the last known treatment of the `unfinished` subjects, who never reach their outcome.

    A visit at which nothing was to be decided stays, since the loss may depend on what was measured there. `recorded`
    marks the rows that hold an outcome of their own.
    """
    layout, known = panel.layout, has_treatment(panel)
    lengths = layout.reduce(np.maximum, np.where(known, layout.step, 0)) + 1
    is_unfinished = layout.spread(unfinished)
    is_usual = (~known & ~is_unfinished).any()  # those who finish have rows without a treatment too
    undecided = ~known & ~_may_decide(formula, panel, scope) if is_usual else np.zeros_like(known)
    must_agree(has_visits := bool((undecided & ~is_unfinished).any()))
    if has_visits:
        trailing = is_unfinished & (layout.step >= layout.spread(lengths))
        blanks = _Blanks(undecided & ~is_unfinished, undecided & trailing, ~undecided & trailing)
        shown = _measured(formula, panel, blanks) | marked_lost(formula, panel, scope) | recorded
        lengths = layout.first_step(trailing & ~(blanks.doubtful & shown & _are_complete(formula, panel, blanks)))
    return ended_at(panel, np.where(unfinished, lengths, layout.lengths), findings)


def _may_decide(formula: Formula, panel: Panel, scope: Scope) -> Array:
    """The rows that a treat: clause covers, or might if its condition were known."""
    may_decide = np.zeros(panel.layout.n_rows, bool)
    for item in place(formula.labelled("treat"), panel):
        span = item.span(panel)
        may = np.ones(span.stop - span.start, bool)
        if (condition := item.clause.condition) is not None:
            read = {name for name, through in uses(condition, panel.names) if not through} - set(panel.decided)
            may = np.logical_or.reduce([~may, *(panel.raw(name, span).missing(len(may)) for name in read)])
            view = View(panel.focused(item.clause.variable), rows_where(~may, span.start), undecided=True)
            value = evaluate(condition, view, scope)
            may[~may] = value.missing(view.size) | converted(condition, value, operators.truth, view.size)
        may_decide[span] |= may
    return may_decide


def _inputs(formula: Formula, panel: Panel) -> list[tuple[slice, str]]:
    """The covariates by which a loss is made up for, each with the rows on which it is read."""
    placed = (item for label in ("censor", "outcome") for item in place(formula.labelled(label), panel))
    return [
        (item.span(panel), name)
        for item in placed
        for name in sorted(columns_of(list(item.clause.inputs()), panel.names) - {panel.time, *panel.decided})
    ]


def _are_complete(formula: Formula, panel: Panel, blanks: _Blanks) -> Array:
    """Whether rows hold every covariate that the usual ones do."""
    is_complete = np.ones(panel.layout.n_rows, bool)
    for span, name in _inputs(formula, panel):
        gaps = panel.raw(name, span).missing(span.stop - span.start)
        must_agree(is_needed := not gaps[blanks.usual[span]].any())
        is_complete[span] &= ~(gaps & is_needed)
    return is_complete


def _measured(formula: Formula, panel: Panel, blanks: _Blanks) -> Array:
    """The rows whose covariates show that the subject was there."""
    is_measured = np.zeros(panel.layout.n_rows, bool)
    if not panel.is_wide:
        signs = (_changes(as_floats(panel.raw(name)), panel, blanks) for _, name in _inputs(formula, panel))
        return np.logical_and.reduce([sign for sign in signs if sign is not None] or [is_measured])
    for span, name in _inputs(formula, panel):
        # A baseline covariate is known for those who missed this stage's decision too.
        must_agree(is_new := bool(panel.raw(name, span).missing(span.stop - span.start)[blanks.missed[span]].all()))
        is_measured[span] |= is_new
    return is_measured


def _changes(values: Array, panel: Panel, blanks: _Blanks) -> Array | None:
    """The rows on which a covariate was measured anew, and not carried forward or filled in with one value.

    None if it cannot tell: it is fixed at baseline, or keeps pace with time as age does.
    """
    steps = values - panel.layout.previous(values, np.nan)
    usual_steps, trailing_steps = (steps[rows & ~np.isnan(steps)] for rows in (blanks.usual, blanks.doubtful))
    varies = len(usual_steps) and np.ptp(values[blanks.usual & ~np.isnan(steps)]) > 0
    if not len(usual_steps) or not usual_steps.any() or (varies and np.ptp(usual_steps) <= 1e-6 * abs(usual_steps[0])):
        must_agree("no sign")
        return None
    is_filled = varies and len(trailing_steps) > 5 and not np.ptp(values[blanks.doubtful & ~np.isnan(steps)])
    if usual_steps.all():  # a measurement that never repeats itself tells of each row
        must_agree(("each row", bool(is_filled)))
        return (steps != 0) & (not is_filled)
    is_measured = (
        not is_filled and len(trailing_steps) > 0 and np.mean(trailing_steps != 0) > np.mean(usual_steps != 0) / 2
    )
    must_agree(("all rows", bool(is_measured)))
    return np.full(len(values), is_measured)
