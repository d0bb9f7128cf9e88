"""Solves a structural nested mean model from the last stage back, and finds each subject's influence."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.blocks import pieces
from causalregimes._inference.newton import NoSolution
from causalregimes._models.balance.check import WeightModels
from causalregimes._models.influence import Influence
from causalregimes._models.matrix import Submodel
from causalregimes._models.probability.checks import check_probabilities
from causalregimes._models.probability.model import ProbabilityModel, Score
from causalregimes._models.report import Report
from causalregimes._models.stepwise import FEW_EQUATIONS
from causalregimes._regimes.weights.censoring import CensoringWeights
from causalregimes._results.cohort.study import ByFirstTreatment, RowEndings, Study
from causalregimes._results.fit import Description, Figures, LossCounts, Reports
from causalregimes._snmm.estimators.additive import Additive
from causalregimes._snmm.estimators.equations import Equations
from causalregimes._snmm.estimators.gest import GEstimation, Piecewise
from causalregimes._snmm.estimators.imor import IterativeMinimization
from causalregimes._snmm.estimators.least_squares import QLearning, WeightedLeastSquares
from causalregimes._snmm.estimators.multiplicative import Multiplicative
from causalregimes._snmm.estimators.system import StageSolution, System
from causalregimes._snmm.model import METHODS, BlipStage, SNMMProblem

_EQUATIONS: dict[str, type[Equations]] = {
    "gest": GEstimation,
    "dwols": WeightedLeastSquares,
    "imor": IterativeMinimization,
    "qlearning": QLearning,
}


class SNMMFit:
    def __init__(self, problem: SNMMProblem, sampling: Array, start: "SNMMFit | None" = None) -> None:
        self.problem, self.panel, self.sampling = problem, problem.panel, sampling
        self.findings = Findings()
        request, layout = problem.request, problem.panel.layout
        treatment = [
            m.fit(sampling, start.equations.treatment[i] if start else None) for i, m in enumerate(problem.treatment)
        ]
        self.equations: Equations = (Piecewise if request.piecewise else _EQUATIONS[request.method])(problem, treatment)
        self.censoring: CensoringWeights = (
            start.censoring.refit(sampling)
            if start
            else CensoringWeights(problem.nodes, problem.censoring, sampling, None)
        )
        self.scale: type[System] = Multiplicative if request.is_log else Additive
        self.row_weights = layout.spread(sampling) * self.censoring.onwards
        self.to_params: Array = (
            start.to_params if start else block_diag(*(b.conditioner.transform.T for b in problem.blips))
        )
        self.outcome_scores: list[Score] = []
        """The derivative of each subject's outcome on the scale of the blips, if it is corrected by fitted models."""
        self._solve_stages(problem.outcome, start.thetas if start else None)

    def _solve_stages(self, outcome: Array, starts: list[Array] | None) -> None:
        stages = self.problem.stages
        self.solutions: list[StageSolution] = []
        for i in reversed(range(len(stages))):
            if self.solutions:
                outcome = self.scale.regained(outcome, self.solutions[0].regrets())
            self.solutions.insert(0, self._solve(stages[i], outcome, starts[i] if starts else None))
        self._with_later_regrets = outcome
        self.params: Array = self.to_params @ np.concatenate([solution.psi for solution in self.solutions])

    @property
    def outcome(self) -> Array:
        """Each subject's outcome with all regrets: what it would have been under the best treatments."""
        return self.scale.regained(self._with_later_regrets, self.solutions[0].regrets())

    @property
    def thetas(self) -> list[Array]:
        return [solution.theta for solution in self.solutions]

    @property
    def names(self) -> list[str]:
        return [name for blip in self.problem.blips for name in blip.names]

    def refit(self, weights: Array) -> "SNMMFit":
        return SNMMFit(self.problem, weights, self)

    def system(self, stage: BlipStage) -> System:
        """The stage's equations at these weights. They are as large as the data, so the fit does not keep them."""
        return self.scale(self.equations, stage, self.row_weights[stage.rows])

    def _solve(self, stage: BlipStage, outcome: Array, start: Array | None) -> StageSolution:
        system, y = self.system(stage), outcome[stage.layout.subjects_of(stage.rows)]
        try:
            theta, inverse = system.solve(y, start)
        except NoSolution:
            raise self._failure(stage, has_converged=False) from None
        solution = StageSolution(stage, theta, inverse, y, self.problem.request.regret_sign)
        # Under separation the equations are not singular, only vanishingly small. A dose far from 0 is like that too.
        is_faint = inverse.size * system.weights.sum() * system.unit(solution) > 1e9
        if inverse.is_singular() or (is_faint and all(blip.effect.treatment.coding for blip in stage.blips)):
            raise self._failure(stage, has_converged=True)
        return solution

    def _failure(self, stage: BlipStage, has_converged: bool) -> EstimationError:
        request = self.problem.request
        if request.is_log:
            text = (
                f"The blip for {stage.label} has no finite estimate on the log scale. That happens if, for some of its "
                "terms, treatment does not vary, or nearly all outcomes under one treatment are 0. Use fewer terms."
            )
        elif has_converged:
            text = (
                f"The blip for {stage.label} cannot be estimated: given the other models' terms, treatment does not "
                "vary for some of its terms. Use fewer terms."
            )
        else:
            text = (
                f"{METHODS[request.method]} did not converge for {stage.label}. Use fewer terms in the blip, or "
                "stage-specific blips with method='gest', which need no search."
            )
        if request.s:
            text += " Or choose an s= that is closer to the blip's own terms."
        return EstimationError(text)

    def _psi_influence(self, include_nuisance: bool, first: int = 0) -> tuple[Array, Array]:
        """For the blips of the stages from the `first` on: each subject's influence, and the terms of their regrets."""
        solutions = self.solutions[first:]
        stop = sum(solution.stage.n_psi for solution in solutions)
        influence, regret_terms = np.zeros((2, stop, self.panel.layout.n_subjects))
        for solution in reversed(solutions):
            place, later = slice(stop - solution.stage.n_psi, stop), (influence[stop:], regret_terms[stop:])
            influence[place] = self._influence(solution, solution.inverse.first_rows(), later, include_nuisance)
            if include_nuisance and solution is not self.solutions[0]:
                regret_terms[place] = solution.subject_terms()
            stop = place.start
        return influence, regret_terms

    def _influence(
        self, solution: StageSolution, loading: Array, later: tuple[Array, Array], include_nuisance: bool
    ) -> Array:
        """Each subject's influence on `loading` times a stage's equations, given the `_psi_influence` of later ones."""
        stage, system = solution.stage, self.system(solution.stage)
        residuals, weights = system.residuals(solution), system.weights
        terms = system.by_subject(loading, residuals * self.censoring.onwards[stage.rows])
        if not include_nuisance:
            return terms
        fits = [fit for step in stage.steps for fit in self.equations.treatment_at[step]]
        into = Influence([*fits, *(score.fit for score in self.outcome_scores)], *terms.shape)
        into.terms = terms
        system.add_chain(into, loading, solution.psi, residuals)
        if self.censoring.fits:
            u = system.instruments.times(residuals * weights)
            for at in pieces(len(loading), max(u.blips.n_features, FEW_EQUATIONS)):
                terms[at] += self.censoring.chain(u.predict(loading[at]), stage.rows)
        later_influence, regret_terms = later
        if len(later_influence) or self.outcome_scores:
            on_outcome = system.by_subject(loading, weights * system.residual_slopes(solution))
            into.add_slopes(on_outcome, self.outcome_scores)
            terms += (on_outcome @ regret_terms.T) @ later_influence
        return into.total()

    def influence(self, include_nuisance: bool) -> Array:
        return self.to_params @ self._psi_influence(include_nuisance)[0]

    @property
    def _final_weights(self) -> Array:
        return self.row_weights[self.panel.layout.at[0]]

    def value(self) -> float:
        """The mean outcome had everyone been given the best treatments, and nobody been lost."""
        return float(np.average(self.outcome, weights=self._final_weights))

    def value_influence(self, params_influence: Array, include_nuisance: bool) -> Array:
        weights, outcome = self._final_weights, self.outcome
        deviations, on_regrets = outcome - self.value(), weights * self.scale.slope(outcome)
        slopes = np.concatenate([solution.subject_terms() @ on_regrets for solution in self.solutions])
        total = deviations * self.censoring.onwards[: len(weights)]
        total = total[None] + np.linalg.solve(self.to_params.T, slopes) @ params_influence
        return (total + (self.censoring.chain((weights * deviations)[None]) if include_nuisance else 0)) / weights.sum()

    def check(self, findings: Findings) -> None:
        findings.extend(self.findings)
        for fit in (*self.equations.treatment, *self.censoring.fits):
            check_probabilities(fit, findings)

    def weight_models(self) -> WeightModels:
        def estimate(replaced: Mapping[ProbabilityModel, ProbabilityModel]) -> Array:
            problem = self.problem
            treatment, censoring = ([replaced.get(m, m) for m in ms] for ms in (problem.treatment, problem.censoring))
            return SNMMFit(replace(problem, treatment=treatment, censoring=censoring), self.sampling).params

        return WeightModels([*self.equations.treatment, *self.censoring.fits], estimate)

    @property
    def goal(self) -> str:
        request = self.problem.request
        return f"to {'maximise' if request.maximize else 'minimise'} {request.formula.response.place.text}"

    def describe(self) -> Description:
        request, follow_up = self.problem.request, self.problem.follow_up
        later = "the best treatment" if request.optimal else "the reference treatment"
        mean = "log of the mean" if request.is_log else "mean"
        estimand = (
            f"Effect on the {mean} of {request.formula.response.place.text} of each "
            f"stage's treatment against the reference, given the history, with {later} at every later stage"
        )
        estimator = f"{METHODS[request.method]} ({request.method})"
        if request.method == "gest":
            model = "a piecewise" if request.piecewise else "a" if self.problem.stages[0].free else "no"
            estimator += f", with {model} treatment-free model"
            if request.s:
                estimator += " and the S of s="
        losses = None
        facts = {"Decisions": f"{self.problem.decisions.made.sum():,}"}
        if request.optimal:
            hint = " (if less is better, pass maximize=False)" if request.maximize else ""
            facts = {"Optimal rule": f"chosen {self.goal}{hint}", **facts}
        if follow_up.censoring.causes:
            facts["Censored"] = str(losses := LossCounts(int((~follow_up.finished).sum())))
        title = "Multiplicative structural nested mean model" if request.is_log else "Structural nested mean model"
        return Description(title, estimand, estimator, facts, Figures(losses=losses))

    def study(self) -> Study:
        problem = self.problem
        return ByFirstTreatment(
            [problem.decisions], problem.scope, RowEndings.of(problem.follow_up), self.equations.treatment
        )

    def reports(self) -> Reports:
        reports = {fit.model.part.name: fit.report for fit in (*self.equations.treatment, *self.censoring.fits)}
        for i, stage in enumerate(self.problem.stages):
            reports |= {submodel.part.name: partial(self._free_report, i, submodel) for submodel in stage.free}
        return reports

    def _free_report(self, i: int, submodel: Submodel) -> Report:
        solution = self.solutions[i]
        report = submodel.report(
            "Treatment-free model, on the log scale" if self.problem.request.is_log else "Treatment-free model",
            solution.beta,
            lambda matrix: self._influence(
                solution, solution.inverse.other_rows(matrix), self._psi_influence(True, i + 1), True
            ),
        )
        given = submodel, solution.beta, solution.stage.offset, self.panel, self.problem.request.is_log
        return replace(report, predictor=partial(solution.stage.free_terms.predictor, *given))
