"""Checks the user's tables, and turns them into the records that the core reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, OptionError, counted
from causalregimes._core.findings.finding import Findings
from causalregimes._core.lengths import Length, read_length
from causalregimes._registry import slips
from causalregimes._registry.others import Others
from causalregimes._registry.record_slips import check_supplies, check_unsplit
from causalregimes._registry.rows.clock import FAR_FUTURE, Clock
from causalregimes._registry.rows.history import first_from_entry
from causalregimes._registry.rows.records import Drug, Episodes, Measurements, People, Records, Schedule
from causalregimes._registry.rows.supplies import supplied
from causalregimes._registry.rows.tallies import all_rows, all_subjects, tally
from causalregimes._registry.tables import Table
from causalregimes._registry.times import DATES, NUMBERS, ZONED, Times, read_times


@dataclass
class Reader:
    """Holds every table to the ids of `people`, and to the kind of time of their entry.

    `order` lists the rows of `people` by id. The clock's precision is that of the coarsest times read so far.
    `counts` gathers what only the tables show.
    """

    ids: pd.Index
    order: Array
    entry: Times
    clock: Clock
    findings: Findings
    drops_others: bool
    counts: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(
        cls, people: Table, id: str, start: str, every: Any, findings: Findings, drops_others: bool = False
    ) -> "Reader":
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
        return cls(ids[order], order, replace(entry, values=entry.values[order]), clock, findings, drops_others)

    def people(self, table: Table, end: str | None, events: Mapping[str, str | Records]) -> People:
        """An event comes from a column of the table, or from records."""
        ends = np.full(len(self.ids), np.inf)
        if end is not None:
            ends = _open_ended(self._after_entry(table, end, "end", "Correct the times, or remove those subjects."))
        times = {}
        for name, source in events.items():
            if isinstance(source, Records):
                times[name] = first_from_entry(source, self.entry.values, self.clock)
                continue
            cure = (
                "They were not at risk at entry. Remove them, or give the first event after entry if it can recur. "
                "Those without the event need a missing value, and not a code such as 0."
            )
            event = self._after_entry(table, source, "events", cure)
            slips.check_event(event, ends, self.findings)
            times[name] = _open_ended(event)
        tables = {name: source for name, source in events.items() if isinstance(source, Records)}
        return People(self.ids, self.entry.values, ends, times, tables)

    def records(self, name: str, table: Table, id: str, date: str, lookback: Length | None = None) -> Records:
        table, subject = self._subjects(table, id, "measure_id")
        check_unsplit(name, table, (id, date), self.findings)
        return Records(subject, self._dates(table, date, "measure_date", subject), lookback)

    def measurements(
        self, table: Table, id: str, date: str, max_age: Mapping[str, Length]
    ) -> tuple[Table, Measurements]:
        """The table without the records of others, and what it holds."""
        table, subject = self._subjects(table, id, "measure_id")
        time = self._times(table, date, "measure_date")
        columns = {name: _as_floats(table, name) for name in table.names if name not in (id, date)}
        values = {name: floats for name, (floats, _) in columns.items()}
        if not values:
            raise DataError(
                f"{table.label} has only '{id}' and '{date}'. Add a column with the measured values, "
                "or pass it in records=."
            )
        is_empty = np.all([np.isnan(column) for column in values.values()], axis=0)
        time = replace(time, values=np.where(is_empty, 0, time.values))  # a record with no value needs no date
        _require_times(time, self.ids, subject)
        slips.check_undated(time, self.findings)
        slips.check_stacked_tests(table, values, self.findings)
        labels = {name: labels for name, (_, labels) in columns.items() if labels is not None}
        return table, Measurements(subject, time.values, values, dict(max_age), labels)

    def episodes(self, table: Table, id: str, start: str, stop: str, gap: Length | None) -> Episodes:
        table, subject = self._subjects(table, id, "episode_id")
        starts = self._dates(table, start, "episode_start", subject)
        stops = self._times(table, stop, "episode_stop=, or a column of lengths with supply")
        if backwards := all_rows(self.ids[subject[self.clock.is_before(stops.values, starts)]]):
            raise DataError(
                f"In {table.label}, '{stop}' is before '{start}' on {backwards}. Correct or remove them. '{stop}' "
                "must be the time at which the episode ends, and not its length, which supply= takes."
            )
        return Episodes(subject, starts, _open_ended(stops), gap)

    def dispensings(
        self, drug: Drug, table: Table, id: str, start: str, supply: str, gap: Length | None, stockpile: bool
    ) -> Episodes:
        table, subject = self._subjects(table, id, "episode_id")
        dates = self._dates(table, start, "episode_start", subject)
        if supply not in table.names and "stop" in table.names:
            raise DataError(
                f"{table.label} has no column '{supply}'. If only some tables have a supply, name their columns of "
                f"episodes= in a dict, as in supply={{'A': '{supply}'}}."
            )
        amounts = _supplies(table.column(supply, "supply"), self.clock.is_dated)
        lengths = amounts * self.clock.supply_unit
        is_endless = ~(dates + lengths < (FAR_FUTURE if self.clock.is_dated else np.inf))
        if unknown := all_rows(self.ids[subject[is_endless]]):
            kind = "number of days" if self.clock.is_dated else "number, in the units of the times"
            raise DataError(
                f"'{supply}' in {table.label} is missing, endless or no length on {unknown}. It must be a {kind}. "
                "Fill in the usual supply, or remove those rows."
            )
        if negative := all_rows(self.ids[subject[amounts < 0]]):
            raise DataError(
                f"'{supply}' in {table.label} is negative on {negative}. If those rows reverse a claim, remove them "
                "and the rows that they reverse."
            )
        check_unsplit(drug.name or drug.column, table, (id, start, supply), self.findings)
        counts = check_supplies(table.label, subject, dates, lengths, stockpile, self.findings)
        self.counts |= {f"{drug}: {name}": count for name, count in counts.items()}
        return Episodes(subject, *supplied(subject, dates, amounts, self.clock, stockpile), gap)

    def schedule(self, until: Any, origin: Any, followup: Any, round_losses: bool = False) -> Schedule:
        last = np.inf if until is None else self._moment(until, "until")
        first = None if origin is None else self._moment(origin, "origin")
        length = None if followup is None else read_length(followup, "followup", self.clock.is_dated)
        return Schedule(self.clock, last, first, round_losses, length)

    def _dates(self, table: Table, name: str, option: str, subject: Array) -> Array:
        """A column of times that every record must have."""
        times = self._times(table, name, option)
        _require_times(times, self.ids, subject)
        slips.check_undated(times, self.findings)
        return times.values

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

    def _subjects(self, table: Table, id: str, option: str) -> tuple[Table, Array]:
        """The table without the records of others, and the subject of each record that is left."""
        ids = _ids(table, id, option)
        subject = np.asarray(self.ids.get_indexer(ids), np.int64)
        others = tally("the ids that are not among the people", lambda: Others.of(ids, subject >= 0, self.ids))
        if self.drops_others:
            self.counts[f"{table.label}: records of others"] = others.records
        if not others.records:
            return table, subject
        if others.mismatch or not self.drops_others:
            cure = others.mismatch or "If they were excluded on purpose, pass others='drop'."
            raise DataError(f"'{id}' in {table.label} has {others}, which people does not have. {cure}")
        if not others.known_records:
            self.findings.add("no-records-left", table=table.label, count=others.records)
        return replace(table, kept=np.flatnonzero(subject >= 0)), subject[subject >= 0]


def _ids(table: Table, name: str, option: str) -> pd.Index:
    column = table.column(name, option)
    if missing := tally("the missing values", lambda: column.isna().sum()):
        raise DataError(
            f"'{name}' in {table.label} is missing on {counted(missing, 'row')}. Give each row its subject, or drop "
            "those rows."
        )
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    return column.cat.categories.take(column.cat.codes) if is_coded else pd.Index(column)


def _supplies(column: pd.Series, is_dated: bool) -> Array:
    """In days, or in the units of times that are numbers. What is no such length becomes NaN."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    held = pd.api.types.infer_dtype(column)
    if is_dated and (column.dtype.kind == "m" or held == "timedelta"):
        return np.asarray(pd.to_timedelta(column.astype(object)) / pd.Timedelta(days=1), float)
    if column.dtype.kind in "bmM" or held in ("boolean", "timedelta", "datetime", "date"):
        return np.full(len(column), np.nan)
    numbers = column if column.dtype.kind in "iuf" else pd.to_numeric(column.astype(object), errors="coerce")
    return np.asarray(numbers.to_numpy(float, na_value=np.nan))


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
