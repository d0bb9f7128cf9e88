"""Blips that add to the mean outcome. The equations are linear for as long as the best treatments stay the same."""

from functools import cached_property, partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._inference.newton import invert, solve
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.estimators.gest import GEstimation, Piecewise
from causalregimes._snmm.estimators.system import StageSolution, System

_MAX_ROUNDS = 50


class Additive(System):
    _latest_information: tuple[Stepwise, Array] | None = None

    @cached_property
    def _x(self) -> Stepwise:
        return self.equations.regressors(self.stage)

    @cached_property
    def _without_regrets(self) -> Array:
        """The information if no treatment in the stage had any regret."""
        return self._weighted.cross(self._x)

    def _information(self, theta: Array) -> Array:
        regret_terms = self.regret_terms(theta)
        if self._latest_information is None or self._latest_information[0] is not regret_terms:
            stage, information = self.stage, self._without_regrets.copy()
            information[:, : stage.n_psi] -= self.equations.cross_held(stage, self._weighted, regret_terms)
            self._latest_information = regret_terms, information
        return self._latest_information[1]

    def solve(self, y: Array, start: Array | None) -> tuple[Array, Array, Array]:
        target = self._weighted.total(y - self.stage.offset)
        if not self.needs_search:
            information = self._without_regrets
        else:
            information = self._information(self._search(target, self._start(y, target) if start is None else start))
        inverse = invert(information)
        return inverse @ target, information, inverse

    def _start(self, y: Array, target: Array) -> Array:
        if isinstance(self.equations, Piecewise):
            plain = GEstimation(self.equations.problem, self.equations.treatment)  # it is consistent too
            return Additive(plain, self.stage, self.weights).solve(y, None)[0]
        return invert(self._without_regrets) @ target

    def _search(self, target: Array, start: Array) -> Array:
        """The parameters whose best treatments, put into the equations, give those parameters back.

        Solving the linear equations for the current best treatments is Newton's method. Full steps pass over the
        kinks at which halved ones would stall, so halving is kept for when they cycle.
        """
        theta = start
        for _ in range(_MAX_ROUNDS):
            score, information = self._equations(target, theta)
            step = invert(information) @ score
            theta = theta + step
            if np.abs(step).max() <= 1e-10 * np.abs(theta).max():
                return theta
        scale = np.abs(start).max() or 1.0
        return solve(partial(self._equations, target / scale), start / scale).params * scale

    def _equations(self, target: Array, theta: Array) -> tuple[Array, Array]:
        information = self._information(theta)
        return target - information @ theta, information

    def untreated(self, solution: StageSolution) -> Array:
        return self._with_regrets(solution) - self.stage.blips_part(self._x).predict(solution.psi)

    def residuals(self, solution: StageSolution) -> Array:
        return self._with_regrets(solution) - self.stage.offset - self._x.predict(solution.theta)

    def _with_regrets(self, solution: StageSolution) -> Array:
        if not self.needs_search:
            return solution.y
        return solution.y + self.equations.held(self.stage, solution.regret_terms.predict(solution.psi))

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
