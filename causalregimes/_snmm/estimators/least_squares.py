"""Regressions of the outcome plus later regrets on the blip and the treatment-free terms."""

from functools import cached_property

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.estimators.equations import Equations
from causalregimes._snmm.model import BlipStage


class QLearning(Equations):
    """Ordinary least squares. It needs no treatment model, and a treatment-free model that is right."""

    def instruments(self, stage: BlipStage) -> Stepwise:
        return stage.x


class WeightedLeastSquares(Equations):
    """dWOLS. The weights make treatment independent of the covariates, and so make it doubly robust."""

    @cached_property
    def _overlap(self) -> Array:
        overlap = np.zeros(self.problem.panel.layout.n_rows)
        for fit in self.treatment:
            overlap[fit.model.part.rows] = fit.apply(fit.model.likelihood.overlap, fit.model.y)
        return overlap

    def instruments(self, stage: BlipStage) -> Stepwise:
        return stage.x.times(self._overlap[stage.rows])

    def treatment_slopes(self, fit: ProbabilityFit, rows: slice) -> Array:
        return fit.apply(fit.model.likelihood.overlap_scores, fit.model.y, rows=rows)[None]

    def on_treatment(self, stage: BlipStage, theta: Array, weights: Array, residuals: Array) -> Stepwise:
        return stage.x.with_features(stage.x.x[None] * (self._overlap[stage.rows] * weights * residuals))
