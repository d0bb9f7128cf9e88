"""Solves a marginal structural model for one set of subject weights, and finds each subject's influence."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import EstimationError
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import Key, is_partitioned, kept, once, reserve, together, within
from causalregimes._inference.blocks import Block
from causalregimes._inference.progress import SILENT, Progress
from causalregimes._inference.projection import Projection
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.influence import Influence
from causalregimes._models.learning import CrossFitting, Learning
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._msm.checks.followers import followed_horizons, require_followers
from causalregimes._msm.checks.sparse_events import (
    check_clipped_risks,
    check_range,
    check_separation,
    note_falling_curves,
)
from causalregimes._msm.checks.stabilisation import check_earlier_treatment
from causalregimes._msm.checks.weights import check_weights
from causalregimes._msm.effective_sizes import EffectiveSizes
from causalregimes._msm.estimators.by_method import ESTIMATORS
from causalregimes._msm.estimators.equations import Solution
from causalregimes._msm.estimators.product_limit import ProductLimit
from causalregimes._msm.estimators.solving import StructuralEquations
from causalregimes._msm.estimators.standardisation import Standardisation
from causalregimes._msm.model import ByRegression, Model
from causalregimes._msm.report import description as reporting
from causalregimes._msm.report.term_roles import term_roles
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._results.cohort.study import Study
from causalregimes._results.fit import Description, Reports


class MSMFit:
    """The weight models start from those of any `start`. If that has this very model, only the sampling weights differ,
    as in a resample. Then the structural model starts from it too, and the influence is not to be asked for."""

    projection: Projection
    _key: Key = ()

    def __init__(
        self, model: Model, sampling: Array, start: "MSMFit | None" = None, progress: Progress = SILENT
    ) -> None:
        self.family, self.sampling, self.findings = model.request.family, sampling, Findings()
        self._progress, self._key = progress, reserve()
        original = start if start and start.model is model else None
        if original:
            self.weights: FittedWeights = original.weights.refit(sampling)
        else:
            self.weights = kept("the weights", partial(_weigh, model, sampling, start, progress))
        self.panel = self.model.panel
        if start:
            self._solve(original)
        else:
            check: Callable[[], object] = partial(require_followers, self.weights.reported)
            together([check, self._solve_as_far_as_followed])
        self.params: Array = self.projection.params

    def _solve_as_far_as_followed(self) -> None:
        """If the structural model needs times at which some regime has no follower, those are left out."""
        try:
            self._solve()
        except EstimationError:
            model, horizons = self.model, self.model.entries.horizons
            if model.has_realistic_histories:
                raise
            count = followed_horizons(self.weights.reported)
            if model.subgroups:
                count = min(count, ProductLimit(self.weights).known_horizons())
            if not 0 < count < len(horizons):
                raise
            self.weights = FittedWeights(model.before(horizons[count]), self.sampling)
            self._solve()
            self.findings.add("times-without-followers", time=model.entries.horizon_name(horizons[count]))

    @property
    def model(self) -> Model:
        return self.weights.model

    def refit(self, weights: Array) -> Self:
        return type(self)(self.model, weights, self)

    def _solve(self, original: "MSMFit | None" = None) -> None:
        self.estimator = ESTIMATORS[self.model.request.method](self.weights, self._progress, self.findings)
        self.source = self.estimator.source if isinstance(self.estimator, Standardisation) else None
        self._equations = StructuralEquations(self.estimator, self.weights, self._progress)
        solve = partial(self._equations.solve, original.projection if original else None)
        self.projection, self._is_at_edge = once("the structural model", solve)
        self.names = self.model.structure.design.names

    def _solution(self, include_nuisance: bool) -> Solution:
        return Solution(self.weights.working, self.family, self.params, self.sampling, include_nuisance)

    def influence(self, include_nuisance: bool) -> Array:
        into = Influence([*self.weights.fits, *self._simulated], len(self.params), len(self.sampling))

        def differentiate() -> tuple[Array, Array]:
            self.estimator.differentiate(self._solution(include_nuisance), into, self._progress)
            return into.terms, into.jacobian

        with within((*self._key, include_nuisance)):
            terms, into.jacobian = kept("the terms and the Jacobian", differentiate)
            into.terms = np.require(terms, requirements="W")
            influence = self.projection.times_bread(into.total)
        for fit in self.weights.fits:
            fit.release_scores()
        return influence

    @cached_property
    def monte_carlo_error(self) -> Array | None:
        """The standard deviation of the estimates over other seeds."""
        if not isinstance(self.estimator, Standardisation) or not (noise := self.estimator.source.noise()):
            return None
        into = Influence([], len(self.params), len(self.sampling))
        replace(self.estimator, source=noise).add_pseudo_outcomes(self._solution(False), into)
        return np.linalg.norm(into.total(self.projection.bread), axis=1)

    @cached_property
    def effective_sizes(self) -> EffectiveSizes:
        return once("the effective numbers at risk", partial(EffectiveSizes.of, self.weights), (*self._key, "sizes"))

    @property
    def _simulated(self) -> list[ProbabilityFit]:
        return self.source.simulator.fits if self.source and self.source.simulator else []

    def check(self, findings: Findings) -> None:
        findings.extend(self.findings)
        checks: list[Callable[[Findings], object]] = [
            self._check_range,
            self._check_models,
            partial(note_falling_curves, self.weights, self.family, self.params),
        ]
        if is_partitioned() and self.model.follow_up.is_binary:  # so that no table takes a pass for them
            checks.append(lambda _: self.effective_sizes)
        together(partial(check, findings) for check in checks)

    def _check_range(self, findings: Findings) -> None:
        follow_up = self.model.follow_up
        if self.model.is_cox:
            if self.projection.diverged:
                findings.add("structural-separation", diverging=None)
            return

        def blocks() -> Iterable[Block]:
            return self._equations.blocks()

        if self._is_at_edge and follow_up.is_binary:
            check_clipped_risks(blocks, lambda: self.effective_sizes, findings)
        elif self._is_at_edge:
            findings.add("mean-out-of-range", is_far=True)
        if self.projection.diverged:
            indicators = term_roles(self.model, self.names).folded if follow_up.is_binary else []
            check_separation(blocks, self.family, self.params, self.names, indicators, findings)
        if follow_up.is_event and self.family.name != "binomial":
            check_range(blocks, self.family, self.params, lambda: self.effective_sizes, findings)

    def _check_models(self, findings: Findings) -> None:
        check_weights(self.weights, findings)
        if not is_partitioned():  # there, a sample of all partitions is checked for slips
            check_earlier_treatment(self.weights, findings)
        if self.source:
            self.source.check(findings)

    def describe(self) -> Description:
        return reporting.describe(self.weights, self.source.simulator if self.source else None, self.monte_carlo_error)

    def study(self) -> Study:
        from causalregimes._msm.study import study_of

        return study_of(self.weights)

    def reports(self) -> Reports:
        fits = [*self.weights.propensities.fits, *self.weights.numerators.fits, *self._simulated]
        return {**{fit.model.part.name: fit.report for fit in fits}, **(self.source.reports() if self.source else {})}


def _weigh(model: Model, sampling: Array, start: MSMFit | None, progress: Progress) -> FittedWeights:
    """A partition finds the followers of the first two regimes at once, so that they are kept with the weights."""
    weights = FittedWeights(model, sampling, start.weights if start else None, progress)
    if is_partitioned():
        together(partial(weights.reported.has_followers, regime) for regime in range(len(weights.reported.labels))[:2])
    return weights


def learnt_fit(kind: type[MSMFit], learning: Learning, model: Model, sample: Sample) -> MSMFit:
    from causalregimes._models.probability.learners import learnt_models

    cross, findings = CrossFitting(learning, sample), Findings()
    model = replace(model, denominators=learnt_models(model.denominators, cross, findings, bool(model.request.regimes)))
    if "outcome" in learning.learners:
        assert isinstance(model.means, ByRegression)
        model = replace(model, means=replace(model.means, cross_fitting=cross))
    fit = kind(model, sample.weights, progress=Progress(learning.progress))
    fit.findings.extend(findings)
    return fit
