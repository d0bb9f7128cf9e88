"""Runs numbered jobs, in this process or through joblib, with the same results either way."""

import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, TypeVar

from causalregimes._inference.progress import Progress

T = TypeVar("T")
_BATCHES_PER_WORKER = 4


def run_all(
    job: Callable[[int], T], count: int, n_jobs: int | None, progress: Progress | bool | None, label: str
) -> list[T]:
    """`n_jobs=None` follows `joblib.parallel_config`, and so is 1 without it."""
    results: Iterable[T] = map(job, range(count))
    if count > 1 and n_jobs != 1 and (n_jobs is not None or "joblib" in sys.modules):
        from joblib import effective_n_jobs

        if (workers := effective_n_jobs(n_jobs)) > 1:
            results = chain.from_iterable(_spread(job, count, n_jobs, workers))
    return list((progress if isinstance(progress, Progress) else Progress(progress))(results, count, label))


def _spread(job: Callable[[int], T], count: int, n_jobs: int | None, workers: int) -> Iterator[list[T]]:
    import cloudpickle
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    size, packed = -(-count // (_BATCHES_PER_WORKER * workers)), cloudpickle.dumps(job)
    backend = get_active_backend()[0]
    if client := getattr(backend, "client", None):
        # Dask sends a task's result to each worker once. Unlike scattered data, it is made again if a worker is lost.
        packed = client.submit(bytes, packed, pure=False)
    tasks = (delayed(_run_batch)(packed, range(at, min(at + size, count))) for at in range(0, count, size))
    streams = getattr(backend, "supports_return_generator", False)
    yield from Parallel(n_jobs, return_as="generator" if streams else "list", batch_size=1)(tasks)


def _run_batch(packed: bytes, numbers: range) -> list[Any]:
    job = pickle.loads(packed)
    return [job(number) for number in numbers]
