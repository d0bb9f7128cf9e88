"""From the tables to the frame of rows. The tables are the whole cohort's, or hold all records of some subjects."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from causalregimes._core.arguments import flag
from causalregimes._core.findings.finding import Findings, emit
from causalregimes._core.lengths import read_length
from causalregimes._registry.counts import count, report
from causalregimes._registry.drugs import treatment_columns
from causalregimes._registry.options import by_drug, lengths_by_name, require_distinct
from causalregimes._registry.output import limits
from causalregimes._registry.reading import Reader
from causalregimes._registry.record_slips import check_event_table
from causalregimes._registry.refills import check_refills
from causalregimes._registry.rows.build import build_rows
from causalregimes._registry.rows.follow_up import SubjectRows, follow
from causalregimes._registry.rows.joins import carried_past_the_end
from causalregimes._registry.rows.records import Drug, Episodes, Records
from causalregimes._registry.slips import check_carried_date
from causalregimes._registry.tables import Table, frame_of
from causalregimes._registry.timing.check import check_timing


class Tables(NamedTuple):
    people: Table
    measures: list[Table]
    records: dict[str, Table]
    events: dict[str, Table]
    episodes: dict[Drug, Table]

    def all(self) -> list[Table]:
        return [self.people, *self.measures, *self.records.values(), *self.events.values(), *self.episodes.values()]

    def replaced(self, tables: Iterable[Table]) -> "Tables":
        """Other tables in the places of these, given in the order of `all`."""
        rest = iter(tables)
        people, measures = next(rest), [next(rest) for _ in self.measures]
        records, events = ({name: next(rest) for name in names} for names in (self.records, self.events))
        return Tables(people, measures, records, events, {drug: next(rest) for drug in self.episodes})


@dataclass(frozen=True, kw_only=True)
class PersonTimeRequest:
    """The options of `person_time`. `events` has each event's column of the people, or None if it has a table."""

    id: str
    start: str
    end: str | None
    every: Any
    until: Any
    origin: Any
    followup: Any
    events: dict[str, str | None]
    max_age: Any
    lookback: Any
    gap: Any
    supply: dict[Drug, str]
    stockpile: bool
    lags: bool
    measure_id: str
    measure_date: str
    episode_id: str
    episode_start: str
    episode_stop: str
    ignore: frozenset[str]
    measured_before: list[Drug]
    round_losses: bool
    drops_others: bool

    @property
    def event_columns(self) -> dict[str, str]:
        return {name: column for name, column in self.events.items() if column is not None}

    def keys(self, tables: Tables) -> list[tuple[str, list[Any]]]:
        """For each of `tables.all()`, the name of its id and the names of its times."""
        n_dated = len(tables.measures) + len(tables.records) + len(tables.events)
        return [
            (self.id, [self.start, self.end, *self.event_columns.values()]),
            *[(self.measure_id, [self.measure_date])] * n_dated,
            *[(self.episode_id, [self.episode_start, self.episode_stop])] * len(tables.episodes),
        ]

    def follow_up(self, people: Table) -> tuple[Any, SubjectRows]:
        """The order of `people` by id, and their rows, without the other tables."""
        reader = Reader.of(people, self.id, self.start, self.every, Findings())
        subjects = reader.people(people, self.end, self.event_columns)
        return reader.order, follow(subjects, reader.schedule(self.until, self.origin, self.followup))

    def checked(self, tables: Tables) -> Callable[[], tuple[Any, dict[str, int]]]:
        """Checks all that needs no rows. Calling the result builds the rows, counts them, and warns."""
        findings, id, start, cohort, labs = Findings(), self.id, self.start, tables.people, tables.measures
        reader = Reader.of(cohort, id, start, self.every, findings, self.drops_others)
        subjects, is_dated = reader.people(cohort, self.end, self._events(reader, tables.events)), reader.clock.is_dated
        columns = [name for table in labs for name in table.names if name not in (self.measure_id, self.measure_date)]
        ages = lengths_by_name(self.max_age, "max_age", columns, "measures", is_dated)
        measured = [reader.measurements(table, self.measure_id, self.measure_date, ages) for table in labs]
        records, spells = self._records(reader, tables.records), self._episodes(reader, tables.episodes)
        carried = [name for name in cohort.names if name not in (id, start, self.end, *self.event_columns.values())]
        by_table = {table.label: values.values for table, values in measured}
        treatments, has_lags = list(dict.fromkeys(drug.column for drug in spells)), flag("lags", self.lags, False)
        treatments += [f"{name}_lag" for name in treatments if has_lags]
        require_distinct(
            {"people": [id, *carried], **by_table, "records": records, "episodes": treatments, "events": self.events}
        )
        schedule = reader.schedule(self.until, self.origin, self.followup, self.round_losses)
        rows, measures = follow(subjects, schedule), [values for _, values in measured]

        def build() -> tuple[Any, dict[str, int]]:
            covering = {drug: carried_past_the_end(table, rows) for drug, table in spells.items()}
            made = build_rows(rows, subjects, measures, records, covering, has_lags, self.measured_before)
            counts = count(made, subjects, measures, records, spells, schedule) | reader.counts
            library, person = cohort.library, reader.order[rows.subject]
            result = {id: cohort.take(id, person, library), "t": rows.t, **limits(rows, cohort, start)}
            report(made, subjects, spells, schedule, findings)
            for name in subjects.event_tables:
                counts |= check_event_table(name, subjects, records, schedule.clock, findings)
            for drug, episodes in spells.items():
                check_refills(drug, episodes, made.treated[drug], rows, findings)
            counts |= check_timing(made, measures, list(self.events), self.measured_before, self.round_losses, findings)
            for name in carried:
                check_carried_date(cohort, name, reader.order, subjects, rows, findings)
            result |= {name: cohort.take(name, person, library) for name in carried}
            for table, values in measured:
                for name in values.values:
                    has_gaps = counts[f"{name}: rows without a value"] > 0
                    result[name] = table.take(name, made.measures.pop(name), library, has_gaps)
            result |= {name: history.column for name, history in made.histories.items()}
            result |= treatment_columns(made.treated, made.lags, library)
            emit(findings, self.ignore)
            return frame_of(result | made.endings, library), counts

        return build

    def _events(self, reader: Reader, tables: Mapping[str, Table]) -> dict[str, str | Records]:
        return {
            name: reader.records(name, tables[name], self.measure_id, self.measure_date) if column is None else column
            for name, column in self.events.items()
        }

    def _records(self, reader: Reader, tables: Mapping[str, Table]) -> dict[str, Records]:
        lookbacks = lengths_by_name(self.lookback, "lookback", tables, "records", reader.clock.is_dated)
        return {
            name: reader.records(name, table, self.measure_id, self.measure_date, lookbacks.get(name))
            for name, table in tables.items()
        }

    def _episodes(self, reader: Reader, tables: Mapping[Drug, Table]) -> dict[Drug, Episodes]:
        given, id, start = by_drug(self.gap, "gap", tables), self.episode_id, self.episode_start
        gaps = {drug: read_length(gap, "gap", reader.clock.is_dated) for drug, gap in given.items()}
        return {
            drug: reader.dispensings(drug, table, id, start, self.supply[drug], gaps.get(drug), self.stockpile)
            if drug in self.supply
            else reader.episodes(table, id, start, self.episode_stop, gaps.get(drug))
            for drug, table in tables.items()
        }
