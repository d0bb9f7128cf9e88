"""Outcomes on every row: repeated(), hazard() and risk()."""

from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, lag_as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.evaluate import as_numbers, evaluate
from causalregimes._formula.names import Scope, uses_of
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Value
from causalregimes._panel.follow_up import censoring
from causalregimes._panel.follow_up.losses import check_losses, read_losses
from causalregimes._panel.follow_up.outcome import FollowUp, in_options
from causalregimes._panel.follow_up.trailing_rows import without_empty_rows
from causalregimes._panel.follow_up.validation import check_event_rows
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import MissingValues, View

_PURPOSE = "the outcome"


def read_over_time(formula: Formula, panel: Panel, scope: Scope, findings: Findings, by_row: bool) -> FollowUp:
    """With `by_row` the method needs no outcome after a subject's last row, unless it is a risk."""
    response, kind = formula.response, formula.response.form
    if panel.is_wide:
        raise response.place.error(
            f"{kind}() needs an outcome on every row. Reshape the data to long, and pass id= and time=."
        )
    outcomes = [response.arguments[0], *(expression for _, expression in response.keywords)]
    panel = censoring.without_padding(formula, _with_late_columns(formula, outcomes, panel, findings), scope, findings)
    events = [] if kind == "repeated" else outcomes
    panel = _until_event(events, panel, scope, findings)
    skipped = _unmeasured_steps(outcomes[0], panel, scope, findings) if kind == "repeated" else []
    if censoring.infers_censoring(formula):
        recorded = ~evaluate(outcomes[0], View(panel, panel.layout.all), scope).missing(panel.layout.n_rows)
        panel = without_empty_rows(formula, panel, scope, ~recorded[panel.layout.last], findings, recorded)
    layout, view = panel.layout, View(panel, panel.layout.all)
    ends = _happened(events, view, scope)
    known = [~evaluate(e, view, scope).missing(view.size) for e in outcomes]
    recorded = ends | known[0]
    # Only `missing="censor"` may take a gap in the competing event for a loss.
    recorded[layout.last] &= (ends | known[-1])[layout.last] | ~panel.cohort.cut_short[panel.subjects]
    is_skipped = np.isin(layout.step, skipped) if skipped else np.zeros(layout.n_rows, bool)
    lost = read_losses(formula, panel, scope, recorded | is_skipped, ends)
    ended, finished = ends[layout.last], ~lost.gone[layout.last]
    if lost.lost.all():
        raise DataError("Every row is censored, so no outcome is seen. Censoring must be 1 when lost, else 0.")
    try:
        values, competing = _read_values(outcomes, bool(events), view, scope, ~lost.lost & ~is_skipped)
    except MissingValues as gap:
        censoring.check_unseen(formula, panel, scope, gap)
        gap.is_outcome = True
        gap.spares_row = lost.left is None or not all(clause.is_late for clause in formula.labelled("censor"))
        raise
    check_losses(formula, panel, scope, lost.lost, recorded, ends, findings)
    if (kind == "risk" or not by_row) and not (panel.usage.has_trials and panel.calendar):
        panel.common_times(f"{kind}() with this method")
    calendar = panel.calendar if kind == "risk" or not by_row else None
    is_short = calendar.stops_early if calendar else layout.lengths < layout.n_steps
    if (early := finished & ~ended & is_short).any():
        if kind == "risk" or not by_row:
            raise DataError(
                f"The rows of {panel.name_subjects(early)} stop early, with no event and no censoring. If their "
                "follow-up simply ended, as at the end of the study, add 'censor: ~ 1 by time after outcome'. If they "
                "dropped out, add a clause such as 'censor: ~ L + A after outcome'."
                + f" If they died of another cause, name it, as in risk({outcomes[0].code}, competing=E)."
                * (kind == "risk" and not outcomes[1:])
            )
        findings.add("independent-censoring", subjects=panel.name_subjects(early))
    measured = [step for step in range(int(layout.step[~lost.lost].max()) + 1) if step not in skipped]
    return FollowUp(panel, lost, finished, values, kind, measured, competing)


def _with_late_columns(formula: Formula, outcomes: list[Expression], panel: Panel, findings: Findings) -> Panel:
    """A row's outcome comes last in it, so only its lags may stand in a model of anything before it."""
    late = frozenset(e.name for e in outcomes if e.name in panel.names)
    terms = [(term, clause.is_late) for clause in (*formula.structure, *formula.clauses) for term in clause.inputs()]
    for term, comes_after in (*terms, *((term, False) for term in in_options(formula, panel))):
        for column, through in uses_of([term], panel.names):
            if column in late and not comes_after and through.isdisjoint({"lag", "filled lag"}):
                raise term.error(f"A row's '{column}' is not known until its end. Use {lag_as_code(column)}.")
            if column in late and "lag" in through:
                findings.add("first-outcome-lag", column=column)
    return replace(panel, late=late)


def _unmeasured_steps(outcome: Expression, panel: Panel, scope: Scope, findings: Findings) -> list[int]:
    """The times at which nobody's outcome is measured, unless all or none are."""
    missing = evaluate(outcome, View(panel, panel.layout.all), scope).missing(panel.layout.n_rows)
    steps = [step for step, rows in enumerate(panel.layout.at) if missing[rows].all()]
    if not 0 < len(steps) < panel.layout.n_steps:
        return []
    times = [panel.step_name(step) if panel.times else f"their row {step + 1}" for step in steps]
    findings.add("unmeasured-times", outcome=outcome.text, times=times)
    return steps


def _happened(events: list[Expression], view: View, scope: Scope) -> Array:
    return np.logical_or.reduce(
        [np.zeros(view.size, bool), *(censoring.indicator(e, view, scope)[1] == 1 for e in events)]
    )


def _until_event(events: list[Expression], panel: Panel, scope: Scope, findings: Findings) -> Panel:
    layout = panel.layout
    statuses = [censoring.indicator(event, View(panel, layout.all), scope)[1] for event in events]
    happened = np.logical_or.reduce([np.zeros(layout.n_rows, bool), *(status == 1 for status in statuses)])
    lengths = layout.lengths
    if np.count_nonzero(happened) > np.count_nonzero(happened[layout.last]):
        lengths = np.minimum(layout.first_step(happened) + 1, lengths)
    if (lengths < layout.lengths).any() and not panel.varying(Value(happened)).any():
        raise DataError(
            f"'{events[0].text}' never changes within a subject, so it marks subjects and not rows. It must be 0 until "
            "the row on which the event happens."
        )
    if events:
        check_event_rows(events[0], panel, statuses[0], happened)
    return censoring.ended_at(panel, lengths, findings)


def _read_values(
    outcomes: list[Expression], are_events: bool, view: View, scope: Scope, stays: Array
) -> tuple[Array, Array | None]:
    if not are_events:
        values = np.zeros(view.size)
        values[stays] = as_numbers(outcomes[0], View(view.panel, np.flatnonzero(stays)), scope, _PURPOSE)
        return values, None
    first = _happened(outcomes[1:], view, scope) & stays
    event = censoring.checked_indicator(outcomes[0], view, scope, stays & ~first, _PURPOSE) & stays
    if (event & first).any():
        raise DataError(
            f"'{outcomes[0].text}' and '{outcomes[1].text}' are both 1 on {view.locate(event & first)}. "
            "Keep the one that came first."
        )
    for competing in outcomes[1:]:
        censoring.checked_indicator(competing, view, scope, stays & ~event, _PURPOSE)
    return event.astype(float), first if outcomes[1:] else None
