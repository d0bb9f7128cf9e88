"""Blips that add to the mean outcome. The equations are linear for as long as the best treatments stay the same."""

from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._inference.bordered import Bordered, BorderedInverse
from causalregimes._inference.newton import solve
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.estimators.gest import GEstimation, Piecewise
from causalregimes._snmm.estimators.system import StageSolution, System

_MAX_ROUNDS = 50


class Additive(System):
    _latest_inverse: tuple[Stepwise, BorderedInverse] | None = None

    @cached_property
    def _x(self) -> Stepwise:
        return self.equations.regressors(self.stage)

    @cached_property
    def _without_regrets(self) -> Bordered:
        """The information if no treatment in the stage had any regret."""
        return Bordered(self._weighted.cross(self._x), self._weighted.cross_free())

    def _inverse(self, psi: Array) -> BorderedInverse:
        regret_terms = self.regret_terms(psi)
        if self._latest_inverse is None or self._latest_inverse[0] is not regret_terms:
            first = self._without_regrets.first - self.equations.cross_held(self.stage, self._weighted, regret_terms)
            self._latest_inverse = regret_terms, Bordered(first, self._without_regrets.nuisance).inverted()
        return self._latest_inverse[1]

    def solve(self, y: Array, start: Array | None) -> tuple[Array, BorderedInverse]:
        target = self._weighted.total(y - self.stage.offset)
        if not self.needs_search:
            inverse = self._without_regrets.inverted()
        else:
            psi = (self._start(y, target) if start is None else start)[: self.stage.n_psi]
            inverse = self._inverse(self._search(self._without_regrets.nuisance.profiled(target), psi))
        return inverse @ target, inverse

    def _start(self, y: Array, target: Array) -> Array:
        if isinstance(self.equations, Piecewise):
            plain = GEstimation(self.equations.problem, self.equations.treatment)  # it is consistent too
            return Additive(plain, self.stage, self.weights).solve(y, None)[0]
        return self._without_regrets.inverted() @ target

    def _search(self, target: Array, start: Array) -> Array:
        """The psi whose best treatments give that psi back, in equations with the other parameters profiled out.

        Solving the linear equations for the current best treatments is Newton's method. Full steps pass over the
        kinks at which halved ones would stall, so halving is kept for when they cycle.
        """
        psi = start
        for _ in range(_MAX_ROUNDS):
            before, psi = psi, self._inverse(psi).corner @ target
            if np.abs(psi - before).max() <= 1e-10 * np.abs(psi).max():
                return psi
        scale = np.abs(start).max() or 1.0
        return solve(partial(self._equations, target / scale), start / scale).params * scale

    def _equations(self, target: Array, psi: Array) -> tuple[Array, Array]:
        information = self._inverse(psi).profile
        return target - information @ psi, information

    def untreated(self, solution: StageSolution) -> Array:
        return self._with_regrets(solution) - self._x.predict(solution.psi)

    def residuals(self, solution: StageSolution) -> Array:
        return self.untreated(solution) - self.stage.offset - self.stage.free_terms.predict(solution.beta)

    def _with_regrets(self, solution: StageSolution) -> Array:
        if not self.needs_search:
            return solution.y
        return solution.y + self.equations.held(self.stage, self.regret_terms(solution.psi).predict(solution.psi))

    def residual_slopes(self, solution: StageSolution) -> float:
        return 1.0

    @staticmethod
    def regained(outcome: Array, regrets: Array) -> Array:
        return outcome + regrets

    @staticmethod
    def slope(outcome: Array) -> float:
        return 1.0

    @staticmethod
    def as_offset(means: Array, seen: Array) -> Array:
        return means
