"""Errors and findings from several partitions, merged so that each is told once, with its whole count."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from traceback import walk_tb
from typing import Any, Protocol, Self, TypeVar

from causalregimes._core.errors import CausalRegimesError
from causalregimes._core.findings.finding import Finding
from causalregimes._core.partitions import MARK, RUN, Mention, Placeholder


@dataclass(frozen=True)
class PartitionError:
    """An error's `words` come before, between and after its `placeholders`. `origin` is the line that raised it."""

    kind: type[CausalRegimesError]
    words: tuple[str, ...]
    placeholders: Sequence[Placeholder]
    causes: tuple[object, ...]
    origin: tuple[str, int]

    @classmethod
    def of(cls, error: CausalRegimesError) -> "PartitionError":
        """From one that was raised in the current run."""
        run, parts = RUN.get(), (error._problem or str(error)).split(MARK)
        placeholders = [run.placeholders[int(number)] for number in parts[1::2]] if run else []
        *_, (frame, line) = walk_tb(error.__traceback__)
        return cls(type(error), tuple(parts[::2]), placeholders, error._causes, (frame.f_code.co_qualname, line))

    @property
    def key(self) -> tuple[Any, ...]:
        """The same for errors that differ only in their placeholders."""
        return self.kind, self.words

    def plus(self, other: "PartitionError") -> "PartitionError":
        pairs = zip(self.placeholders, other.placeholders, strict=True)
        return replace(self, placeholders=[first.plus(second) for first, second in pairs])

    def as_error(self) -> CausalRegimesError:
        filled = [*(placeholder.words for placeholder in self.placeholders), ""]
        error = self.kind("".join(words + fill for words, fill in zip(self.words, filled, strict=True)))
        error._explain(self.causes)
        return error


@dataclass(frozen=True)
class PartitionFinding:
    finding: Finding

    @property
    def key(self) -> Hashable:
        """The same for findings that differ only in their numbers."""
        labels = (value for value in _leaves(self.finding.fields) if isinstance(value, str | bool))
        return self.finding.name, *labels

    @property
    def has_counts(self) -> bool:
        """Whether it counts rows or subjects, which add up over the partitions."""
        return any(isinstance(value, Mention) and not value.is_whole for value in self.finding.fields.values())

    @property
    def has_figures(self) -> bool:
        return any(type(value) in (Mention, int, float) for value in _leaves(self.finding.fields))

    def plus(self, other: "PartitionFinding") -> "PartitionFinding":
        mentions = ((name, value) for name, value in self.finding.fields.items() if isinstance(value, Mention))
        added = {name: mention.plus(other.finding.fields[name]) for name, mention in mentions}
        return PartitionFinding(self.finding.with_fields(**added))

    def counted_as(self, other: "PartitionFinding") -> "PartitionFinding":
        mentions = {name: value for name, value in other.finding.fields.items() if isinstance(value, Mention)}
        return PartitionFinding(self.finding.with_fields(**mentions))


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(item)
    else:
        yield value


class _Additive(Protocol):
    def plus(self, other: Self) -> Self: ...


T = TypeVar("T", bound=_Additive)
Errors = Mapping[Hashable, PartitionError]
Keyed = Mapping[Hashable, PartitionFinding]


def keyed(findings: Iterable[Finding]) -> dict[Hashable, PartitionFinding]:
    by_key: dict[Hashable, PartitionFinding] = {}
    for finding in map(PartitionFinding, findings):
        key = finding.key
        while key in by_key:
            key = key, "again"
        by_key[key] = finding
    return by_key


def findings_of(by_key: Keyed) -> list[Finding]:
    return [item.finding for item in by_key.values()]


def merged(first: Mapping[Hashable, T], second: Mapping[Hashable, T]) -> dict[Hashable, T]:
    return {**first, **second, **{key: first[key].plus(second[key]) for key in first.keys() & second.keys()}}
