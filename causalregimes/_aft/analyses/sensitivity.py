"""G-estimation if treatment depended on the untreated time: its log odds rise by a value for each unit of g."""

from dataclasses import replace

import numpy as np

from causalregimes._aft.analyses.offset import Offsets, OffsetTest
from causalregimes._aft.analyses.sweep import Sweep, sweep_of
from causalregimes._aft.estimators.gest import GEstimate
from causalregimes._aft.fit import g_estimate
from causalregimes._aft.model import prepare
from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._models.confounding import require_two_levels
from causalregimes._models.linear_terms import terms_of_model
from causalregimes._results.sensitivity_path import SensitivityAnalysis, main_effects


class AFTAnalysis(SensitivityAnalysis):
    meaning = "Sensitivity value: log odds of treatment for each unit of q"

    def __init__(self, fit: GEstimate, shape: Expression | None) -> None:
        test, problem = fit.test, fit.problem
        require_two_levels(problem.nodes)
        if problem.q.choice == "optimal":
            raise OptionError(
                "A sensitivity value is for each unit of q, and the optimal q has no unit that could be judged. Fit "
                "with the default q."
            )
        if shape is not None:
            raise OptionError("For aft(), q= gives the shape of the confounding. Remove shape=, and fit with that q.")
        if any(model_fit.model.part.clause.known for model_fit in test.treatment):
            raise OptionError(
                "With known() probabilities nothing else decides treatment. Give treat: terms, such as 1."
            )
        for matrix in filter(None, (model_fit.model.matrix for model_fit in test.treatment)):
            matrix.design.refuse_offsets("This sensitivity analysis is not built for a treatment model with an offset.")
        if len(g := test.g(fit.params)) > 1:
            raise OptionError(
                "A sensitivity analysis needs one function of the untreated time for all terms. Leave out the delayed "
                "effects, or let q return one column."
            )
        self._fit, self.formula, exposure = fit, fit.model.formula, fit.model.exposure
        self.effects = main_effects(exposure.design, {exposure.treatment.name}, fit.panel.names)
        self._offsets = Offsets(test, [terms_of_model(model_fit.model) for model_fit in test.treatment])
        self._sweep: Sweep | None = None
        self.unit = 1 / float(g[0, test.weights > 0].std() or 1)

    def expect(self, values: Array, alpha: float) -> None:
        if np.count_nonzero(values) > 2:
            self._sweep = sweep_of(self._fit, self._offsets, values, alpha)

    def at(self, value: float) -> GEstimate:
        return (self._sweep and self._sweep.at(value)) or GEstimate(OffsetTest(self._offsets, value))

    def with_formula(self, formula: Formula) -> GEstimate:
        problem, panel = self._fit.problem, replace(self._fit.panel, taken=None)
        reduced = prepare(replace(problem.request, formula=formula), problem.model.exposure.scope, panel, Findings())
        return g_estimate(None, reduced, self._fit.test.sample)

    def check(self, value: float, fit: GEstimate, findings: Findings) -> None:
        fit.check_roots(findings)
