"""Runs code on every partition, pass after pass, until all the sums that it asks for are known."""

import pickle
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import count
from typing import Any, Generic, NamedTuple, TypeVar, cast

import cloudpickle
import dask
from dask.base import named_schedulers
from dask.delayed import Delayed, delayed

from causalregimes._core.errors import CausalRegimesError
from causalregimes._core.findings.finding import emit
from causalregimes._core.partitions import (
    DISAGREEMENT,
    Key,
    NeedsAllRows,
    PartialSum,
    PartitionRun,
    Pending,
    packed,
    running,
)
from causalregimes._dask.messages import Errors, PartitionError, merged
from causalregimes._inference.progress import Progress

P = TypeVar("P")
T = TypeVar("T")
_FAN_IN = 8


def task(function: Callable[..., Any], *args: Any) -> Delayed:
    return delayed(function, pure=False)(*args)


def constant(value: Any) -> Delayed:
    """One node of a graph for a value that many tasks read."""
    return task(pickle.loads, cloudpickle.dumps(value))


def _scheduler() -> Any:
    """Dask would load `distributed` to look for a client, which takes a second. Unless it is loaded, there is none."""
    name = dask.config.get("scheduler", None) or "threads"
    return None if "distributed" in sys.modules or not isinstance(name, str) else named_schedulers.get(name)


def computed(*tasks: Delayed) -> tuple[Any, ...]:
    return tuple(dask.compute(*tasks, scheduler=_scheduler()))


def persisted(*tasks: Delayed) -> list[Delayed]:
    return list(dask.persist(*tasks, scheduler=_scheduler()))


def is_lost(collections: Any) -> bool:
    """Whether some part of them was kept by a client that has since closed or restarted."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and any(future.cancelled() for future in distributed.futures_of(collections))


def reduced(tasks: Sequence[Delayed], merge: Callable[[T, T], T]) -> T:
    """The workers merge the tasks' results, in order, so that the client receives only one."""
    while len(tasks) > 1:
        tasks = [task(_merged, merge, *tasks[at : at + _FAN_IN]) for at in range(0, len(tasks), _FAN_IN)]
    return cast(T, computed(tasks[0])[0])


def _merged(merge: Callable[[T, T], T], *results: T) -> T:
    return reduce(merge, results)


class _Parts(NamedTuple):
    sums: dict[Key, PartialSum]
    errors: Errors

    def plus(self, other: "_Parts") -> "_Parts":
        """A sum is left for a later pass unless every partition got as far."""
        try:
            sums = {key: part.plus(other.sums[key]) for key, part in self.sums.items() if key in other.sums}
        except CausalRegimesError:
            raise
        except ValueError as error:  # the parts differ in shape
            raise NeedsAllRows(DISAGREEMENT) from error
        return _Parts(sums, merged(self.errors, other.errors))


def _attempt(pickled_code: bytes, known: dict[Key, bytes], *inputs: Any) -> _Parts:
    with running(run := PartitionRun(known, has_rows=True)):
        try:
            pickle.loads(pickled_code)(*inputs)
        except Pending:
            pass
        except CausalRegimesError as error:
            raised = PartitionError.of(error)
            return _Parts(run.parts, {raised.key: raised})
    return _Parts(run.parts, {})


def _finish(pickled_code: bytes, known: dict[Key, bytes], *inputs: Any) -> Any:
    with running(PartitionRun(known, has_rows=True)):
        return pickle.loads(pickled_code)(*inputs)


@dataclass(frozen=True, eq=False)
class Passes(Generic[P]):
    """`pieces` give each partition's input, once they are `opened` with what all have in `common`. The client runs the
    same code on `client_piece`, whose rows do not count."""

    pieces: Sequence[Any]
    client_piece: P
    shown: bool | None
    opened: Callable[..., P] = lambda piece: piece
    common: Sequence[Delayed] = ()

    def run(self, code: Callable[[P], T], known: dict[Key, bytes]) -> T:
        """The client's result. The sums that are found on the way are added to `known`."""
        seen: set[Key] = set()
        for _ in Progress(self.shown)(count(), None, "passes over the data"):
            error = None
            with running(run := PartitionRun(known, has_rows=False)):
                try:
                    result = code(self.client_piece)
                    break
                except Pending:
                    pass
                except CausalRegimesError as raised:
                    error = PartitionError.of(raised)
                    if not (run.is_waiting or error.placeholders):
                        raise
            if seen.issuperset(added := self._add_sums(code, known, error)):
                raise NeedsAllRows(DISAGREEMENT)
            seen.update(added)
        emit(run.warnings, ())
        return result

    def _add_sums(
        self, code: Callable[[P], Any], known: dict[Key, bytes], client_error: PartitionError | None
    ) -> set[Key]:
        for key in [key for key in known if any(key[:length] in known for length in range(1, len(key)))]:
            del known[key]  # the steps of a solver that is done
        sums, errors = reduced(self._tasks(_attempt, code, known), _Parts.plus)
        if not sums and errors:
            raise errors.get(client_error.key if client_error else "", next(iter(errors.values()))).as_error()
        known.update({key: packed(part.label, part.value) for key, part in sums.items()})
        return set(sums)

    def lazily(self, code: Callable[[P], Any], known: dict[Key, bytes]) -> list[Delayed]:
        """Each partition's result, of code whose sums are all known."""
        return self._tasks(_finish, code, known)

    def _tasks(self, function: Callable[..., Any], code: Callable[[P], Any], known: dict[Key, bytes]) -> list[Delayed]:
        if is_lost(self.pieces[0]):
            raise NeedsAllRows("The Dask client that held the partitions has closed. Ask for results while it is open.")
        opened = self.opened
        pickled_code, sums = task(bytes, cloudpickle.dumps(lambda *inputs: code(opened(*inputs)))), constant(known)
        return [task(function, pickled_code, sums, piece, *self.common) for piece in self.pieces]
