"""A structural nested mean model of the outcome that is corrected for unmeasured confounding."""

from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._models.confounding import BiasFunction, Correction
from causalregimes._models.probability.model import Score
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._results.sensitivity import SHAPE
from causalregimes._results.sensitivity_path import SensitivityAnalysis, main_effects
from causalregimes._snmm.estimators.system import System
from causalregimes._snmm.fit import SNMMFit
from causalregimes._snmm.model import BlipStage, prepare

_LARGEST_LOG = 30
_FARTHEST = 10  # the sum of the shares' sizes, which is 7 for the next of evenly spaced values


class CorrectedBlips(SNMMFit):
    """It shares the treatment and censoring models of the `plain` fit, and the `systems` of fits at other values."""

    def __init__(
        self,
        plain: SNMMFit,
        bias: BiasFunction,
        correction: Correction,
        value: float,
        systems: dict[BlipStage, System],
        starts: list[Array],
    ) -> None:
        vars(self).update(vars(plain))
        self._plain, self._bias, self._value, self._systems = plain, bias, value, systems
        follow_up = plain.problem.follow_up
        corrected = _multiplied if plain.problem.request.is_log else _shifted
        outcome, self.outcome_scores = corrected(follow_up.outcome(follow_up.n_steps - 1), follow_up, correction, value)
        self._solve_stages(outcome, starts)

    def system(self, stage: BlipStage) -> System:
        if stage not in self._systems:
            self._systems[stage] = super().system(stage)
        return self._systems[stage]

    def refit(self, weights: Array) -> SNMMFit:
        plain = self._plain.refit(weights)
        correction = self._bias.fit(plain.equations.treatment, weights)
        return CorrectedBlips(plain, self._bias, correction, self._value, {}, plain.thetas)


def _shifted(y: Array, follow_up: FollowUp, correction: Correction, value: float) -> tuple[Array, list[Score]]:
    return y - value * correction.totals * follow_up.finished, correction.scores(value)


def _multiplied(y: Array, follow_up: FollowUp, correction: Correction, value: float) -> tuple[Array, list[Score]]:
    """Under a log link, c is the log ratio of the counterfactual mean of those who take a to that of those who do not.

    Then Y times the product over t of π(A_t | H_t) + π(1 - A_t | H_t) exp(-c) is free of that confounding.
    """
    if abs(value) * np.abs(correction.shape).max() > _LARGEST_LOG:
        raise EstimationError("With a log link, a value times the shape is a log ratio of means.")
    other, shortfall = np.zeros(len(correction.shape)), -np.expm1(-value * correction.shape)
    for fit in correction.fits:
        other[fit.model.part.rows] = 1 - fit.observed
    factors = 1 - other * shortfall
    scores = Correction(shortfall / factors, correction.fits).scores(1.0)
    return y * follow_up.panel.layout.reduce(np.multiply, factors), scores


class SNMMAnalysis(SensitivityAnalysis):
    def __init__(self, fit: SNMMFit, shape: Expression | None, scope: Scope) -> None:
        problem, fits = fit.problem, fit.equations.treatment
        self._bias = BiasFunction.read(
            shape or expression_from(SHAPE), problem.nodes, problem.follow_up, {**scope, **problem.scope}, bool(fits)
        )
        self._fit, self._correction = fit, self._bias.fit(fits, fit.sampling)
        self.formula, self.unit, panel = problem.request.formula, self._bias.unit, problem.panel
        self.effects = [
            is_main
            for blip in problem.blips
            for is_main in main_effects(blip.effect.design, {blip.effect.treatment.name}, panel.names)
        ]
        has_regrets = np.ptp(problem.panel.layout.step[problem.decisions.made]) > 0 or problem.request.is_coupled
        self.is_smooth = not (problem.request.optimal and has_regrets)
        self.is_linear = self.is_smooth and not problem.request.is_log
        self._systems: dict[BlipStage, System] = {}
        self._thetas = {0.0: fit.thetas}
        if problem.request.is_log:
            self.unit = float(np.mean(self._bias.shape[problem.decisions.made] ** 2) ** -0.5)
            self.meaning = "Sensitivity value: confounding that the models miss, as a log ratio of means"

    def at(self, value: float) -> SNMMFit:
        fit = CorrectedBlips(self._fit, self._bias, self._correction, value, self._systems, self._starts(value))
        self._thetas[value] = fit.thetas
        return fit

    def _starts(self, value: float) -> list[Array]:
        """From the parabola through the solutions at the three nearest values, unless it would reach too far."""
        nodes = np.array(sorted(self._thetas, key=lambda known: abs(known - value))[:3])
        shares = [np.prod((value - others) / (node - others)) for node in nodes for others in [nodes[nodes != node]]]
        if np.abs(shares).sum() > _FARTHEST:
            return self._fit.thetas
        return [shares @ np.array(thetas) for thetas in zip(*map(self._thetas.get, nodes), strict=True)]

    def with_formula(self, formula: Formula) -> SNMMFit:
        problem = self._fit.problem
        reduced = prepare(replace(problem.request, formula=formula), problem.scope, problem.panel, Findings())
        return SNMMFit(reduced, self._fit.sampling)

    def check(self, value: float, fit: SNMMFit, findings: Findings) -> None:
        if not fit.problem.request.is_log:
            self._bias.check(value, findings)
        elif any(risk * np.exp(-value * shape) > 1 for risk, shape in self._bias.arms):
            findings.add("impossible-confounding", is_ratio=True)
