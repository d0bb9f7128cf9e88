"""Factors of a weight that are no product over an entry's own rows, since they come from the other entries too."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.partitions import aside, total
from causalregimes._inference.blocks import Factored
from causalregimes._models.influence import Influence
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._regimes.weights.followers import Followers
from causalregimes._regimes.weights.product import RatioProduct, Step
from causalregimes._regimes.weights.slopes import CohortSlopes, FixedWeights


class Factor(ABC):
    is_nuisance = True
    """If not, it is part of the estimate's definition, and counts even when the other models are held fixed."""

    @abstractmethod
    def at(self, followup: int, followers: Followers) -> Array | float: ...

    @abstractmethod
    def differentiate(self, followup: int, followers: Followers, slopes: Factored, into: Influence) -> None:
        """Adds the influence through this factor, given the equations' slopes in its logarithm."""

    def since_last_row(self, followup: int, followers: Followers) -> Array | float:
        """What it has been multiplied by since a follower's event. This is for a factor that is 1 until then."""
        return self.at(followup, followers)

    def differentiate_since_last_row(
        self, followup: int, followers: Followers, slopes: Factored, into: Influence
    ) -> None:
        self.differentiate(followup, followers, slopes, into)


class StillFollowing(Factor):
    """The product-limit estimate of the probability of still following a regime, whatever one's covariates.

    It depends only on the regime and the time, so it may stabilise any regime's weights, whose mean it brings near 1.
    """

    def __init__(self, product: RatioProduct, last: int, sampling: Array) -> None:
        self._product, self._last, self._sampling = product, last, sampling
        self._sums = total("those who still follow", lambda: np.array([counts @ sampling for counts in self._counts()]))
        reached, followed = self._sums.T
        self._shares = np.cumprod(np.divide(followed, reached, np.ones(len(reached)), where=followed > 0))

    def _size(self, followers: Followers) -> Array:
        return np.ones(len(followers.weights))

    def _risk_sets(self) -> Iterator[tuple[Step, Followers, Followers]]:
        """At each follow-up, those who are at risk of leaving the regime, and those of them who follow it through."""
        next_row, before = self._product.next_row, None
        goes_on = next_row.extended(next_row.entries.follow_up.goes_on, False)
        for step in self._product.steps(self._last):
            assert step.passage is not None
            reached = step.passage.reached if before is None else before.among(np.flatnonzero(goes_on[before.rows]))
            before = step.followers
            yield step, reached, before.among(np.flatnonzero(before.rows < next_row.n_rows))

    def _counts(self) -> Iterator[Array]:
        """The same as counts of each subject's entries."""
        subjects, n_subjects = self._product.next_row.entries.subjects, len(self._sampling)
        for _, *groups in self._risk_sets():
            yield np.array([np.bincount(subjects[group.entries], self._size(group), n_subjects) for group in groups])

    def _influence_on_steps(self) -> Array:
        """On the logarithm of each follow-up's own share."""
        influence = np.zeros((len(self._sums), len(self._sampling)))
        for followup, (counts, sums) in enumerate(zip(self._counts(), self._sums, strict=True)):
            if sums[1]:
                influence[followup] = counts[1] / sums[1] - counts[0] / sums[0]
        return influence

    @cached_property
    def _influence(self) -> Array:
        return np.cumsum(self._influence_on_steps(), axis=0)

    def at(self, followup: int, followers: Followers) -> Array | float:
        return float(self._shares[followup])

    def differentiate(self, followup: int, followers: Followers, slopes: Factored, into: Influence) -> None:
        sums = aside(lambda: total("the slopes in the share who follow", lambda: slopes.x.sum(axis=1)))
        into.add_terms(slopes.loading, np.outer(sums, self._influence[followup]), slice(None))

    def _last_rows(self, followup: int, followers: Followers) -> Array:
        return np.minimum(self._product.next_row.entries.lengths[followers.entries] - 1, followup)

    def since_last_row(self, followup: int, followers: Followers) -> Array:
        return np.asarray(self._shares[followup] / self._shares[self._last_rows(followup, followers)])

    def differentiate_since_last_row(
        self, followup: int, followers: Followers, slopes: Factored, into: Influence
    ) -> None:
        sums = aside(lambda: total("the slopes by last row", lambda: self._by_last_row(followup, followers, slopes)))
        into.add_terms(
            slopes.loading, sums @ (self._influence[followup] - self._influence[: followup + 1]), slice(None)
        )

    def _by_last_row(self, followup: int, followers: Followers, slopes: Factored) -> Array:
        last = self._last_rows(followup, followers)
        return np.array([np.bincount(last, equation, followup + 1) for equation in slopes.x], float)


class Unadjusted(StillFollowing):
    """Makes a naive risk that of Kaplan-Meier or Aalen-Johansen, with subjects censored when they leave the regime.

    Those with an early event have had fewer occasions to leave, so a plain mean among followers would count too many.
    Here those who go on stand for all who came as far, up to the row of their own event. The regime has no
    propensities, but in a cohort it may consult other `fits`.
    """

    is_nuisance = False

    def __init__(self, product: RatioProduct, last: int, sampling: Array, fits: Sequence[ProbabilityFit]) -> None:
        super().__init__(product, last, sampling)
        self._fits = fits

    def _size(self, followers: Followers) -> Array:
        return followers.weights

    def _influence_on_steps(self) -> Array:
        if not self._fits:
            return super()._influence_on_steps()
        into, loadings = Influence(self._fits, len(self._sums), len(self._sampling)), np.eye(len(self._sums))
        at_entry, slopes = (
            FixedWeights(self._product.next_row.entries, into),
            CohortSlopes(self._product, self._sampling, into),
        )
        for (step, reached, followed), sums in zip(self._risk_sets(), self._sums, strict=True):
            if not sums[1]:
                break
            loading = loadings[:, [step.followup]]
            (slopes if step.followup else at_entry).add(reached, loading, -reached.weights[None] / sums[0])
            slopes.advance(step)
            slopes.add(followed, loading, followed.weights[None] / sums[1])
        return into.total()

    def at(self, followup: int, followers: Followers) -> Array:
        return 1 / self._shares[self._last_rows(followup, followers)]

    def differentiate(self, followup: int, followers: Followers, slopes: Factored, into: Influence) -> None:
        sums = self._by_last_row(followup, followers, slopes)
        into.add_terms(slopes.loading, -sums @ self._influence[: followup + 1], slice(None))
