"""The jackknife: the same estimator without each subject or cluster in turn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError, OptionError
from causalregimes._inference.parallel import run_all
from causalregimes._inference.variance.bootstrap import Resampling
from causalregimes._inference.variance.sample import Sample

MOST_GROUPS = 1_000


@dataclass(frozen=True, eq=False)
class Jackknife:
    """`draws` has the estimate without each group, and `groups` says which each subject is in."""

    sample: Sample
    plan: Resampling
    groups: Array
    draws: Array

    @property
    def df(self) -> int:
        return len(self.draws) - 1

    def deviations(self, draws: Array) -> Array:
        """Their product is (G - 1) / G times the sum of squares about the mean."""
        return (draws - draws.mean(axis=0)).T * np.sqrt(self.df / len(draws))

    def replay(self) -> Iterator[tuple[Array, Array]]:
        return ((self.sample.weights * (self.groups != group), draw) for group, draw in enumerate(self.draws))


def jackknife(estimate: Callable[[Array], Array], sample: Sample, plan: Resampling) -> Jackknife:
    """Units without weight are in no group. If there are many others, they are dealt into groups at random."""
    units = np.flatnonzero(np.bincount(sample.units, sample.weights))
    if (count := min(len(units), MOST_GROUPS)) < 2:
        raise OptionError("The jackknife needs at least two subjects or clusters with a weight. Check weights=.")
    of_unit = np.full(sample.n_units, -1)
    order = np.random.default_rng(plan.entropy).permutation(units) if len(units) > count else units
    of_unit[order] = np.arange(len(units)) % count
    groups = of_unit[sample.units]
    draws = run_all(partial(_without, estimate, sample, groups), count, plan.n_jobs, plan.progress, "jackknife")
    return Jackknife(sample, plan, groups, np.array(draws))


def _without(estimate: Callable[[Array], Array], sample: Sample, groups: Array, group: int) -> Array:
    try:
        return estimate(sample.weights * (groups != group))
    except EstimationError as error:
        raise EstimationError(
            f"The jackknife cannot fit the model without one {'cluster' if sample.clustered else 'subject'}, so the "
            f"estimate rests on that one. Simplify the models. The fit said: {error}"
        ) from None
