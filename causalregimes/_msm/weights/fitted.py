"""A marginal structural model's fitted treatment and censoring models, and the regimes and weights that follow."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import OptionError
from causalregimes._core.partitions import is_partitioned, once, reserve, together, total, within
from causalregimes._inference.progress import SILENT, Progress
from causalregimes._models.probability.model import ProbabilityFit, Score
from causalregimes._models.probability.propensity import Propensities
from causalregimes._models.probability.targets import censoring_targets, treatment_targets
from causalregimes._msm.model import Model, RealisticHistories
from causalregimes._msm.prepare import weight_models
from causalregimes._msm.structure.histories import Histories
from causalregimes._msm.structure.working_model import WorkingModel
from causalregimes._msm.weights.adherence import by_regime
from causalregimes._msm.weights.density_ratio import require_ratio
from causalregimes._msm.weights.entry import require_certain_entry, require_decided_entry, require_set_entry
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._regimes.interventions import DensityRatio, Stabilised
from causalregimes._regimes.regime import Regime
from causalregimes._regimes.rules.joint import JointRules
from causalregimes._regimes.weights.factors import Factor, StillFollowing, Unadjusted
from causalregimes._regimes.weights.followers import NextRow
from causalregimes._regimes.weights.product import RatioProduct
from causalregimes._regimes.weights.regimes import RegimeWeights
from causalregimes._regimes.weights.truncation import Cap

if TYPE_CHECKING:
    from causalregimes._msm.weights.population import Population


class FittedWeights:
    """`propensities` are all the fitted denominators. A method without weights fits them only to consult them.

    The equations use the weights `of_regimes`. Those `reported` are the same, but over treatment histories they are
    each subject's stabilised weight for the history that was `observed`. All of them describe the `population`, if
    one is chosen.
    """

    def __init__(
        self,
        model: Model,
        sampling: Array,
        start: "FittedWeights | None" = None,
        progress: Progress = SILENT,
        next_row: NextRow | None = None,
    ) -> None:
        self.model, self.sampling, request, regimes = model, sampling, model.request, model.regimes
        self.propensities: Propensities = Propensities.fit(
            model.denominators, sampling, start.propensities if start else None, progress
        )
        self.numerators: Propensities = Propensities.fit(
            model.numerators, sampling, start.numerators if start else None, progress
        )
        self.fits = [*self.propensities.fits, *self.numerators.fits]
        self.outcome_scores: list[Score] = []
        """The derivative of each subject's outcome, if it is corrected by fitted models."""
        self.assignment = model.assignments(self.propensities, self.numerators)
        self._checked, self._key, self._next_row = set[int](), reserve(), next_row or NextRow(model.entries)

        self._is_naive_risk = not request.capabilities.adjusts and model.follow_up.kind == "risk"
        self.applied = self.propensities if request.uses_weights else Propensities()
        """The denominators in the weights."""
        if self._is_naive_risk and isinstance(regimes, Histories):  # so that every stabilised weight is 1
            self.applied = self.numerators
        self.of_adherence = by_regime(self.propensities, len(regimes.labels)) if regimes and self._is_adherence else []
        """Where each regime has its own model of adherence, only these may be multiplied together."""
        self.population = self._population(start) if request.estimand else None
        self._models_only = only = copy(self)
        """What the weights call back. It does not hold them, so there is no cycle."""

        stabilised = self.weights_of(Stabilised(self.numerators, self.applied))
        if request.adjusts_entry and not regimes:
            stabilised = replace(stabilised, at_entry=[Stabilised(Propensities(), Propensities())])
        self.observed = RegimeWeights(
            ["the treatment histories"], self._next_row, lambda _: stabilised, all_rows=not model.has_trials
        )
        self.of_regimes = self.observed
        if regimes:
            all_rows = not (model.has_trials or request.stabilize)
            self.of_regimes = RegimeWeights(regimes.labels, self._next_row, only._product, only._factor, all_rows)
        self.reported = self.of_regimes if request.regimes else self.observed
        histories = regimes.histories if isinstance(regimes, RealisticHistories) else regimes
        self.working: WorkingModel = model.structure
        if isinstance(histories, Histories):
            self.working = histories.weighted_by(self.numerators)
        if request.estimand and request.estimand.is_of_one_group and not start:
            self._require_set_entries(request.estimand.code)
        if is_partitioned() and request.stabilize:  # all regimes share one pass
            unfixed = sorted(set(range(len(self.reported.labels))) - model.stabiliser.fixed)
            together(partial(self.of_regimes.factor, number) for number in unfixed)

    def refit(self, sampling: Array) -> "FittedWeights":
        """For other sampling weights. Those who have none are not followed, and so get no weight under any regime."""
        return FittedWeights(self.model, sampling, self, next_row=self._next_row.without_weightless(sampling))

    def _population(self, start: "FittedWeights | None") -> "Population":
        from causalregimes._msm.weights.population import Population

        fitted = start.population if start and start.model is self.model else None
        is_kept = fitted.is_kept if fitted and fitted.estimand.keeps_set else None
        return Population(self.model, self.propensities.treatment, is_kept)

    def _require_set_entries(self, option: str) -> None:
        if self.model.request.regimes is None:
            return require_decided_entry(self.observed.product(0), option)
        for number, label in enumerate(self.of_regimes.labels):
            require_set_entry(self.of_regimes.product(number), self.assignment(number), label, option)

    @property
    def _is_adherence(self) -> bool:
        return self.model.request.formula.models_adherence and self.model.request.uses_weights

    @property
    def entry_sampling(self) -> Array:
        """The sampling weight of each subject, or of each person-trial."""
        return self.sampling[self.model.entries.subjects]

    @property
    def shares(self) -> Array | float:
        """How much each entry counts in a mean of predictions over the population, apart from its sampling weight."""
        return self.population.shares if self.population else 1.0

    @property
    def is_kept(self) -> Array:
        """Marks the entries that trim= leaves in."""
        return self.population.is_kept if self.population else np.ones(len(self.model.entries.rows), bool)

    @property
    def people(self) -> str:
        """The population, in a few words."""
        entries = "person-trials" if self.model.has_trials else "subjects"
        return self.population.estimand.people(entries) if self.population else f"all {entries}"

    def with_outcome(self, follow_up: FollowUp, fits: Sequence[ProbabilityFit], scores: list[Score]) -> Self:
        """The same weights for another outcome, which depends on these fits."""
        corrected = copy(self)
        corrected.model = replace(self.model, entries=replace(self.model.entries, follow_up=follow_up))
        corrected.fits, corrected.outcome_scores = list(dict.fromkeys([*self.fits, *fits])), scores
        corrected.cap = self.cap
        return corrected

    def of_one_regime(self, number: int) -> Self:
        """What a diagnostic needs of a regime that has its own model of adherence."""
        single = copy(self)
        single.propensities, single.cap = self.of_adherence[number], self.cap
        single.reported = RegimeWeights([self.reported.labels[number]], self._next_row, lambda _: self._product(number))
        return single

    def regime(self, number: int) -> Regime:
        assignments = self.assignment(number)
        if self.of_adherence:
            return Regime.of(assignments, self.of_adherence[number], self.of_adherence[number], self.numerators)
        if number not in self._checked:
            require_ratio(self.model, number, assignments, self.propensities)
            self._checked.add(number)
        return Regime.of(assignments, self.applied, self.propensities, self.numerators)

    def unfollowed(self) -> list[str]:
        """The labels of the regimes that nobody follows to the end."""
        finals = self.reported.final
        sums = total(
            "the followers' weight", lambda: [self.entry_sampling[entries].sum() for _, (entries, _) in finals()]
        )
        return [label for label, weight in zip(self.reported.labels, sums, strict=True) if not weight]

    def _product_of(self, *ratios: DensityRatio) -> RatioProduct:
        return RatioProduct(self._next_row, self.model.nodes, ratios)

    def weights_of(self, *ratios: DensityRatio) -> RatioProduct:
        """The product of these ratios from each entry on, in the population."""
        return replace(self._product_of(*ratios), population=self.population)

    def _product(self, number: int, is_stabilised: bool = True) -> RatioProduct:
        model, at_entry = self.model, None
        ratios: list[DensityRatio] = [self.regime(number)]
        if is_stabilised and number in model.stabiliser.fixed:
            ratios.append(Stabilised(self.numerators, Propensities()))
        if model.request.adjusts_entry:
            at_entry = [Regime.of(self.assignment(number), Propensities(), self.propensities, self.numerators)]
        trial_rules = {slot: rules for slot, rules in enumerate(model.trial_rules) if rules.rules[number]}
        product = RatioProduct(
            self._next_row, model.nodes, ratios, at_entry, number, trial_rules, self.applied, self.population
        )
        if at_entry:
            require_certain_entry(product, self.assignment(number), cast(JointRules, model.regimes).labels[number])
        return product

    def scored(self, number: int) -> RatioProduct:
        """A product with this regime's derivatives. All those that consult no fitted model have the same."""
        request = self.model.request
        has_own_scores = (
            self.of_adherence or request.stabilize or (request.regimes and request.regimes.may_depend_on_models)
        )
        if has_own_scores or self.model.has_trials or not self.model.regimes:
            return self.of_regimes.product(number)
        return self.weights_of(Stabilised(Propensities(), self.applied))

    @cached_property
    def unstabilised(self) -> RegimeWeights:
        if not self.model.request.stabilize:
            return self.of_regimes
        product = partial(self._models_only._product, is_stabilised=False)
        return RegimeWeights(self.of_regimes.labels, self._next_row, product, all_rows=False)

    def scored_unstabilised(self, number: int) -> tuple[RatioProduct, RatioProduct | None]:
        """Products with the derivatives of the `unstabilised` weight, and of the cap over the numerator models."""
        if number not in self.model.stabiliser.fixed:
            return self.scored(number), None
        product, inverse = self.unstabilised.product(number), [Stabilised(Propensities(), self.numerators)]
        of_cap = replace(product, ratios=inverse, trial_rules={}, population=None)
        return product, of_cap if np.isfinite(self.cap.value) else None

    def _factor(self, weights: RegimeWeights, number: int) -> Factor | None:
        model, stabiliser = self.model, self.model.stabiliser
        if self._is_naive_risk and model.request.regimes and not model.subgroups:
            return Unadjusted(weights.product(number), weights.last, self.sampling, self.numerators.fits)
        if not model.request.stabilize:
            return None
        if number not in stabiliser.fixed:
            with within((*self._key, number)):
                return StillFollowing(weights.product(number), weights.last, self.sampling)
        if model.follow_up.kind != "risk":
            return None
        from causalregimes._regimes.weights.continued import Continuation, Continued

        if number not in stabiliser.continuations:
            assert isinstance(model.regimes, JointRules)
            product = weights.product(number)
            if self.population:  # a resample may keep other entries
                product = replace(product, population=None)
            stabiliser.continuations[number] = Continuation(product, model.regimes, stabiliser.numerators)
        continuation = stabiliser.continuations[number]
        return Continued(continuation, self.numerators.fits) if continuation.factors else None

    @cached_property
    def cap(self) -> Cap:
        """Where histories are regimes, the numerator stands in h. It is still the stabilised weight that is capped."""
        model, truncation = self.model, self.model.request.truncation
        if not truncation:
            return Cap(np.inf)
        if model.has_realistic_histories:
            raise OptionError(
                "With allowed:, a subject follows several histories, so there is no one stabilised weight to truncate. "
                "Rule out the rare treatments instead, as in 'allowed: prob(A) > 0.05'."
            )

        def population() -> Iterator[tuple[Array, Array]]:
            return ((weights, self.sampling[subjects]) for subjects, weights in self.reported.used())

        value = once("the cap on the weights", partial(truncation.cap, population), (*self._key, "cap"))
        if isinstance(model.regimes, Histories):
            return Cap(value, self._product_of(Stabilised(Propensities(), self.numerators)))
        return Cap(value)


def with_weights(weights: FittedWeights) -> FittedWeights:
    """The weights that `ipw` would use, whatever method the model was fitted by."""
    model = weights.model
    if not model.request.capabilities.adjusts:
        raise OptionError("A naive fit has no weights. Fit with another method.")
    targets = [*treatment_targets(model.nodes), *censoring_targets(model.nodes)]
    denominators = model.denominators
    if not model.request.uses_weights:
        denominators = weight_models(targets, model.regimes, model.follow_up, model.scope)
    regimes = model.regimes if model.request.regimes or model.follow_up.kind == "risk" else None
    model = replace(model, request=replace(model.request, method="ipw"), denominators=denominators, regimes=regimes)
    return FittedWeights(model, weights.sampling, weights if denominators is weights.model.denominators else None)
