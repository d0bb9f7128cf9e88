"""Spreads the jobs of one fit over threads, which NumPy lets run at once.

The jobs are the same for any number of threads, and their results come in the same order. So every sum is added up in
the same order, and the numbers are the same to the last bit.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from itertools import chain, count, islice, pairwise
from threading import Event
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from causalregimes._core.partitions import RUN

S = TypeVar("S")
T = TypeVar("T")
SMALLEST_JOB = 50_000
"""A job that reads fewer numbers than this spends its time in Python, where threads only wait for each other."""


class _Pool(NamedTuple):
    executor: ThreadPoolExecutor
    n_threads: int


_POOL: ContextVar[_Pool | None] = ContextVar("pool", default=None)


def n_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def using_threads(n_jobs: int | None) -> Iterator[None]:
    """Within it, `in_threads` has so many threads, but no more than cores. As in joblib, -1 is one for each core."""
    n_threads = 1 if n_jobs is None else min(n_jobs, n_cores()) if n_jobs > 0 else n_cores() + 1 + n_jobs
    with ThreadPoolExecutor(max(n_threads, 1), "causalregimes") as executor:  # it starts no thread before its first job
        token = _POOL.set(_Pool(executor, n_threads) if n_threads > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def would_spread(size: float) -> bool:
    """Whether jobs of this size get threads. Only then is it worth filling a cache ahead of its use."""
    return _POOL.get() is not None and size >= SMALLEST_JOB and not RUN.get()


def in_threads(job: Callable[[S], T], items: Iterable[S], size: float) -> Iterator[T]:
    """Like `map`. `size` is about how many numbers one job reads.

    A job must not depend on another, nor add to anything that they share, such as findings. It may fill a cache. The
    items are made in the caller's thread, a few ahead of the results. Within a job, and in a partition, this is `map`.
    """
    return _spread(cast(_Pool, _POOL.get()), job, iter(items)) if would_spread(size) else map(job, items)


def _spread(pool: _Pool, job: Callable[[S], T], items: Iterator[S]) -> Iterator[T]:
    if len(first := list(islice(items, 2))) < 2:  # a single job may use the threads itself
        yield from map(job, first)
        return
    items, pending = chain(iter(first), items), deque[Future[T]]()
    del first
    try:
        for item in items:
            pending.append(pool.executor.submit(copy_context().run, _run, job, item, np.geterr()))
            if len(pending) > pool.n_threads:
                yield _result(pending)
        while pending:
            yield _result(pending)
    finally:
        wait(pending)
        pending.clear()


def _result(pending: deque[Future[T]]) -> T:
    """Of the oldest job. No variable holds its future, which would make a cycle with its error's traceback."""
    return pending.popleft().result()


def _run(job: Callable[[S], T], item: S, errors: Any) -> T:
    _POOL.set(None)
    with np.errstate(**errors):
        return job(item)


def each_in_threads(job: Callable[[S], object], items: Iterable[S], size: float) -> None:
    """For jobs that fill a cache, or each its own part of an array."""
    deque(in_threads(job, items, size), maxlen=0)


class Turn:
    """Holds back what a job adds to something shared, until all earlier jobs have ended."""

    def __init__(self, has_come: Event, budget: float) -> None:
        self._has_come, self._left = has_come, budget
        self._held: deque[Callable[[], object]] = deque()

    def do(self, action: Callable[[], object], size: float) -> None:
        """`size` is how many numbers the action keeps in memory. Beyond its budget, the job waits."""
        self._held.append(action)
        self._left -= size
        if self._has_come.is_set() or self._left < 0:
            self.take()

    def take(self) -> None:
        self._has_come.wait()
        while self._held:
            self._held.popleft()()


def in_turns(job: Callable[[S, Turn], None], items: Iterable[S], size: float, budget: float) -> None:
    """Runs jobs in threads. What they `do` in their `Turn` is done in the same order as without threads."""

    def run(given: tuple[S, tuple[Event, Event]]) -> None:
        item, (has_come, has_ended) = given
        try:
            job(item, turn := Turn(has_come, budget))
            turn.take()
        finally:
            has_ended.set()

    (first := Event()).set()
    each_in_threads(run, zip(items, pairwise(chain([first], (Event() for _ in count()))), strict=False), size)
