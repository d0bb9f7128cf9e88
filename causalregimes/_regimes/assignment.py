"""What each regime assigns: the probability of every level on every row.

This is the one thing that estimators know of a regime, whether it is fixed, dynamic, random or realistic.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from causalregimes._arrays import BUDGET, Array, Recomputed
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.outcome import FollowUp
from causalregimes._regimes.weights import Weights


@dataclass(frozen=True, eq=False)
class Assignment:
    """`probabilities` is levels by rows: true and false for a rule that leaves nothing to chance.

    A row without a decision keeps its own level, and so does one that is `released` from the regime. `drawn` is
    how likely each row is to draw from the fitted q of mix(). Where an option is not allowed, its share
    goes to the `nearest` one, and `fell_back` is the probability that this happens.
    """

    probabilities: Array
    released: Array | None = None
    drawn: Array | None = None
    nearest: Array | None = None
    fell_back: Array | None = None

    @property
    def is_estimated(self) -> bool:
        """Whether a fitted model stands in the regime's own probabilities."""
        return self.released is not None or self.drawn is not None


class Followers(NamedTuple):
    """Those who follow a regime as far as an outcome: its row, the regime's probability so far, and its value."""

    subjects: Array
    rows: Array
    probability: Array
    outcome: Array


class Assigner:
    """A list of regimes, under one fit of the models that they may consult."""

    def __init__(
        self, assign: Callable[[int], Assignment], labels: list[str], decisions: Decisions, follow_up: FollowUp,
        weights: Weights | None = None,
    ) -> None:  # fmt: skip
        self.labels, self.decisions, self.follow_up, self.weights = labels, decisions, follow_up, weights
        self.layout = decisions.panel.layout
        self.assignment = Recomputed(assign, lambda found: found.probabilities.nbytes // 8)
        budget = max(BUDGET, self.layout.n_rows // 2)
        self.followers = Recomputed(self._followers, lambda found: sum(len(f.subjects) for f in found), budget)
        """For each of the outcome's horizons, and last for the end of each subject's follow-up."""

    def __len__(self) -> int:
        return len(self.labels)

    def of_observed(self, assignment: Assignment) -> Array:
        """The regime's probability of each row's own treatment. Where it is released, that is the usual one."""
        own = assignment.probabilities * self.decisions.indicators
        own = np.add.reduce(own, axis=0, dtype=own.dtype)
        if assignment.released is None or self.weights is None:
            return own
        return np.where(assignment.released, self.weights.of_treatment, own)

    def so_far(self, assignment: Assignment) -> Array:
        """The regime's probability of each row's treatment and the subject's earlier ones."""
        return self.layout.accumulate(np.multiply, self.of_observed(assignment))

    def _followers(self, regime: int) -> list[Followers]:
        so_far, found = self.so_far(self.assignment(regime)), []
        for subjects, rows, outcome in self.follow_up.measurements:
            probability = so_far[rows]
            kept = np.flatnonzero(probability)
            found.append(Followers(subjects[kept], rows[kept], probability[kept], outcome[kept]))
        return found
