"""G-estimation: equation (1), or (2) when there is a treatment-free model, with S the blip's terms."""

from functools import cached_property

import numpy as np

from causalregimes._arrays import Array
from causalregimes._models.effects import combine
from causalregimes._models.probability import ProbabilityFit
from causalregimes._snmm.equations import Equations, all_regrets
from causalregimes._snmm.problem import Stage


class GEstimation(Equations):
    @cached_property
    def _expected(self) -> Array:
        means = [fit.apply(fit.model.likelihood.expected) for fit in self.treatment]
        expected = np.zeros((max(map(len, means)), self.problem.panel.layout.n_rows))
        for fit, mean in zip(self.treatment, means, strict=True):
            expected[: len(mean), fit.model.part.rows] = mean
        return expected

    def instruments(self, stage: Stage) -> Array:
        """S(A) - E[S(A) | history], and the treatment-free terms."""
        u = stage.x.copy()
        for blip, place in stage.places:
            u[place, stage.local(blip.part.rows)] -= combine(blip.z, self._expected[:, blip.part.rows])
        return u

    def chain(self, stage: Stage, theta: Array, weights: Array, residuals: Array) -> Array | float:
        def slopes(fit: ProbabilityFit, rows: slice) -> Array:
            return fit.apply(fit.model.likelihood.expected_slopes, rows=rows)

        return self._through_treatment(stage, self._on_expected(stage, theta, weights, residuals), slopes)

    def _on_expected(self, stage: Stage, theta: Array, weights: Array, residuals: Array) -> Array:
        on_expected = self._terms(stage)
        on_expected[:, : stage.n_psi] *= -weights * residuals
        return on_expected

    def _terms(self, stage: Stage) -> Array:
        """The blips' z_k, laid out like `stage.x`."""
        z = np.zeros((len(self._expected), *stage.x.shape))
        for blip, place in stage.places:
            z[: len(blip.z), place, stage.local(blip.part.rows)] = blip.z
        return z


class Piecewise(GEstimation):
    """The appendix's model: the treatment-free terms explain the outcome plus all regrets, past ones too."""

    def regressors(self, stage: Stage, regret_terms: Array) -> Array:
        return np.vstack([-all_regrets(stage, regret_terms), stage.x[stage.n_psi :]])
