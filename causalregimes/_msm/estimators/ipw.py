"""Inverse probability weighting: van der Laan and Petersen (2007), Results 1, 5 and 9. The residual is W (Y - m)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._inference.progress import Progress
from causalregimes._inference.staggered import widened
from causalregimes._models.influence import Influence
from causalregimes._models.probability.model import Score
from causalregimes._msm.estimators.equations import Contribution, Solution
from causalregimes._msm.structure.working_model import WorkingModel
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._regimes.interventions import DensityRatio
from causalregimes._regimes.weights.product import Cap, RegimeWeights, cumulative_scores, split_at_cap


@dataclass(frozen=True, eq=False)
class InverseProbabilityWeighting:
    weights: RegimeWeights
    cap: Cap
    working: WorkingModel
    follow_up: FollowUp
    outcome_scores: Sequence[Score]

    def weighted_outcomes(self, regime: int, horizon: int) -> tuple[Contribution, Array | None]:
        """W Y and W for the regime's followers, and which of those weights are truncated."""
        follow_up, (subjects, weights) = self.follow_up, self.weights.followers(regime).at[horizon]
        weights, is_capped = self.cap(self.weights.nodes.outcomes[horizon], subjects, weights)
        outcome = follow_up.values[follow_up.rows_at(horizon, subjects)]
        return Contribution(regime, horizon, subjects, weights * outcome, weights), is_capped

    def contributions(self) -> Iterator[Contribution]:
        return (self.weighted_outcomes(*pair)[0] for pair in self.working.pairs)

    def differentiate(self, solution: Solution, into: Influence, progress: Progress) -> None:
        for regime in progress(range(len(self.weights.labels)), len(self.weights.labels), "standard errors"):
            self.differentiate_regime(regime, self.weights.scored(regime), solution, into)

    def differentiate_regime(self, regime: int, ratio: DensityRatio, solution: Solution, into: Influence) -> None:
        """A term is proportional to W, so its derivative is itself times the scores of the nodes so far."""
        horizons, nodes = self.working.horizons(regime), self.weights.nodes
        first = self.weights.followers(regime).at[horizons[0]].subjects  # later followers are among these
        place = np.zeros(nodes.layout.n_subjects, int)
        place[first] = np.arange(len(first))
        passes = {own: cumulative_scores(nodes, own, first, into) for own in (ratio, self.cap.scale) if own}
        for horizon in horizons:
            part, is_capped = self.weighted_outcomes(regime, horizon)
            loading, terms = solution.add_terms(part, into)
            solution.add_outcome_slopes(part, self.outcome_scores, into)
            for own, slopes in split_at_cap(ratio, self.cap, terms, is_capped) if solution.chained else ():
                scores = next(scores for node, scores in passes[own] if node.step == horizon)
                into.jacobian += loading @ (widened(slopes, place[part.subjects], len(first)) @ scores.T)
