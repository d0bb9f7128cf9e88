"""A marginal structural model of the outcome that is corrected for unmeasured confounding."""

from dataclasses import replace
from typing import Self

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._inference.progress import SILENT
from causalregimes._models.confounding import BiasFunction, Correction
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.prepare import prepare
from causalregimes._regimes.adherence import MODEL_LEVELS
from causalregimes._results.sensitivity import SHAPE
from causalregimes._results.sensitivity_path import SensitivityAnalysis, main_effects


class CorrectedFit(MSMFit):
    """It shares the weights of the `plain` fit, and every model keeps its link."""

    def __init__(self, plain: MSMFit, bias: BiasFunction, correction: Correction, value: float) -> None:
        self.panel, self.family, self.sampling, self.findings = plain.panel, plain.family, plain.sampling, Findings()
        self._plain, self._bias, self._value, self._progress = plain, bias, value, SILENT
        self.weights = plain.weights.with_outcome(
            correction.applied(plain.model.follow_up, value), correction.fits, correction.scores(value)
        )
        self._solve()
        self.params = self.projection.params

    def refit(self, weights: Array) -> Self:
        plain = self._plain.refit(weights)
        return type(self)(plain, self._bias, self._bias.fit(plain.weights.propensities.treatment, weights), self._value)


class MSMAnalysis(SensitivityAnalysis):
    is_smooth = True

    def __init__(self, fit: MSMFit, shape: Expression | None, scope: Scope) -> None:
        model, request, fits = fit.model, fit.model.request, fit.weights.propensities.treatment
        if not request.capabilities.adjusts or request.simulates:
            raise OptionError(
                "A sensitivity analysis refits by weighting or by iterated regression. Fit with method='ipw', or with "
                "'gcomp', 'dr' or 'tmle' and no covariate: clause."
            )
        if request.formula.models_adherence:
            raise OptionError(f"A sensitivity analysis needs the probability of every level. {MODEL_LEVELS}")
        self._bias = BiasFunction.read(
            shape or expression_from(SHAPE), model.nodes, model.follow_up, {**scope, **model.scope}, bool(fits)
        )
        for number, label in enumerate(request.regimes.labels if request.regimes else ()):
            assigned = dict(fit.weights.assignment(number).of_levels).get(0)
            if (
                assigned is None
                or assigned.given_natural is not None
                or (assigned.released is not None and assigned.released.any())
            ):
                raise OptionError(
                    f"Under {label} the treatment depends on the natural one, and so on the unmeasured confounder "
                    "itself, which the correction cannot undo. Fit regimes that assign every treatment, or use "
                    "e_value()."
                )
        self._fit, self._correction = fit, self._bias.fit(fits, fit.sampling)
        self.formula, self.unit = request.formula, self._bias.unit
        self.is_linear = fit.family.is_linear and not (request.uses_outcome_model and model.follow_up.is_binary)
        arms = set(
            request.regimes.index.columns
            if request.regimes and not model.has_realistic_histories
            else model.panel.decided
        )
        self.effects = main_effects(model.structure.design, arms, model.panel.names)

    def at(self, value: float) -> MSMFit:
        return CorrectedFit(self._fit, self._bias, self._correction, value)

    def with_formula(self, formula: Formula) -> MSMFit:
        model = self._fit.model
        return MSMFit(
            prepare(replace(model.request, formula=formula), model.scope, model.panel, Findings()), self._fit.sampling
        )

    def check(self, value: float, fit: MSMFit, findings: Findings) -> None:
        self._bias.check(value, findings)
