"""Checks on how long rows last, where a model counts rows or measures time by them."""

from typing import TYPE_CHECKING

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import as_code
from causalregimes._core.findings.finding import Finding, Findings
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.values import Value, from_series, on_one_clock
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.panel import Panel
from causalregimes._panel.subsample import as_floats, rows_of, some_of
from causalregimes._panel.usage import columns_of

if TYPE_CHECKING:
    from causalregimes._panel.follow_up.lifetimes import Lifetimes
_MOST_ROWS = 20_000
_LENGTH_SPREAD = 0.25  # the lengths' standard deviation, as a share of their mean
_SPREAD_BY_TREATMENT = 0.05  # the same for the part of it that goes with treatment
_COARSE_ROUNDING = (
    0.05  # the unit of rounding as a share of the mean failure time, which is about the bias as a share of psi
)
_FEW_FAILURES = 10
_START_NAMES = {"start", "tstart", "t_start", "t.start", "start_time", "time_start", "start_day", "start_date"}


def _elapsed(clock: Value) -> Array:
    """Times as numbers that differ by the time that passed, across a change of the clocks or from 202012 to 202101."""
    times = as_floats(on_one_clock(clock)[0])
    if 190_000 < times[0] < 210_000 and np.isin(times % 100, range(1, 13)).all():
        return times // 100 * 12 + times % 100
    return times


def _row_starts(panel: Panel, rows: Array, goes_on: Array) -> tuple[str, Array]:
    """The column that times these rows, and its times. If time= counts rows, another may say when each starts."""
    time, flat = str(panel.time), rows.ravel()
    for name in sorted(name for name in panel.names - {time} if name.lower() in _START_NAMES):
        if (series := panel.frame[name]).ndim == 1 and series.dtype.kind in "iufmM":
            starts = _elapsed(from_series(series.iloc[panel.source[flat]], name)).reshape(rows.shape)
            if (lengths := np.diff(starts, axis=0)[goes_on]).min() > 0 and lengths.max() > 1.2 * lengths.min():
                return name, starts
    return time, _elapsed(panel.raw(time, flat)).reshape(rows.shape)


def check_row_lengths(formula: Formula, panel: Panel, findings: Findings) -> None:
    """Finds rows of unequal length in a hazard model.

    hazard() models the chance of the event on a row, which grows with the row's length.
    """
    layout, clock = panel.layout, panel.raw(str(panel.time))
    if clock.is_text or layout.n_steps == 1:
        return
    is_scheduled = panel.shares_times and _START_NAMES.isdisjoint(map(str.lower, panel.names))
    if is_scheduled and not np.ptp(np.diff(_elapsed(clock.take(layout.offsets[:-1])))):
        return
    rows, exists = rows_of(layout, some_of(layout.sizes[1], max(_MOST_ROWS // layout.n_steps, 100)))
    name, times = _row_starts(panel, rows, goes_on := exists[1:])
    lengths = (times[1:] - times[:-1])[goes_on]
    if lengths.max() < (1 + 2 * _SPREAD_BY_TREATMENT) * lengths.min():
        return
    deviations = lengths / lengths.mean() - 1
    if time_terms := [e for e in formula.structure[0].inputs() if panel.time in columns_of([e], panel.names)]:
        starts, start = np.unique(_elapsed(clock.take(rows[:-1][goes_on])), return_inverse=True)
        if len(starts) <= 2 * layout.n_steps:  # a schedule that all share, which the time terms can follow
            explained = (np.bincount(start, deviations) / np.bincount(start))[start]
            if len(starts) > 2 and all(e.name == panel.time for e in time_terms):  # but only as far as a line can
                x = starts[start] - starts[start].mean()
                explained = x * (x @ deviations) / (x @ x)
            deviations -= explained
    taken = np.nan_to_num(panel.column(panel.treatment_at(0).name, rows[:-1][goes_on]).data)
    with_treatment = abs(deviations @ (taken - taken.mean())) / (len(taken) * taken.std() + 1e-300)
    if deviations.std() > _LENGTH_SPREAD or with_treatment > max(
        _SPREAD_BY_TREATMENT / 2, 4 * deviations.std() / np.sqrt(len(taken))
    ):
        findings.add(
            "unequal-rows",
            case="hazard",
            column=name,
            shortest=lengths.min(),
            longest=lengths.max(),
            shared_time=None if panel.times is None else as_code(panel.time),
        )


def unequal_rows(panel: Panel, case: str) -> list[Finding]:
    """A finding if the rows' lengths differ by more than calendar months would. `case` is what counts the rows."""
    layout, clock = panel.layout, panel.raw(str(panel.time))
    if clock.is_text or layout.n_steps == 1:
        return []
    rows, exists = rows_of(layout, some_of(layout.sizes[1], max(_MOST_ROWS // layout.n_steps, 100)))
    lengths = np.diff(_elapsed(clock.take(rows.ravel())).reshape(rows.shape), axis=0)[exists[1:]]
    if lengths.std() <= 2 * _SPREAD_BY_TREATMENT * lengths.mean():
        return []
    return [Finding.of("unequal-rows", case=case, column=panel.time, shortest=lengths.min(), longest=lengths.max())]


def check_rounded_events(
    formula: Formula, follow_up: FollowUp, starts: Array, stops: Array, findings: Findings
) -> None:
    """Finds events that are dated at the ends of staggered rows, in a Cox model.

    A Cox model compares whoever fails with those at risk just then. If events are dated at the ends of rows that
    are staggered, those others are on a later row than the one who fails.
    """
    events, lengths = follow_up.values == 1, stops - starts
    if events.sum() < _FEW_FAILURES or not follow_up.goes_on.any():
        return
    low, usual, high = np.quantile(lengths[follow_up.goes_on & ~follow_up.censoring.lost], [0.1, 0.5, 0.9])
    if high > 1.15 * low or np.quantile(lengths[events], 0.2) < 0.9 * usual:
        return
    kept, slack = ~follow_up.censoring.lost, 0.01 * usual
    begun, ended, times = np.sort(starts[kept]), np.sort(stops[kept]), stops[events]
    at_risk = np.searchsorted(begun, times - slack) - np.searchsorted(ended, times - slack)
    if 1 - (np.searchsorted(ended, times + slack) - np.searchsorted(ended, times - slack)).sum() / at_risk.sum() > 0.1:
        findings.add("rounded-event-times", event=formula.response.arguments[-1].code)


def check_rounded_failures(formula: Formula, lifetimes: "Lifetimes", findings: Findings) -> None:
    """Finds failure times that are rounded to the ends of rows.

    aft() takes the whole of a last row as lived, under that row's treatment.
    """
    layout = lifetimes.panel.layout
    if layout.n_steps == 1:
        return
    subjects = some_of(layout.n_subjects, max(_MOST_ROWS // layout.n_steps, 500))
    if share := _at_shared_ends(lifetimes, subjects) or _at_own_ends(lifetimes, subjects):
        findings.add("rounded-failure-times", share=share, time=formula.response.arguments[-2].text)


def _at_shared_ends(lifetimes: "Lifetimes", subjects: Array) -> float:
    """The share of failures that come just when others' rows end, or 0 if that does no harm."""
    layout, died = lifetimes.panel.layout, lifetimes.event[subjects]
    last = lifetimes.durations[layout.last[subjects[died]]]
    if len(last) < _FEW_FAILURES or len(set(last[:50].round(6).tolist())) > 0.8 * len(last[:50]):  # rounded times tie
        return 0
    rows, exists = rows_of(layout, subjects)
    elapsed = (lifetimes.durations[rows] * exists).cumsum(axis=0)
    boundaries, failures = np.unique(elapsed[:-1][exists[1:]]), elapsed[-1, died]
    if not len(boundaries):
        return 0
    slack = 1e-6 * boundaries[-1]
    last, failures = (values[failures <= boundaries[-1] + slack] for values in (last, failures))
    return _harmful_share(boundaries[np.searchsorted(boundaries, failures - slack)] <= failures + slack, last, failures)


def _at_own_ends(lifetimes: "Lifetimes", subjects: Array) -> float:
    """The same for last rows about as long as the one before: dated at their last day, or at the next visit."""
    layout = lifetimes.panel.layout
    subjects = subjects[:500]
    subjects = subjects[lifetimes.event[subjects] & (layout.lengths[subjects] > 1)]
    last, before = lifetimes.durations[layout.offsets[layout.lengths[subjects] - [[1], [2]]] + subjects]
    is_whole = (last > 0.85 * before) & (0.85 * last < before)
    return _harmful_share(is_whole, last, before * layout.lengths[subjects])


def _harmful_share(is_rounded: Array, last: Array, failures: Array) -> float:
    """Times in whole days meet the ends of rows too, but then some last rows are short."""
    if np.count_nonzero(is_rounded) < max(_FEW_FAILURES, 0.6 * len(last)):
        return 0
    return float(is_rounded.mean()) if last[is_rounded].min() > _COARSE_ROUNDING * failures.mean() else 0
