"""A table's counts with what a reader knows of them, and the cells to hide in a mean over imputed copies."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from causalregimes._results.disclosure import HIDDEN, hidden_counts, is_small

Relation = tuple[Sequence[Hashable], Hashable]

_FEW_PATTERNS = 16


class Figure(NamedTuple):
    """A number of a table, which is NaN if it is hidden, and its text."""

    value: float
    text: str

    @classmethod
    def of(cls, count: float, mark: str | None = None) -> "Figure":
        """A mean over imputed copies may have a fraction."""
        return cls(np.nan, mark) if mark else cls(count, f"{count:,.1f}".removesuffix(".0"))


@dataclass
class Counts:
    """The arguments of `hidden_counts`, as they are gathered."""

    values: dict[Hashable, int] = field(default_factory=dict)
    sums: list[Relation] = field(default_factory=list)
    within: list[Relation] = field(default_factory=list)
    at_most: list[Relation] = field(default_factory=list)
    unprinted: set[Hashable] = field(default_factory=set)
    keep: set[Hashable] = field(default_factory=set)
    sensitive: set[Hashable] = field(default_factory=set)

    def add_unprinted(self, key: Hashable, count: int) -> Hashable:
        self.values[key] = count
        self.unprinted.add(key)
        return key

    def bound(self, parts: Sequence[Hashable], whole: Hashable, has_people: bool = True) -> None:
        """The parts are within the whole. If they fill it, the design may tell a reader so. Unless the rest
        `has_people`, it needs no protection."""
        is_filled = sum(self.values[part] for part in parts) == self.values[whole]
        (self.sums if is_filled else self.within if has_people else self.at_most).append((parts, whole))

    def cover(self, groups: Sequence[Hashable], union: Hashable) -> None:
        """Some groups, which may overlap, make up a union."""
        for group in groups:
            self.bound([group], union, has_people=False)
        both = self.add_unprinted(("sum", union), sum(self.values[group] for group in groups))
        self.sums.append((groups, both))
        self.bound([union], both, has_people=False)

    def share(self, groups: Sequence[Hashable], union: Hashable, by_pattern: Mapping[int, int] | None) -> None:
        """The same, given how many are in just the groups of each pattern's bits, if those patterns are few."""
        if by_pattern is None:
            return self.cover(groups, union)
        keys = {pattern: self.add_unprinted((pattern, union), count) for pattern, count in by_pattern.items()}
        self.sums.append((list(keys.values()), union))
        for bit, group in enumerate(groups):
            self.sums.append(([key for pattern, key in keys.items() if pattern >> bit & 1], group))

    def hidden(self, min_count: int | None, also: frozenset[Hashable] = frozenset()) -> dict[Hashable, str]:
        return hidden_counts(
            self.values,
            min_count,
            sums=self.sums,
            within=self.within,
            at_most=self.at_most,
            unprinted=self.unprinted,
            keep=self.keep,
            sensitive=self.sensitive | (also & self.values.keys()),
        )


def are_few(n_patterns: int, n_arms: int) -> bool:
    return n_patterns <= max(_FEW_PATTERNS, n_arms)


def figures(copies: Sequence[Counts], min_count: int | None) -> dict[Hashable, Figure]:
    """Each printed count's mean over the copies. It is hidden if any copy's is, so no copy's table can be undone."""
    keys = dict.fromkeys(key for copy in copies for key in copy.values if key not in copy.unprinted)
    means = {key: sum(copy.values.get(key, 0) for copy in copies) / len(copies) for key in keys}
    small = frozenset(key for key, mean in means.items() if is_small(mean, min_count))
    distinct = [copy for at, copy in enumerate(copies) if copy not in copies[:at]]
    by_copy, shown = [copy.hidden(min_count, small) for copy in distinct], {}
    for key, mean in means.items():
        marks = {hidden.get(key) for hidden in by_copy}
        shown[key] = Figure.of(mean, marks.pop() if len(marks) == 1 else HIDDEN)
    return shown
