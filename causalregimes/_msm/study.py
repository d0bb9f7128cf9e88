"""The arms of a marginal structural model, with their weights at entry and how their follow-up ended."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import CausalRegimesError
from causalregimes._msm.analyses.balance import regime_weights_on
from causalregimes._msm.analyses.diagnostics import treatment_factors
from causalregimes._msm.analyses.trial_counts import fates_by_followup
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._msm.weights.fitted import FittedWeights, with_weights
from causalregimes._regimes.weights.followers import Followers
from causalregimes._regimes.weights.regimes import RegimeWeights
from causalregimes._results.cohort.study import (
    COMPETING,
    COMPLETED,
    DEVIATING,
    ENDED_EARLY,
    EVENTS,
    LOST,
    ByFirstTreatment,
    Endings,
    RowEndings,
    Study,
)

_FATES = {"deviate": DEVIATING, "lost": LOST, "events": EVENTS, "competing": COMPETING, "lost_after": LOST}


def study_of(weights: FittedWeights) -> Study:
    model = weights.model
    has_followers = not isinstance(model.structure, HistoryStructure) and model.knows_followers
    return (_OverRegimes if has_followers else _OverHistories)(weights)


class _OverHistories(ByFirstTreatment):
    """As in balance(), a numerator counts in the cap and is then divided out, since it leaves its own terms unbalanced
    on purpose. A dose has no arms, and its weight keeps the numerator."""

    def __init__(self, weights: FittedWeights) -> None:
        model, estimand = weights.model, weights.model.request.estimand
        super().__init__(model.nodes.by_treatment, model.scope, RowEndings.of(model.follow_up))
        self._fitted, self.panel, self.rows, self.is_kept = weights, model.panel, model.entries.rows, weights.is_kept
        self.has_trials, self.trim = model.has_trials, estimand.trim if estimand else None
        if self.has_trials or model.entries.is_chosen:
            self._last = model.entries.horizons[-1]

    @cached_property
    def _weighting(self) -> FittedWeights | None:
        """Under g-computation, the weights that `ipw` would use, if the formula and the data allow any."""
        if self._fitted.model.request.uses_weights:
            return self._fitted
        try:
            return with_weights(self._fitted)
        except CausalRegimesError:
            return None

    @property
    def is_weighted(self) -> bool:
        is_over_histories = isinstance(self._fitted.model.structure, HistoryStructure)
        return is_over_histories and self._weighting is not None

    def weights(self, arm: int, entries: Array) -> Array:
        fitted = cast(FittedWeights, self._weighting)
        nodes, tilt = fitted.model.nodes, fitted.population.tilt[entries] if fitted.population else 1.0
        if fitted.model.request.adjusts_entry:
            return np.minimum(tilt * np.ones(len(entries)), fitted.cap.value)
        rows = self._deciding(entries) if self._has_levels else self.rows[entries]
        numerator, denominator = (
            np.prod([treatment_factors(models, nodes, slot)[rows] for slot in range(len(self._row))], axis=0)
            for models in (fitted.numerators, fitted.propensities)
        )
        stabilised = np.minimum(tilt * numerator / denominator, fitted.cap.value)
        return np.asarray(stabilised / numerator if self._has_levels else stabilised)

    def endings(self, arm: int, entries: Array) -> Endings:
        return self._with_early_ends(super().endings(arm, entries))

    def _with_early_ends(self, endings: Endings) -> Endings:
        """A hazard or a repeated outcome lets rows stop before the last time without a censor: clause."""
        model, fates = self._fitted.model, dict(endings.fates)
        if model.follow_up.kind not in ("hazard", "repeated") or model.is_cox:
            return endings
        entries = fates.pop(COMPLETED)
        is_early = self.panel.stops_early[self.subjects[entries]]
        if self.has_trials or model.entries.is_chosen:
            is_early &= model.entries.lengths[entries] <= self._last
        return endings._replace(fates=fates | {ENDED_EARLY: entries[is_early], COMPLETED: entries[~is_early]})


class _OverRegimes(_OverHistories):
    """An arm holds those whose treatment at entry is the regime's, so arms may overlap."""

    @property
    def labels(self) -> Sequence[str]:
        return self._fitted.reported.labels

    def _at_entry(self, weights: RegimeWeights, arm: int) -> Followers:
        """Those with a weight, once the entry's treatments are decided and before any loss."""
        _, reached = next(weights.product(arm).before_treatment(len(self._row), 0))
        return reached.among(np.flatnonzero(reached.weights > 0))

    def _assigned(self, arm: int) -> Array:
        return self._at_entry(self._fitted.reported, arm).entries

    @property
    def is_weighted(self) -> bool:
        return self._weighting is not None

    def weights(self, arm: int, entries: Array) -> Array:
        fitted, by_entry = cast(FittedWeights, self._weighting), np.zeros((2, len(self.rows)))
        plain, stabilised = self._at_entry(fitted.unstabilised, arm), self._at_entry(fitted.of_regimes, arm)
        factor = fitted.of_regimes.factor(arm)
        by_entry[0, plain.entries] = plain.weights
        by_entry[1, stabilised.entries] = stabilised.weights * (factor.at(0, stabilised) if factor else 1)
        weights, to_cap = by_entry[:, entries]
        if np.isfinite(cap := fitted.cap.value):
            weights *= cap / np.maximum(to_cap, cap)
        return np.asarray(weights * regime_weights_on(fitted, arm, 0, self.rows[entries]))

    def endings(self, arm: int, entries: Array) -> Endings:
        is_member, n_rows = np.zeros(len(self.rows), bool), 0
        is_member[entries] = True
        parts: dict[str, list[Array]] = {name: [] for name in (DEVIATING, *self._endings.ends, COMPLETED)}
        for fates in fates_by_followup(self._fitted, arm):
            n_rows += int(np.count_nonzero(is_member[fates["followers"]]))
            for name in fates.keys() - {"eligible", "followers"}:
                parts[_FATES.get(name, COMPLETED)].append(fates[name][is_member[fates[name]]])
        by_fate, others = {name: np.concatenate(of_fate) for name, of_fate in parts.items()}, {}
        if (has_event := self._endings.has_event) is not None:
            completed = by_fate[COMPLETED]
            others[EVENTS] = COMPLETED, completed[has_event[self.panel.layout.last[self.subjects[completed]]]]
        return self._with_early_ends(
            Endings(by_fate, others, None if self._endings.durations is None else float(n_rows))
        )
