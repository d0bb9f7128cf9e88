"""G-estimation: equation (1), or (2) when there is a treatment-free model. S is the blip's terms by default."""

from functools import cached_property

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._models.effects import combine
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.estimators.equations import Equations, all_regrets
from causalregimes._snmm.model import BlipStage


class GEstimation(Equations):
    @cached_property
    def _expected(self) -> Array:
        means = [fit.apply(fit.model.likelihood.expected) for fit in self.treatment]
        expected = np.zeros((max(map(len, means)), self.problem.panel.layout.n_rows))
        for fit, mean in zip(self.treatment, means, strict=True):
            expected[: len(mean), fit.model.part.rows] = mean
        return expected

    def instruments(self, stage: BlipStage) -> Stepwise:
        """S(A) - E[S(A) | history], and the treatment-free terms."""
        u = stage.s_x.x.copy()
        for blip in stage.blips:
            u[: blip.s.n_features, stage.local(blip.part.rows)] -= combine(blip.s.x, self._expected[:, blip.part.rows])
        return stage.s_x.with_features(u)

    def treatment_slopes(self, fit: ProbabilityFit, rows: slice) -> Array:
        return fit.apply(fit.model.likelihood.expected_slopes, rows=rows)

    def on_treatment(self, stage: BlipStage, theta: Array, weights: Array, residuals: Array) -> Stepwise:
        return self._terms(stage).times(-(weights * residuals))

    def _terms(self, stage: BlipStage) -> Stepwise:
        """The z_k of each blip's S, laid out like the blips' part of `stage.s_x`."""
        observed_s = stage.blips_part(stage.s_x)
        if len(stage.blips) == 1 and stage.blips[0].s.x.shape[-1] == stage.size:
            return observed_s.with_features(stage.blips[0].s.x)
        z = np.zeros((len(self._expected), *observed_s.x.shape))
        for blip in stage.blips:
            z[: len(blip.s.x), : blip.s.n_features, stage.local(blip.part.rows)] = blip.s.x
        return observed_s.with_features(z)


class Piecewise(GEstimation):
    """The appendix's model: the treatment-free terms explain the outcome with all regrets, past ones too."""

    def regressors(self, stage: BlipStage) -> Stepwise:
        return stage.x.with_features(np.vstack([np.zeros_like(stage.observed.x), stage.treatment_free_x.x]))

    def held(self, stage: BlipStage, regrets: Array) -> Array:
        return all_regrets(stage, regrets)

    def cross_held(self, stage: BlipStage, u: Stepwise, regrets: Stepwise) -> Array:
        return u.by_subject(stage) @ regrets.by_subject(stage).T
