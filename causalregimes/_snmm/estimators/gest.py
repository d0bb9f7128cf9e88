"""G-estimation: equation (1), or (2) when there is a treatment-free model. S is the blip's terms by default."""

from collections.abc import Iterable, Iterator

import numpy as np

from causalregimes._core.arrays import Array, length
from causalregimes._core.caching import cached_property
from causalregimes._models.effects import combine
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.estimators.equations import Equations, all_regrets
from causalregimes._snmm.estimators.instruments import Instruments
from causalregimes._snmm.model import BlipStage


class GEstimation(Equations):
    @cached_property
    def _expected(self) -> Array:
        means = [fit.apply(fit.model.likelihood.expected) for fit in self.treatment]
        expected = np.zeros((max(map(len, means)), self.problem.panel.layout.n_rows))
        for fit, mean in zip(self.treatment, means, strict=True):
            expected[: len(mean), fit.model.part.rows] = mean
        return expected

    def instruments(self, stage: BlipStage) -> Instruments:
        """S(A) - E[S(A) | history], and the treatment-free terms."""
        unexpected = stage.s_observed.x - combine(stage.s.x, self._expected[:, stage.rows])
        return Instruments(stage.s_observed.with_features(unexpected), stage.free_terms)

    def treatment_slopes(self, fit: ProbabilityFit, step: int) -> Iterable[Array]:
        count, size = len(self._expected), length(fit.model.steps[step])
        each = np.broadcast_to(np.eye(count)[..., None], (count, count, size))
        return [fit.apply_at(step, fit.model.likelihood.expected_slopes, gains) for gains in each]

    def on_treatment(
        self, loading: Array, u: Instruments, s: Stepwise, psi: Array, weights: Array, residuals: Array
    ) -> Array:
        return s.times(-weights * residuals).predict(loading[:, : s.width])


class Piecewise(GEstimation):
    """The appendix's model: the treatment-free terms explain the outcome with all regrets, past ones too."""

    def regressors(self, stage: BlipStage) -> Stepwise:
        return stage.observed.with_features(np.zeros_like(stage.observed.x))

    def held(self, stage: BlipStage, regrets: Array) -> Array:
        return all_regrets(stage, regrets)

    def held_backwards(self, stage: BlipStage, regrets: Stepwise) -> Iterator[Array]:
        totals = regrets.by_subject(stage)
        return (totals[:, : length(at)] for at in reversed(stage.at))
