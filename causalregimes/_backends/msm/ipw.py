"""Inverse probability weighting: van der Laan and Petersen (2007), Result 1. The residual is W (Y - m).

With no fitted models every probability is 1, and this is the naive estimator.
"""

import numpy as np

from causalregimes._arrays import Array
from causalregimes._backends.msm.estimator import Estimator, Response, Tally
from causalregimes._backends.msm.over_histories import HistoryStructure


class Weighting(Estimator):
    def x(self, regime: int) -> Array:
        structure = self.problem.structure
        return structure.observed if isinstance(structure, HistoryStructure) else super().x(regime)

    def response(self, regime: int) -> Response:
        problem = self.problem
        if problem.assigner is None:
            subjects = np.flatnonzero(problem.follow_up.finished)
            cells, weight = np.arange(len(subjects)), self.final[subjects]
        else:
            subjects, chance = problem.assigner.followers(regime)
            cells, weight = problem.structure.cells.of[subjects], chance * self.final[subjects]
        return Response(subjects, cells, np.minimum(weight, self.cap), problem.follow_up.outcome[subjects])

    def tally(self, width: int) -> Tally:
        return _WeightTally(self, width)


class _WeightTally(Tally):
    def __init__(self, estimator: Weighting, width: int) -> None:
        self.estimator = estimator
        self.on_log_weight = np.zeros((width, len(estimator.sampling)))

    def add(self, regime: int, response: Response, loading: Array, terms: Array) -> None:
        is_free = response.weight < self.estimator.cap
        self.on_log_weight[:, response.subjects] += terms * (self.estimator.sampling[response.subjects] * is_free)

    def influence(self) -> Array | float:
        return self.estimator.weights.chain(self.on_log_weight, self.on_log_weight)
