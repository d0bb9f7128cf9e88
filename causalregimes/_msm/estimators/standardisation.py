"""The methods with an outcome model. Each gives every subject a pseudo-outcome under each regime, whose mean is m.

For an event that is the risk so far, F_t. The residual of a hazard is F_t - F_{t-1} - (1 - F_{t-1}) m. In a chosen
population, v_0 and that 1 are multiplied by the entry's share, and the weights hold its tilt.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_method
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.blocks import Factored
from causalregimes._inference.progress import Progress
from causalregimes._models.influence import Influence
from causalregimes._msm.estimators.dr import ConditionalMean, doubly_robust, further_terms
from causalregimes._msm.estimators.equations import Contribution, Solution
from causalregimes._msm.weights.by_run import RegimesByRun
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._results.fit import Reports

if TYPE_CHECKING:
    from causalregimes._models.gformula.forward import Simulator

Key = tuple[int, int]
"""A regime and a horizon."""

Instrument = Callable[[int, int], Factored]
"""For a regime and a horizon, what the equations multiply each subject's pseudo-outcome by."""

EVERYONE = slice(None)


class ConditionalMeans(ABC):
    """A source of pseudo-outcomes, for each of the `needed` keys. `wanted` lists the same by horizon."""

    simulator: "Simulator | None" = None
    is_targeted = False
    """Whether the doubly robust correction adds up to 0, as it does under TMLE."""
    _least_budget = 0
    """How many numbers a cache of the regimes may keep, however few the rows."""

    def __init__(self, weights: FittedWeights) -> None:
        self.weights, self.follow_up, pairs = weights, weights.model.follow_up, weights.working.pairs
        self._budget = max(self.follow_up.panel.layout.budget, self._least_budget)
        before = [(regime, horizon - 1) for regime, horizon in pairs if horizon and self.follow_up.kind == "hazard"]
        self.needed = sorted({*pairs, *before})
        self.wanted: dict[int, list[int]] = {}
        for regime, horizon in self.needed:
            self.wanted.setdefault(horizon, []).append(regime)

    @abstractmethod
    def pseudo_outcome(self, key: Key, is_corrected: bool) -> Array:
        """For each entry: its share times v_0, plus the doubly robust correction if it `is_corrected`."""

    def before_weights(self, key: Key) -> Array:
        """The part of the pseudo-outcome that no density ratio multiplies."""
        return self.pseudo_outcome(key, False)

    def reaching(self, horizon: int) -> Array | None:
        """Marks the entries that start early enough to reach the horizon, unless all do."""
        return None

    @abstractmethod
    def differentiate(self, instrument: Instrument, is_corrected: bool, into: Influence, progress: Progress) -> None:
        """Adds the influence through all that the pseudo-outcomes depend on."""

    @abstractmethod
    def check(self, findings: Findings) -> None: ...

    def reports(self) -> Reports:
        return {}

    def noise(self) -> "ConditionalMeans | None":
        """Means that vary as the Monte Carlo error of these does, if they have any."""
        return None


class CohortMeans(ConditionalMeans):
    """Has v_t and Q_t for each regime and horizon, from each subject's first row on."""

    def __init__(self, weights: FittedWeights) -> None:
        super().__init__(weights)
        by_run = RegimesByRun(weights, self._budget)
        self.regime, self.through_runs = by_run.regime, by_run.weights

    @abstractmethod
    def means(self, key: Key) -> Sequence[ConditionalMean]: ...

    def first_value(self, key: Key) -> Array:
        """v_0."""
        return self.means(key)[0].value

    def pseudo_outcome(self, key: Key, is_corrected: bool) -> Array:
        has_further = self._has_further(key)
        if not is_corrected and not has_further:
            return self.first_value(key) * self.weights.shares
        means, weights, shares = self.means(key), self.through_runs(key[0]), self.weights.shares
        total = doubly_robust(means, weights, shares) if is_corrected else means[0].value * shares
        return total + further_terms(means, weights) if has_further else total

    def before_weights(self, key: Key) -> Array:
        value = self.first_value(key) * self.weights.shares
        return (
            value + further_terms(self.means(key)[:1], self.through_runs(key[0])) if self._has_further(key) else value
        )

    def _has_further(self, key: Key) -> bool:
        treatments = self.regime(key[0]).treatments if self.weights.model.request.uses_weights else ()
        return any(treatment.augmentation for treatment in treatments)


@dataclass(frozen=True, eq=False)
class Standardisation:
    """The pseudo-outcome is v_0, plus the doubly robust correction if it `is_corrected`."""

    source: ConditionalMeans
    is_corrected: bool
    needs_followers = False

    @cached_method(len, lambda self: self.source.follow_up.panel.layout.budget)
    def _pseudo_outcome(self, key: Key) -> Array:
        return self.source.pseudo_outcome(key, self.is_corrected)

    def contributions(self) -> Iterator[Contribution]:
        return self._contributions(self._pseudo_outcome)

    def _contributions(self, outcome: Callable[[Key], Array]) -> Iterator[Contribution]:
        for regime, horizon in self.source.weights.working.pairs:
            before = outcome((regime, horizon - 1)) if self.source.follow_up.kind == "hazard" and horizon else 0.0
            total, weight = outcome((regime, horizon)) - before, self.source.weights.shares - before
            if (reaching := self.source.reaching(horizon)) is not None:
                total, weight = total * reaching, weight * reaching
            yield Contribution(regime, horizon, EVERYONE, total, weight)

    def _corrected_at(self, solution: Solution) -> Solution:
        """That whose hazard multiplies the pseudo-outcome of the time before."""
        return solution

    def _among_reaching(self, horizon: int, loading: Array, x: Array) -> Factored:
        return Factored(loading, x if (reaching := self.source.reaching(horizon)) is None else x * reaching)

    def _instrument(self, solution: Solution, regime: int, horizon: int) -> Factored:
        horizons, parts = solution.working.horizons(regime), []
        if horizon in horizons:
            parts.append(self._among_reaching(horizon, *solution.instrument(regime, horizon, EVERYONE)[0]))
        if self.source.follow_up.kind == "hazard" and horizon + 1 in horizons:
            (loading, x), hazard = solution.instrument(regime, horizon + 1, EVERYONE)
            if (corrected_at := self._corrected_at(solution)) is not solution:
                hazard = corrected_at.instrument(regime, horizon + 1, EVERYONE)[1]
            parts.append(self._among_reaching(horizon + 1, loading, x * (hazard - 1)))
        return Factored(np.hstack([part.loading for part in parts]), np.vstack([part.x for part in parts]))

    def differentiate(self, solution: Solution, into: Influence, progress: Progress) -> None:
        """With the other models held fixed, TMLE's influence function has the correction, though that adds up to 0."""
        is_efficient = not solution.include_nuisance and self.source.is_targeted
        for part in (replace(self, is_corrected=True) if is_efficient else self).contributions():
            solution.add_terms(part, into)
        if solution.include_nuisance:
            self.differentiate_source(solution, into, progress)
            self._differentiate_shares(solution, into)

    def _differentiate_shares(self, solution: Solution, into: Influence) -> None:
        """What a share multiplies is its own slope in the log share."""
        if (population := self.source.weights.population) and population.shares_move:
            for part in self._contributions(self.source.before_weights):
                loading, x = solution.terms(part)
                population.differentiate(Factored(loading, x * self.source.weights.entry_sampling), into)

    def differentiate_source(self, solution: Solution, into: Influence, progress: Progress) -> None:
        self.source.differentiate(partial(self._instrument, solution), self.is_corrected, into, progress)

    def add_pseudo_outcomes(self, solution: Solution, into: Influence) -> None:
        """Adds the part of each subject's terms that their pseudo-outcomes make."""
        for key in self.source.needed:
            loading, x = self._instrument(solution, *key)
            into.add_terms(loading, x * solution.sampling * self._pseudo_outcome(key), EVERYONE)
