"""G-computation by iterated regression: Murphy et al. (2001), equation 5.9. The residual is v_0 - m."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from causalregimes._arrays import Array, Recomputed
from causalregimes._inference.newton import Root
from causalregimes._models.learnt_outcome import learnt_roots
from causalregimes._models.outcome import Regressions, StageFit
from causalregimes._msm.estimator import Solved
from causalregimes._msm.problem import Problem
from causalregimes._msm.standardising import Standardising
from causalregimes._msm.tally import Tally
from causalregimes._regimes.weights import Weights


class GComputation(Standardising):
    """Only coefficients are kept for each regime and horizon. Predictions are made again when they are needed."""

    def __init__(self, problem: Problem, sampling: Array, weights: Weights) -> None:
        super().__init__(problem, sampling, weights)
        assert problem.outcome is not None
        self.regressions = Regressions(problem.outcome, sampling)
        self.roots: dict[tuple[int, int], list[Root]] = {}
        if problem.cross_fitting:
            horizons, assigner = range(self.follow_up.n_horizons), self.assigner
            wanted = [[d for d in range(self.n_regimes) if t in self.needed(d)] for t in horizons]
            self.roots = learnt_roots(
                problem.outcome, problem.cross_fitting, lambda d: assigner.assignment(d).probabilities, wanted
            )
        self.fits = Recomputed(self._fits, lambda fits: sum(fit.means.size for fit in fits))
        """Takes a regime and a horizon, as a pair."""

    def _fits(self, key: tuple[int, int]) -> list[StageFit]:
        regime, horizon = key
        probabilities, near = self.assigner.assignment(regime).probabilities, self.roots.get((regime - 1, horizon))
        fits = self.regressions.run(probabilities, horizon, self.roots.get(key), near)
        self.roots[key] = [fit.root for fit in fits]
        return fits

    def outcomes(self, regime: int) -> Mapping[int, Array]:
        return {t: self.fits((regime, t))[0].under_regime[: len(self.sampling)] for t in self.needed(regime)}

    def chain(self, regime: int, solved: list[Solved], tally: Tally) -> None:
        for horizon, slope in self.slopes(solved).items():
            tally.chain_narrowly({horizon: slope}, partial(self.chain_outcomes, regime))

    def chain_outcomes(self, regime: int, slopes: Mapping[int, Array], tally: Tally) -> None:
        for horizon, on_first in slopes.items():
            self.chain_fits(regime, self.fits((regime, horizon)), on_first, (), tally)

    def chain_fits(
        self, regime: int, fits: list[StageFit], on_first: Array, on_residuals: Sequence[Array], tally: Tally
    ) -> None:
        on_probabilities = partial(tally.on_probabilities, regime) if tally.is_estimated(regime) else None
        probabilities = self.assigner.assignment(regime).probabilities
        tally.total += self.regressions.chain(
            fits, probabilities, on_first, on_residuals, on_probabilities=on_probabilities
        )

    def stage_influence(self, key: tuple[int, int], stage: int, matrix: Array) -> Array:
        """The influence on a matrix times one stage's parameters, for a regime and a horizon."""
        probabilities, nothing = (
            self.assigner.assignment(key[0]).probabilities,
            np.zeros((len(matrix), len(self.sampling))),
        )
        return self.regressions.chain(self.fits(key), probabilities, nothing, direct={stage: matrix})
