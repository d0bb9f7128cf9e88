"""Runs numbered jobs, in this process or through joblib, with the same results either way."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

T = TypeVar("T")
_BATCHES_PER_WORKER = 4


def run_all(job: Callable[[int], T], count: int, n_jobs: int | None, progress: bool | None, label: str) -> list[T]:
    """`progress=None` shows a bar only on a terminal or in a notebook, and only once the run is long."""
    batches: Iterable[list[T]]
    if n_jobs in (None, 1):
        batches = ([job(number)] for number in range(count))
    else:
        from joblib import Parallel, delayed, effective_n_jobs

        size = -(-count // (_BATCHES_PER_WORKER * effective_n_jobs(n_jobs)))
        tasks = (delayed(_run_batch)(job, range(at, min(at + size, count))) for at in range(0, count, size))
        batches = Parallel(n_jobs, return_as="generator")(tasks)
    if progress is False:
        return [result for batch in batches for result in batch]
    from tqdm.auto import tqdm

    shown: dict[str, Any] = {"disable": False} if progress else {"disable": None, "delay": 2}
    results: list[T] = []
    with tqdm(total=count, desc=label, leave=False, **shown) as bar:
        for batch in batches:
            results += batch
            bar.update(len(batch))
    return results


def _run_batch(job: Callable[[int], T], numbers: range) -> list[T]:
    return [job(number) for number in numbers]
