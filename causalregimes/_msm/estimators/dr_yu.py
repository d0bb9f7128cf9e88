"""The doubly robust estimator of Yu and van der Laan (2003), equations 12 to 14.

With U the equations of each method, it solves U_ipw(b) + U_dr(b_ml) - U_ipw(b_ml) = 0, where b_ml is the g-formula's
estimate. The last two terms are minus their IC_SRA. If m is the model at b and m_ml at b_ml, a subject's residual is

    (total - weight m_ml) + W (m_ml - m)

with the total and weight of `dr`, and the W of `ipw`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._inference.progress import Progress
from causalregimes._inference.projection import Projection
from causalregimes._models.influence import Influence
from causalregimes._msm.estimators.equations import Contribution, Solution
from causalregimes._msm.estimators.ipw import InverseProbabilityWeighting
from causalregimes._msm.estimators.standardisation import EVERYONE, Standardisation
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.weights.followers import Followers


class _WeightedPredictions(InverseProbabilityWeighting):
    """The residual W (m_ml - m)."""

    def __init__(self, fitted: FittedWeights, mle: Solution) -> None:
        super().__init__(fitted)
        self.mle, self.outcome_scores = mle, []

    def weighted_outcomes(self, regime: int, horizon: int, followers: Followers) -> tuple[Contribution, Array | None]:
        part, is_capped = super().weighted_outcomes(regime, horizon, followers)
        return part._replace(total=part.weight * self.mle.instrument(regime, horizon, part.subjects)[1]), is_capped


@dataclass(frozen=True, eq=False)
class CorrectedAtMLE(Standardisation):
    """`projection` solves the equations of `gcomp`, whose source is never replaced by its noise."""

    gcomp: Standardisation
    projection: Projection
    needs_followers = True

    @cached_property
    def _mle(self) -> Solution:
        weights = self.source.weights
        return Solution(weights.working, weights.model.request.family, self.projection.params, weights.sampling, True)

    @cached_property
    def _weighting(self) -> _WeightedPredictions:
        return _WeightedPredictions(self.source.weights, self._mle)

    @cached_property
    def _dr(self) -> Standardisation:
        return replace(self.gcomp, is_corrected=True)

    def _paired(self) -> Iterator[tuple[Contribution, Contribution]]:
        """Those of `dr`, which are for everyone, and those of the followers' weighted predictions."""
        return zip(self._dr.contributions(), self._weighting.contributions(), strict=True)

    def _residuals(self, part: Contribution) -> Contribution:
        total = part.total - part.weight * self._mle.instrument(part.regime, part.horizon, EVERYONE)[1]
        return part._replace(total=total, weight=0.0)

    def contributions(self) -> Iterator[Contribution]:
        for robust, weighted in self._paired():
            total, weight = self._residuals(robust).total, np.zeros(len(robust.total))
            total[weighted.subjects] += weighted.total
            weight[weighted.subjects] = weighted.weight
            yield robust._replace(total=total, weight=weight)

    def _corrected_at(self, solution: Solution) -> Solution:
        return self._mle

    def _on_gcomp(self, solution: Solution) -> Array:
        """The slopes of these equations in those of `gcomp`, through b_ml. They vanish if the weights are right."""
        slopes = np.zeros_like(self.projection.bread)
        for (regime, horizon, _, _, at_risk), weighted in self._paired():
            excess = np.zeros(len(solution.sampling)) - at_risk
            excess[weighted.subjects] += weighted.weight
            terms, _, cells = solution.working.at(regime, horizon, EVERYONE)
            of_mean = (terms.x * solution.family.slope(terms.predict(self.projection.params)))[:, cells]
            loading, x = solution.instrument(regime, horizon, EVERYONE)[0]
            slopes += loading @ ((x * (excess * solution.sampling)) @ of_mean.T) @ loading.T
        return slopes @ self.projection.bread

    def differentiate(self, solution: Solution, into: Influence, progress: Progress) -> None:
        """With the other models held fixed, b_ml is too, which gives the paper's equation 19."""
        self._weighting.differentiate(solution, into, progress)
        for part in self._dr.contributions():
            solution.add_terms(self._residuals(part), into)
        if solution.include_nuisance:
            self.differentiate_source(solution, into, progress)
            self.gcomp.differentiate(self._mle, of_gcomp := into.narrow(len(into.terms)), progress)
            into.add(self._on_gcomp(solution), of_gcomp)

    def add_pseudo_outcomes(self, solution: Solution, into: Influence) -> None:
        super().add_pseudo_outcomes(solution, into)
        Standardisation(self.source, False).add_pseudo_outcomes(self._mle, of_gcomp := into.narrow(len(into.terms)))
        into.add(self._on_gcomp(solution), of_gcomp)
