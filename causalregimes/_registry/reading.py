"""Checks the user's tables, and turns them into the records that the core reads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import or_
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, OptionError, counted, first_few
from causalregimes._core.findings.finding import Findings
from causalregimes._core.lengths import Length, read_length
from causalregimes._core.partitions import add, elementwise
from causalregimes._registry import slips
from causalregimes._registry.rows.clock import FAR_FUTURE, Clock
from causalregimes._registry.rows.records import Episodes, Measurements, People, Schedule
from causalregimes._registry.rows.tallies import Subjects, all_rows, all_subjects, tally
from causalregimes._registry.tables import Table
from causalregimes._registry.times import DATES, NUMBERS, ZONED, Times, read_times


@dataclass
class Reader:
    """Holds every table to the ids of `people`, and to the kind of time of their entry.

    `order` lists the rows of `people` by id. The clock's precision is that of the coarsest times read so far.
    """

    ids: pd.Index
    order: Array
    entry: Times
    clock: Clock
    findings: Findings

    @classmethod
    def of(cls, people: Table, id: str, start: str, every: Any, findings: Findings) -> "Reader":
        if not tally("the people", lambda: len(people)):
            raise DataError("people has no rows. Check the filter or the file that it came from.")
        ids = _ids(people, id, "id")
        if repeated := all_subjects(ids[ids.duplicated()]):
            raise DataError(
                f"people has several rows for {repeated}. Keep one row for each subject. "
                "Values that change over time belong in measures= or episodes=."
            )
        try:
            order = ids.argsort()
        except TypeError:  # numbers among text
            order = ids.map(repr).argsort()
        entry = people.times(start, "start")
        _require_times(entry, ids, np.arange(len(ids)))
        slips.check_packed_dates(entry, findings)
        length = read_length(every, "every", entry.kind != NUMBERS)
        if not length.amount:
            raise OptionError(f"every={every!r} must be more than 0.")
        clock = Clock(length, entry.zone, entry.precision)
        return cls(ids[order], order, replace(entry, values=entry.values[order]), clock, findings)

    def people(self, table: Table, end: str | None, events: Mapping[str, str]) -> People:
        ends = np.full(len(self.ids), np.inf)
        if end is not None:
            ends = _open_ended(self._after_entry(table, end, "end", "Correct the times, or remove those subjects."))
        times = {}
        for name, column in events.items():
            cure = (
                "They were not at risk at entry. Remove them, or give the first event after entry if it can recur. "
                "Those without the event need a missing value, and not a code such as 0."
            )
            event = self._after_entry(table, column, "events", cure)
            slips.check_event(event, ends, self.findings)
            times[name] = _open_ended(event)
        return People(self.ids, self.entry.values, ends, times)

    def measurements(self, table: Table, id: str, date: str, max_age: Mapping[str, Length]) -> Measurements:
        subject, time = self._subjects(table, id, "measure_id"), self._times(table, date, "measure_date")
        columns = {name: _as_floats(table, name) for name in table.names if name not in (id, date)}
        values = {name: floats for name, (floats, _) in columns.items()}
        if not values:
            raise DataError(f"{table.label} has only '{id}' and '{date}'. Add a column with the measured values.")
        is_empty = np.all([np.isnan(column) for column in values.values()], axis=0)
        time = replace(time, values=np.where(is_empty, 0, time.values))  # a record with no value needs no date
        _require_times(time, self.ids, subject)
        slips.check_undated(time, self.findings)
        slips.check_stacked_tests(table, values, self.findings)
        labels = {name: labels for name, (_, labels) in columns.items() if labels is not None}
        return Measurements(subject, time.values, values, dict(max_age), labels)

    def episodes(self, table: Table, id: str, start: str, stop: str, gap: Length | None) -> Episodes:
        subject = self._subjects(table, id, "episode_id")
        starts, stops = self._times(table, start, "episode_start"), self._times(table, stop, "episode_stop")
        _require_times(starts, self.ids, subject)
        slips.check_undated(starts, self.findings)
        if backwards := all_rows(self.ids[subject[self.clock.is_before(stops.values, starts.values)]]):
            raise DataError(
                f"In {table.label}, '{stop}' is before '{start}' on {backwards}. Correct or remove them. '{stop}' "
                "must be the time at which the episode ends, and not its length."
            )
        return Episodes(subject, starts.values, _open_ended(stops), gap)

    def schedule(self, until: Any, origin: Any, round_losses: bool = False) -> Schedule:
        last = np.inf if until is None else self._moment(until, "until")
        first = None if origin is None else self._moment(origin, "origin")
        return Schedule(self.clock, last, first, round_losses)

    def _moment(self, value: Any, option: str) -> float:
        """A date without a zone is read in that of the entry."""
        kind = "a date, such as '2024-12-31'" if self.clock.is_dated else "a number"
        error = OptionError(f"{self.entry.label} holds {self.entry.kind}, so {option}={value!r} must be {kind}.")
        try:
            time = read_times(pd.Series([value]), option)
        except (DataError, TypeError):
            raise error from None
        if (time.kind, self.entry.kind) == (DATES, ZONED):
            return float(self.clock.from_local(np.minimum(time.values, FAR_FUTURE))[0])
        if (time.kind, self.entry.kind) == (ZONED, DATES):
            raise OptionError(f"{option}={value!r} has a time zone, but {self.entry.label} has none. Remove the zone.")
        if time.kind != self.entry.kind or (option == "origin" and np.isinf(time.values[0])):
            raise error
        self.clock = replace(self.clock, precision=max(self.clock.precision, time.precision))
        return float(time.values[0])

    def _times(self, table: Table, name: str, option: str) -> Times:
        times = table.times(name, option)
        if times.kind not in (None, self.entry.kind):
            cure = (
                "Make all times dates, or all numbers on one scale."
                if NUMBERS in (times.kind, self.entry.kind)
                else "Give all of them a zone, with .dt.tz_localize(...), or none."
            )
            raise DataError(f"{times.label} holds {times.kind}, but {self.entry.label} holds {self.entry.kind}. {cure}")
        self.clock = replace(self.clock, precision=max(self.clock.precision, times.precision))
        return times

    def _after_entry(self, table: Table, name: str, option: str, cure: str) -> Times:
        times = self._times(table, name, option)
        times = replace(times, values=times.values[self.order])
        if early := all_subjects(self.ids[self.clock.is_before(times.values, self.entry.values)]):
            raise DataError(f"'{name}' is before the start of follow-up, {self.entry.label}, for {early}. {cure}")
        return times

    def _subjects(self, table: Table, id: str, option: str) -> Array:
        ids = _ids(table, id, option)
        subject = np.asarray(self.ids.get_indexer(ids), np.int64)
        unknown, is_near, *kinds = tally(
            "the ids that are not among the people",
            lambda: _strangers(ids[subject < 0], self.ids),
            elementwise(add, or_, or_, or_),
        )
        if not unknown:
            return subject
        ours, theirs = (min(id_kinds) if len(id_kinds) == 1 else "mixed" for id_kinds in kinds)
        if ours != theirs:
            cure = f"The ids are {theirs} there, but {ours} in people. Convert them to one type."
        elif is_near:
            cure = "Some differ only by spaces. Trim the ids with .str.strip()."
        else:
            cure = "If they were excluded on purpose, keep only the rows whose id is in people."
        raise DataError(
            f"'{id}' in {table.label} has {counted(unknown.count, 'unknown id')} "
            f"({first_few(map(repr, unknown.ids))}), which people does not have. {cure}"
        )


def _ids(table: Table, name: str, option: str) -> pd.Index:
    column = table.column(name, option)
    if missing := tally("the missing values", lambda: column.isna().sum()):
        raise DataError(
            f"'{name}' in {table.label} is missing on {counted(missing, 'row')}. Give each row its subject, or drop "
            "those rows."
        )
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    return column.cat.categories.take(column.cat.codes) if is_coded else pd.Index(column)


def _strangers(unknown: pd.Index, known: pd.Index) -> tuple[Subjects, bool, set[str], set[str]]:
    """The unknown ids, whether some differ only by spaces from a known one, and the kinds of the known and unknown."""
    unknown = unknown.unique()
    is_near = len(unknown) and unknown.astype(str).str.strip().isin(known.astype(str).str.strip()).any()
    return Subjects.of(unknown), bool(is_near), _kinds_of(known), _kinds_of(unknown)


def _kinds_of(ids: pd.Index) -> set[str]:
    held = pd.api.types.infer_dtype(ids)
    names = {"string": "text", "integer": "numbers", "floating": "numbers", "mixed-integer": "mixed"}
    return {names.get(held, held)} if len(ids) else set()


def _as_floats(table: Table, name: str) -> tuple[Array, Array | None]:
    """Floats stay as they are. Other values become positions among the labels, which come second."""
    if (column := table.column(name)).dtype.kind == "f":
        return np.asarray(column.to_numpy(float, na_value=np.nan)), None
    try:
        codes, labels = pd.factorize(column)
        return np.where(codes < 0, np.nan, codes), np.asarray(labels)
    except (TypeError, NotImplementedError):
        raise DataError(f"'{name}' in {table.label} must hold one number or label on each row. Drop it.") from None


def _open_ended(times: Times) -> Array:
    return np.where(np.isnan(times.values), np.inf, times.values)


def _require_times(times: Times, ids: pd.Index, subject: Array) -> None:
    if missing := all_rows(ids[subject[~np.isfinite(times.values)]]):
        raise DataError(
            f"{times.label} is missing or infinite on {missing}. Give each row its time, or drop those rows."
        )
