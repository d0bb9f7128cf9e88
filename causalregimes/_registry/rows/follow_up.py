"""Which rows each subject has, and how the last one ends."""

from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import DataError, counted
from causalregimes._core.partitions import add, elementwise
from causalregimes._registry.rows.clock import FAR_FUTURE
from causalregimes._registry.rows.grid import Grid
from causalregimes._registry.rows.records import People, Schedule
from causalregimes._registry.rows.tallies import all_subjects, tally

_MOST_ROWS, _MOST_EACH = 1e9, 10_000
"""A cohort in partitions may have more rows in all, unless its subjects also average so many each."""


@dataclass(frozen=True)
class SubjectRows:
    """Each subject has `lengths` rows, from t = `first`. The rows of all are in order of subject and time.

    `event` is the position of their first event among the events, or -1, and `event_time` its time, whether or not
    it is `observed`, that is, no later than their end. `closed` marks those whose last row holds their event or end.
    """

    grid: Grid
    first: Array
    lengths: Array
    event: Array
    event_time: Array
    observed: Array
    closed: Array
    left_early: Array
    """Marks those whose event or end came before their first row would have started."""
    leaves: Array
    """The time of the observed event, or else the end."""
    is_rounded_up: Array
    """Marks those whose loss is put off to the start of the next row."""
    planned_end: Array
    """When their `followup` is over, which is never if there is none."""

    @cached_property
    def offsets(self) -> Array:
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def subject(self) -> Array:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def t(self) -> Array:
        return np.arange(len(self.subject)) + np.repeat(self.first - self.offsets, self.lengths)

    @cached_property
    def last_position(self) -> Array:
        return self.offsets + self.lengths - 1

    @cached_property
    def last_share(self) -> Array:
        """How much of their last row had passed when each subject left. It means nothing if they outlast their rows."""
        t = self.first + self.lengths - 1
        start, stop = self.grid.start_of(t), self.grid.start_of(t + 1)
        on_limit = np.abs(self.leaves - start) <= self.grid.clock.slack(self.leaves, self.grid.origins)
        return np.where(on_limit, 0, np.clip((self.leaves - start) / np.where(stop > start, stop - start, 1), -1, 1))

    def has_row(self, t: Array, subjects: Array) -> Array:
        return np.asarray((self.first[subjects] <= t) & (t < (self.first + self.lengths)[subjects]))

    def position(self, t: Array, subjects: Array) -> Array:
        """Where row t stands among all rows. An earlier t gives the subject's first, a later one that past the last."""
        within = np.clip(t - self.first[subjects], 0, self.lengths[subjects])
        return np.asarray(self.offsets[subjects] + within.astype(np.int64))

    def on_last_row(self, subjects: Array) -> Array:
        """1 on the row that closes the follow-up of the marked subjects."""
        column = np.zeros(len(self.subject), np.int64)
        column[self.last_position[subjects & self.closed]] = 1
        return column


def follow(people: People, schedule: Schedule) -> SubjectRows:
    clock, size = schedule.clock, len(people.ids)
    grid = Grid(clock, people.start if schedule.origin is None else np.full(size, schedule.origin))
    event, event_time = np.full(size, -1), np.full(size, np.inf)
    for i, times in enumerate(people.events.values()):
        is_sooner = clock.is_before(times, event_time)
        event[is_sooner], event_time[is_sooner] = i, times[is_sooner]
    observed = (event >= 0) & ~clock.is_before(people.end, event_time)
    leaves = np.where(observed, event_time, people.end)
    planned_end = np.full(size, np.inf) if schedule.followup is None else clock.add(people.start, schedule.followup)
    until = np.minimum(schedule.until, planned_end)
    _require_an_end(people, np.minimum(leaves, until), clock.is_dated)

    first, last, cut_short = (
        grid.first_row_from(people.start),
        grid.row_holding(leaves),
        grid.row_holding(until),
    )
    is_rounded_up = np.zeros(size, bool)
    if schedule.round_losses:
        lost = np.flatnonzero(~observed & (first <= last) & (last < cut_short))
        middle = (grid.start_of(last[lost], lost) + grid.start_of(last[lost] + 1, lost)) / 2
        is_rounded_up[lost] = ~clock.is_before(leaves[lost], middle)
        last = last + is_rounded_up
    lengths = np.maximum(np.minimum(last + 1, cut_short) - first, 0)
    n_rows, n_subjects, at_once = tally(
        "the rows", lambda: (lengths.sum(), size, lengths.sum()), elementwise(add, add, max)
    )
    if at_once > _MOST_ROWS or n_rows > max(_MOST_ROWS, _MOST_EACH * n_subjects):
        raise DataError(
            f"Follow-up would take {counted(n_rows, 'row')}. Check that every= is in the units of the times, "
            "and that no end is a code for a missing value."
        )
    closed = (first <= last) & (last < cut_short)
    first, lengths, left_early = first.astype(np.int64), lengths.astype(np.int64), last < first
    return SubjectRows(
        grid, first, lengths, event, event_time, observed, closed, left_early, leaves, is_rounded_up, planned_end
    )


def _require_an_end(people: People, ends: Array, is_dated: bool) -> None:
    if endless := all_subjects(people.ids[ends >= (FAR_FUTURE if is_dated else np.inf)]):
        state = "missing or centuries away" if is_dated else "missing"
        raise DataError(
            f"Follow-up has no end for {endless}: they have no event, and their end= is "
            f"{state}. Pass until=, the end of the study, or followup=, or fill in their ends."
        )
