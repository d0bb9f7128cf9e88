"""A weighted risk as a product-limit estimate: with a term for each time, that of Kaplan-Meier or Aalen-Johansen.

The residual is still W (Y - m). But a plain weight stops at an event while the survivors' weights go on, so any drift
in their mean would become bias. `Rescaling` takes that drift out.

A cap applies to the stabilised weight on each of an entry's own rows. The stabilising factor is then divided out, the
weight is rescaled, and the factor of the horizon is multiplied back.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import is_partitioned, reserve, together, total, within
from causalregimes._inference.blocks import Factored
from causalregimes._models.influence import Influence
from causalregimes._msm.estimators.equations import Contribution, Solution
from causalregimes._msm.estimators.ipw import InverseProbabilityWeighting
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.weights.factors import Factor
from causalregimes._regimes.weights.followers import Followers
from causalregimes._regimes.weights.product import Step
from causalregimes._regimes.weights.rescaling import Batch, Rescaling, Strata
from causalregimes._regimes.weights.trial_slopes import StratifiedSlopes, pieces_of


def weighting(fitted: FittedWeights) -> InverseProbabilityWeighting:
    """The weighted estimator that a model asks for."""
    return ProductLimit(fitted) if fitted.model.subgroups else InverseProbabilityWeighting(fitted)


class ProductLimit(InverseProbabilityWeighting):
    def __init__(self, fitted: FittedWeights) -> None:
        super().__init__(fitted)
        assert fitted.model.subgroups is not None
        self._last = self.weights.entries.horizons[-1]
        self._strata = Strata(self.weights.next_row, *fitted.model.subgroups, self._last)
        self._rescalings, self._key = dict[int, Rescaling](), reserve()
        if is_partitioned():  # all regimes share one pass
            together(partial(self._rescaling, regime) for regime in range(self.working.n_regimes))

    def _at_risk(
        self, regime: int, last: int, trials: Array | None = None
    ) -> Iterator[tuple[Step, Followers, Array | None]]:
        """On each row: those at risk, with their truncated but unstabilised weights, and which are at the cap."""
        assert isinstance(self.working, RegimeStructure)
        plain, n_rows, h = self.fitted.unstabilised, self.weights.next_row.n_rows, self.working.mean_h(regime)
        needs_stabilised = plain is not self.weights and np.isfinite(self.cap.value)
        stabilised_steps = iter(self.weights.steps(regime, last, trials) if needs_stabilised else ())
        for step in plain.steps(regime, last, trials):
            at_risk = step.followers.among(np.flatnonzero(step.followers.rows < n_rows))
            weights = at_risk.weights
            if needs_stabilised:
                stabilised, by_entry = next(stabilised_steps).followers, np.zeros(len(self.weights.entries.rows))
                by_entry[stabilised.entries] = stabilised.weights
                weights = by_entry[at_risk.entries]
            truncated, is_capped = self._truncated(at_risk.weights, weights)
            if isinstance(h, np.ndarray):  # it chooses the population
                truncated = truncated * h.take(at_risk.entries)
            yield step, at_risk._replace(weights=truncated), is_capped

    def _truncated(self, weights: Array, stabilised: Array) -> tuple[Array, Array | None]:
        """Some weights, cut by as much as the cap cuts the `stabilised` ones."""
        _, is_capped = self.cap(None, slice(None), stabilised)
        if is_capped is None:
            return weights, None
        return weights * (self.cap.value / np.maximum(stabilised, self.cap.value)), is_capped

    def _rescaling(self, regime: int) -> Rescaling:
        def sums() -> Array:
            sampling, rows = self.fitted.entry_sampling, (row for _, row, _ in self._at_risk(regime, self._last))
            return np.array([self._strata.sums(row, row.weights * sampling.take(row.entries)) for row in rows])

        if regime not in self._rescalings:
            with within((*self._key, regime)):
                self._rescalings[regime] = Rescaling(total("the weight at risk", sums))
        return self._rescalings[regime]

    def known_horizons(self) -> int:
        """The number of horizons, from the first, at which the data tell every regime's risk in every subgroup."""
        rescalings = [self._rescaling(regime) for regime in range(self.working.n_regimes)]
        is_known = [all(each.is_known(k).all() for each in rescalings) for k in self.weights.entries.horizons]
        return [*is_known, False].index(False)

    def weighted_outcomes(self, regime: int, horizon: int, followers: Followers) -> tuple[Contribution, Array | None]:
        on_last_row = weights = followers.weights
        if np.isfinite(self.cap.value) and (factor := self.weights.factor(regime)):
            on_last_row = weights / factor.since_last_row(horizon, followers)
        weights, is_capped = self._truncated(weights, on_last_row)
        weights = weights * self._strata.spread(self._rescaling(regime).constants(horizon), followers)
        totals = weights * self._outcomes.take(followers.rows)
        return Contribution(regime, horizon, followers.entries, totals, weights), is_capped

    def _differentiate(self, regime: int, factor: Factor | None, solution: Solution, into: Influence) -> None:
        """First with the constants held fixed, and then through them. They count even if the models do not."""
        sampling, loadings, slopes = self.fitted.entry_sampling, dict[int, Array](), dict[int, Array]()

        def record(horizon: int, followers: Followers, terms: Factored, is_capped: Array | None) -> None:
            loadings[horizon], values = terms.loading, terms.x * sampling.take(followers.entries)
            slopes[horizon] = self._strata.gather(values, followers, horizon)
            if solution.include_nuisance and factor and is_capped is not None:
                factor.differentiate_since_last_row(horizon, followers, terms._replace(x=values * is_capped), into)

        def own_slopes() -> dict[int, Array]:
            """A pass ends at this sum, so it needs the terms alone."""
            horizons = self.working.horizons(regime)
            for horizon, followers, _ in self.weights.steps(regime, max(horizons)):
                if horizon in horizons:
                    part = self.weighted_outcomes(regime, horizon, followers := self._measured(followers))[0]
                    record(horizon, followers, solution.terms(part), None)
            return slopes

        all_slopes = total("the slopes in the rescaling", own_slopes) if is_partitioned() else slopes
        self._add_terms(regime, factor, solution, into, record)
        for batch in self._rescaling(regime).batches(loadings, all_slopes):
            narrow = into.narrow(batch.back.shape[1])
            (self._through_trials if self.weights.has_trials else self._through_cohort)(regime, batch, solution, narrow)
            if solution.include_nuisance and factor and np.isfinite(self.cap.value):
                self._through_capped(regime, factor, batch, narrow)
            into.add(batch.back, narrow)

    def _through_cohort(self, regime: int, batch: Batch, solution: Solution, into: Influence) -> None:
        of_weights, of_cap = (
            self._slopes(product, {}, solution, into) for product in self.fitted.scored_unstabilised(regime)
        )
        for step, at_risk, is_capped in self._at_risk(regime, max(batch.loadings)):
            of_weights.advance(step)
            of_cap.advance(step)
            loading, terms = batch.loadings[step.followup], self._terms(batch, step.followup, at_risk)
            if is_capped is not None:
                of_cap.add(at_risk, loading, capped := terms * is_capped)
                terms -= capped
            of_weights.add(at_risk, loading, terms)

    def _through_trials(self, regime: int, batch: Batch, solution: Solution, into: Influence) -> None:
        entries, table, n_strata = self.weights.entries, batch.table(), batch.multipliers[0].shape[1]
        products = self.fitted.scored_unstabilised(regime) if solution.include_nuisance else (None, None)
        for piece in pieces_of(entries, len(table)):
            of_weights, of_cap = (StratifiedSlopes(product, piece, table) for product in products)
            for step, at_risk, is_capped in self._at_risk(regime, max(batch.loadings), piece.entries):
                columns = step.followup * n_strata + self._strata.of(at_risk)
                if is_capped is not None:
                    of_cap.add(step, at_risk._replace(weights=at_risk.weights * is_capped), columns)
                    at_risk = at_risk._replace(weights=at_risk.weights * ~is_capped)
                of_weights.add(step, at_risk, columns)
            of_weights.finish(solution.sampling, into)
            if np.isfinite(self.cap.value):
                of_cap.finish(solution.sampling, into)

    def _through_capped(self, regime: int, factor: Factor, batch: Batch, into: Influence) -> None:
        """A weight at the cap is here the cap over the stabilising factor, and moves with that."""
        sampling = self.fitted.entry_sampling
        for step, at_risk, is_capped in self._at_risk(regime, max(batch.loadings)):
            assert is_capped is not None
            capped = at_risk.among(np.flatnonzero(is_capped))
            slopes = self._terms(batch, step.followup, capped) * -sampling.take(capped.entries)
            factor.differentiate(step.followup, capped, Factored(batch.loadings[step.followup], slopes), into)

    def _terms(self, batch: Batch, row: int, at_risk: Followers) -> Array:
        terms = batch.multipliers[row].take(self._strata.of(at_risk), axis=1)
        terms *= at_risk.weights
        return terms
