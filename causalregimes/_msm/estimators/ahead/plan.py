"""The regressions that one regime needs, and how each one's response comes from those before it.

There is one for each distance to the outcome and each run of a row. A rule that reads the trial needs one for each of
its states, but states that will be treated alike from there to the outcome share theirs.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._models.outcome.design import OutcomeModel, Regression
from causalregimes._models.outcome.mixture import Mixture
from causalregimes._msm.estimators.ahead.reach import Reach
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.nodes import Kind, Role, Run
from causalregimes._regimes.regime import Regime, intervention_for
from causalregimes._regimes.rules.assignment import Assignments
from causalregimes._regimes.rules.trial_states import Arrivals, Choices, State, TrialStates


@dataclass(frozen=True, eq=False)
class Ahead:
    """Q at one `place` among a row's runs, for the outcome that lies `distance` rows ahead, at some `steps`.

    Its response is the `later` mean, on the same row or the next. Without one, it is the row's outcome.
    """

    distance: int
    place: int
    steps: dict[int, Regression]
    later: "Branches"
    is_last_of_row: bool
    means: "list[Mean]" = field(default_factory=list)


class Mean(NamedTuple):
    """v: the mean of a Q under some choices of the regime. Q is known by its number in the plan."""

    choices: Choices
    number: int


Branches = tuple[tuple[Array | None, Mean], ...]
"""Means, each with the rows on which it applies. None stands for all."""


class AtRun(NamedTuple):
    """What a regime does at one run: its `mixture`, and that of any `further` term, with its `augmentation`."""

    regime: Regime
    mixture: Mixture
    augmentation: Regime | None
    further: Mixture | None


class Plan:
    """`regressions` come in the order in which they are fitted, and `at_entry` gives the entries' mean by horizon."""

    def __init__(
        self,
        weights: FittedWeights,
        number: int,
        model: OutcomeModel,
        states: TrialStates,
        reach: Reach,
        horizons: Collection[int],
    ) -> None:
        self.weights, self.number, self.states, self.reach = weights, number, states, reach
        self.follow_up = follow_up = weights.model.follow_up
        self.is_binary = model.follow_up.is_binary
        """Whether the regressions are logistic. An outcome that a sensitivity analysis corrects keeps its link."""
        self._regime = weights.regime(number)
        self._runs = self._with_trial_rules(self._regime.runs)
        self.by_step: dict[int, list[Regression]] = {}
        """Each step's regressions, in the order of their places."""
        for regression in model.until(follow_up.n_steps - 1, self._runs):
            self.by_step.setdefault(regression.node.step, []).append(regression)
        is_shared = weights.model.has_trials or any(r.stage.is_pooled for row in self.by_step.values() for r in row)
        self._outcomes = follow_up.measured if is_shared else horizons
        self._regimes: dict[Choices, Regime] = {}
        self._at_runs: dict[tuple[Choices, Run], AtRun] = {}
        self._ratios: dict[tuple[Choices, Run], Array] = {}
        self.mean_of: dict[tuple[State, int, int], Mean] = {}
        """By state, distance and place."""
        every = self._lay_out(max(horizons))
        self.at_entry = {horizon: self._branches(states.at_entry, horizon) for horizon in horizons}
        self.regressions = _needed(every, self.at_entry.values())

    def _with_trial_rules(self, runs: tuple[Run, ...]) -> tuple[Run, ...]:
        """The weights leave a treatment natural if its rule reads the trial. Here it starts a run."""
        nodes, slots = self.weights.model.nodes, dict(next(iter(self.states.choices.values())))
        joining = {node.slot for run in runs for node in run[1:] if node.kind is Kind.TREATMENT}
        roles = tuple(
            Role.JOINS if slot in joining else Role.STARTS if assignment or slot in slots else Role.NATURAL
            for slot, assignment in enumerate(self._regime.assignments.by_treatment)
        )
        return nodes.runs_for(roles) if slots else runs

    def _lay_out(self, last: int) -> list[Ahead]:
        every: list[Ahead] = []
        numbers: dict[object, int] = {}
        for distance in range(last + 1):
            steps = self.reach.steps(distance, self._outcomes)
            runs = [r.run for r in self.by_step[0] if distance or r.node.settled is None]
            for state in (state for state, first in self.states.first_seen.items() if first + distance <= last):
                later = self._branches(self.states.after[state], distance - 1) if distance else ()
                for place in reversed(range(len(runs))):
                    key = distance, place, tuple((id(rows), mean) for rows, mean in later)
                    if numbers.setdefault(key, len(every)) == len(every):
                        regressions = {step: self.by_step[step][place] for step in steps}
                        every.append(Ahead(distance, place, regressions, later, place == len(runs) - 1))
                    mean = Mean(self.choices(state, place), numbers[key])
                    self.mean_of[state, distance, place], later = mean, ((None, mean),)
        return every

    def choices(self, state: State, place: int) -> Choices:
        """Those of a state that concern one run of the row."""
        slots = [node.slot for node in self.by_step[0][place].run]
        return tuple(pair for pair in self.states.choices[state] if pair[0] in slots)

    def _branches(self, arrivals: Arrivals, distance: int) -> Branches:
        branches = tuple((rows, self.mean_of[state, distance, 0]) for rows, state in arrivals)
        return ((None, branches[0][1]),) if len({mean for _, mean in branches}) == 1 else branches

    def regime(self, choices: Choices) -> Regime:
        if choices not in self._regimes:
            weights, regime = self.weights, self._regime
            treatments, assignments = list(regime.treatments), list(regime.assignments.by_treatment)
            for slot, assignment in choices:
                applied, fitted = weights.applied.of_treatment(slot), weights.propensities.of_treatment(slot)
                treatments[slot] = intervention_for(assignment, applied, fitted, weights.numerators)
                assignments[slot] = assignment
            self._regimes[choices] = replace(
                regime, treatments=treatments, assignments=Assignments(tuple(assignments), self._runs)
            )
        return self._regimes[choices]

    @property
    def has_further_terms(self) -> bool:
        return self.weights.model.request.uses_weights and any(t.augmentation for t in self._regime.treatments)

    def at_run(self, choices: Choices, run: Run) -> AtRun:
        if (choices, run) not in self._at_runs:
            regime = self.regime(choices)
            augmentation = regime.augmentation(run) if self.has_further_terms else None
            further = augmentation.mixture(run) if augmentation else None
            self._at_runs[choices, run] = AtRun(regime, regime.mixture(run), augmentation, further)
        return self._at_runs[choices, run]

    def ratio(self, choices: Choices, regression: Regression) -> Array:
        """r_t, the density ratio of one run. It is 0 for those who do not count in the regression."""
        if (key := (choices, regression.run)) not in self._ratios:
            ratios = map(self.regime(choices).ratio, regression.run)
            self._ratios[key] = reduce(np.multiply, ratios, regression.counts)
        return self._ratios[key]

    def counts(self, ahead: Ahead, step: int) -> Array:
        """1 for those of the step on whom the regression is fitted, and else 0."""
        reaching = self.reach.subjects(ahead.distance, step)
        return ahead.steps[step].counts if reaching is None else ahead.steps[step].counts * reaching


def _needed(every: list[Ahead], at_entry: Iterable[Branches]) -> dict[int, Ahead]:
    """Those that the entries' means rest on, by their numbers. Each learns which of its means are needed."""
    means: dict[int, dict[Mean, None]] = {}

    def need(branches: Branches) -> None:
        for _, mean in branches:
            means.setdefault(mean.number, {})[mean] = None

    for branches in at_entry:
        need(branches)
    for number in reversed(range(len(every))):
        if number in means:
            need(every[number].later)
    return {number: replace(every[number], means=list(means[number])) for number in sorted(means)}
