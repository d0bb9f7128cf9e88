"""Losses where every row has an outcome, so that it matters whether they come before it or after."""

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._panel.coverage import Placed, place
from causalregimes._panel.follow_up.censoring import Censoring, indicator, infers_censoring, marked_lost, read_causes
from causalregimes._panel.follow_up.outcome import FollowUp, stop_early
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import MissingValues, View

_MANY = 5
_RATE_AFTER_STOP, _CHANCE = 5, 0.002


def read_losses(
    formula: Formula, panel: Panel, scope: Scope, recorded: Array, ends: Array, is_short: Array | None = None
) -> Censoring:
    """`recorded` marks the rows that hold an outcome, and `ends` those with an event. Follow-up `is_short` for those
    whose rows stop early, unless that is given.

    A loss that no column declares comes after the outcome if its row has one and a clause provides for that.
    """
    layout, placed = panel.layout, place(formula.labelled("censor"), panel)
    early, late = ([item for item in placed if item.clause.is_late == timing] for timing in (False, True))
    seen, ended, at_gap = recorded[layout.last], ends[layout.last], panel.cohort.cut_short[panel.subjects]
    vanished = np.zeros_like(ended)
    if infers_censoring(formula):
        vanished = ~ended & (~seen | (stop_early(panel, ended) if is_short is None else is_short))
    if not late:
        return read_causes(early, panel, scope, at_gap | vanished)
    infers_early, infers_late = (any(item.clause.left is None for item in group) for group in (early, late))
    afterwards = seen & (at_gap | (vanished & infers_late) | marked_lost(formula, panel, scope)[layout.last])
    before = read_causes(early, panel, scope, ~afterwards & ((at_gap & bool(early)) | (vanished & infers_early)))
    open_rows = recorded & ~ends & ~before.lost & _before_last_time(panel)
    open_rows[layout.last] &= afterwards | ~_marked_present(late, panel, scope)  # follow-up that ends as planned
    try:
        after = read_causes(late, panel, scope, at_gap | (vanished & infers_late), open_rows)
    except MissingValues as gap:
        gap.spares_events = True
        raise
    return Censoring([*before.causes, *after.causes], before.lost, after.lost)


def _before_last_time(panel: Panel) -> Array:
    calendar = panel.calendar
    return calendar.position < len(calendar) - 1 if calendar else np.ones(panel.layout.n_rows, bool)


def _marked_present(placed: list[Placed], panel: Panel, scope: Scope) -> Array:
    """The subjects on whose last row every one of these indicators is 0."""
    view = View(panel, panel.layout.last)
    zeros = (indicator(item.clause.left, view, scope)[1] == 0 for item in placed if item.clause.left is not None)
    return np.logical_and.reduce([np.ones(view.size, bool), *zeros])


def widen_gap(gap: MissingValues, placed: Placed, follow_up: FollowUp, scope: Scope) -> None:
    """Extends a gap that the model of a loss after the outcome met to the rows that it does not need.

    To spare those with an event, or those on which follow-up ends as planned, would select on the outcome.
    """
    if not placed.clause.is_late:
        return
    panel, early = follow_up.panel, _before_last_time(follow_up.panel)
    ends = follow_up.is_event & ((follow_up.values == 1) | (follow_up.competing is not None and follow_up.competing))
    planned = ~follow_up.goes_on & ~follow_up.censoring.lost & ~(ends & early)
    for are_events, group in ((True, ends & early), (False, planned)):
        try:
            rows = np.flatnonzero(placed.covers(panel, scope, group))
        except MissingValues:
            gap.spares_events |= are_events
            continue
        values = [evaluate(e, View(panel, rows), scope) for e in placed.clause.inputs()] if len(rows) else []
        masks = (value.gaps.get(gap.column, np.zeros(len(rows), bool)) for value in values)
        missing = np.logical_or.reduce([np.zeros(len(rows), bool), *masks])
        if len(rows) and missing.all():  # it is not recorded on such rows
            gap.spares_events |= are_events
        else:
            gap.rows, gap.needed = np.union1d(gap.rows, rows[missing]), np.union1d(gap.needed, rows)


def _are_events_marked_lost(lost: Array, recorded: Array, ends: Array, goes_on: bool) -> bool:
    """Whether the censored rows have more than their share of the events. Otherwise, leaving them out biases nothing.

    Data that go on after it show that the censoring is the analyst's, as at a stop of treatment. That may well raise
    the rate of events.
    """
    n_lost, n_others, n_both = (np.count_nonzero(rows) for rows in (lost & recorded, ~lost & recorded, lost & ends))
    exposure = n_lost * (_RATE_AFTER_STOP if goes_on else 1)
    is_excess = scipy.special.bdtrc(n_both - 1, np.count_nonzero(ends), exposure / (exposure + n_others)) < _CHANCE
    return bool(is_excess or n_both == n_lost)


def check_losses(
    formula: Formula, panel: Panel, scope: Scope, lost: Array, recorded: Array, ends: Array, findings: Findings
) -> None:
    """The `lost` rows have no outcome. These are the signs of data in which the loss came after it."""
    name, unused = formula.response.arguments[-1].text, lost & recorded & ~ends
    if (both := lost & ends).any():
        is_minor = not _are_events_marked_lost(lost, recorded, ends, goes_on=bool(findings.named("padding")))
        findings.add("outcome-on-censored-row", is_minor=is_minor, case="event", rows=panel.locate(both))
    if not unused.any():
        return
    is_event, undeclared = formula.response.form != "repeated", unused & ~marked_lost(formula, panel, scope)
    if is_event and undeclared.any():
        findings.add(
            "outcome-on-censored-row",
            case="survival",
            rows=panel.locate(undeclared),
            outcome=name,
            share=undeclared.sum() / (~lost).sum(),
        )
    else:
        findings.add("unused-outcome", outcome=name, rows=panel.locate(unused))
    if not is_event:
        return
    position = panel.calendar.position if panel.calendar else panel.layout.step
    marked, others, events = (
        np.bincount(position[rows], minlength=position.max() + 1)
        for rows in (lost & recorded, ~lost & ~ends, ends & ~lost)
    )
    if (all_censored := (marked >= _MANY) & (others == 0) & (events > 0)).any():
        k = all_censored.argmax()
        raise DataError(
            f"At {View(panel, panel.layout.all).when(position == k)}, everyone without an event is censored, which "
            "would make the risk 1. Those who reach the end of the study are not lost: set their censoring indicator "
            f"to 0, or write 'after outcome' behind the censor: clause."
        )
