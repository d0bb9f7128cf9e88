"""G-computation: Murphy et al. (2001), equation 5.9. The residual is v_0 - m."""

from dataclasses import dataclass

import numpy as np

from causalregimes._arrays import Array, Recomputed
from causalregimes._backends.msm.estimator import Estimator, Response, Tally
from causalregimes._backends.msm.histories_as_regimes import HistoryAssigner
from causalregimes._backends.msm.problem import Problem
from causalregimes._inference.newton import Root
from causalregimes._nuisance.outcome import Regressions, StageFit
from causalregimes._regimes.weights import Weights


@dataclass(frozen=True, eq=False)
class Prediction(Response):
    """A response with what it was made from."""

    chances: Array
    fits: list[StageFit]


class GComputation(Estimator):
    """Only coefficients are kept for each regime. Predictions are made again when they are needed."""

    def __init__(self, problem: Problem, sampling: Array, weights: Weights) -> None:
        super().__init__(problem, sampling, weights)
        assert problem.outcome is not None and problem.assigner is not None
        self.assigner, self.regressions = problem.assigner, Regressions(problem.outcome, sampling)
        self.roots: dict[int, list[Root]] = {}
        self.predictions = Recomputed(self.predict, lambda prediction: prediction.chances.size)

    def h(self, regime: int) -> Array | float:
        if isinstance(self.assigner, HistoryAssigner):
            return self.assigner.h(regime, self.weights)
        return super().h(regime)

    def predict(self, regime: int) -> Prediction:
        chances, n = self.assigner.chances(regime), len(self.sampling)
        fits = self.regressions.run(chances, self.roots.get(regime), self.roots.get(regime - 1))
        self.roots[regime] = [fit.root for fit in fits]
        return Prediction(slice(0, n), self.problem.structure.cells.of, 1.0, fits[0].under_regime[:n], chances, fits)

    def response(self, regime: int) -> Response:
        return self.predictions(regime)

    def tally(self, width: int) -> Tally:
        return OutcomeTally(self, width)


class OutcomeTally(Tally):
    def __init__(self, estimator: GComputation, width: int) -> None:
        self.estimator = estimator
        self.total = np.zeros((width, len(estimator.sampling)))
        self.on_numerators = [np.zeros((width, len(fit.root.params))) for fit in estimator.weights.numerators]

    def on_residuals(self, prediction: Prediction, on_y: Array) -> Array | None:
        """The equations' slope in each row's v_{t+1} - Q_t, given that in each subject's y."""
        return None

    def add(self, regime: int, response: Response, loading: Array, terms: Array) -> None:
        assert isinstance(response, Prediction)
        estimator, on_y = self.estimator, loading * self.estimator.sampling
        self.total += estimator.regressions.chain(
            response.fits, response.chances, on_y, self.on_residuals(response, on_y)
        )
        if isinstance(estimator.assigner, HistoryAssigner):
            on_log_h = np.array([np.bincount(response.cells, line * estimator.sampling) for line in terms])
            slopes = estimator.assigner.h_slopes(regime, estimator.weights, on_log_h)
            for total, slope in zip(self.on_numerators, slopes, strict=True):
                total += slope

    def influence(self) -> Array | float:
        fits = self.estimator.weights.numerators
        return self.total + sum(fit.chain(slopes) for fit, slopes in zip(fits, self.on_numerators, strict=True))
