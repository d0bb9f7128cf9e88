"""Inverse probability weights, W_t: the product of the density ratios up to a node. Their derivatives come last."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array, Cache, Rows
from causalregimes._models.influence import Influence
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.nodes import Kind, Node, Nodes, Run
from causalregimes._regimes.interventions import DensityRatio
from causalregimes._regimes.regime import Regime


def cumulative_weights(nodes: Nodes, regime: DensityRatio) -> Iterator[tuple[Node, Array]]:
    """Every subject's weight through each node. It is one array, which the next node changes."""
    weights = np.ones(nodes.layout.n_subjects)
    for node in nodes:
        if node.kind is not Kind.OUTCOME:
            weights[: node.size] *= regime.ratio(node)
        yield node, weights


class Cap:
    """The greatest weight: `value`, times the weight of `scale` if there is one."""

    def __init__(self, value: float, nodes: Nodes, scale: DensityRatio | None = None) -> None:
        self.value, self.scale = value, scale if np.isfinite(value) else None
        self._limits = {node: value * w for node, w in cumulative_weights(nodes, self.scale)} if self.scale else {}

    def __call__(self, node: Node, subjects: Rows, weights: Array) -> tuple[Array, Array | None]:
        """The truncated weights, and which of them are at the cap."""
        if np.isinf(self.value):
            return weights, None
        limit = self._limits[node][subjects] if self.scale else self.value
        return np.minimum(weights, limit), weights >= limit


class Followers(NamedTuple):
    """Those who follow a regime as far as an outcome, and their weights before truncation."""

    subjects: Array
    weights: Array

    @classmethod
    def among(cls, weights: Array) -> "Followers":
        subjects = np.flatnonzero(weights != 0)
        return cls(subjects, weights[subjects])


class Followed(NamedTuple):
    """The followers at each step with an outcome, and at the end of each subject's own follow-up."""

    at: dict[int, Followers]
    to_the_end: Followers


class RiskSet(NamedTuple):
    """Some rows at one time, with their weights before a treatment and at the outcome.

    If a rule depends on the trial, `asked` marks the levels that it may assign on each.
    """

    rows: Array
    before: Array
    after: Array
    asked: Array | None = None


class ReportedWeights(ABC):
    """What warnings and diagnostics ask of the weights of a list of regimes, before truncation."""

    labels: Sequence[str]

    @abstractmethod
    def final(self) -> Iterator[tuple[str, Followers]]:
        """Each regime's followers to the end, or to the last of the times that the user chose."""

    @abstractmethod
    def final_outcomes(self, regime: int) -> Array: ...

    @abstractmethod
    def at_risk(self, regime: int) -> list[int]:
        """At each horizon, how many of the partition's own followers still have a row."""

    @abstractmethod
    def has_followers(self, regime: int) -> bool: ...

    @abstractmethod
    def used(self) -> Iterator[Followers]:
        """In pieces, the greatest weight that any regime gives each row with an outcome, and that row's subject."""

    @abstractmethod
    def risk_sets(self, regime: int, slot: int) -> Iterator[RiskSet]:
        """One for each row since entry."""


class RegimeWeights(ReportedWeights):
    """Those that start on each subject's first row."""

    def __init__(
        self, labels: Sequence[str], regime: Callable[[int], DensityRatio], nodes: Nodes, follow_up: FollowUp
    ) -> None:
        self.labels, self.regime, self.nodes, self.follow_up = labels, regime, nodes, follow_up
        self.scored = regime
        """What has the same scores as a regime. All that consult no fitted model have the same."""
        self.followers = Cache(
            self._followers,
            lambda found: sum(2 * len(f.subjects) for f in found.at.values()),
            nodes.layout.budget,
        )

    def _followers(self, regime: int) -> Followed:
        found, follow_up = {}, self.follow_up
        for node, weights in cumulative_weights(self.nodes, self.regime(regime)):
            if node.kind is Kind.OUTCOME and node.step < follow_up.n_steps:
                found[node.step] = Followers.among(weights[: follow_up.size_at(node.step)])
        return Followed(found, found[node.step] if follow_up.kind == "end" else Followers.among(weights))

    def final(self) -> Iterator[tuple[str, Followers]]:
        return ((label, self._final(regime)) for regime, label in enumerate(self.labels))

    def _final(self, regime: int) -> Followers:
        followed, chosen = self.followers(regime), self.follow_up.chosen
        return followed.at[chosen[-1]] if chosen else followed.to_the_end

    def final_outcomes(self, regime: int) -> Array:
        last = self.follow_up.chosen[-1] if self.follow_up.chosen else self.nodes.layout.n_steps - 1
        return self.follow_up.values[self.follow_up.rows_at(last, self._final(regime).subjects)]

    def has_followers(self, regime: int) -> bool:
        return any(len(found.subjects) for found in self.followers(regime).at.values())

    def used(self) -> Iterator[Followers]:
        rows, weights = Followers.among(self.greatest)
        yield Followers(self.nodes.layout.subject[rows], weights)

    def risk_sets(self, regime: int, slot: int) -> Iterator[RiskSet]:
        before, _, after = self.around_treatment(regime, slot)
        for step in self.nodes.layout.at:
            rows = np.flatnonzero(before[step] > 0) + step.start
            yield RiskSet(rows, before[rows], after[rows])

    def at_risk(self, regime: int) -> list[int]:
        at, sizes, is_own = self.followers(regime).at, self.nodes.layout.sizes, self.follow_up.panel.is_own
        present = (at[k].subjects[: np.searchsorted(at[k].subjects, sizes[k])] for k in self.follow_up.horizons)
        return [int(np.count_nonzero(is_own[subjects])) for subjects in present]

    @cached_property
    def greatest(self) -> Array:
        """On each row with an outcome, the greatest weight that any regime gives it; else 0."""
        layout = self.nodes.layout
        greatest = np.zeros(layout.n_rows)
        for at, to_the_end in map(self.followers, range(len(self.labels))):
            for step, (subjects, weights) in (*at.items(), (layout.n_steps - 1, to_the_end)):
                rows = self.follow_up.rows_at(step, subjects)
                greatest[rows] = np.maximum(greatest[rows], weights)
        return greatest

    def around_treatment(self, regime: int, slot: int = 0) -> Array:
        """On each row, the weight before its treatment, just after it, and at its outcome."""
        found, previous = np.empty((3, self.nodes.layout.n_rows)), np.ones(self.nodes.layout.n_subjects)
        for node, weights in cumulative_weights(self.nodes, self.regime(regime)):
            if node.kind is Kind.TREATMENT and node.slot == slot:
                found[:2, node.rows] = previous[: node.size], weights[: node.size]
            if node.first_outcome == node.step:
                found[2, node.rows] = weights[: node.size]
            previous = weights.copy()
        return found


class Weights:
    """One regime's truncated weight through each run of nodes."""

    def __init__(self, nodes: Nodes, regime: Regime, cap: Cap) -> None:
        self.regime, self.cap, self.runs, self._runs = regime, cap, regime.runs, {}
        self.previous = dict(zip(self.runs[1:], self.runs, strict=False))
        ends = {run[-1]: run for run in self.runs}
        for node, weights in cumulative_weights(nodes, regime):
            if node in ends:
                self._runs[ends[node]] = cap(node, slice(node.size), weights[: node.size].copy())
        self.size = sum(run[0].size for run in self.runs)

    def __getitem__(self, run: Run) -> Array:
        return self._runs[run][0]

    def before(self, run: Run) -> Array:
        """W_{t-1}, for the run's subjects."""
        return self[self.previous[run]][: run[0].size] if run in self.previous else np.ones(run[0].size)

    def is_capped(self, run: Run) -> Array | None:
        return self._runs[run][1]


class WeightSlopes:
    """Takes the equations' slopes in log W_t, from the last run back, and passes them on to the fitted models.

    A node's ratio is a factor of its own weight and of all later ones, so those slopes add up on the way.
    """

    def __init__(self, weights: Weights, into: Influence) -> None:
        self._weights, self._into, self._pending = weights, into, list(weights.runs)
        self._onwards: dict[DensityRatio, Array] = defaultdict(lambda: np.zeros_like(into.terms))

    def add(self, run: Run, slopes: Array) -> None:
        self.finish(run)
        for ratio, part in split_at_cap(self._weights.regime, self._weights.cap, slopes, self._weights.is_capped(run)):
            self._onwards[ratio][:, : part.shape[1]] += part

    def finish(self, after: Run | None = None) -> None:
        while self._pending and self._pending[-1] != after:
            run = self._pending.pop()
            for ratio, total in self._onwards.items():
                self._into.add_slopes(total[:, : run[0].size], (s for node in run for s in ratio.ratio_scores(node)))


def split_at_cap(
    regime: DensityRatio, cap: Cap, slopes: Array, is_capped: Array | None
) -> list[tuple[DensityRatio, Array]]:
    """Slopes in a log weight, with the ratios that they act on. A weight at the cap moves only with the cap."""
    if is_capped is None:
        return [(regime, slopes)]
    is_capped = is_capped[: slopes.shape[1]]
    return [(regime, slopes * ~is_capped), *([(cap.scale, slopes * is_capped)] if cap.scale else [])]


def cumulative_scores(
    nodes: Iterable[Node], regime: DensityRatio, subjects: Array, like: Influence
) -> Iterator[tuple[Node, Array]]:
    """At each outcome, the derivative of these subjects' log weights in all parameters. It is one array, as above."""
    scores = np.zeros((like.jacobian.shape[1], len(subjects)))
    for node in nodes:
        if node.kind is Kind.OUTCOME:
            yield node, scores
            continue
        present = subjects[: np.searchsorted(subjects, node.size)]
        for fit, loading, values in regime.ratio_scores(node):
            scores[like.places[fit], : len(present)] += loading @ values.take(present, axis=1)
