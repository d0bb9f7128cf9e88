"""An inverse probability weight, W: the product of the density ratios from an entry up to a node.

A cohort has one entry for each subject, and a sequence of trials one for each eligible row. All entries advance
together, one row of follow-up at a time, and only those who follow the regime are kept. So no table of person-trial
rows is built, and memory grows with the rows of the data.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from causalregimes._core.arrays import ALL, Array, Rows
from causalregimes._core.caching import cached_property
from causalregimes._formula.syntax.expression import Expression
from causalregimes._models.probability.model import Score
from causalregimes._models.probability.propensity import Propensities
from causalregimes._panel.nodes import Kind, Node, Nodes
from causalregimes._panel.trials import Trials, TrialView
from causalregimes._regimes.interventions import DensityRatio
from causalregimes._regimes.rules.trials import Assigned, TrialRules
from causalregimes._regimes.weights.followers import Followers, NextRow


class Passage(NamedTuple):
    """Those who `reached` a row with a weight, and the positions among them of those `kept` to its outcome.

    For each treatment whose rule depends on the trial, it holds what is `assigned` to those at the positions `in_data`,
    who are not resting.
    """

    reached: Followers
    kept: Array
    in_data: Array
    assigned: Mapping[int, Assigned]


class Step(NamedTuple):
    """The followers at the outcome of one row of follow-up, and how they came there. That is not kept for later."""

    followup: int
    followers: Followers
    passage: Passage | None = None


NaturalRows = Mapping[int, Followers]
"""For each treatment whose rule depends on the trial, those whose ratio on a row holds no propensity."""


class Tilted(Protocol):
    """A population in which each entry counts by its `tilt`, and some are not kept at all."""

    tilt: Array
    is_kept: Array

    def scores(self, node: Node) -> list[Score]:
        """The derivative of the log tilt of the entries that start at a node."""


@dataclass(frozen=True, eq=False)
class RatioProduct(DensityRatio):
    """One regime's weights. The ratio at a node is the product of `ratios`.

    On an entry's own row, those `at_entry` take their place for the treatments. Where a treatment has `trial_rules`,
    its ratio is the probability that they give under the `regime` of this number, over the `propensities`. In a
    chosen `population`, each weight starts from its entry's tilt.
    """

    next_row: NextRow
    nodes: Nodes
    ratios: Sequence[DensityRatio]
    at_entry: Sequence[DensityRatio] | None = None
    regime: int = 0
    trial_rules: Mapping[int, TrialRules] = field(default_factory=dict)
    propensities: Propensities = field(default_factory=Propensities)
    population: Tilted | None = None

    def ratio(self, node: Node, among: Rows = ALL) -> Array:
        return reduce(np.multiply, (ratio.ratio(node, among) for ratio in self.ratios))

    def ratio_scores(self, node: Node) -> list[Score]:
        """A cohort's tilt counts as a ratio of its first node. In trials a row's tilt is not in all its weights."""
        scores = [score for ratio in self.ratios for score in ratio.ratio_scores(node)]
        if self.population and not isinstance(self.next_row.entries, Trials):
            scores += self.population.scores(node)
        return scores

    def at_start(self, entries: Array) -> Array:
        """Some entries' weights before their first node."""
        return self.population.tilt.take(entries) if self.population else np.ones(len(entries))

    def steps(self, last: int, among: Array | None = None) -> Iterator[Step]:
        """The followers at each follow-up, as far as the `last`, `among` all entries or some."""
        next_row, starts = self.next_row, self.next_row.entries.rows
        among = next_row.starting if among is None else among
        among = among[self.population.is_kept[among]] if self.population else among
        followers, clocks = Followers(among, starts.take(among), self.at_start(among)), dict[Expression, Array]()
        for followup in range(last + 1):
            reached = next_row.moved(followers, followup) if followup else followers
            weights, assigned = self._through_row(followup, reached), {}
            if next_row.reach is not None:
                weights *= next_row.reach.take(reached.entries) >= followup
            in_data = np.flatnonzero(reached.rows < next_row.n_rows) if self.trial_rules else starts[:0]
            for slot, rules in self.trial_rules.items():
                entries, rows, _ = reached.among(in_data)
                view = TrialView(rules.panel, rows, start=starts[entries], clocks=clocks)
                assigned[slot] = rules.assign(self.regime, view, followup)
                weights[in_data] *= self._ratio_of_rule(slot, assigned[slot], rows, followup)
            kept = np.flatnonzero(weights != 0)
            followers = reached._replace(weights=weights).among(kept)
            yield Step(followup, followers, Passage(reached, kept, in_data, assigned))

    def before_treatment(self, slot: int, last: int) -> Iterator[tuple[Step, Followers]]:
        """Each step, with those who reach a row of the data there, and their weights just before one treatment."""
        ratios = self._ratios_before(slot)
        for step in self.steps(last):
            assert step.passage is not None
            reached, _, _, assigned = step.passage
            reached = reached.among(np.flatnonzero(reached.rows < self.next_row.n_rows))
            weights = reached.weights * ratios[step.followup > 0][reached.rows]
            for earlier in assigned:
                if earlier < slot:
                    weights *= self._ratio_of_rule(earlier, assigned[earlier], reached.rows, step.followup)
            yield step, reached._replace(weights=weights)

    def through_nodes(self) -> Iterator[tuple[Node, Array]]:
        """Every subject's weight from their first row through each node. It is one array, which the next node changes.

        It keeps those with a weight of 0, as an outcome regression does, and so works on slices.
        """
        assert self.at_entry is None and not self.trial_rules
        weights = self.at_start(self.next_row.entries.rows)
        for node in self.nodes:
            if node.kind is not Kind.OUTCOME:
                weights[: node.size] *= self.ratio(node)
            yield node, weights

    def around_treatment(self, slot: int) -> Array:
        """From `through_nodes`, on each row: the weight before one treatment, just after it, and at the outcome."""
        on_rows, previous = np.empty((3, self.nodes.layout.n_rows)), self.at_start(self.next_row.entries.rows)
        for node, weights in self.through_nodes():
            if node.kind is Kind.TREATMENT and node.slot == slot:
                on_rows[:2, node.rows] = previous[: node.size], weights[: node.size]
            if node.first_outcome == node.step:
                on_rows[2, node.rows] = weights[: node.size]
            previous = weights.copy()
        return on_rows

    def _on_rows(self, nodes: Iterable[Node], for_treatments: Sequence[DensityRatio]) -> Array:
        product = np.ones(self.next_row.size)
        product[-1] = 0
        for node in nodes:
            for ratio in for_treatments if node.kind is Kind.TREATMENT else self.ratios:
                product[node.rows] *= ratio.ratio(node)
        return product

    def _ratios_before(self, slot: int) -> tuple[Array, Array]:
        """On each row, the ratio from the outcome before it up to one of its nodes: as an entry's row, and later."""
        nodes = [node for node in self.nodes if node.kind is not Kind.OUTCOME and node.slot < slot]
        later = self._on_rows(nodes, self.ratios)
        at_entry = later if self.at_entry is None else self._on_rows(nodes, self.at_entry)
        if late_losses := [node for node in self.nodes if node.first_outcome > node.step]:
            staying = self._on_rows(late_losses, self.ratios)[: self.next_row.n_rows]
            later = later * self.next_row.extended(self.nodes.layout.previous(staying, 1), 1)
        return at_entry, later

    def _through_row(self, followup: int, reached: Followers) -> Array:
        """Their weights at the row's outcome. A cohort's rows are those of one step, so only its ratios are needed."""
        if isinstance(self.next_row.entries, Trials):
            return np.asarray(reached.weights * self._row_ratios[followup > 0].take(reached.rows))
        count = int(np.searchsorted(reached.entries, self.nodes.layout.sizes[followup]))
        weights = reached.weights.copy()
        for node in self.nodes_before_outcome.get(followup, ()):
            weights[:count] *= self.ratio(node, reached.entries[:count])
        weights[count:] *= reached.rows[count:] < self.next_row.size - 1
        return weights

    @cached_property
    def nodes_before_outcome(self) -> dict[int, list[Node]]:
        by_step: dict[int, list[Node]] = {}
        for node in self.nodes:
            if node.kind is not Kind.OUTCOME:
                by_step.setdefault(node.first_outcome, []).append(node)
        return by_step

    @cached_property
    def _row_ratios(self) -> tuple[Array, Array]:
        return self._ratios_before(len(self.nodes.by_treatment) + 1)

    @cached_property
    def _inverse_propensities(self) -> dict[int, Array]:
        inverse, treatments = self.propensities.inverse, self.nodes.treatments
        return {slot: np.concatenate([inverse(node) for node in treatments[slot]]) for slot in self.trial_rules}

    def _ratio_of_rule(self, slot: int, assigned: Assigned, rows: Array, followup: int) -> Array:
        if self.at_entry is not None and not followup:
            return assigned.of_observed
        return np.where(assigned.is_natural, 1.0, assigned.of_observed * self._inverse_propensities[slot][rows])

    def natural_rows(self, step: Step) -> NaturalRows:
        if not self.trial_rules:
            return {}
        assert step.passage is not None
        reached, _, in_data, assigned = step.passage
        is_weighted = step.followup > 0 or self.at_entry is None
        return {slot: reached.among(in_data[assigned[slot].is_natural & is_weighted]) for slot in assigned}

    def all_natural_rows(self, last: int) -> Iterable[NaturalRows]:
        if not self.trial_rules:
            return []
        if self._kept_natural_rows is None:
            return map(self.natural_rows, self.steps(last))
        return self._kept_natural_rows[: last + 1]

    @cached_property
    def _kept_natural_rows(self) -> list[NaturalRows] | None:
        """Those of a grace period are few, and are kept so that its rule need not be read again."""
        kept, budget = [], self.nodes.layout.budget
        for natural in map(self.natural_rows, self.steps(self.next_row.entries.horizons[-1])):
            kept.append(natural)
            if (budget := budget - sum(len(followers.rows) for followers in natural.values())) < 0:
                return None
        return kept
