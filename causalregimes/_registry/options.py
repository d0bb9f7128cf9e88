"""Checks the options that name tables and columns."""

from collections.abc import Collection, Iterable, Mapping
from itertools import combinations
from typing import Any

import pandas as pd

from causalregimes._core.errors import DataError, OptionError, suggestion
from causalregimes._core.lengths import Length, read_length
from causalregimes._registry.drugs import check_drug_names
from causalregimes._registry.rows.records import Drug
from causalregimes._registry.tables import Table


def named(value: Any, option: str, example: str) -> dict[str, Any]:
    """An option that maps new columns to their sources."""
    if value is not None and not (isinstance(value, Mapping) and all(isinstance(name, str) for name in value)):
        raise OptionError(f"{option}= must be a dict whose keys name the new columns, such as {option}={example}.")
    return dict(value or {})


def _is_frame(value: Any) -> bool:
    return hasattr(type(value), "columns") or hasattr(type(value), "__dataframe__") or isinstance(value, pd.DataFrame)


def event_sources(events: Any) -> dict[str, str | Table]:
    """Each event's column of `people`, or its table."""
    given = named(events, "events", "{'D': 'stroke_date'}")
    for name, source in given.items():
        if not isinstance(source, str | dict) and not _is_frame(source):
            raise OptionError(
                f"events['{name}'] must be the name of a column of people, or a table with an id and a date."
            )
    _require_own_tables({f"events['{name}']": table for name, table in given.items() if not isinstance(table, str)})
    return {
        name: source if isinstance(source, str) else Table.of(source, f"events['{name}']")
        for name, source in given.items()
    }


def record_tables(records: Any) -> dict[str, Table]:
    given = named(records, "records", "{'diabetes': diagnoses}")
    return {name: Table.of(table, f"records['{name}']") for name, table in given.items()}


def episode_tables(episodes: Any, id: str) -> dict[Drug, Table]:
    """A dict of tables is several drugs, and a dict of columns is one table."""
    given: dict[Drug, Any] = {}
    for column, source in named(episodes, "episodes", "{'A': prescriptions}").items():
        parts = source.values() if isinstance(source, Mapping) else ()
        if not any(
            _is_frame(part) or (isinstance(part, Mapping) and id in part and id not in source) for part in parts
        ):
            given[Drug(column)] = source
            continue
        check_drug_names(column, list(source))
        drugs = {Drug(column, name): table for name, table in source.items()}
        _require_own_tables({drug.label: table for drug, table in drugs.items()})
        given |= drugs
    return {drug: Table.of(table, drug.label) for drug, table in given.items()}


def _require_own_tables(tables: Mapping[str, Any]) -> None:
    for (label, table), (other_label, other) in combinations(tables.items(), 2):
        if table is other and not (isinstance(table, pd.DataFrame) and table.empty):
            raise OptionError(
                f"{label} and {other_label} are the same table. Every row of a table counts, whatever its other "
                "columns say, so give each only its own rows, as in table[table['code'] == ...]."
            )


def measure_tables(measures: Any) -> list[Table]:
    if isinstance(measures, list | tuple):
        return [Table.of(table, f"measures[{i}]") for i, table in enumerate(measures)]
    if isinstance(measures, Mapping) and any(hasattr(table, "columns") for table in measures.values()):
        raise OptionError("measures= must be a frame or a list of frames. Their own columns name the measures.")
    return [] if measures is None else [Table.of(measures, "measures")]


def treatment_drugs(value: Any, drugs: Collection[Drug], has_measures: bool) -> list[Drug]:
    """The drugs of the columns in `measured_before`."""
    if value is None:
        return []
    if not drugs or not has_measures:
        raise OptionError(
            "measured_before= needs both measures= and episodes=, or records= and episodes=. Pass them, or remove it."
        )
    episodes = [drug.column for drug in drugs]
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    for name in names:
        if not isinstance(name, str) or name not in episodes:
            hint = suggestion(str(name), episodes) or f" Write, for example, measured_before='{next(iter(episodes))}'."
            raise OptionError(f"measured_before= takes keys of episodes=, and {name!r} is not one.{hint}")
    return [drug for drug in drugs if drug.column in names]


def by_name(value: Any, option: str, names: Collection[str], source: str) -> dict[str, Any]:
    """One value for all the names, or a dict with a value for some. They come from the option `source`."""
    if value is not None and not names:
        raise OptionError(f"{option}= applies to {source}=, and there are none. Remove it.")
    given = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
    for name in given:
        if name not in names:
            raise OptionError(f"{option}= names '{name}', which is not in {source}=.{suggestion(str(name), names)}")
    return {name: chosen for name, chosen in given.items() if chosen is not None}


def lengths_by_name(value: Any, option: str, names: Collection[str], source: str, is_dated: bool) -> dict[str, Length]:
    given = by_name(value, option, names, source)
    return {name: read_length(length, option, is_dated) for name, length in given.items()}


def by_drug(value: Any, option: str, drugs: Collection[Drug]) -> dict[Drug, Any]:
    """One value for all, or a dict by column. A column of several drugs may have a dict by drug."""
    columns = [drug.column for drug in drugs]
    for drug in drugs:
        if isinstance(value, Mapping) and drug.name in value and drug.name not in columns:
            raise OptionError(
                f"{option}= takes the keys of episodes=. For one drug of a column, write "
                f"{option}={{'{drug.column}': {{'{drug.name}': ...}}}}."
            )
    given: dict[Drug, Any] = {}
    for column, chosen in by_name(value, option, columns, "episodes").items():
        if names := [drug.name for drug in drugs if drug.column == column and drug.name is not None]:
            given |= {Drug(column, name): one for name, one in by_name(chosen, option, names, "episodes").items()}
        else:
            given[Drug(column)] = chosen
    return given


def supply_columns(supply: Any, stockpile: bool, stop: str, drugs: Collection[Drug]) -> dict[Drug, str]:
    """The column that holds the supply, for each drug whose table has one."""
    columns = by_drug(supply, "supply", drugs)
    for column in columns.values():
        if not isinstance(column, str):
            raise OptionError(
                f"supply= takes the name of a column, and not {type(column).__name__}. If every dispensing lasts "
                "equally long, add a column that says so, as in table.assign(days=30)."
            )
    if stockpile and not columns:
        raise OptionError("stockpile=True needs supply=, the column that says how long each dispensing lasts.")
    if columns and len(columns) == len(drugs) and stop != "stop":
        raise OptionError("supply= and episode_stop= both say when an episode ends. Pass only one of them.")
    return columns


def require_distinct(sources: Mapping[str, Iterable[str]]) -> None:
    """`sources` lists the result's columns by where they come from."""
    seen = dict.fromkeys(("t", "start", "stop", "lost"), "person_time itself")
    for source, names in sources.items():
        for name in names:
            if name in seen:
                is_measure = seen[name].startswith("measures")
                stack = " If both hold the same measure, stack them in one frame." if is_measure else ""
                raise DataError(
                    f"The rows would have two columns called '{name}', from {seen[name]} and from {source}. "
                    f"Rename or drop the one in {source}.{stack}"
                )
            seen[name] = source
