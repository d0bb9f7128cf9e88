"""Weights in a sequence of trials: that of trial m at time t is the product of the ratios from m to t.

All trials advance together, one row of follow-up at a time, and keep only their followers. So no table of person-trial
rows is built, and memory grows with the rows of the data.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._formula.syntax.expression import Expression
from causalregimes._models.influence import Influence
from causalregimes._models.probability.propensity import Propensities
from causalregimes._panel.entries import Entries
from causalregimes._panel.nodes import Kind, Node, Nodes
from causalregimes._panel.trials import TrialView
from causalregimes._regimes.interventions import DensityRatio
from causalregimes._regimes.rules.trials import Assigned, TrialRules


class Course:
    """Where each row leads. Beyond the data's rows lies one for each subject, in which they rest once their outcome is
    final, and then one for all whose rows have stopped."""

    def __init__(self, entries: Entries) -> None:
        follow_up, layout = entries.follow_up, entries.panel.layout
        self.entries, self.n_rows, self.size = entries, layout.n_rows, layout.n_rows + layout.n_subjects + 1
        resting, is_final = layout.n_rows + np.arange(layout.n_subjects), follow_up.finished
        if follow_up.kind != "end":
            ends = follow_up.values if follow_up.competing is None else follow_up.values + follow_up.competing
            is_final = (ends[layout.last] == 1) & (follow_up.kind == "risk")
        following = layout.following(np.arange(layout.n_rows), np.where(is_final, resting, self.size - 1))
        self.following = np.concatenate([following, resting, [self.size - 1]])
        skips = follow_up.kind == "repeated" and len(follow_up.measured) < layout.n_steps
        self.has_outcome = self.extended(follow_up.has_outcome) if skips else None
        """Unless every follower has one."""
        self.outcomes = np.concatenate([follow_up.values, follow_up.values[layout.last], [0]])

    def extended(self, values: Array, resting: float = 1.0) -> Array:
        return np.concatenate([values, np.full(self.size - self.n_rows - 1, resting), [0]]).astype(values.dtype)

    @cached_property
    def reach(self) -> Array | None:
        """For a risk, the longest follow-up that the data's last time leaves each entry."""
        follow_up, calendar = self.entries.follow_up, self.entries.panel.calendar
        if follow_up.kind != "risk" or calendar is None:
            return None
        return np.asarray(calendar.position[follow_up.measured_rows].max() - calendar.position[self.entries.rows])


class PersonTrials(NamedTuple):
    """Person-trials at one follow-up, each with its row and its weight."""

    entries: Array
    rows: Array
    weights: Array

    def among(self, positions: Array) -> "PersonTrials":
        return PersonTrials(*(part.take(positions) for part in self))


Natural = Mapping[int, PersonTrials]


class Step(NamedTuple):
    """Those who `reached` a row with a weight, and those of them who are `kept` as `followers` to its outcome.

    For each treatment whose rule depends on the trial, it holds what is `assigned` to those reached who are `open`:
    they have a row of the data.
    """

    followup: int
    reached: PersonTrials
    kept: Array
    followers: PersonTrials
    open: Array
    assigned: Mapping[int, Assigned]


@dataclass(frozen=True, eq=False)
class Trial:
    """One regime in every trial.

    The ratio at a node is the product of `ratios`. On an entry row, those `at_entry` take their place for the
    treatments. Where a treatment has `rules` that depend on the trial, it is their probability over the `propensities`.
    """

    number: int
    course: Course
    nodes: Nodes
    ratios: Sequence[DensityRatio]
    at_entry: Sequence[DensityRatio] | None
    rules: Mapping[int, TrialRules]
    propensities: Propensities

    def _on_rows(self, ratios: Sequence[DensityRatio], nodes: Iterable[Node]) -> Array:
        found = np.ones(self.course.n_rows)
        for node, ratio in ((node, ratio) for node in nodes for ratio in ratios):
            found[node.rows] *= ratio.ratio(node)
        return found

    def _before(self, slot: int, is_entry: bool) -> Array:
        """On each row, the ratio from the outcome before it up to one of its nodes."""
        nodes = [node for node in self.nodes if node.kind is not Kind.OUTCOME and node.slot < slot]
        treatments = self.at_entry if is_entry and self.at_entry is not None else self.ratios
        found = self._on_rows(treatments, (node for node in nodes if node.kind is Kind.TREATMENT))
        found *= self._on_rows(self.ratios, (node for node in nodes if node.kind is Kind.LOSS))
        late = [node for node in self.nodes if node.first_outcome > node.step]
        if late and not is_entry:
            found *= self.nodes.layout.previous(self._on_rows(self.ratios, late), 1)
        return self.course.extended(found)

    def ratios_before(self, slot: int) -> tuple[Array, Array]:
        """On an entry row, and on a later one."""
        return self._before(slot, True), self._before(slot, False)

    @cached_property
    def _whole_rows(self) -> tuple[Array, Array]:
        return self.ratios_before(len(self.nodes.row) + 1)

    @cached_property
    def _inverse(self) -> dict[int, Array]:
        each = self.nodes.treatments
        return {slot: np.concatenate([self.propensities.inverse(node) for node in each[slot]]) for slot in self.rules}

    def own_ratio(self, slot: int, assigned: Assigned, rows: Array, followup: int) -> Array:
        if self.at_entry is not None and not followup:
            return assigned.of_observed
        return np.where(assigned.is_natural, 1.0, assigned.of_observed * self._inverse[slot][rows])

    def steps(self, last: int | None = None) -> Iterator[Step]:
        """As far as the last horizon, by default."""
        course, starts = self.course, self.course.entries.rows
        now, clocks = PersonTrials(np.arange(len(starts)), starts, np.ones(len(starts))), dict[Expression, Array]()
        for followup in range((course.entries.horizons[-1] if last is None else last) + 1):
            reached = now._replace(rows=course.following.take(now.rows)) if followup else now
            weights, assigned = reached.weights * self._whole_rows[followup > 0].take(reached.rows), {}
            if course.reach is not None:
                weights *= course.reach.take(reached.entries) >= followup
            is_open = np.flatnonzero(reached.rows < course.n_rows) if self.rules else starts[:0]
            for slot, rules in self.rules.items():
                entries, rows, _ = reached.among(is_open)
                view = TrialView(rules.panel, rows, start=starts[entries], clocks=clocks)
                assigned[slot] = rules.assign(self.number, view, followup)
                weights[is_open] *= self.own_ratio(slot, assigned[slot], rows, followup)
            now = reached._replace(weights=weights).among(kept := np.flatnonzero(weights != 0))
            yield Step(followup, reached, kept, now, is_open, assigned)

    def natural_rows(self, step: Step) -> Natural:
        """For each treatment with `rules`, those reached whose ratio holds no propensity."""
        is_weighted = step.followup > 0 or self.at_entry is None
        return {
            slot: step.reached.among(step.open[own.is_natural & is_weighted]) for slot, own in step.assigned.items()
        }

    @cached_property
    def _kept_natural(self) -> list[Natural] | None:
        """Those of a grace period are few, and are kept so that its rule need not be read again."""
        found, left = [], self.nodes.layout.budget
        for own in map(self.natural_rows, self.steps()):
            found.append(own)
            if (left := left - sum(len(part.rows) for part in own.values())) < 0:
                return None
        return found

    def all_natural_rows(self, last: int) -> Iterable[Natural]:
        if not self.rules:
            return []
        return (
            map(self.natural_rows, self.steps(last)) if self._kept_natural is None else self._kept_natural[: last + 1]
        )


class TrialSlopes:
    """Takes some equations' slopes in the log weights, follow-up by follow-up, and passes them on to the models.

    A row's ratio is a factor of every weight that starts on it or before, and ends on it or later. So its slope is the
    sum of those that have started, less the sum of those that ended before it.
    """

    def __init__(self, trial: Trial, n_equations: int) -> None:
        self._trial, self._last = trial, -1
        self.totals = np.zeros((n_equations, len(trial.course.entries.rows)))
        """Each entry's sum so far."""
        self._ended = np.zeros((n_equations, trial.course.size))
        self._natural = {slot: np.zeros((n_equations, trial.course.n_rows)) for slot in trial.rules}

    def advance(self, step: Step) -> None:
        """Before the slopes of this step are added."""
        self._last = step.followup
        self._add_to_natural(self._trial.natural_rows(step), -1)

    def _add_to_natural(self, natural: Natural, sign: int) -> None:
        for slot, (entries, rows, _) in natural.items():
            for line, totals in zip(self._natural[slot], self.totals, strict=True):
                line[rows] += sign * totals[entries]

    def add(self, followers: PersonTrials, loading: Array, slopes: Array) -> None:
        lines = np.flatnonzero(loading.any(axis=1))
        for line, values in zip(lines, loading[lines] @ slopes, strict=True):
            self.totals[line][followers.entries] += values
            self._ended[line][followers.rows] += values  # rows repeat only among the resting, after which none follows

    def finish(self, sampling: Array, into: Influence) -> None:
        trial, layout = self._trial, self._trial.nodes.layout
        for natural in trial.all_natural_rows(self._last):
            self._add_to_natural(natural, 1)
        entering = np.zeros((len(self.totals), layout.n_rows))
        entering[:, trial.course.entries.rows] = self.totals
        going_on = layout.previous(layout.accumulate(np.add, entering - self._ended[:, : layout.n_rows]))
        for node in (node for node in trial.nodes if node.kind is not Kind.OUTCOME):
            if node.first_outcome == layout.n_steps:
                continue
            rows = layout.at[node.first_outcome]
            slopes, size = going_on[:, rows], rows.stop - rows.start
            if node.first_outcome == node.step and (node.kind is Kind.LOSS or trial.at_entry is None):
                slopes = slopes + entering[:, rows]
            scores = [score for ratio in trial.ratios for score in ratio.ratio_scores(node)]
            into.add_slopes(slopes * sampling[:size], (s._replace(values=s.values[:, :size]) for s in scores))
            if node.kind is Kind.TREATMENT and node.slot in trial.rules:
                slopes = slopes - self._natural[node.slot][:, rows]
                into.add_slopes(slopes * sampling[:size], trial.propensities.inverse_scores(node))
