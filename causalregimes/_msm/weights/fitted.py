"""A marginal structural model's fitted treatment and censoring models, and the regimes and weights that follow."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from causalregimes._core.arrays import Array, Cache
from causalregimes._core.errors import OptionError
from causalregimes._core.partitions import once, reserve
from causalregimes._inference.progress import SILENT, Progress
from causalregimes._models.probability.model import ProbabilityFit, Score
from causalregimes._models.probability.propensity import Propensities
from causalregimes._msm.checks.policies import require_ratio
from causalregimes._msm.estimators.equations import Estimator
from causalregimes._msm.estimators.ipw import InverseProbabilityWeighting
from causalregimes._msm.estimators.naive import NaiveRisk, Unadjusted
from causalregimes._msm.model import Model
from causalregimes._msm.structure.histories import Histories
from causalregimes._msm.structure.working_model import WorkingModel
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._regimes.interventions import Stabilised
from causalregimes._regimes.regime import Regime
from causalregimes._regimes.weights.product import Cap, RegimeWeights, ReportedWeights, Weights


class FittedWeights:
    """`propensities` are all the fitted denominators. A method without weights fits them only to consult them.

    The equations use the weights `of_regimes`. Those `reported` are the same, but over treatment histories they are
    each subject's `own` stabilised weight.
    """

    def __init__(
        self, model: Model, sampling: Array, start: "FittedWeights | None" = None, progress: Progress = SILENT
    ) -> None:
        self.model, self.sampling, nodes, regimes = model, sampling, model.nodes, model.regimes
        self.propensities: Propensities = Propensities.fit(
            model.denominators, sampling, start.propensities if start else None, progress
        )
        self.numerators: Propensities = Propensities.fit(
            model.numerators, sampling, start.numerators if start else None, progress
        )
        self.applied = self.propensities if model.request.uses_weights else Propensities()
        is_naive_risk = model.request.method == "naive" and model.follow_up.kind == "risk"
        if is_naive_risk and isinstance(regimes, Histories):  # so that every stabilised weight is 1
            self.applied = self.numerators
        self._is_unadjusted = is_naive_risk and model.request.regimes is not None
        self.fits = [*self.propensities.fits, *self.numerators.fits]
        self.outcome_scores: list[Score] = []
        """The derivative of each subject's outcome, if it is corrected by fitted models."""
        self.assignment = model.assignments(self.propensities, self.numerators)
        self._checked, self._key = set[int](), reserve()
        stabilised = Stabilised(self.numerators, self.applied)
        self.own = RegimeWeights(["the treatment histories"], lambda _: stabilised, nodes, model.follow_up)
        self.of_regimes = self.own
        if regimes:
            self.of_regimes = RegimeWeights(
                regimes.labels, self._unadjusted if self._is_unadjusted else self.regime, nodes, model.follow_up
            )
            if not (model.request.regimes and model.request.regimes.may_depend_on_models):
                self.of_regimes.scored = lambda _: Stabilised(Propensities(), self.applied)
        self.reported: ReportedWeights = self.of_regimes if model.request.regimes else self.own
        histories = regimes if isinstance(regimes, Histories) else model.histories
        self.working: WorkingModel = histories.weighted_by(self.numerators) if histories else model.structure
        self.through_runs = Cache(
            lambda regime: Weights(nodes, self.regime(regime), self.cap),
            lambda found: found.size,
            nodes.layout.budget,
        )

    def with_outcome(self, follow_up: FollowUp, fits: Sequence[ProbabilityFit], scores: list[Score]) -> Self:
        """The same weights for another outcome, which depends on these fits."""
        other = copy(self)
        other.model, other.cap = replace(self.model, entries=replace(self.model.entries, follow_up=follow_up)), self.cap
        other.fits, other.outcome_scores = list(dict.fromkeys([*self.fits, *fits])), scores
        return other

    @property
    def entry_sampling(self) -> Array:
        """The sampling weight of each subject, or of each person-trial."""
        return self.sampling[self.model.entries.subjects]

    def regime(self, number: int) -> Regime:
        if number not in self._checked:
            require_ratio(self.model, number, self.assignment(number), self.propensities)
            self._checked.add(number)
        return Regime.of(self.assignment(number), self.applied, self.propensities, self.numerators)

    def _unadjusted(self, number: int) -> Unadjusted:
        return Unadjusted(self.regime(number), self.model.nodes, self.sampling, self.numerators.fits)

    @cached_property
    def cap(self) -> Cap:
        """Where histories are regimes, the numerator stands in h. It is still the stabilised weight that is capped."""
        model, truncation = self.model, self.model.request.truncation
        value = np.inf
        if truncation and model.histories:
            raise OptionError(
                "With allowed:, a subject follows several histories, so there is no one stabilised weight to truncate. "
                "Rule out the rare treatments instead, as in 'allowed: prob(A) > 0.05'."
            )
        if truncation:
            weights = partial(truncation.cap, lambda: ((w, self.sampling[own]) for own, w in self.reported.used()))
            value = once("the cap on the weights", weights, (*self._key, "cap"))
        return Cap(
            value,
            model.nodes,
            Stabilised(Propensities(), self.numerators) if isinstance(model.regimes, Histories) else None,
        )

    def weighting(self) -> Estimator:
        return (NaiveRisk if self._is_unadjusted else InverseProbabilityWeighting)(
            self.of_regimes, self.cap, self.working, self.model.follow_up, self.outcome_scores
        )


def fitted_weights(
    model: Model, sampling: Array, start: FittedWeights | None = None, progress: Progress = SILENT
) -> FittedWeights:
    if model.request.formula.models_adherence and model.request.uses_weights:
        from causalregimes._msm.weights.adherence import AdherenceWeights

        return AdherenceWeights(model, sampling, start, progress)
    if model.trials is None:
        return FittedWeights(model, sampling, start, progress)
    from causalregimes._msm.weights.trials import TrialWeights

    return TrialWeights(model, sampling, start, progress)
