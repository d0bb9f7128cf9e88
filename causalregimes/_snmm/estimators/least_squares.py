"""Regressions of the outcome plus later regrets on the blip and the treatment-free terms."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._models.probability.model import ProbabilityFit, ProbabilityModel
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.estimators.equations import Equations
from causalregimes._snmm.estimators.instruments import Instruments
from causalregimes._snmm.model import BlipStage


class QLearning(Equations):
    """Ordinary least squares. It needs no treatment model, and a treatment-free model that is right."""

    def instruments(self, stage: BlipStage) -> Instruments:
        return Instruments(stage.observed, stage.free_terms)


def _overlap_of(model: ProbabilityModel) -> tuple[Callable[..., Array], Callable[..., Array]]:
    """The overlap weights and their scores, among the levels that the blips on the model's rows compare."""
    likelihood, levels = model.likelihood, model.needed_levels
    if levels is None or model.n_levels <= 2:
        return likelihood.overlap, likelihood.overlap_scores
    return partial(likelihood.overlap_among, levels), partial(likelihood.overlap_scores_among, levels)


class WeightedLeastSquares(Equations):
    """dWOLS. The weights make treatment independent of the covariates, and so make it doubly robust."""

    @cached_property
    def _overlap(self) -> Array:
        overlap = np.zeros(self.problem.panel.layout.n_rows)
        for fit in self.treatment:
            overlap[fit.model.part.rows] = fit.apply(_overlap_of(fit.model)[0], fit.model.y)
        return overlap

    def instruments(self, stage: BlipStage) -> Instruments:
        return Instruments(stage.observed, stage.free_terms, self._overlap[stage.rows])

    def treatment_slopes(self, fit: ProbabilityFit, step: int) -> Iterable[Array]:
        return [fit.apply_at(step, _overlap_of(fit.model)[1], fit.model.y[fit.model.steps[step]])]

    def on_treatment(
        self, loading: Array, u: Instruments, s: Stepwise, psi: Array, weights: Array, residuals: Array
    ) -> Array:
        return u.times(weights * residuals).predict(loading)[None]
