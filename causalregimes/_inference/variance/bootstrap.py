"""The bootstrap, as the same estimator with other subject weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.parallel import run_all
from causalregimes._inference.variance.sample import Sample


@dataclass(frozen=True)
class Resampling:
    """`size` is the m of the m-out-of-n bootstrap. If `is_adaptive`, the backend has yet to choose it."""

    count: int
    entropy: int
    n_jobs: int | None = None
    progress: bool | None = None
    size: int | None = None
    is_adaptive: bool = False
    is_jackknife: bool = False


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """`draws` has the estimate of each resample that could be fitted, and `numbers` says which those are."""

    sample: Sample
    plan: Resampling
    numbers: list[int]
    draws: Array

    def deviations(self, draws: Array) -> Array:
        """Like `Sample.shares`, from a statistic's value in each resample: their product is its covariance."""
        shrink = (self.plan.size or self.sample.n_units) / self.sample.n_units
        return (draws - draws.mean(axis=0)).T * np.sqrt(shrink / (len(draws) - 1))

    def replay(self) -> Iterator[tuple[Array, Array]]:
        """Each resample's subject weights and estimate."""
        for number, draw in zip(self.numbers, self.draws, strict=True):
            yield self.sample.resampled(self.plan.entropy, number, self.plan.size), draw


def bootstrap(estimate: Callable[[Array], Array], sample: Sample, plan: Resampling, findings: Findings) -> Bootstrap:
    job = partial(_one_resample, estimate, sample, plan)
    results = run_all(job, plan.count, plan.n_jobs, plan.progress, "bootstrap")
    fitted = [number for number, result in enumerate(results) if not isinstance(result, str)]
    if len(fitted) < plan.count:
        reason = next(result for result in results if isinstance(result, str))
        failed = f"{plan.count - len(fitted)} of {plan.count} bootstrap resamples could not be fitted"
        if len(fitted) < max(2, plan.count / 2):
            raise EstimationError(f"{failed}. Simplify the models, or use cov_type='sandwich'. The first: {reason}")
        findings.add(
            "failed-resamples", case="bootstrap", failed=plan.count - len(fitted), count=plan.count, reason=reason
        )
    return Bootstrap(sample, plan, fitted, np.array([results[number] for number in fitted]))


def _one_resample(estimate: Callable[[Array], Array], sample: Sample, plan: Resampling, number: int) -> Array | str:
    try:
        return estimate(sample.resampled(plan.entropy, number, plan.size))
    except EstimationError as error:
        return str(error)
