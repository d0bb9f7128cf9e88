"""What the checks and the counts know of the whole cohort, also when it is in partitions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import pandas as pd

from causalregimes._core.errors import counted
from causalregimes._core.partitions import Mention, Merge, add, aside, total

T = TypeVar("T")
_NAMED = 6


def tally(label: str, part: Callable[[], T], merge: Merge = add) -> T:
    """The sum of `part()` over the partitions. All tallies share one pass, so none may depend on an earlier one."""
    cached = cache(part)
    return aside(lambda: total(label, cached, merge))


def lowest(items: Iterable[Any]) -> list[Any]:
    """The first few in order, so that a message does not depend on the order of the rows."""
    items = list(items)
    try:
        return sorted(items)[:_NAMED]
    except TypeError:  # numbers among text
        return sorted(items, key=repr)[:_NAMED]


@dataclass(frozen=True)
class Subjects:
    """Some subjects, with the lowest of their ids. As text, they are '2 subjects (ids 7, 12)'."""

    count: int
    ids: list[Any]

    @classmethod
    def of(cls, ids: pd.Index) -> "Subjects":
        ids = ids.unique()
        return cls(len(ids), lowest(ids.tolist()))

    def __add__(self, other: "Subjects") -> "Subjects":
        return Subjects(self.count + other.count, lowest(self.ids + other.ids))

    def __bool__(self) -> bool:
        return self.count > 0

    @property
    def mention(self) -> Mention:
        return Mention(self.count, "subject", self.ids, "id" if self.count == 1 else "ids", is_whole=True)

    def __str__(self) -> str:
        return self.mention.words


def all_subjects(ids: pd.Index) -> Subjects:
    return tally("some subjects", lambda: Subjects.of(ids))


def all_rows(ids: pd.Index) -> str:
    """'3 rows, of 2 subjects (ids 7, 12)', from each row's id. It is empty if there are none."""
    count, subjects = tally("some rows and their subjects", lambda: (len(ids), Subjects.of(ids)))
    return f"{counted(count, 'row')}, of {subjects}" if count else ""
