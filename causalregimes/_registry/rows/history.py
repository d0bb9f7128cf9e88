"""Dated records, such as diagnoses: whether a row has one in its look-back, and which is the first after entry."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.lengths import DAY, Length
from causalregimes._registry.rows.clock import Clock
from causalregimes._registry.rows.follow_up import SubjectRows
from causalregimes._registry.rows.joins import latest_at
from causalregimes._registry.rows.records import Drug, Records
from causalregimes._registry.rows.spells import Changes

_CALENDAR_MARGIN = 5 * DAY
"""No number of days or months differs by more from its mean length."""


@dataclass(frozen=True)
class History:
    """`column` is 1 on the rows with a record in their look-back, and `at_changes` the same at each drug's changes."""

    column: Array
    at_changes: dict[Drug, Array]


def history_of(
    table: Records, rows: SubjectRows, changes: Mapping[Drug, Changes], measured_before: Collection[Drug]
) -> History:
    """On a row whose treatment in `measured_before` has changed, the look-back ends at that change."""
    clock, order = rows.grid.clock, np.argsort(table.subject + 1j * table.time)
    subject, time = table.subject[order], table.time[order]
    known_from = rows.position(rows.grid.first_row_from(time, subject), subject)
    in_time = np.flatnonzero(known_from < (rows.offsets + rows.lengths)[subject])
    latest = np.full(len(rows.subject), -1)
    np.maximum.at(latest, known_from[in_time], in_time)
    latest = np.maximum.accumulate(latest)
    column = np.asarray(np.append(subject, -1)[latest] == rows.subject, np.int64)
    if table.lookback is not None:
        column[_is_too_old(subject, time, latest, table.lookback, rows)] = 0
    at_changes = {}
    for drug, change in changes.items():
        record = latest_at(subject + 1j * time, change, rows)
        is_seen = record >= 0
        if table.lookback is not None:
            is_seen &= ~clock.is_before(np.append(time, np.nan)[record], clock.add(change.time, table.lookback, -1))
        at_changes[drug] = is_seen.astype(np.int64)
    read_at = np.full(len(column) if measured_before else 0, np.inf)
    for drug in measured_before:
        is_first = changes[drug].time < read_at[changes[drug].row]
        at = changes[drug].row[is_first]
        column[at], read_at[at] = at_changes[drug][is_first], changes[drug].time[is_first]
    return History(column, at_changes)


def _is_too_old(subject: Array, time: Array, latest: Array, lookback: Length, rows: SubjectRows) -> Array:
    """Marks the rows whose `latest` record precedes their look-back. Only those near its edge need the calendar."""
    grid, clock = rows.grid, rows.grid.clock

    def last_row(margin: float) -> Array:
        return np.append(grid.row_holding(time + lookback.typical + margin, subject), -np.inf)[latest]

    if clock.is_constant(lookback):
        return np.asarray(rows.t > last_row(0))
    is_old = rows.t > last_row(-_CALENDAR_MARGIN)
    near = np.flatnonzero(is_old & (rows.t <= last_row(_CALENDAR_MARGIN)))
    edges = clock.add(grid.start_of(rows.t[near], rows.subject[near]), lookback, -1)
    is_old[near] = clock.is_before(time[latest[near]], edges)
    return np.asarray(is_old)


def before_entry(table: Records, entry: Array, clock: Clock) -> Array:
    """The subject of each record that precedes their entry."""
    return np.asarray(table.subject[clock.is_before(table.time, entry[table.subject])])


def first_from_entry(table: Records, entry: Array, clock: Clock) -> Array:
    """The time of each subject's first record on or after their entry, which is infinite if they have none."""
    later, first = ~clock.is_before(table.time, entry[table.subject]), np.full(len(entry), np.inf)
    np.minimum.at(first, table.subject[later], table.time[later])
    return np.maximum(first, entry)
