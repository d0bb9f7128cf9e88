"""Interventions that read the natural treatment, or its propensity.

Modified treatment policies follow Díaz, Williams, Hoffman and Schenck (2023), and incremental ones Kennedy (2019).
"""

from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import ALL, Array, Rows
from causalregimes._models.outcome.mixture import Share
from causalregimes._models.probability.model import ProbabilityFit, Score
from causalregimes._models.probability.propensity import Propensities
from causalregimes._panel.nodes import Level, Node, OfTreatment
from causalregimes._regimes.interventions import AssignedTreatment, Intervention
from causalregimes._regimes.rules.assignment import DoseAssignment


@dataclass(frozen=True, eq=False)
class ModifiedTreatment(AssignedTreatment):
    """The density of the level taken is the sum, over the natural levels that lead to it, of their propensities."""

    given_natural: Array

    def _density(self, node: Node) -> Array:
        leads = self.given_natural[:, node.rows]
        if not self.propensities.treatment:  # without weights, it only tells the followers
            return np.maximum(leads.max(axis=0), self.assignment.of_observed[node.rows])
        propensities = self.propensities.probabilities[:, node.rows]
        return np.where(propensities.any(axis=0), np.einsum("ln,ln->n", leads, propensities), 1.0)

    def ratio(self, node: Node, among: Rows = ALL) -> Array:
        return self._density(node)[among] / self.propensities.observed(node)[among]

    def ratio_scores(self, node: Node) -> list[Score]:
        shares = self.given_natural[:, node.rows] / np.maximum(self._density(node), 1e-300)
        return [*super().ratio_scores(node), *self.propensities.mean_scores(node, shares)]


@dataclass(frozen=True, eq=False)
class ModifiedDose(Intervention):
    """Under d = a + b * natural, the density of the dose A is that of the natural dose (A - a) / b, over |b|.

    A classifier gives the ratio directly. G-computation fits no model of the dose, and needs no ratio.
    """

    assignment: DoseAssignment

    def _natural(self, fit: ProbabilityFit, node: Node) -> tuple[Array, Array, Array]:
        """On the model's rows at the node: the natural dose that leads to the one taken, its density, and |b|."""
        assert self.assignment.on_natural.line is not None
        model, at = fit.model, fit.model.steps[node.step]
        a, b = (part[model.rows_at(node.step)] for part in self.assignment.on_natural.line)
        natural = (model.y[at] - a) / b
        return natural, fit.apply_at(node.step, model.likelihood.observed, natural), np.abs(b)

    def ratio(self, node: Node, among: Rows = ALL) -> Array:
        ratio = np.ones(node.size)
        for fit in self.propensities.at(node):
            at = fit.model.steps[node.step]
            if fit.model.odds_of_shift:
                model_ratio = fit.model.odds_of_shift(self.assignment.dose)[at]
            else:
                _, density, stretch = self._natural(fit, node)
                model_ratio = density / (stretch * fit.observed[at])
            ratio *= fit.by_subject(node.step, model_ratio, 1.0)
        return ratio[among]

    def shares(self, node: Node) -> dict[Level, Share]:
        return {self.assignment.dose: None}

    def ratio_scores(self, node: Node) -> list[Score]:
        scores = super().ratio_scores(node)
        for fit in self.propensities.at(node):
            natural, density, _ = self._natural(fit, node)
            scores.append(fit.score(node.step, fit.apply_at(node.step, fit.model.likelihood.scores, natural, density)))
        return scores


@dataclass(frozen=True, eq=False)
class Incremental(AssignedTreatment):
    """Multiplies the `fitted` odds of the second level by δ. With s = δπ + 1 - π, its probability is δπ / s."""

    odds: Array
    fitted: Propensities

    def _at(self, node: Node) -> tuple[Array, Array, Array, Array]:
        """The subjects to whom the intervention applies, and their δ, π and s."""
        applies, propensity = ~np.isnan(self.odds[node.rows]), self.fitted.probabilities[1, node.rows]
        delta = np.where(applies, self.odds[node.rows], 1.0)
        return applies, delta, propensity, delta * propensity + 1 - propensity

    def _through_propensity(self, node: Node, slopes: Array) -> list[Score]:
        return self.fitted.mean_scores(node, np.array([0 * slopes, slopes * self._at(node)[0]]))

    def probabilities(self, node: Node) -> Array:
        applies, delta, propensity, s = self._at(node)
        return np.where(applies, [(1 - propensity) / s, delta * propensity / s], super().probabilities(node))

    def ratio(self, node: Node, among: Rows = ALL) -> Array:
        applies, delta, _, s = self._at(node)
        return np.where(applies, np.where(self.assignment.taken[1, node.rows], delta, 1) / s, super().ratio(node))[
            among
        ]

    def ratio_scores(self, node: Node) -> list[Score]:
        applies, delta, _, s = self._at(node)
        elsewhere = [] if applies.all() else [score.times(~applies) for score in super().ratio_scores(node)]
        return [*elsewhere, *self._through_propensity(node, (1 - delta) / s)]

    def expect_scores(self, node: Node, q: OfTreatment) -> list[Score]:
        _, delta, _, s = self._at(node)
        return self._through_propensity(node, (q(1) - q(0)) * delta / s**2)

    @property
    def augmentation(self) -> Intervention:
        return _IncrementalTerm(self.propensities, self.assignment, self.odds, self.fitted)


class _IncrementalTerm(Incremental):
    """(Q(1) - Q(0)) δ (A - π) / s²: how an error in the propensity moves the mean."""

    def shares(self, node: Node) -> dict[Level, Share]:
        applies, delta, propensity, s = self._at(node)
        slope = applies * delta * (self.assignment.taken[1, node.rows] - propensity) / s**2
        return {0: -slope, 1: slope}

    def expect_scores(self, node: Node, q: OfTreatment) -> list[Score]:
        _, delta, propensity, s = self._at(node)
        residual = self.assignment.taken[1, node.rows] - propensity
        return self._through_propensity(node, -(q(1) - q(0)) * delta * (s + 2 * residual * (delta - 1)) / s**3)
