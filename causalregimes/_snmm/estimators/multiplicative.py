"""Blips that multiply the mean outcome: Robins (1994). They, the regrets and the treatment-free terms are logarithms.

H is Y exp(later regrets - blip), and the equations are the sum of weight * u * (H - exp(beta'F)) = 0.
"""

from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._inference.bordered import Bordered, BorderedInverse, Nuisance
from causalregimes._inference.newton import NoSolution, solve
from causalregimes._models.effects import Doses
from causalregimes._models.stepwise import Stepwise, joined
from causalregimes._snmm.estimators.gest import GEstimation, Piecewise
from causalregimes._snmm.estimators.instruments import Instruments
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
        x = self.equations.regressors(stage).x.copy()
        for blip in () if isinstance(self.equations, Piecewise) else stage.blips:
            if isinstance(doses := blip.effect.options, Doses):
                centre = problem.decisions.taken[blip.part.rows].mean(keepdims=True)
                at_centre = np.tensordot(doses.basis(centre)[:, 0], blip.z.x, 1)
                x[: len(at_centre), stage.local(blip.part.rows)] -= at_centre
        return stage.observed.with_features(x)

    def solve(self, y: Array, start: Array | None) -> tuple[Array, BorderedInverse]:
        if not self._decision_weights @ y:
            raise NoSolution
        try:
            return self._solve_from(y, self._start(y) if start is None else start)
        except NoSolution:
            if start is None:
                raise
            return self._solve_from(y, self._start(y))

    def _solve_from(self, y: Array, theta: Array) -> tuple[Array, BorderedInverse]:
        """A rough root will do if the equations, which are needed there anyway, show that hardly a step is left."""
        for rough in (True, False):
            theta = self._root(y, self.needs_search, theta, rough)
            score, information, _ = self._equations(y, self.needs_search, theta)
            inverse = information.inverted()
            if np.abs(step := inverse @ score).max() < _NEGLIGIBLE:
                return theta + step, inverse
        return theta, inverse

    def _root(self, y: Array, with_regrets: bool, start: Array, rough: bool) -> Array:
        return solve(partial(self._relative, y, with_regrets), start, rough, Bordered.inverted).params

    def _start(self, y: Array) -> Array:
        """No effect and a constant mean. For a search, the solution if no treatment in the stage had any regret."""
        stage, free, weights = self.stage, self.stage.free_terms, self._decision_weights
        level = np.log(np.average(y, weights=weights)) - stage.offset
        beta = Nuisance(np.zeros((0, free.width)), free.information(weights)).times_inverse(free.total(weights * level))
        start = np.concatenate([np.zeros(stage.n_psi), beta])
        if not self.needs_search:
            return start
        if isinstance(self.equations, Piecewise):
            plain = GEstimation(self.equations.problem, self.equations.treatment)  # it is consistent too
            return Multiplicative(plain, stage, self.weights).solve(y, None)[0]
        return self._root(y, False, start, rough=True)

    def _relative(self, y: Array, with_regrets: bool, theta: Array) -> tuple[Array, Bordered]:
        """The equations over the sum of H. Else they would vanish wherever the blips make H vanish."""
        score, information, slopes = self._equations(y, with_regrets, theta, is_relative=True)
        information.first -= np.outer(score, slopes)
        return score if np.isfinite(information.first).all() else score * np.nan, information

    def _equations(
        self, y: Array, with_regrets: bool, theta: Array, is_relative: bool = False
    ) -> tuple[Array, Bordered, Array]:
        """The summed equations and their information, and minus the derivative of log Σ H in psi."""
        stage = self.stage
        x, regret_terms = self._x(self.regret_terms(theta)) if with_regrets else (self._blip_terms, None)
        h, mean = self._h(y, theta[: stage.n_psi], x, regret_terms), self._mean(theta)
        weighted_h = self._decision_weights * h
        total = weighted_h.sum()
        u = self._weighted.times(1 / total) if is_relative else self._weighted
        on_h = u.times(h)
        on_psi, slopes = on_h.cross(x), x.total(weighted_h) / total
        if regret_terms:
            made = Stepwise(self.equations.problem.decisions.made[None, stage.rows])
            with_sum = Instruments(joined(made, u.blips), u.free, self.weights * h)
            held = self.equations.cross_held(stage, with_sum, regret_terms)
            on_psi, slopes = on_psi - held[1:] / (total if is_relative else 1), slopes - held[0] / total
        return u.total(h - mean), Bordered(on_psi, u.times(mean).cross_free()), slopes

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
        return np.exp(stage.free_terms.predict(theta[stage.n_psi :]) + stage.offset) if stage.free else 0.0

    def untreated(self, solution: StageSolution) -> Array:
        x, regret_terms = self._x(self.regret_terms(solution.psi)) if self.needs_search else (self._blip_terms, None)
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
