"""The weights of a list of regimes, before truncation: as the equations take them, and as the diagnostics do."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array, Cache
from causalregimes._core.caching import Store, cached_method, cached_property
from causalregimes._panel.trials import Trials
from causalregimes._regimes.weights.factors import Factor
from causalregimes._regimes.weights.followers import Followers, NextRow
from causalregimes._regimes.weights.product import RatioProduct, Step


class Weighted(NamedTuple):
    """Some entries, or their subjects, and their weights."""

    entries: Array
    weights: Array

    @classmethod
    def among(cls, weights: Array) -> "Weighted":
        entries = np.flatnonzero(weights != 0)
        return cls(entries, weights[entries])


class RiskSet(NamedTuple):
    """Some rows at one follow-up, with their weights before a treatment and at the outcome.

    If a rule depends on the trial, `asked` marks the levels that it may assign on each.
    """

    rows: Array
    before: Array
    after: Array
    asked: Array | None


class _Ending(NamedTuple):
    """Of one regime: the number at risk at each horizon, and the followers to the end with their outcomes."""

    at_risk: list[int]
    final: Weighted
    outcomes: Array


class RegimeWeights:
    """A regime's weight is its `product`, times its `factor` if it has one.

    The diagnostics stop at the last horizon, unless they cover `all_rows` of the data.
    """

    def __init__(
        self,
        labels: Sequence[str],
        next_row: NextRow,
        product: Callable[[int], RatioProduct],
        factor: Callable[["RegimeWeights", int], Factor | None] = lambda *_: None,
        all_rows: bool = True,
    ) -> None:
        self.labels, self.next_row, self.entries, self._all_rows = labels, next_row, next_row.entries, all_rows
        self._follow_up, layout = self.entries.follow_up, self.entries.panel.layout
        self.has_trials = isinstance(self.entries, Trials)
        self.last = layout.n_steps - 1 if all_rows else self.entries.measured[-1]
        """The last follow-up that has weights."""
        budget = 4 * layout.budget if self.has_trials else layout.budget
        self.product = Cache(product, lambda _: 2 * next_row.size, budget if self.has_trials else 0)
        self._factor_of, self._factors = factor, Store[Factor | None](2 * layout.budget)
        self._ends_at_once = self._follow_up.kind == "end" or self.entries.is_chosen
        """Whether all who follow to the end are the followers at one follow-up."""
        is_in_kept_steps = self._ends_at_once and not self.has_trials
        self._budget_of_steps, self._budget_of_endings = layout.budget, 0 if is_in_kept_steps else budget

    def factor(self, regime: int) -> Factor | None:
        return self._factors.get(regime, partial(self._factor_of, self), lambda f: self.next_row.size if f else 0)

    def steps(self, regime: int, last: int, trials: Array | None = None) -> Iterable[Step]:
        """The followers and their whole weights, as far as the `last` follow-up, of all or of some person-`trials`.

        A cohort's are no more than its rows, and so are kept: for an end-of-study outcome, the last step alone.
        """
        if self.has_trials:
            return self._steps(regime, last, trials)
        return [step for step in self._kept_steps(regime) if step.followup <= last]

    def followers(self, regime: int, horizon: int) -> Followers:
        return next(step.followers for step in self.steps(regime, horizon) if step.followup == horizon)

    def _steps(self, regime: int, last: int, entries: Array | None = None) -> Iterator[Step]:
        factor = self.factor(regime)
        for step in self.product(regime).steps(last, entries):
            yield step._replace(followers=_times(factor, step.followup, step.followers))

    @cached_method(lambda steps: sum(3 * len(s.followers.rows) for s in steps), lambda self: self._budget_of_steps)
    def _kept_steps(self, regime: int) -> list[Step]:
        first = self.last if self._follow_up.kind == "end" else 0
        return [step._replace(passage=None) for step in self._steps(regime, self.last) if step.followup >= first]

    @cached_method(lambda ending: 3 * len(ending.outcomes), lambda self: self._budget_of_endings)
    def _ending(self, regime: int) -> _Ending:
        entries, next_row, at_risk = self.entries, self.next_row, {}
        last = self.last if self._all_rows and not entries.is_chosen else entries.horizons[-1]
        ends = []
        for followup, followers, _ in self.steps(regime, last):
            is_in_data = followers.rows < next_row.n_rows
            at_risk[followup] = int(np.count_nonzero(is_in_data & entries.is_own[followers.entries]))
            if not self._ends_at_once:
                is_final = is_in_data if followup == last else next_row.is_last.take(followers.rows)
                ends.append(followers.among(np.flatnonzero(is_final)))
        if ends:
            followers = Followers(*map(np.concatenate, zip(*ends, strict=True)))
            followers = followers.among(np.argsort(followers.entries, kind="stable"))
        followers = followers if followers.weights.all() else followers.among(np.flatnonzero(followers.weights))
        final = Weighted(followers.entries, followers.weights)
        outcomes = self._follow_up.values[next_row.in_data(followers.rows)]
        return _Ending([at_risk[horizon] for horizon in entries.horizons], final, outcomes)

    def final(self) -> Iterator[tuple[str, Weighted]]:
        """Each regime's followers to the end of their follow-up, or to the last of the times that the user chose."""
        return ((label, self._ending(regime).final) for regime, label in enumerate(self.labels))

    def final_outcomes(self, regime: int) -> Array:
        return self._ending(regime).outcomes

    def at_risk(self, regime: int) -> list[int]:
        """At each horizon, how many of the partition's own followers still have a row."""
        return self._ending(regime).at_risk

    def has_followers(self, regime: int) -> bool:
        measured = set(self.entries.measured)
        return any(len(step.followers.rows) for step in self.steps(regime, self.last) if step.followup in measured)

    def used(self) -> Iterator[Weighted]:
        """In pieces, the greatest weight that any regime gives each row with an outcome, and that row's subject.

        Trials share their rows, so there each follow-up is a piece, and the regimes advance together.
        """
        if not self.has_trials:
            rows, weights = Weighted.among(self.greatest)
            yield Weighted(self.entries.panel.layout.subject[rows], weights)
            return
        for steps in zip(*(self.steps(regime, self.last) for regime in range(len(self.labels))), strict=True):
            greatest = np.zeros(len(self.entries.rows))
            for step in steps:
                entries, _, weights = step.followers
                greatest[entries] = np.maximum(greatest[entries], weights * self._is_used(step))
            entries, weights = Weighted.among(greatest)
            yield Weighted(self.entries.subjects[entries], weights)

    @cached_property
    def greatest(self) -> Array:
        """In a cohort, the greatest weight that any regime gives each row with an outcome; else 0."""
        greatest = np.zeros(self.next_row.n_rows)
        for regime in range(len(self.labels)):
            for step in self.steps(regime, self.last):
                _, rows, weights = step.followers.among(np.flatnonzero(self._is_used(step)))
                rows = self.next_row.in_data(rows)
                greatest[rows] = np.maximum(greatest[rows], weights)
        return greatest

    @cached_property
    def _has_outcome(self) -> Array:
        return self.next_row.extended(self._follow_up.has_outcome, self._follow_up.kind == "end")

    def _is_used(self, step: Step) -> Array:
        rows = step.followers.rows
        is_used = self._has_outcome.take(rows) & (step.followup in self.entries.measured)
        return is_used | self.next_row.is_last.take(rows) if self._all_rows else is_used

    def risk_sets(self, regime: int, slot: int) -> Iterator[RiskSet]:
        """One for each follow-up."""
        factor, last = self.factor(regime), self.last if self._all_rows else self.entries.horizons[-1]
        for (followup, followers, passage), reached in self.product(regime).before_treatment(slot, last):
            assert passage is not None
            after = np.zeros(len(passage.reached.rows))
            after[passage.kept] = _times(factor, followup, followers).weights
            before = _times(factor, followup - 1, reached) if followup else reached
            assigned = passage.assigned.get(slot)
            asked = None if assigned is None else (assigned.probabilities > 0) & ~assigned.is_natural
            yield RiskSet(reached.rows, before.weights, after[passage.reached.rows < self.next_row.n_rows], asked)


def _times(factor: Factor | None, followup: int, followers: Followers) -> Followers:
    return followers._replace(weights=followers.weights * factor.at(followup, followers)) if factor else followers


def moments(weights: Array) -> Array:
    return np.array([weights.sum(), weights @ weights])


def effective_size(sums: Array) -> float:
    """Kish's, from the `moments`: the number of equally weighted subjects that would be as precise."""
    return float(sums[0] ** 2 / sums[1]) if sums[1] else 0.0
