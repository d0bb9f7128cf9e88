"""The naive risk under a regime: Kaplan-Meier's or Aalen-Johansen's, with subjects censored when they depart from it.

Those with an early event have had fewer occasions to depart, so a plain mean among followers would count too many. At
each node, those who go on are weighted up to stand for all who reached it, whatever their covariates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._inference.newton import Root
from causalregimes._inference.progress import Progress
from causalregimes._models.influence import Influence
from causalregimes._models.probability.model import Fitted, Score
from causalregimes._msm.estimators.equations import Solution
from causalregimes._msm.estimators.ipw import InverseProbabilityWeighting
from causalregimes._panel.nodes import Kind, Node, Nodes
from causalregimes._regimes.interventions import DensityRatio


@dataclass(eq=False)
class Unadjusted(DensityRatio):
    """`regime` has no propensities, but may consult `fits`. This is its own fitted model, of each node's log share."""

    regime: DensityRatio
    nodes: Nodes
    sampling: Array
    fits: Sequence[Fitted]

    def __post_init__(self) -> None:
        self._shares = {node: share for node, share, *_ in self._fitted()}
        self._places = {node: place for place, node in enumerate(self._shares)}
        self.root = Root(np.log(list(self._shares.values())), np.eye(len(self._shares)), 0)

    def _fitted(self) -> Iterator[tuple[Node, float, Array, Array]]:
        """Each node's share, and its subjects' weights before and after it, scaled to add up to 1."""
        weights = np.ones(self.nodes.layout.n_subjects)
        for node in (node for node in self.nodes if node.kind is not Kind.OUTCOME):
            ratio, before = self.regime.ratio(node), weights[: node.size] * _is_open(node)
            reached, went_on = self.sampling[: node.size] @ before, self.sampling[: node.size] @ (before * ratio)
            share, before = (float(went_on / reached), before / reached) if went_on else (1.0, 0 * before)
            yield node, share, before, before * ratio / share
            weights[: node.size] *= ratio / np.where(_is_open(node), share, 1)

    @cached_property
    def subject_scores(self) -> Array:
        into = Influence(self.fits, len(self._shares), len(self.sampling))
        scores = np.zeros((into.jacobian.shape[1], len(self.sampling)))
        for line, (node, _, before, after) in enumerate(self._fitted()):
            own, sampling = scores[:, : node.size], self.sampling[: node.size]
            into.terms[line, : node.size], into.jacobian[line] = after - before, -own @ (sampling * before)
            for fit, loading, values in self.regime.ratio_scores(node):
                own[into.places[fit]] += loading @ values
            into.jacobian[line] += own @ (sampling * after)
        return into.total()

    def ratio(self, node: Node) -> Array:
        return self.regime.ratio(node) / np.where(_is_open(node), self._shares[node], 1)

    def ratio_scores(self, node: Node) -> list[Score]:
        return [
            *self.regime.ratio_scores(node),
            Score(self, -self.root.inverse[:, [self._places[node]]], _is_open(node)[None] * 1.0),
        ]


def _is_open(node: Node) -> Array:
    return np.ones(node.size, bool) if node.settled is None else ~node.settled


class NaiveRisk(InverseProbabilityWeighting):
    def differentiate(self, solution: Solution, into: Influence, progress: Progress) -> None:
        """Each regime's shares are its own, and always count: they are how the estimate is defined."""
        for regime in range(len(self.weights.labels)):
            unadjusted = self.weights.regime(regime)
            assert isinstance(unadjusted, Unadjusted)
            own = Influence([unadjusted, *unadjusted.fits], *into.terms.shape)
            self.differentiate_regime(regime, unadjusted, replace(solution, chained=True), own)
            into.terms += own.total()
