"""Checks the options that name tables and columns."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from causalregimes._core.errors import DataError, OptionError, suggestion
from causalregimes._core.lengths import Length, read_length
from causalregimes._registry.tables import Table


def named(value: Any, option: str, example: str) -> dict[str, Any]:
    """An option that maps new columns to their sources."""
    if value is not None and not (isinstance(value, Mapping) and all(isinstance(name, str) for name in value)):
        raise OptionError(f"{option}= must be a dict whose keys name the new columns, such as {option}={example}.")
    return dict(value or {})


def event_columns(events: Any) -> dict[str, str]:
    columns = named(events, "events", "{'D': 'stroke_date'}")
    for name, column in columns.items():
        if not isinstance(column, str):
            raise OptionError(
                f"events['{name}'] must be the name of a column of people. From a table of diagnoses, take each "
                "subject's first date and join it to people."
            )
    return columns


def measure_tables(measures: Any) -> list[Table]:
    if isinstance(measures, list | tuple):
        return [Table.of(table, f"measures[{i}]") for i, table in enumerate(measures)]
    if isinstance(measures, Mapping) and any(hasattr(table, "columns") for table in measures.values()):
        raise OptionError("measures= must be a frame or a list of frames. Their own columns name the measures.")
    return [] if measures is None else [Table.of(measures, "measures")]


def treatment_names(value: Any, episodes: Collection[str], has_measures: bool) -> list[str]:
    """The names in `measured_before`."""
    if value is None:
        return []
    if not episodes or not has_measures:
        raise OptionError("measured_before= needs both measures= and episodes=. Pass them, or remove it.")
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    for name in names:
        if not isinstance(name, str) or name not in episodes:
            hint = suggestion(str(name), episodes) or f" Write, for example, measured_before='{next(iter(episodes))}'."
            raise OptionError(f"measured_before= takes keys of episodes=, and {name!r} is not one.{hint}")
    return sorted(set(names))


def lengths_by_name(value: Any, option: str, names: Collection[str], source: str, is_dated: bool) -> dict[str, Length]:
    """One length for all the names, or a dict with a length for some. They come from the option `source`."""
    if value is not None and not names:
        raise OptionError(f"{option}= applies to {source}=, and there are none. Remove it.")
    given = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
    for name in given:
        if name not in names:
            raise OptionError(f"{option}= names '{name}', which is not in {source}=.{suggestion(str(name), names)}")
    return {name: read_length(length, option, is_dated) for name, length in given.items() if length is not None}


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
