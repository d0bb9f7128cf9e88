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
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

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
    count = 1 if n_jobs is None else min(n_jobs, n_cores()) if n_jobs > 0 else n_cores() + 1 + n_jobs
    with ThreadPoolExecutor(max(count, 1), "causalregimes") as executor:  # it starts no thread before its first job
        token = _POOL.set(_Pool(executor, count) if count > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def in_threads(job: Callable[[S], T], items: Iterable[S], size: float) -> Iterator[T]:
    """Like `map`. `size` is about how many numbers one job reads.

    A job must not depend on another, nor add to anything that they share, such as findings. It may fill a cache. The
    items are made in the caller's thread, a few ahead of the results. Within a job, and in a partition, this is `map`.
    """
    if (pool := _POOL.get()) is None or size < SMALLEST_JOB or RUN.get():
        return map(job, items)
    return _spread(pool, job, iter(items))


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
        wait([future for future in pending if not future.cancel()])
        pending.clear()


def _result(pending: deque[Future[T]]) -> T:
    """Of the oldest job. No variable holds its future, which would make a cycle with its error's traceback."""
    return pending.popleft().result()


def _run(job: Callable[[S], T], item: S, errors: Any) -> T:
    _POOL.set(None)
    with np.errstate(**errors):
        return job(item)
