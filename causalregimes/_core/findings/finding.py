"""What a fit has to tell its reader, as data. All of it ends up in the summary, and warnings are raised too."""

import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import GeneratorType
from typing import Any, Literal

import numpy as np

from causalregimes._core.errors import NamedWarning
from causalregimes._core.findings.table import finding_kind
from causalregimes._core.findings.wording import worded
from causalregimes._core.partitions import RUN, Mention

Level = Literal["warning", "note", "ignored"]
_PACKAGE = str(Path(__file__).parents[2])


@dataclass(frozen=True)
class Finding:
    """`name` is an entry of the table, and `fields` fill its template. Rows and subjects among them are `Mention`s.

    Ids stand only in those, or in a field called `ids`, so that `without_ids` finds them all.
    """

    name: str
    fields: Mapping[str, Any]
    level: Level
    sample_size: int | None = None
    """The number of subjects, if its figures are from a sample of the cohort."""

    @classmethod
    def of(cls, name: str, /, *, is_minor: bool = False, **fields: Any) -> "Finding":
        """One that `is_minor` is a note, although it could be a warning."""
        is_warning = finding_kind(name).category is not None and not is_minor
        return cls(name, _plain(fields), "warning" if is_warning else "note")

    @property
    def category(self) -> type[NamedWarning] | None:
        return finding_kind(self.name).category if self.level == "warning" else None

    @property
    def text(self) -> str:
        kind = finding_kind(self.name)
        text = worded(kind.message, self.fields, kind.wordings)
        if self.sample_size:
            text += f" These figures are from a sample of {self.sample_size:,} subjects."
        return text

    def __str__(self) -> str:
        return self.text if self.level == "note" else f"{self.text} [{self.name}]"

    def with_fields(self, **fields: Any) -> "Finding":
        return replace(self, fields={**self.fields, **_plain(fields)})

    def without_ids(self) -> "Finding":
        return replace(self, fields=_without_ids(self.fields))


def _without_ids(value: Any) -> Any:
    if isinstance(value, Mention):
        return replace(value, ids=None)
    if isinstance(value, dict):
        return {name: [] if name == "ids" else _without_ids(item) for name, item in value.items()}
    return [_without_ids(item) for item in value] if isinstance(value, list) else value


def _plain(value: Any) -> Any:
    """With Python's own numbers and lists, so that findings can be compared and hold no array of the fit's.

    A tuple stays, since it may be one of the user's labels.
    """
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | np.ndarray | GeneratorType):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


class Findings:
    """In the order in which they were made. Repeats are kept once."""

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._findings: list[Finding] = []
        self.extend(findings)

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._findings)

    def add(self, name: str, /, *, is_minor: bool = False, **fields: Any) -> None:
        self.extend([Finding.of(name, is_minor=is_minor, **fields)])

    def extend(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            if finding not in self._findings:
                self._findings.append(finding)

    def at(self, level: Level) -> list[Finding]:
        return [finding for finding in self if finding.level == level]

    def named(self, name: str) -> list[Finding]:
        return [finding for finding in self if finding.name == name]

    def ignoring(self, names: Collection[str]) -> "Findings":
        return Findings(replace(finding, level="ignored") if finding.name in names else finding for finding in self)


def emit(findings: Iterable[Finding], ignore: Collection[str]) -> Findings:
    """Raises the warnings that are not ignored, at the line of the user's own code. Returns the record of them all.

    The warnings name some subjects. The record names nobody, since it ends up in summaries, tables and files.
    """
    told = Findings(findings).ignoring(ignore)
    record = Findings(finding.without_ids() for finding in told)
    if run := RUN.get():  # the client raises them, once the last pass is done
        run.warnings += told.at("warning")
        return record
    depth, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        depth, frame = depth + 1, frame.f_back
    for finding in told:
        if finding.category:
            warning = finding.category(str(finding))
            warning.name = finding.name
            warnings.warn(warning, stacklevel=depth)
    return record
