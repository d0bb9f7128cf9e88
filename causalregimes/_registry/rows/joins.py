"""Joins measurements and episodes to the rows. A row sees only what was known when it started."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError
from causalregimes._core.partitions import add, elementwise
from causalregimes._registry.rows.clock import Clock
from causalregimes._registry.rows.follow_up import SubjectRows
from causalregimes._registry.rows.records import Drug, Episodes, Measurements
from causalregimes._registry.rows.spells import Changes
from causalregimes._registry.rows.tallies import Subjects, lowest, tally


def last_known(
    table: Measurements,
    rows: SubjectRows,
    ids: pd.Index,
    changes: Mapping[Drug, Changes],
    measured_before: Collection[Drug],
) -> Iterator[tuple[str, Array, dict[Drug, Array]]]:
    """For each column, the record that each row takes its value from, and the latest at each change of a treatment.

    -1 stands for none. On a row whose treatment in `measured_before` has changed, the latter replaces the former.
    """
    clock = rows.grid.clock
    order = np.argsort(table.subject + 1j * table.time)  # by subject and then time, faster than lexsort
    subject, time = table.subject[order], table.time[order]
    known_from = rows.position(rows.grid.first_row_from(time, subject), subject)
    is_in_time = known_from < (rows.offsets + rows.lengths)[subject]
    left = pd.DataFrame({"row": np.arange(len(rows.subject)), "subject": rows.subject}, dtype=np.int64, copy=False)
    for name, column in table.values.items():
        values = column[order]
        usable = np.flatnonzero(is_in_time & ~np.isnan(values))
        right = pd.DataFrame({"row": known_from[usable], "subject": subject[usable], "record": usable}, dtype=np.int64)
        record = pd.merge_asof(left, right, on="row", by="subject")["record"].fillna(-1).to_numpy(np.int64, True)
        keys = subject[usable] + 1j * time[usable]
        earlier = {key: np.append(usable, -1)[latest_at(keys, change, rows)] for key, change in changes.items()}
        if name in table.max_age:
            expires = clock.add(time, table.max_age[name])
            record = np.where(rows.t <= np.append(rows.grid.row_holding(expires, subject), -np.inf)[record], record, -1)
            for key, change in changes.items():
                earlier[key][clock.is_before(np.append(expires, np.inf)[earlier[key]], change.time)] = -1
        read_at = np.full(len(record) if measured_before else 0, np.inf)
        for key in measured_before:
            is_first = changes[key].time < read_at[changes[key].row]
            at = changes[key].row[is_first]
            record[at], read_at[at] = earlier[key][is_first], changes[key].time[is_first]
        disputed = np.zeros(len(order) + 1, bool)
        disputed[usable] = _disagree(subject[usable], time[usable], values[usable])
        unclear = record[disputed[record]]
        _require_one_value(name, ids[subject[unclear]], time[unclear], clock)
        given = np.append(order, -1)
        yield name, given[record], {key: given[records] for key, records in earlier.items()}


def latest_at(keys: Array, changes: Changes, rows: SubjectRows) -> Array:
    """The last of the sorted `keys`, subject + time * i, that is on or before each change and of its subject, or -1."""
    subject, time = rows.subject[changes.row], changes.time + rows.grid.clock.slack(changes.time, changes.time)
    at = np.searchsorted(keys, subject + 1j * time, side="right") - 1
    return np.where(np.append(keys.real, -1)[at] == subject, at, -1)


def _require_one_value(name: str, ids: pd.Index, times: Array, clock: Clock) -> None:
    """`ids` and `times` are those of the disputed records that rows read, in order."""
    subjects, first = tally(
        "the subjects with clashing values",
        lambda: (Subjects.of(ids), list(zip(ids[:1], times[:1], strict=True))),
        elementwise(add, lambda one, other: lowest(one + other)),
    )
    if subjects:
        raise DataError(
            f"'{name}' has different values at one time for {subjects}, first at "
            f"{clock.shown(np.array([first[0][1]]))[0]}. Keep one value for each subject and time, such as "
            "their mean. If the table holds several tests in one column, pivot it to a column for each test."
        )


def _disagree(subject: Array, time: Array, values: Array) -> Array:
    """Marks the sorted records whose subject has several values at that time."""
    repeats = np.zeros(len(subject), bool)
    repeats[1:] = (subject[1:] == subject[:-1]) & (time[1:] == time[:-1])
    instant = np.cumsum(~repeats)
    return np.isin(instant, instant[repeats & (values != np.roll(values, 1))])


def carried_past_the_end(table: Episodes, rows: SubjectRows) -> Episodes:
    """Records are often closed when a subject leaves. That is no stop on the row to which their loss is put off."""
    if not rows.is_rounded_up.any():
        return table
    stop = table.stop if table.gap is None else rows.grid.clock.add(table.stop, table.gap)
    goes_on = rows.is_rounded_up[table.subject] & ~rows.grid.clock.is_before(stop, rows.leaves[table.subject])
    return replace(table, stop=np.where(goes_on, np.inf, table.stop))


def covered_rows(table: Episodes, rows: SubjectRows) -> tuple[Array, Array]:
    """The position of the first row that starts within each episode or the gap after it, and that past the last."""
    stop = table.stop if table.gap is None else rows.grid.clock.add(table.stop, table.gap)
    first, past = (rows.grid.first_row_from(times, table.subject) for times in (table.start, stop))
    return rows.position(first, table.subject), rows.position(np.maximum(first, past), table.subject)


def covered(table: Episodes, rows: SubjectRows) -> Array:
    """1 on the rows at whose start more episodes have begun than have ended."""
    begun, ended = (np.bincount(at, minlength=len(rows.subject) + 1) for at in covered_rows(table, rows))
    return np.asarray(np.cumsum(begun - ended)[:-1] > 0, np.int64)


def covered_before(table: Episodes, rows: SubjectRows) -> Array:
    """The subjects with rows whom an episode covers one row before their first."""
    stop = table.stop if table.gap is None else rows.grid.clock.add(table.stop, table.gap)
    first, past = (rows.grid.first_row_from(times, table.subject) for times in (table.start, stop))
    before = rows.first[table.subject] - 1
    n_covering = np.bincount(table.subject[(first <= before) & (before < past)], minlength=len(rows.lengths))
    return (n_covering > 0) & (rows.lengths > 0)


def lagged(column: Array, table: Episodes, rows: SubjectRows) -> Array:
    """The column of `covered` on the row before."""
    is_first = np.diff(rows.subject, prepend=-1) != 0
    return np.where(is_first, covered_before(table, rows)[rows.subject], np.roll(column, 1))
