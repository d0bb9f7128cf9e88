"""Inverse probability weighting in a sequence of trials. The residual is W (Y - m), summed over a subject's trials."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._inference.blocks import Factored
from causalregimes._inference.progress import Progress
from causalregimes._models.influence import Influence
from causalregimes._msm.estimators.equations import Contribution, Solution
from causalregimes._regimes.weights.trials import PersonTrials, TrialSlopes

if TYPE_CHECKING:
    from causalregimes._msm.weights.trials import TrialWeights

_EQUATIONS = 12
"""How many are differentiated at once. Each needs a few numbers for every row of the data."""


@dataclass(frozen=True, eq=False)
class TrialWeighting:
    weights: "TrialWeights"

    def weighted_outcomes(
        self, regime: int, followup: int, followers: PersonTrials
    ) -> tuple[Contribution, PersonTrials]:
        """W Y and W, and the followers whom they are of."""
        course, cap = self.weights.course, self.weights.cap.value
        if course.has_outcome is not None:
            followers = followers.among(np.flatnonzero(course.has_outcome[followers.rows]))
        weights = followers.weights if np.isinf(cap) else np.minimum(followers.weights, cap)
        outcome = course.outcomes.take(followers.rows)
        return Contribution(regime, followup, followers.entries, weights * outcome, weights), followers

    def contributions(self) -> Iterator[Contribution]:
        horizons = set(self.weights.course.entries.horizons)
        for regime in range(self.weights.working.n_regimes):
            for step, followers in self.weights.steps(regime):
                if step.followup in horizons:
                    yield self.weighted_outcomes(regime, step.followup, followers)[0]

    def differentiate(self, solution: Solution, into: Influence, progress: Progress) -> None:
        count = solution.working.n_regimes
        for regime in progress(range(count), count, "standard errors"):
            self._differentiate_regime(regime, solution, into)

    def _differentiate_regime(self, regime: int, solution: Solution, into: Influence) -> None:
        """A term is proportional to W, so it is its own slope in log W, unless W is at the cap."""
        steps, factor, cap = self.weights.steps(regime), self.weights.factor(regime), self.weights.cap.value
        subjects, sampling = self.weights.course.entries.subjects, solution.sampling
        for back, loadings in _few_equations(solution, regime):
            few, slopes = into.narrow(back.shape[1]), TrialSlopes(self.weights.trial(regime), back.shape[1])
            for step, followers in steps:
                slopes.advance(step)
                if (loading := loadings.get(step.followup)) is None:
                    continue
                part, followers = self.weighted_outcomes(regime, step.followup, followers)
                (_, terms), mean = solution.instrument(regime, step.followup, part.subjects)
                solution.add_outcome_slopes(part, self.weights.outcome_scores, into)
                terms *= part.total - part.weight * mean
                if np.isfinite(cap):
                    capped = np.flatnonzero(followers.weights >= cap)
                    few.add_terms(
                        loading, _by_subject(terms[:, capped], subjects[followers.entries[capped]], few), slice(None)
                    )
                    terms[:, capped] = 0
                slopes.add(followers, loading, terms)
                if factor and (solution.chained or not factor.is_nuisance):
                    own = Factored(loading, terms * sampling[subjects[followers.entries]])
                    factor.differentiate(step.followup, followers, own, few)
                if step.followup == max(loadings):
                    break
            few.terms += _by_subject(slopes.totals, subjects, few)
            if solution.chained:
                slopes.finish(sampling, few)
            into.add(back, few)


def _by_subject(terms: Array, subjects: Array, like: Influence) -> Array:
    return np.array([np.bincount(subjects, line, like.terms.shape[1]) for line in terms], float)


def _few_equations(solution: Solution, regime: int) -> Iterator[tuple[Array, dict[int, Array]]]:
    """Runs of horizons at which few equations differ: how all follow from those few, and each horizon's loading."""
    pending: dict[int, Array] = {}

    def distinct(loadings: dict[int, Array]) -> tuple[Array, dict[int, Array]]:
        whole = np.hstack(list(loadings.values()))
        position: dict[bytes, int] = {}
        which = np.array([position.setdefault(line.tobytes(), len(position)) for line in whole + 0.0])
        first = np.unique(which, return_index=True)[1]
        first = first[whole[first].any(axis=1)]
        return (which[:, None] == which[first]) * 1.0, {k: loading[first] for k, loading in loadings.items()}

    horizons = solution.working.horizons(regime)
    loadings = {k: solution.working.at(regime, k, np.zeros(0, int)).terms.loading for k in horizons}
    most = max(_EQUATIONS, 2 * loadings[horizons[0]].shape[1])
    for horizon, loading in loadings.items() if len(loadings[horizons[0]]) > most else ():
        if pending and distinct({**pending, horizon: loading})[0].shape[1] > most:
            yield distinct(pending)
            pending = {}
        pending[horizon] = loading
    yield distinct(pending or loadings)
