"""Reads the table of findings, and checks the names that a user takes from it."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any

from causalregimes._core import errors
from causalregimes._core.errors import NamedWarning, OptionError, suggestion


@dataclass(frozen=True)
class FindingKind:
    """One entry of `table.toml`, whose opening comment describes the fields."""

    topic: str
    message: str
    category: type[NamedWarning] | None = None
    wordings: Mapping[str, str | Mapping[str, str]] = field(default_factory=dict)
    explanation: str = ""


@cache
def finding_kinds() -> dict[str, FindingKind]:
    entries = tomllib.loads(files(__package__).joinpath("table.toml").read_text(encoding="utf-8"))
    for entry in entries.values():
        if "category" in entry:
            entry["category"] = getattr(errors, entry["category"])
    return {name: FindingKind(**entry) for name, entry in entries.items()}


def read_ignore(option: Any) -> frozenset[str]:
    """The names in `ignore=`, which is one name or several."""
    if option is None:
        return frozenset()
    names = list(option) if isinstance(option, Iterable) and not isinstance(option, str) else [option]
    for name in names:
        if not isinstance(name, str):
            raise OptionError(f"ignore= takes the names of warnings, as in ignore=['few-followers'], and not {name!r}.")
        if name not in finding_kinds():
            raise OptionError(
                f"ignore= names '{name}', which is no warning's name.{suggestion(name, finding_kinds())} A warning's "
                "name stands in brackets at its end."
            )
    return frozenset(map(str, names))
