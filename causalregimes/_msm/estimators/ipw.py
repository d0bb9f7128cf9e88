"""Inverse probability weighting: van der Laan and Petersen (2007), Results 1, 5 and 9.

The residual is W (Y - m), summed over a subject's entries.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._inference.blocks import Factored
from causalregimes._inference.progress import Progress
from causalregimes._models.influence import Influence
from causalregimes._models.influence_in_threads import add_each
from causalregimes._msm.estimators.equations import Contribution, Solution
from causalregimes._msm.structure.working_model import Structure
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.weights.factors import Factor
from causalregimes._regimes.weights.followers import Followers
from causalregimes._regimes.weights.product import RatioProduct
from causalregimes._regimes.weights.slopes import CohortSlopes, FixedWeights
from causalregimes._regimes.weights.trial_slopes import TrialSlopes

Record = Callable[[int, Followers, Factored, Array | None], None]
"""Is shown each horizon, its followers and their terms, and which of their weights are truncated."""


class InverseProbabilityWeighting:
    needs_followers = True

    def __init__(self, fitted: FittedWeights) -> None:
        self.fitted, self.weights, self.cap, self.working = fitted, fitted.of_regimes, fitted.cap, fitted.working
        self.nodes, self.follow_up = fitted.model.nodes, fitted.model.follow_up
        self.outcome_scores = fitted.outcome_scores

    @cached_property
    def _outcomes(self) -> Array:
        values = self.follow_up.values.astype(bool) if self.follow_up.is_binary else self.follow_up.values
        return self.weights.next_row.extended(values, values[self.nodes.layout.last])

    @cached_property
    def _has_outcome(self) -> Array | None:
        """Unless every follower has one."""
        skips_times = self.follow_up.kind == "repeated" and len(self.follow_up.measured) < self.nodes.layout.n_steps
        return self.weights.next_row.extended(self.follow_up.has_outcome, True) if skips_times else None

    def _measured(self, followers: Followers) -> Followers:
        if self._has_outcome is None:
            return followers
        return followers.among(np.flatnonzero(self._has_outcome[followers.rows]))

    def weighted_outcomes(self, regime: int, horizon: int, followers: Followers) -> tuple[Contribution, Array | None]:
        """W Y and W, and which of those weights are truncated."""
        weights, is_capped = self.cap(self.nodes.outcomes.get(horizon), followers.entries, followers.weights)
        totals = weights * self._outcomes.take(followers.rows)
        return Contribution(regime, horizon, followers.entries, totals, weights), is_capped

    def contributions(self) -> Iterator[Contribution]:
        for regime in range(self.working.n_regimes):
            horizons = set(self.working.horizons(regime))
            for step in self.weights.steps(regime, max(horizons)):
                if step.followup in horizons:
                    yield self.weighted_outcomes(regime, step.followup, self._measured(step.followers))[0]

    def differentiate(self, solution: Solution, into: Influence, progress: Progress) -> None:
        def of_regime(regime: int, into: Influence) -> None:
            factor = self.weights.factor(regime)
            is_defining = factor is not None and not factor.is_nuisance
            self._differentiate(
                regime, factor, replace(solution, include_nuisance=True) if is_defining else solution, into
            )

        regimes = progress(range(self.working.n_regimes), self.working.n_regimes, "standard errors")
        add_each(of_regime, regimes, into, 5 * len(self.weights.entries.rows))

    def _differentiate(self, regime: int, factor: Factor | None, solution: Solution, into: Influence) -> None:
        self._add_terms(regime, factor, solution, into)

    def _add_terms(
        self, regime: int, factor: Factor | None, solution: Solution, into: Influence, record: Record | None = None
    ) -> None:
        """A term is proportional to W, so it is its own slope in log W. A weight at the cap moves only with the cap."""
        horizons, subjects = self.working.horizons(regime), self.weights.entries.subjects
        loadings = {}
        if self.weights.has_trials:
            loadings = {k: solution.instrument(regime, k, np.zeros(0, int))[0].loading for k in horizons}
        of_weights, of_cap = (
            self._slopes(product, loadings, solution, into) for product in (self.fitted.scored(regime), self.cap.scale)
        )
        for step in self.weights.steps(regime, max(horizons)):
            of_weights.advance(step)
            of_cap.advance(step)
            if (horizon := step.followup) not in horizons:
                continue
            followers = self._measured(step.followers)
            part, is_capped = self.weighted_outcomes(regime, horizon, followers)
            loading, terms = solution.terms(part)
            solution.add_outcome_slopes(part, self.outcome_scores, into)
            if record:
                record(horizon, followers, Factored(loading, terms), is_capped)
            if solution.include_nuisance and not isinstance(self.working, Structure):  # h holds the numerator models
                slopes = Factored(loading, terms * solution.sampling[followers.entries])
                self.working.differentiate_h(regime, horizon, followers.entries, slopes, into)
            if is_capped is not None:
                of_cap.add(followers, loading, terms * is_capped)
                terms = terms * ~is_capped
            of_weights.add(followers, loading, terms)
            if solution.include_nuisance and factor:
                slopes = Factored(loading, terms * solution.sampling[subjects[followers.entries]])
                factor.differentiate(horizon, followers, slopes, into)
        of_weights.finish()
        of_cap.finish()

    def _slopes(
        self, product: RatioProduct | None, loadings: Mapping[int, Array], solution: Solution, into: Influence
    ) -> FixedWeights:
        """What takes terms that are proportional to this product. Only trials need their `loadings` in advance."""
        if product is None or not solution.include_nuisance:
            return FixedWeights(self.weights.entries, into)
        if self.weights.has_trials:
            return TrialSlopes(product, loadings, solution.sampling, into)
        return CohortSlopes(product, solution.sampling, into)
