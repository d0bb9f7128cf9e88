"""Reads the table of findings, and checks the names that a user takes from it.

The table has a file in `topics/` for each heading of docs/warnings.md, which is generated from it. A name is permanent,
since programs pass it to `ignore=`. So are the opening words of a warning, which they filter on.
"""

import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any

from causalregimes._core import errors
from causalregimes._core.errors import NamedWarning, OptionError, suggestion

TOPICS = {
    "positivity": "Positivity and weights",
    "columns": "Columns and rows",
    "censoring": "Censoring and missing values",
    "treatment": "The treatment model",
    "regimes": "Regimes",
    "trials": "Target trials",
    "structural": "The structural model and stabilised weights",
    "gcomp": "G-computation",
    "errors": "Standard errors",
    "optimal": "Optimal regimes",
    "survival": "Survival times and treatment switching",
    "sensitivity": "Sensitivity analysis and multiple imputation",
    "registry": "Registry tables",
}


@dataclass(frozen=True)
class FindingKind:
    """One entry of the table.

    Attributes
    ----------
    topic
        The heading of its file.
    message
        A template, whose fields are the keywords of `Findings.add`. `wording.py` lists the formats.
    category
        The class of its warning. Without one it is a note, which only the summary shows.
    wordings
        How a field is put into words: as a phrase that is left out unless the field holds, or as one of several.
    explanation
        What it means and what to do, in Markdown, for the manual. Every warning has one.
    """

    topic: str
    message: str
    category: type[NamedWarning] | None = None
    wordings: Mapping[str, str | Mapping[str, str]] = field(default_factory=dict)
    explanation: str = ""


@cache
def _entries() -> dict[str, tuple[str, str]]:
    """Each finding's topic and text. A fit needs few of them, so they are parsed one at a time."""
    entries: dict[str, tuple[str, str]] = {}
    for file, topic in TOPICS.items():
        text = files(__package__).joinpath("topics", f"{file}.toml").read_text(encoding="utf-8")
        _, *parts = re.split(r"^\[([\w-]+)\]$", text, flags=re.MULTILINE)
        for name, entry in zip(parts[::2], parts[1::2], strict=True):
            assert name not in entries, name
            entries[name] = topic, entry
    return entries


@cache
def finding_kind(name: str) -> FindingKind:
    topic, text = _entries()[name]
    entry = tomllib.loads(f"[{name}]{text}")[name]
    category = getattr(errors, entry["category"]) if "category" in entry else None
    return FindingKind(**entry | {"topic": topic, "category": category})


def finding_kinds() -> dict[str, FindingKind]:
    return {name: finding_kind(name) for name in _entries()}


def read_ignore(option: Any) -> frozenset[str]:
    """The names in `ignore=`, which is one name or several."""
    if option is None:
        return frozenset()
    names = list(option) if isinstance(option, Iterable) and not isinstance(option, str) else [option]
    for name in names:
        if not isinstance(name, str):
            raise OptionError(f"ignore= takes the names of warnings, as in ignore=['few-followers'], and not {name!r}.")
        if name not in _entries():
            raise OptionError(
                f"ignore= names '{name}', which is no warning's name.{suggestion(name, _entries())} A warning's "
                "name stands in brackets at its end."
            )
    return frozenset(map(str, names))
