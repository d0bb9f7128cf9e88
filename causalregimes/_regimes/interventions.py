"""What an estimator knows of a regime: at each node, a density ratio and an expectation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce

import numpy as np

from causalregimes._arrays import Array
from causalregimes._models.probability import Score
from causalregimes._models.propensity import Propensities
from causalregimes._panel.nodes import Kind, Node, OfTreatment
from causalregimes._regimes.assignment import Assignment


class DensityRatio(ABC):
    @abstractmethod
    def ratio(self, node: Node) -> Array:
        """For each subject, the density of what happened under the intervention, over its fitted density."""

    @abstractmethod
    def ratio_scores(self, node: Node) -> list[Score]:
        """The derivative of its logarithm in the fitted models."""


@dataclass(frozen=True, eq=False)
class Intervention(DensityRatio):
    """The derivatives given here are those of an intervention that consults no fitted model."""

    propensities: Propensities

    @abstractmethod
    def expect(self, node: Node, q: OfTreatment) -> Array:
        """The mean of `q` under the intervention. It is linear in `q`, so it serves for the gradient of `q` too."""

    def ratio_scores(self, node: Node) -> list[Score]:
        return self.propensities.inverse_scores(node)

    def expect_scores(self, node: Node, q: OfTreatment) -> list[Score]:
        """The derivative of `expect` in the fitted models, with `q` held fixed."""
        return []


class NeverCensored(Intervention):
    def ratio(self, node: Node) -> Array:
        return self.propensities.inverse(node) * node.stays

    def expect(self, node: Node, q: OfTreatment) -> Array:
        """An outcome regression is fitted among those who stay, so nothing is left to set."""
        return q(None)


@dataclass(frozen=True, eq=False)
class AssignedTreatment(Intervention):
    """Each level is given with a known probability: a static, dynamic, random or realistic regime."""

    assignment: Assignment

    def ratio(self, node: Node) -> Array:
        return self.propensities.inverse(node) * self.assignment.of_observed[node.rows]

    def expect(self, node: Node, q: OfTreatment) -> Array:
        shares = [(level, p) for level, p in enumerate(self.assignment.probabilities[:, node.rows]) if p.any()]
        return q(shares[0][0]) if len(shares) == 1 else reduce(np.add, (p * q(level) for level, p in shares))


@dataclass(frozen=True, eq=False)
class IntentionToTreat(AssignedTreatment):
    """Those `released` from the regime take their natural treatment: van der Laan and Petersen (2007), section 4."""

    released: Array

    def ratio(self, node: Node) -> Array:
        return np.where(self.released[node.rows], 1.0, super().ratio(node))

    def ratio_scores(self, node: Node) -> list[Score]:
        return [score.times(~self.released[node.rows]) for score in super().ratio_scores(node)]


@dataclass(frozen=True, eq=False)
class PartlyFollowed(AssignedTreatment):
    """mix(): with probability `drawn`, the level comes from the fitted numerator. Murphy et al. (2001), Lemma 8.4."""

    drawn: Array
    numerators: Propensities

    def ratio_scores(self, node: Node) -> list[Score]:
        taken, own = self.assignment.taken[:, node.rows], np.maximum(self.assignment.of_observed[node.rows], 1e-300)
        return [*super().ratio_scores(node), *self.expect_scores(node, lambda level: taken[level] / own)]

    def expect_scores(self, node: Node, q: OfTreatment) -> list[Score]:
        values, nearest = np.array([q(level) for level in range(len(self.assignment.taken))]), self.assignment.nearest
        if nearest is not None:
            values = np.take_along_axis(values, nearest[:, node.rows].astype(int), axis=0)
        return self.numerators.mean_scores(node, values * self.drawn[node.rows])


@dataclass(frozen=True, eq=False)
class ModifiedTreatment(AssignedTreatment):
    """A policy that reads the natural treatment: Díaz, Williams, Hoffman and Schenck (2023).

    The density of the level taken is the sum, over the natural levels that lead to it, of their propensities.
    """

    given_natural: Array

    def _leads_to_taken(self, node: Node) -> Array:
        return (self.given_natural[..., node.rows] * self.assignment.taken[:, node.rows]).sum(axis=1)

    def _density(self, node: Node) -> Array:
        propensities = self.propensities.probabilities[:, node.rows] if self.propensities.treatment else 1.0
        is_decided = self.given_natural[..., node.rows].any(axis=(0, 1))
        return np.where(is_decided, (self._leads_to_taken(node) * propensities).sum(axis=0), 1.0)

    def ratio(self, node: Node) -> Array:
        return self.propensities.inverse(node) * self._density(node)

    def ratio_scores(self, node: Node) -> list[Score]:
        shares = self._leads_to_taken(node) / np.maximum(self._density(node), 1e-300)
        return [*super().ratio_scores(node), *self.propensities.mean_scores(node, shares)]


@dataclass(frozen=True, eq=False)
class Regime(Intervention):
    """An intervention for each kind of node."""

    parts: dict[Kind, Intervention]

    @classmethod
    def of(cls, assignment: Assignment, propensities: Propensities, numerators: Propensities) -> "Regime":
        """Treatment as assigned, and nobody lost."""
        treatment = AssignedTreatment(propensities, assignment)
        if assignment.released is not None:
            treatment = IntentionToTreat(propensities, assignment, assignment.released)
        elif assignment.given_natural is not None:
            treatment = ModifiedTreatment(propensities, assignment, assignment.given_natural)
        elif assignment.drawn is not None:
            treatment = PartlyFollowed(propensities, assignment, assignment.drawn, numerators)
        return cls(propensities, {Kind.TREATMENT: treatment, Kind.LOSS: NeverCensored(propensities)})

    def ratio(self, node: Node) -> Array:
        return self.parts[node.kind].ratio(node)

    def expect(self, node: Node, q: OfTreatment) -> Array:
        return self.parts[node.kind].expect(node, q)

    def ratio_scores(self, node: Node) -> list[Score]:
        return self.parts[node.kind].ratio_scores(node)

    def expect_scores(self, node: Node, q: OfTreatment) -> list[Score]:
        return self.parts[node.kind].expect_scores(node, q)


@dataclass(frozen=True, eq=False)
class Stabilised(DensityRatio):
    """Treatment and loss as the numerator models give them, among those who stay."""

    numerators: Propensities
    propensities: Propensities

    def ratio(self, node: Node) -> Array:
        ratio = self.propensities.inverse(node) / self.numerators.inverse(node)
        return ratio if node.stays is None else ratio * node.stays

    def ratio_scores(self, node: Node) -> list[Score]:
        return [*self.propensities.inverse_scores(node), *map(Score.negated, self.numerators.inverse_scores(node))]
