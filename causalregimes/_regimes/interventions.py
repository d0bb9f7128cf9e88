"""What an estimator knows of a regime: at each node, a density ratio and each level's share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import ALL, Array, Rows
from causalregimes._models.outcome.mixture import Share
from causalregimes._models.probability.model import Score
from causalregimes._models.probability.propensity import Propensities
from causalregimes._panel.nodes import OTHER, Level, Node, OfTreatment
from causalregimes._regimes.rules.assignment import Assignment


class DensityRatio(ABC):
    @abstractmethod
    def ratio(self, node: Node, among: Rows = ALL) -> Array:
        """For the node's subjects or some, the density of what happened under the intervention, over the fitted one."""

    @abstractmethod
    def ratio_scores(self, node: Node) -> list[Score]:
        """The derivative of the log ratio in the fitted models."""


@dataclass(frozen=True, eq=False)
class Intervention(DensityRatio):
    """The derivatives given here are those of an intervention that consults no fitted model."""

    propensities: Propensities

    @abstractmethod
    def shares(self, node: Node) -> dict[Level, Share]:
        """What each level of the treatment is multiplied by, in a subject's mean under the intervention."""

    def ratio_scores(self, node: Node) -> list[Score]:
        return self.propensities.inverse_scores(node)

    def expect_scores(self, node: Node, q: OfTreatment) -> list[Score]:
        """The derivative of the mean of `q` in the fitted models, with `q` held fixed."""
        return []

    @property
    def augmentation(self) -> "Intervention | None":
        """If the shares hold the propensity, the efficient influence function has one more term: this one's mean."""
        return None


class NeverCensored(Intervention):
    def ratio(self, node: Node, among: Rows = ALL) -> Array:
        assert node.stays is not None
        return node.stays[among] / self.propensities.observed(node)[among]

    def shares(self, node: Node) -> dict[Level, Share]:
        """An outcome regression is fitted among those who stay, so nothing is left to set."""
        return {None: None}


class NaturalCourse(Intervention):
    def ratio(self, node: Node, among: Rows = ALL) -> Array:
        return np.ones(node.size)[among]

    def shares(self, node: Node) -> dict[Level, Share]:
        return {None: None}

    def ratio_scores(self, node: Node) -> list[Score]:
        return []


@dataclass(frozen=True, eq=False)
class AssignedTreatment(Intervention):
    """Each level is given with a known probability: a static, dynamic, random or realistic regime."""

    assignment: Assignment

    def probabilities(self, node: Node) -> Array:
        return self.assignment.probabilities[:, node.rows]

    def ratio(self, node: Node, among: Rows = ALL) -> Array:
        return self.assignment.of_observed[node.rows][among] / self.propensities.observed(node)[among]

    def shares(self, node: Node) -> dict[Level, Share]:
        probabilities = self.probabilities(node)
        shares: dict[Level, Share] = {level: p for level, p in enumerate(probabilities) if p.any()}
        if len(shares) == len(probabilities) == 2 and probabilities.dtype == bool:  # one setting serves for both levels
            is_taken = self.assignment.of_observed[node.rows]
            return {None: is_taken, OTHER: ~is_taken}
        return dict.fromkeys(shares) if len(shares) == 1 else shares


@dataclass(frozen=True, eq=False)
class IntentionToTreat(AssignedTreatment):
    """Those `released` from the regime take their natural treatment: van der Laan and Petersen (2007), section 4."""

    released: Array

    def ratio(self, node: Node, among: Rows = ALL) -> Array:
        return np.where(self.released[node.rows][among], 1.0, super().ratio(node, among))

    def ratio_scores(self, node: Node) -> list[Score]:
        return [score.times(~self.released[node.rows]) for score in super().ratio_scores(node)]


@dataclass(frozen=True, eq=False)
class PartlyFollowed(AssignedTreatment):
    """mix(): with probability `drawn`, the level comes from the fitted numerator. Murphy et al. (2001), Lemma 8.4."""

    drawn: Array
    numerators: Propensities

    def ratio_scores(self, node: Node) -> list[Score]:
        taken = self.assignment.taken[:, node.rows]
        of_observed = np.maximum(self.assignment.of_observed[node.rows], 1e-300)
        return [*super().ratio_scores(node), *self._scores(node, taken / of_observed)]

    def expect_scores(self, node: Node, q: OfTreatment) -> list[Score]:
        return self._scores(node, np.array([q(level) for level in range(len(self.assignment.taken))]))

    def _scores(self, node: Node, values: Array) -> list[Score]:
        if self.assignment.nearest is not None:
            values = np.take_along_axis(values, self.assignment.nearest[:, node.rows].astype(int), axis=0)
        return self.numerators.mean_scores(node, values * self.drawn[node.rows])


@dataclass(frozen=True, eq=False)
class Stabilised(DensityRatio):
    """Treatment and loss as the numerator models give them, among those who stay."""

    numerators: Propensities
    propensities: Propensities

    def ratio(self, node: Node, among: Rows = ALL) -> Array:
        ratio = self.numerators.observed(node)[among] / self.propensities.observed(node)[among]
        return ratio if node.stays is None else ratio * node.stays[among]

    def ratio_scores(self, node: Node) -> list[Score]:
        return [*self.propensities.inverse_scores(node), *map(Score.negated, self.numerators.inverse_scores(node))]
