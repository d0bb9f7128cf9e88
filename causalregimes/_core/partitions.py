"""Sums over the partitions of a cohort that one process cannot hold. For any other cohort they do nothing.

The same code runs on every partition. At a sum that is not known yet, it leaves its own part and stops. The parts are
added up, and the code runs again from the start, now with that sum known. So no pass needs a partition's past.

A sum is found by its place in the order of the calls, so whether it is asked for must never depend on a partition's own
rows. Each also has a label, which says what it is a sum of. Two labels at one place stop the passes, to be safe.
"""

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple, Protocol, TypeVar, cast

from causalregimes._core.errors import counted, first_few

T = TypeVar("T")
Key = tuple[Hashable, ...]
Merge = Callable[[Any, Any], Any]
MARK = "\0"
_MOST_IDS = 6
DISAGREEMENT = (
    "The partitions do not agree on the model. Some term, condition or regime depends on the whole sample, as a rank, "
    "a z-score or a quantile does. Compute it as a column first, or write it with fixed numbers."
)


class NeedsAllRows(Exception):
    """Something cannot be done one partition at a time, so the frame is collected. Its text tells the user why."""


class Pending(BaseException):
    """A sum is not known yet. It is no Exception, so that it passes the handlers of errors."""


class PartialSum(NamedTuple):
    """Some partitions' share of a sum."""

    label: str
    value: Any
    merge: Merge

    def plus(self, other: "PartialSum") -> "PartialSum":
        _require_same(self.label, other.label)
        return self._replace(value=self.merge(self.value, other.value))


def _require_same(label: str, other: str) -> None:
    if label != other:
        raise NeedsAllRows(f"{DISAGREEMENT} One asks for {label}, where another asks for {other}.")


class Placeholder:
    """A part of an error's text that differs among the partitions. There it stands as a mark, until all are joined."""

    @property
    def words(self) -> str:
        raise NotImplementedError

    def plus(self, other: Any) -> "Placeholder":
        return self

    def __str__(self) -> str:
        if (run := RUN.get()) is None:
            return self.words
        run.placeholders.append(self)
        return f"{MARK}{len(run.placeholders) - 1}{MARK}"


@dataclass(frozen=True)
class Mention(Placeholder):
    """Some rows or subjects that a message counts, with the first few of their ids: '14 rows (ids 7, 31, ...)'.

    The partitions' counts are added up, unless each has the whole of them and so it `is_whole`.
    """

    count: int
    noun: str
    ids: list[Any] | None = None
    label: str = "ids"
    is_whole: bool = False

    @property
    def words(self) -> str:
        words = counted(self.count, self.noun) if self.noun else f"{self.count:,}"
        if self.ids is None:
            return words
        return f"{words} ({self.label} {first_few(self.ids)})" if self.label else f"{words}: {first_few(self.ids)}"

    def plus(self, other: "Mention") -> "Mention":
        if self.is_whole:
            return self
        ids = None if self.ids is None else [*self.ids, *(other.ids or [])]
        with suppress(TypeError):  # numbers among text have no order
            ids = ids and sorted(ids)
        return replace(self, count=self.count + other.count, ids=ids and ids[:_MOST_IDS])

    def __str__(self) -> str:
        return self.words if self.is_whole else super().__str__()


@dataclass(frozen=True)
class Example(Placeholder):
    """Some values, or a time, that an error quotes. Those of any one partition will do."""

    text: str

    @property
    def words(self) -> str:
        return self.text


class Keeper(Protocol):
    """Holds some of one partition's values between passes, and may lose them at any time."""

    def load(self, key: Key) -> Any:
        """A copy of the value, or None."""

    def save(self, key: Key, value: Any) -> Any:
        """The value, or a copy if it is kept."""


@dataclass
class PartitionRun:
    """One run of the code. `known` holds the sums so far, and `parts` what this run adds to the next ones.

    The client runs it without rows of its own, and so leaves no part.
    """

    known: dict[Key, bytes]
    has_rows: bool
    parts: dict[Key, PartialSum] = field(default_factory=dict)
    placeholders: list[Placeholder] = field(default_factory=list)
    facts: list[Any] = field(default_factory=list)
    warnings: list[Any] = field(default_factory=list)
    key: Key = (0,)
    is_alone: bool = False
    is_aside: bool = False
    is_provisional: bool = False
    is_waiting: bool = False
    keeper: Keeper | None = None
    may_keep: bool = False

    def recall(self, key: Key, label: str) -> Any:
        known_label, value = pickle.loads(self.known[key])
        _require_same(label, known_label)
        return value

    def next_key(self) -> Key:
        key: Any = self.key
        self.key = (*key[:-1], key[-1] + 1)
        return tuple(key)

    @contextmanager
    def with_(self, **changes: Any) -> Iterator[None]:
        before = {name: getattr(self, name) for name in changes}
        vars(self).update(changes)
        try:
            yield
        finally:
            vars(self).update(before)


def packed(label: str, value: Any) -> bytes:
    """As `Run.known` holds it, so that no run can change it."""
    return pickle.dumps((label, value))


RUN: ContextVar[PartitionRun | None] = ContextVar("run", default=None)


def _summing() -> PartitionRun | None:
    run = RUN.get()
    return None if run is None or run.is_alone else run


def is_partitioned() -> bool:
    return _summing() is not None


def is_aside() -> bool:
    """Whether this code runs within `aside`."""
    return (run := _summing()) is not None and run.is_aside


def add(first: Any, second: Any) -> Any:
    """Numbers and arrays, or lists, tuples and dicts of them."""
    if isinstance(first, dict):
        return first | second | {key: add(first[key], second[key]) for key in first.keys() & second.keys()}
    if isinstance(first, list | tuple):
        return type(first)(add(*pair) for pair in zip(first, second, strict=True))
    return first + second


def elementwise(*merges: Merge) -> Merge:
    """For tuples, whose entries are merged each in its own way."""
    return lambda first, second: tuple(merge(*pair) for merge, *pair in zip(merges, first, second, strict=True))


def total(label: str, part: Callable[[], T], merge: Merge = add, suffices: Callable[[T], bool] | None = None) -> T:
    """The sum of `part()` over the partitions, or whatever else `merge` makes of two parts.

    If the part of the shared subjects `suffices`, it stands for the sum everywhere, and takes no pass.
    """
    if (run := _summing()) is None:
        return part()
    if (key := run.next_key()) not in run.known and suffices and not run.has_rows:
        with alone():
            if suffices(of_shared := part()):
                run.known[key] = packed(label, of_shared)
    if key in run.known:
        return cast(T, run.recall(key, label))
    if run.has_rows and key not in run.parts and (run.is_aside or not run.is_provisional):
        with within(key):
            run.parts[key] = PartialSum(label, part(), merge)
    run.is_waiting = True
    raise Pending


def anywhere(label: str, holds: Callable[[], Any]) -> bool:
    return total(label, lambda: bool(holds()), max)


def together(jobs: Iterable[Callable[[], T]]) -> list[T]:
    """The results of jobs that do not depend on each other, and so can share their passes."""
    if (run := _summing()) is None:
        return [job() for job in jobs]
    results, is_pending = [], False
    for job in jobs:
        try:
            with within(run.next_key()):
                results.append(job())
        except Pending:
            is_pending = True
    if is_pending:
        raise Pending
    return results


def aside(job: Callable[[], T]) -> T:
    """Lets later jobs of this kind share this one's passes, by going on meanwhile with the partition's own result.

    So the job must not depend on an earlier one of its kind. Nothing else is summed until all of them are done.
    """
    if (run := _summing()) is None or run.is_aside:
        return job()
    try:
        with within(run.next_key()), run.with_(is_aside=True):
            return job()
    except Pending:
        if not run.has_rows:
            raise
    run.is_provisional = True
    with alone():
        return job()


def once(label: str, job: Callable[[], T], key: Key | None = None) -> T:
    """For a job whose result is the same on all partitions, as a solver's is. Later passes skip it."""
    if (run := _summing()) is None:
        return job()
    if (key := key or run.next_key()) in run.known:
        return cast(T, run.recall(key, label))
    with within((*key, label)):
        result = job()
    if not run.has_rows:
        run.known[key] = packed(label, result)
    return result


def kept(label: str, job: Callable[[], T]) -> T:
    """For a costly job whose result is a partition's own. Later passes skip it, if there is room to keep the result.

    They get a copy with read-only arrays. So go on only with what the job returns, and let it change nothing else.
    """
    if (run := _summing()) is None or run.keeper is None:
        return job()
    if (entry := run.keeper.load(key := (*run.key, label))) is None:
        entry = job(), run.key
        if run.may_keep and not run.is_provisional:
            entry = run.keeper.save(key, entry)
    result, run.key = entry
    return cast(T, result)


def keep_with(keeper: Keeper, may_keep: bool) -> None:
    """Unless it `may_keep`, the current run only reads what earlier ones have kept."""
    if run := RUN.get():
        run.keeper, run.may_keep = keeper, may_keep


def reserve() -> Key:
    """A place in the order of the calls, for sums that are asked for later, or not always in the same order."""
    return run.next_key() if (run := _summing()) else ()


def within(key: Key) -> AbstractContextManager[None]:
    return run.with_(key=(*key, 0)) if (run := _summing()) else nullcontext()


def alone() -> AbstractContextManager[None]:
    """Within it, sums are over the rows at hand."""
    return run.with_(is_alone=True) if (run := _summing()) else nullcontext()


@contextmanager
def running(run: PartitionRun | None) -> Iterator[None]:
    token = RUN.set(run)
    try:
        yield
    finally:
        RUN.reset(token)


def must_agree(fact: Any) -> None:
    """Records something that is read off the data, such as a factor's levels, and must be the same everywhere."""
    if run := RUN.get():
        run.facts.append(fact)


def mention(count: int, noun: str, ids: Iterable[Any] | None = None, label: str = "ids") -> Mention:
    return Mention(int(count), noun, None if ids is None else list(islice(ids, _MOST_IDS)), label)
