"""Blips that multiply the mean outcome: Robins (1994). They, the regrets and the treatment-free terms are logarithms.

H is Y exp(later regrets - blip), and the equations are the sum of weight * u * (H - exp(beta'F)) = 0.
"""

from functools import cached_property, partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._inference.newton import NoSolution, invert, solve
from causalregimes._models.effects import Doses
from causalregimes._models.stepwise import Stepwise, joined
from causalregimes._snmm.estimators.gest import GEstimation, Piecewise
from causalregimes._snmm.estimators.system import StageSolution, System

_FLOOR = 1e-3  # of the mean of H
_NEGLIGIBLE = 1e-9


class Multiplicative(System):
    _latest_x: tuple[Stepwise, Stepwise] | None = None

    @cached_property
    def _decision_weights(self) -> Array:
        """The weights of the rows that hold a decision, and else 0."""
        return self.weights * self.equations.problem.decisions.made[self.stage.rows]

    @cached_property
    def _blip_terms(self) -> Stepwise:
        """The terms of each row's own blip. A dose is set against the mean dose, since under a dose of 0 that lies
        far from the data H would vary by orders of magnitude with the effect modifiers."""
        stage, problem = self.stage, self.equations.problem
        x = stage.blips_part(self.equations.regressors(stage)).x.copy()
        for blip in () if isinstance(self.equations, Piecewise) else stage.blips:
            if isinstance(doses := blip.effect.options, Doses):
                centre = problem.decisions.taken[blip.part.rows].mean(keepdims=True)
                at_centre = np.tensordot(doses.basis(centre)[:, 0], blip.z.x, 1)
                x[: len(at_centre), stage.local(blip.part.rows)] -= at_centre
        return stage.observed.with_features(x)

    def solve(self, y: Array, start: Array | None) -> tuple[Array, Array, Array]:
        if not self._decision_weights @ y:
            raise NoSolution
        try:
            return self._solve_from(y, self._start(y) if start is None else start)
        except NoSolution:
            if start is None:
                raise
            return self._solve_from(y, self._start(y))

    def _solve_from(self, y: Array, theta: Array) -> tuple[Array, Array, Array]:
        """A rough root will do if the equations, which are needed there anyway, show that hardly a step is left."""
        for rough in (True, False):
            theta = solve(partial(self._relative, y, self.needs_search), theta, rough).params
            score, information, *_ = self._equations(y, self.needs_search, theta)
            inverse = invert(information)
            if np.abs(step := inverse @ score).max() < _NEGLIGIBLE:
                return theta + step, information, inverse
        return theta, information, inverse

    def _start(self, y: Array) -> Array:
        """No effect and a constant mean. For a search, the solution if no treatment in the stage had any regret."""
        stage, free = self.stage, self.stage.treatment_free_x
        level = np.log(np.average(y, weights=self._decision_weights)) - stage.offset
        beta = invert(free.times(self._decision_weights).cross(free)) @ free.total(self._decision_weights * level)
        start = np.concatenate([np.zeros(stage.n_psi), beta])
        if not self.needs_search:
            return start
        if isinstance(self.equations, Piecewise):
            plain = GEstimation(self.equations.problem, self.equations.treatment)  # it is consistent too
            return Multiplicative(plain, stage, self.weights).solve(y, None)[0]
        return solve(partial(self._relative, y, False), start, rough=True).params

    def _relative(self, y: Array, with_regrets: bool, theta: Array) -> tuple[Array, Array]:
        """The equations over the sum of H. Else they would vanish wherever the blips make H vanish."""
        score, information, total, slopes = self._equations(y, with_regrets, theta)
        information[:, : self.stage.n_psi] -= np.outer(score, slopes) / total
        score, information = score / total, information / total
        return score if np.isfinite(information).all() else score * np.nan, information

    def _equations(self, y: Array, with_regrets: bool, theta: Array) -> tuple[Array, Array, float, Array]:
        """The summed equations and their information; then the sum of H, and minus its derivative in psi."""
        stage, u = self.stage, self._weighted
        x, regret_terms = self._x(self.regret_terms(theta)) if with_regrets else (self._blip_terms, None)
        h, mean = self._h(y, theta[: stage.n_psi], x, regret_terms), self._mean(theta)
        weighted_h = self._decision_weights * h
        on_psi, slopes = u.cross(x.times(h)), x.total(weighted_h)
        if regret_terms:
            held = self.equations.cross_held(stage, joined(u.times(h), Stepwise(weighted_h[None])), regret_terms)
            on_psi, slopes = on_psi - held[:-1], slopes - held[-1]
        return (
            u.total(h - mean),
            np.hstack([on_psi, u.cross(stage.treatment_free_x.times(mean))]),
            weighted_h.sum(),
            slopes,
        )

    def _x(self, regret_terms: Stepwise) -> tuple[Stepwise, Stepwise | None]:
        """The terms for which H is y exp(-psi'x), and the regrets' terms unless x can hold them."""
        if regret_terms.loadings is not None:
            return self._blip_terms, regret_terms
        if self._latest_x is None or self._latest_x[0] is not regret_terms:
            self._latest_x = (
                regret_terms,
                Stepwise(self._blip_terms.x - self.equations.held(self.stage, regret_terms.x)),
            )
        return self._latest_x[1], None

    def _h(self, y: Array, psi: Array, x: Stepwise, regret_terms: Stepwise | None) -> Array:
        logs = x.predict(-psi)
        if regret_terms:
            logs += self.equations.held(self.stage, regret_terms.predict(psi))
        return y * np.exp(logs)

    def _mean(self, theta: Array) -> Array | float:
        stage = self.stage
        return np.exp(stage.treatment_free_x.predict(theta[stage.n_psi :]) + stage.offset) if stage.free else 0.0

    def untreated(self, solution: StageSolution) -> Array:
        x, regret_terms = self._x(solution.regret_terms) if self.needs_search else (self._blip_terms, None)
        return self._h(solution.y, solution.psi, x, regret_terms)

    def residuals(self, solution: StageSolution) -> Array:
        return self.untreated(solution) - self._mean(solution.theta)

    def residual_slopes(self, solution: StageSolution) -> Array:
        return self.untreated(solution)

    def unit(self, solution: StageSolution) -> float:
        return float(np.average(self.untreated(solution), weights=self._decision_weights))

    @staticmethod
    def regained(outcome: Array, regrets: Array) -> Array:
        return outcome * np.exp(regrets)

    @staticmethod
    def slope(outcome: Array) -> Array:
        return outcome

    @staticmethod
    def as_offset(means: Array, seen: Array) -> Array:
        """Any function of the history may stand there, so raising a prediction of 0 or less costs no validity."""
        return np.log(np.maximum(means, _FLOOR * seen.mean()))
