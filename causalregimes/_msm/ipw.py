"""Inverse probability weighting: van der Laan and Petersen (2007), Results 1, 5 and 9. The residual is W (Y - m).

With no fitted models every probability is 1, and this is the naive estimator.
"""

import numpy as np

from causalregimes._msm.estimator import Estimator, Response, Solved
from causalregimes._msm.over_histories import HistoryStructure
from causalregimes._msm.over_regimes import RegimeStructure
from causalregimes._msm.tally import Tally
from causalregimes._regimes.assignment import Followers


class Weighting(Estimator):
    def _followers(self, regime: int) -> list[Followers]:
        return self.followed(regime) if self.assigner is None else self.assigner.followers(regime)

    def responses(self, regime: int) -> list[Response]:
        structure, followers, found = self.problem.structure, self._followers(regime), []
        by_cell = self.assigner is not None and structure.has_cells
        designs = self.designs(regime) if by_cell else None
        for horizon in self.horizons(regime):
            subjects, rows, probability, outcome = followers[horizon]
            if designs:
                cells, x, h = structure.cells.of[subjects], designs[0][horizon], designs[1][horizon]
            elif isinstance(structure, HistoryStructure):
                cells, x, h = np.arange(len(rows)), structure.observed_at(horizon), 1.0
            else:
                assert isinstance(structure, RegimeStructure)
                cells, (x, h) = np.arange(len(rows)), structure.on_rows(regime, rows)
            weight = self.weigh(probability, rows)[0]
            found.append(Response(horizon, subjects, cells, x, h, weight, weight * outcome))
        return found

    def chain(self, regime: int, solved: list[Solved], tally: Tally) -> None:
        followers = self._followers(regime)
        for part in solved:
            subjects, rows, probability, _ = followers[part.response.horizon]
            tally.on_weights(regime, rows, part.terms * self.sampling[subjects], self.weigh(probability, rows)[1])
