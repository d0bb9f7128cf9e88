"""How the uncertainty of a fit was measured."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings, emit
from causalregimes._inference.variance.bootstrap import Bootstrap, Resampling, bootstrap
from causalregimes._inference.variance.jackknife import Jackknife, jackknife
from causalregimes._inference.variance.sample import Sample
from causalregimes._results.fit import Fit, HasInformation


@dataclass(frozen=True, eq=False)
class Inference:
    """For the summary, `kind` names the standard errors and `design` adds the clusters and weights."""

    cov_type: str
    kind: str
    sample: Sample
    influence: Array
    resamples: Bootstrap | Jackknife | None
    model_cov: Array | None = None
    include_nuisance: bool = True
    design: tuple[str, ...] = ()

    @property
    def words(self) -> str:
        return "; ".join([self.kind, *self.design])

    @property
    def has_random_groups(self) -> bool:
        """Whether the jackknife leaves out groups of units, since they are too many to take one at a time."""
        return isinstance(self.resamples, Jackknife) and len(self.resamples.draws) < self.sample.n_units

    @property
    def has_errors(self) -> bool:
        return not np.isnan(self.influence).all()

    def influence_of(self, fit: Fit) -> Array:
        """The same kind of influence for a related fit."""
        return fit.influence(self.include_nuisance) if self.has_errors else self.influence

    def of(self, fit: Fit) -> "Inference":
        """The same kind of uncertainty for a related fit, with the same resamples."""
        cov = None if self.model_cov is None else cast(HasInformation, fit).model_covariance()
        resamples = self.resamples and resample(fit, self.sample, self.resamples.plan, findings := Findings())
        if resamples:
            emit(findings, fit.panel.usage.ignore)
        return replace(self, influence=self.influence_of(fit), resamples=resamples, model_cov=cov)

    def deviations(self, analytic: Callable[[], Array], resampled: Callable[[Array, Array], Array]) -> Array:
        """A matrix whose product with itself is the covariance of some statistics.

        `analytic()` gives their influence; `resampled(weights, params)` gives their value in a resample.
        """
        if self.resamples is None:
            return self.sample.shares(analytic())
        return self.resamples.deviations(np.array([resampled(*draw) for draw in self.resamples.replay()]))

    def through_params(self, slopes: Callable[[], Array], resampled: Callable[[Array, Array], Array]) -> Array:
        """The same for statistics that depend on the coefficients alone, with these slopes."""
        if self.resamples is None:
            return self.sample.shares(slopes() @ self.influence)
        return self.resamples.deviations(
            np.array([resampled(self.sample.weights, params) for params in self.resamples.draws])
        )


def resample(fit: Fit, sample: Sample, plan: Resampling, findings: Findings) -> Bootstrap | Jackknife:
    estimate = partial(_refitted, fit)
    return jackknife(estimate, sample, plan) if plan.is_jackknife else bootstrap(estimate, sample, plan, findings)


def _refitted(fit: Fit, weights: Array) -> Array:
    return fit.refit(weights).params
