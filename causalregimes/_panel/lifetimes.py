"""Failure times: how long each row lasts, and how each subject's follow-up ends."""

from dataclasses import dataclass

import numpy as np

from causalregimes._arrays import Array
from causalregimes._errors import DataError, PositivityWarning
from causalregimes._formula.clauses import Formula
from causalregimes._formula.evaluate import as_numbers, converted, evaluate
from causalregimes._formula.expression import Expression
from causalregimes._formula.names import Scope, uses
from causalregimes._formula.values import Value
from causalregimes._notes import Notes
from causalregimes._panel import censoring
from causalregimes._panel.censoring import Censoring
from causalregimes._panel.outcome import refuse_leaks
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View

_PURPOSE = "Surv()"


@dataclass(frozen=True, eq=False)
class Lifetimes:
    """`durations` and `until_end` have a number for each row. The rest has one for each subject.

    `until_end` is the time from a row's start to the planned end of follow-up, if there is one.
    """

    panel: Panel
    censoring: Censoring
    durations: Array
    until_end: Array | None
    event: Array
    lost: Array


def read_lifetimes(formula: Formula, panel: Panel, scope: Scope, notes: Notes, must_weight: bool) -> Lifetimes:
    """If `must_weight`, whoever is censored before the planned end needs a censor: clause."""
    if len(panel.stages) > 1:
        raise formula.labelled("treat")[1].place.error("aft() needs to know when treatment changes. Use long data.")
    *start, time, event = formula.response.arguments
    whole_lengths = panel.roster.lengths
    panel = censoring.without_padding(formula, panel, scope, notes)
    was_cut = panel.roster.cut_short | (panel.roster.lengths < whole_lengths)
    panel = _until_event(event, panel, scope, notes) if start else _until_time(time, panel, scope, notes)
    layout, starts = panel.layout, _starts(start, panel, scope)
    was_cut, last = was_cut[panel.subjects], View(panel, layout.last)
    if start:
        _check_intervals(starts, as_numbers(time, View(panel, layout.all), scope, _PURPOSE), panel)
        times = as_numbers(time, last, scope, _PURPOSE)
    else:
        times = _per_subject(time, panel, scope)
    end = dict(formula.response.keywords).get("end")
    ends = np.full(len(times), np.inf) if end is None else _per_subject(end, panel, scope)
    died = censoring.indicator(event, last, scope)[1] == 1
    slack = 1e-9 * np.abs(times)
    early = ~died & ~(times >= ends - slack)
    causes = censoring.read_censoring(formula, panel, scope, early & ~was_cut)
    declared = causes.lost[layout.last]
    died = censoring.checked_indicator(event, last, scope, ~declared, _PURPOSE) & ~declared
    _check_times(formula, panel, times, ends + slack, declared, died)
    if must_weight:
        _check_losses(panel, early & ~declared, declared, times, died, end is not None, notes)
    for column in {use.column for expression in (time, event) for use in uses(expression, panel.names)} - {panel.time}:
        if not start or column not in time.names:
            refuse_leaks(formula, column, panel)
    if starts[layout.at[0]].any():
        notes.remark("Each subject's lifetime is counted from the time of their first row.")
    durations = layout.following(starts, times) - starts
    # Of those who are cut off within a row, only that they reached it is known.
    unknown = layout.last[declared & (was_cut | ~early | np.isnan(times))]
    durations[unknown] = 1e-9 * np.nanmedian(durations)
    return Lifetimes(
        panel, causes, durations, None if end is None else layout.spread(ends) - starts, died, declared | early
    )


def _starts(start: list[Expression], panel: Panel, scope: Scope) -> Array:
    if start:
        return as_numbers(start[0], View(panel, panel.layout.all), scope, _PURPOSE)
    if panel.time is None:
        return np.zeros(panel.layout.n_rows)
    if (times := panel.raw(panel.time)).is_text:
        raise DataError(f"aft() needs to know how long each row lasts, so '{panel.time}' must hold numbers or dates.")
    return times.numeric()


def _per_subject(expression: Expression, panel: Panel, scope: Scope) -> Array:
    """A number that is constant within a subject, wherever it is given. NaN if it is given nowhere."""
    view = View(panel, panel.layout.all)
    value = evaluate(expression, view, scope)
    data = converted(expression, value, Value.numeric, view.size)
    low, high = (panel.layout.reduce(pick, data) for pick in (np.fmin, np.fmax))
    if (low < high).any():
        raise DataError(
            f"'{expression.text}' varies within {panel.name_subjects(low < high)}. Give each subject one value; "
            "for rows with their own start and stop, write Surv(start, stop, event)."
        )
    return low


def _until_time(time: Expression, panel: Panel, scope: Scope, notes: Notes) -> Panel:
    layout = panel.layout
    lengths = layout.first_step(_starts([], panel, scope) >= layout.spread(_per_subject(time, panel, scope)))
    if not lengths.all():
        raise DataError(
            f"'{time.text}' is not positive, or not after the first row, for {panel.name_subjects(lengths == 0)}. "
            "The model stretches the time lived, and they have none. Correct the times, or remove those subjects."
        )
    return censoring.ended_at(panel, lengths, notes)


def _until_event(event: Expression, panel: Panel, scope: Scope, notes: Notes) -> Panel:
    layout = panel.layout
    view = View(panel, layout.all)
    happened = censoring.indicator(event, view, scope)[1] == 1
    lengths = np.minimum(layout.first_step(happened) + 1, layout.lengths)
    if (lengths < layout.lengths).any() and not panel.varying(Value(happened)).any():
        raise DataError(
            f"'{event.text}' is 1 on every row of those who fail. With Surv(start, stop, event) it must be 1 "
            "only on the row at whose stop they fail."
        )
    censoring.checked_indicator(event, view, scope, layout.step < layout.spread(lengths) - 1, _PURPOSE)
    return censoring.ended_at(panel, lengths, notes)


def _check_intervals(starts: Array, stops: Array, panel: Panel) -> None:
    if (stops <= starts).any():
        raise DataError(
            f"The time from start to stop is not positive on {panel.locate(stops <= starts)}. "
            "The model stretches the time lived, so every row needs some. Correct or remove those rows."
        )
    follows = panel.layout.following(starts, stops[panel.layout.last])
    if (apart := np.abs(follows - stops) > 1e-9 * np.abs(stops)).any():
        raise DataError(
            f"The next row does not start at the stop of {panel.locate(apart)}. The untreated time sums over the "
            "whole of follow-up, so rows may leave no gap and may not overlap. Add or correct rows."
        )


def _check_times(formula: Formula, panel: Panel, times: Array, ends: Array, lost: Array, died: Array) -> None:
    last, time = View(panel, panel.layout.last), formula.response.arguments[-2]
    if (unknown := ~lost & ~np.isfinite(times)).any():
        raise last.gap_error(time.text, unknown, _PURPOSE)
    if np.isnan(ends).any():
        raise last.gap_error(dict(formula.response.keywords)["end"].text, np.isnan(ends), _PURPOSE)
    if (late := times > ends).any():
        raise DataError(
            f"'{time.text}' is after end= for {panel.name_subjects(late)}. Artificial censoring relies on nobody "
            "being followed past the planned end. Correct end=, or censor those subjects at it."
        )
    if not died.any():
        raise DataError("Nobody fails, so there is no lifetime to model. The event must be 1 for a failure.")


def _check_losses(
    panel: Panel, unexplained: Array, lost: Array, times: Array, died: Array, has_end: bool, notes: Notes
) -> None:
    if unexplained.any():
        cure = (
            "Add a clause such as 'censor: ~ L + A' to weight for their loss."
            if has_end
            else "Give the planned end of follow-up, Surv(..., end=...), or model the loss with 'censor: ~ L + A'."
        )
        raise DataError(
            f"{panel.name_subjects(unexplained)} are censored{' before end=' if has_end else ''}. On the untreated "
            f"time's scale their censoring depends on treatment, which biases the estimate even in a trial. {cure}"
        )
    if (lost & (times >= times[~lost].max())).mean() > 0.01:
        notes.warn(
            "Many subjects are lost at or after the last time that anyone else is followed to, so no weight can "
            "stand in for them. If follow-up ended as planned, pass end= and do not count that as a loss.",
            PositivityWarning,
        )
