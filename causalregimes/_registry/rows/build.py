"""The core, from records to rows. Each subject's rows depend on their records alone."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from causalregimes._core.arrays import Array
from causalregimes._registry.rows.follow_up import SubjectRows
from causalregimes._registry.rows.history import History, history_of
from causalregimes._registry.rows.joins import covered, lagged, last_known
from causalregimes._registry.rows.records import Drug, Episodes, Measurements, People, Records
from causalregimes._registry.rows.spells import Changes, Spells, changes_of, spells_of


@dataclass(frozen=True)
class PersonTime:
    """`measures` has, for each column, the record that each row reads. `endings` has the events and `lost`.

    `treated` is 1 on the rows that each drug covers, and `lags` on the rows after those, if lags were asked for.
    `at_changes` has, for each measure and drug, the record that was the latest at each of its `changes`.
    """

    follow_up: SubjectRows
    measures: dict[str, Array]
    histories: dict[str, History]
    treated: dict[Drug, Array]
    lags: dict[Drug, Array]
    endings: dict[str, Array]
    spells: dict[Drug, Spells]
    changes: dict[Drug, Changes]
    at_changes: dict[str, dict[Drug, Array]]


def build_rows(
    rows: SubjectRows,
    people: People,
    measures: Sequence[Measurements],
    records: Mapping[str, Records],
    episodes: Mapping[Drug, Episodes],
    has_lags: bool,
    measured_before: Collection[Drug],
) -> PersonTime:
    treated = {drug: covered(table, rows) for drug, table in episodes.items()}
    spells, changes, lags = {drug: spells_of(table, rows) for drug, table in episodes.items()}, {}, {}
    for drug, table in episodes.items():
        lag = lagged(treated[drug], table, rows)
        changes[drug] = changes_of(spells[drug], treated[drug], lag, rows)
        if has_lags:
            lags[drug] = lag
    read, at_changes = {}, {}
    for values in measures:
        for name, record, earlier in last_known(values, rows, people.ids, changes, measured_before):
            read[name], at_changes[name] = record, earlier
    histories = {name: history_of(table, rows, changes, measured_before) for name, table in records.items()}
    endings = {name: rows.on_last_row(rows.observed & (rows.event == i)) for i, name in enumerate(people.events)}
    endings["lost"] = rows.on_last_row(~rows.observed)
    return PersonTime(rows, read, histories, treated, lags, endings, spells, changes, at_changes)
