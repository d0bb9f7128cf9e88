"""Events on a row whose treatment, read at its start, is not the one that the subject had at the event."""

from functools import partial
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._core.lengths import DAY
from causalregimes._registry.rows.build import PersonTime
from causalregimes._registry.rows.follow_up import SubjectRows
from causalregimes._registry.rows.records import Drug
from causalregimes._registry.rows.tallies import tally
from causalregimes._registry.timing.limits import FEW, can_move, is_too_few, is_too_many

_LEAST_SHIFT, _WEEK = 0.05, 7
_STOPPERS_RISK = 2  # those who stop may well have this many times the usual risk


def check_events(made: PersonTime, treatment: Drug, events: list[str], findings: Findings) -> dict[str, int]:
    sums, counts = tally("the events after a change", partial(_sums, made, treatment, len(events))), {}
    for i, event in enumerate(events):
        in_rows, misplaced, closed = sums["events"][:, i], sums["misplaced"][:, i], int(sums["closed"][i])
        by_chance = _STOPPERS_RISK * sums["stops on limits"] / max(sums["rows"], 1)
        treated = in_rows[1] + closed
        days = _days_closed_early(sums, i)
        is_closed = is_too_many(closed, sums["events on limits"][i], by_chance) and can_move(closed / treated, treated)
        if days or is_closed:
            count = int(sums["by days since a stop"][:, i].sum()) if days else closed
            clock, is_day_before = made.follow_up.grid.clock, sums["closed earlier"][i] > closed / 4
            findings.add(
                "episodes-closed-at-event",
                count=count,
                treated=in_rows[1] + count,
                gap=f"'{1 + (days or is_day_before)}D'" if clock.is_dated else f"{clock.every.typical / 1000:g}",
                is_earlier=bool(days),
                event=event,
                treatment=str(treatment),
            )
        elif ratios := _rate_ratios(in_rows, sums["time"], misplaced, sums["misplaced time"], sums["tied"][:, i]):
            findings.add(
                "events-after-change",
                started=misplaced[0],
                stopped=misplaced[1],
                n_stopped=misplaced[1],
                has_starts=bool(misplaced[0]),
                by_rows=ratios[0],
                exact=ratios[1],
                event=event,
                treatment=str(treatment),
            )
        counts[f"{treatment}: {event} after a start within its row"] = int(misplaced[0])
        counts[f"{treatment}: {event} after a stop within its row"] = int(misplaced[1])
        counts[f"{treatment}: {event} at a stop, on an untreated row"] = closed
    return counts


def _days_closed_early(sums: dict[str, Any], event: int) -> int:
    """If the treated have most of their events from two days to a week after a stop, the days within which they do."""
    by_day, in_rows = sums["by days since a stop"][:, event], sums["events"][:, event]
    by_chance = _STOPPERS_RISK * _WEEK * in_rows.sum() / max(sums["days"], 1)
    early = by_day[2:].sum()
    if early < max(FEW, in_rows[1] + by_day[:2].sum()) or not is_too_many(early, sums["stops"], by_chance):
        return 0
    return int(np.searchsorted(by_day.cumsum(), 0.9 * by_day.sum()))


def _rate_ratios(
    events: Array, time: Array, misplaced: Array, misplaced_time: Array, tied: Array
) -> tuple[float, float] | None:
    """The crude rate ratio by the rows and by the exact times, if they differ. Each array is by the row's treatment.

    The `tied` events came at the very time of the change, so they may or may not be misplaced.
    """
    moved, moved_time = misplaced[::-1] - misplaced, misplaced_time[::-1] - misplaced_time
    if min(*time, *(time + moved_time)) <= 0:
        return None
    sides = zip(misplaced, tied, events, misplaced_time / time, strict=True)
    if not any(is_too_many(n, among, share) or is_too_few(n + ties, among, share) for n, ties, among, share in sides):
        return None
    by_rows, exact = (events + 0.5) / time, (events + moved + 0.5) / (time + moved_time)
    ratios = by_rows[1] / by_rows[0], exact[1] / exact[0]
    n_events = 1 / np.sum(1 / (np.maximum(events, events + moved) + 0.5))
    return ratios if can_move(np.log(ratios[0] / ratios[1]), n_events, _LEAST_SHIFT) else None


def _sums(made: PersonTime, treatment: Drug, n_events: int) -> dict[str, Any]:
    """Time is counted in rows. A record that is closed for an event may stop up to a day before it."""
    rows, column, spells = made.follow_up, made.treated[treatment], made.spells[treatment]
    clock, day = rows.grid.clock, min(DAY * rows.grid.clock.is_dated, rows.grid.clock.every.typical)
    ended = np.flatnonzero(rows.closed)
    level = np.full(len(rows.lengths), -1)
    level[ended] = column[rows.last_position[ended]]
    has_event = rows.closed & rows.observed

    def by_event(subjects: Array) -> Array:
        return np.bincount(rows.event[subjects[has_event[subjects]]], minlength=n_events)

    periods = ((spells.start, spells.reach), (spells.reach + day, spells.next_start))
    unseen = [_unseen(rows, column, shown, spells.subject, *period) for shown, period in enumerate(periods)]
    stops = ~made.changes[treatment].is_start
    at = made.changes[treatment].row[stops]
    subject, stop = rows.subject[at], made.changes[treatment].time[stops]
    on_limit = ~clock.is_before(stop + day, rows.grid.start_of(rows.t[at], subject))
    last_start = rows.grid.start_of(rows.first + rows.lengths - 1)
    is_closed = on_limit & (level[subject] == 0) & ~clock.is_before(stop + day, rows.leaves[subject])
    days = (rows.leaves[spells.subject] - spells.reach) / DAY
    is_last = clock.is_dated & (level[spells.subject] == 0) & (spells.next_start > rows.leaves[spells.subject])
    return {
        "rows": len(column),
        "days": len(column) * clock.every.typical / DAY,
        "stops": np.count_nonzero(days >= 0),
        "by days since a stop": np.array(
            [by_event(spells.subject[is_last & (np.floor(days) == k)]) for k in range(_WEEK + 1)]
        ),
        "time": np.bincount(column, minlength=2) - np.bincount(level[ended], 1 - rows.last_share[ended], 2),
        "events": np.array([by_event(np.flatnonzero(level == shown)) for shown in (0, 1)]),
        "misplaced time": np.array([time for time, _, _ in unseen]),
        "misplaced": np.array([by_event(subjects) for _, subjects, _ in unseen]),
        "tied": np.array([by_event(subjects) for _, _, subjects in unseen]),
        "closed": by_event(np.unique(subject[is_closed])),
        "closed earlier": by_event(subject[is_closed & ~clock.is_before(last_start[subject], stop + day)]),
        "stops on limits": on_limit.sum() * (1 + day / clock.every.typical),
        "events on limits": by_event(ended[~clock.is_before(last_start[ended] + day, rows.leaves[ended])]),
    }


def _unseen(
    rows: SubjectRows, column: Array, shown: int, subject: Array, begin: Array, finish: Array
) -> tuple[float, Array, Array]:
    """Of the periods that begin within a row whose treatment is `shown`: their time on it, the subjects who leave in
    that time, and those who leave just as it begins."""
    clock = rows.grid.clock
    kept = np.flatnonzero(np.isfinite(begin) & ~clock.is_before(rows.leaves[subject], begin))
    t = rows.grid.row_holding(begin[kept], subject[kept])
    inside = rows.has_row(t, subject[kept])
    kept, t = kept[inside], t[inside]
    is_shown = column[rows.position(t, subject[kept])] == shown
    kept, t = kept[is_shown], t[is_shown]
    subject, begin, finish, leaves = subject[kept], begin[kept], finish[kept], rows.leaves[subject[kept]]
    stop, unit = rows.grid.start_of(t + 1, subject), DAY if clock.is_dated else 1
    last = np.where((stop - begin) % unit == 0, stop - unit, stop)  # in whole days, `stop` is a day of the next row
    time = np.minimum(np.minimum(finish, leaves), last) - begin
    ends_here = (t == (rows.first + rows.lengths - 1)[subject]) & ~clock.is_before(finish, leaves)
    is_later = clock.is_before(begin, leaves)
    return (
        np.maximum(time, 0).sum() / clock.every.typical,
        subject[ends_here & is_later],
        subject[ends_here & ~is_later],
    )
