"""A marginal structural model under unmeasured confounding.

An end-of-study outcome is corrected once for all regimes, and the model is fitted again. Where the correction belongs
to one time, one regime or one group, it is taken off the fit's own means instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._fitting.capabilities.refusals import check_late_features
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._inference.progress import SILENT
from causalregimes._inference.variance.bootstrap import Bootstrap
from causalregimes._models.confounding import BiasFunction, Correction, Shape, require_two_levels
from causalregimes._msm.analyses.contrasts import read_scale
from causalregimes._msm.analyses.mean_correction import MeanCorrection, natural_rows, weights_for_risks
from causalregimes._msm.analyses.means import MarginalMeans
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.prepare import prepare
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._msm.structure.working_model import Structure
from causalregimes._regimes.adherence import MODEL_LEVELS
from causalregimes._results.inference import Inference
from causalregimes._results.sensitivity import SHAPE
from causalregimes._results.sensitivity_path import R, SensitivityAnalysis, main_effects


def corrects_contrasts(fit: MSMFit) -> bool:
    """Whether no one corrected outcome serves all the times and regimes. It refuses a fit that has no correction."""
    model, request = fit.model, fit.model.request
    if not request.capabilities.adjusts:
        raise OptionError(
            "A sensitivity analysis refits by weighting or by iterated regression, and a naive fit adjusts for no "
            "confounder. Fit with another method."
        )
    features = {
        "sensitivity()": True,
        "simulation": request.simulates,
        "Cox": model.is_cox,
        "hazard()": model.follow_up.kind == "hazard",
        "histories": not isinstance(model.structure, RegimeStructure),
        "late entry": not model.entries.shares_times,
    }
    check_late_features("msm", request.capabilities, features)
    if request.formula.models_adherence:
        raise OptionError(f"A sensitivity analysis needs the probability of every level. {MODEL_LEVELS}")
    if model.follow_up.kind != "end" or (request.estimand and request.estimand.is_of_one_group):
        return True
    has_one_choice = not model.panel.joint_treatments and all(t.coding for t in model.panel.treatments.values())
    regimes = range(len(request.regimes) if request.regimes and has_one_choice else 0)
    return any(natural_rows(fit.weights, regime).any() for regime in regimes)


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


class _MSMAnalysis(SensitivityAnalysis):
    _fit: MSMFit

    def with_formula(self, formula: Formula) -> MSMFit:
        model = self._fit.model
        if (estimand := model.request.estimand) and (estimand.trim or not estimand.is_of_one_group):
            raise OptionError(
                "With estimand='ATO' or trim=, leaving a confounder out of the propensity score would change the "
                "population too, so it is no benchmark. Take the benchmark from a fit without that option."
            )
        return MSMFit(
            prepare(replace(model.request, formula=formula), model.scope, model.panel, Findings()), self._fit.sampling
        )


class CorrectedOutcome(_MSMAnalysis):
    is_smooth = True

    def __init__(self, fit: MSMFit, shape: Expression | None, scope: Scope) -> None:
        model, request, fits = fit.model, fit.model.request, fit.weights.propensities.treatment
        self._bias = BiasFunction.read(
            shape or expression_from(SHAPE), model.nodes, model.follow_up, {**scope, **model.scope}, bool(fits)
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

    def check(self, value: float, fit: MSMFit, findings: Findings) -> None:
        self._bias.check(value, findings)


@dataclass(frozen=True, eq=False)
class _GivenMeans(MarginalMeans):
    """Some regimes' means at one time, each with its deviations, by label."""

    given: dict[str, tuple[Array, Array]]

    def averages(
        self, regimes: Sequence[Any], horizons: Sequence[int], people: pd.DataFrame | None = None
    ) -> tuple[Array, Array]:
        means, deviations = zip(*(self.given[self.fit.model.structure.label(d)] for d in regimes), strict=True)
        return np.array(means), np.array(deviations)


def _in_same_resamples(*inferences: Inference) -> Sequence[Inference]:
    """Only those bootstrap resamples count in which every fit succeeded."""
    resamples = [each.resamples for each in inferences if isinstance(each.resamples, Bootstrap)]
    if not resamples:
        return inferences
    numbers = sorted(set.intersection(*(set(each.numbers) for each in resamples)))
    kept = (replace(each, numbers=numbers, draws=each.draws[np.isin(each.numbers, numbers)]) for each in resamples)
    return [replace(inference, resamples=each) for inference, each in zip(inferences, kept, strict=True)]


class CorrectedContrasts(_MSMAnalysis):
    """The `contrasts` at one time, which is given by its position. By default each regime is set against the first."""

    effects = ()

    def __init__(
        self, own: MarginalMeans, shape: Expression | None, scope: Scope, contrasts: Sequence[Sequence[Any]], time: int
    ) -> None:
        self._fit, model = own.fit, own.fit.model
        structure: Structure = model.structure
        require_two_levels(model.nodes)
        self.formula, self.contrasts = model.request.formula, contrasts or self._usual_contrasts()
        if any(read_scale(scale) == "rmst" for *_, scale in self.contrasts):
            raise OptionError(
                "A value is the confounding of the risk at one time, and a restricted mean sums over many. Use "
                "'difference', 'ratio' or 'odds_ratio'."
            )
        regimes = {structure.label(d): d for pair in self.contrasts for d in map(structure.resolve, pair[:2])}
        weights, compared = weights_for_risks(own.fit.weights), list(regimes.values())
        bias = Shape(shape or expression_from(SHAPE), model.decisions, {**scope, **model.scope})
        correction = MeanCorrection(weights, bias, compared, time)
        inferences = _in_same_resamples(own.inference, own.inference.of(correction))
        self._labels = list(regimes)
        self._own, self._per_unit = (
            MarginalMeans(fit, inference).averages(compared, [time])
            for fit, inference in zip((own.fit, correction), inferences, strict=True)
        )
        if not self._per_unit[0].any():
            raise OptionError(
                f"shape={bias.expression.text!r} is 0 wherever these regimes assign a treatment, so no value changes "
                "anything. Use '2*A - 1', and a regime that assigns some treatment."
            )
        follow_up = model.follow_up
        spread = np.abs(self._own[0]).max() if follow_up.is_binary else follow_up.values[follow_up.measured_rows].std()
        self.unit = float((spread or 1.0) / np.abs(self._per_unit[0]).max())

    def _usual_contrasts(self) -> list[tuple[Any, Any, str]]:
        structure, coding = self._fit.model.structure, self._fit.panel.treatment_at(0).coding
        first, *others = structure.regimes if isinstance(structure, RegimeStructure) else cast(Any, coding).labels
        if not others:
            raise OptionError("This sensitivity analysis compares two regimes, and the fit has one. Add another.")
        return [(other, first, "difference") for other in others]

    def _corrected(self, value: float) -> list[Array]:
        return [own - value * per_unit for own, per_unit in zip(self._own, self._per_unit, strict=True)]

    def at(self, value: float) -> MSMFit:
        return self._fit

    def results_at(self, results: R, value: float) -> R:
        """They serve only the `contrasts`."""
        corrected: Any = results._of(self._fit, results._inference)
        given = dict(zip(self._labels, zip(*self._corrected(value), strict=True), strict=True))
        corrected._means = _GivenMeans(self._fit, results._inference, given)
        return cast(R, corrected)

    def check(self, value: float, fit: MSMFit, findings: Findings) -> None:
        before, after = (np.abs(self._corrected(at)[0] - 0.5) for at in (0.0, value))
        if self._fit.model.follow_up.is_binary and (after > np.maximum(before, 0.5)).any():
            findings.add("impossible-confounding", is_ratio=False)
