"""Factors of a trial's weights that are no product over its own rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import aside, total
from causalregimes._inference.blocks import Factored
from causalregimes._models.influence import Influence
from causalregimes._regimes.weights.trials import PersonTrials, Trial


class Factor(ABC):
    is_nuisance = True
    """If not, it is part of the estimate's definition, and counts even when the other models are held fixed."""

    @abstractmethod
    def at(self, followup: int, followers: PersonTrials) -> Array | float: ...

    @abstractmethod
    def differentiate(self, followup: int, followers: PersonTrials, slopes: Factored, into: Influence) -> None:
        """Adds the influence through this factor, given the equations' slopes in its logarithm."""


class StillFollowing(Factor):
    """The product-limit estimate of the probability of still following a regime, whatever one's covariates.

    It depends only on the regime and the time, so it may stabilise any regime's weights, whose mean it brings near 1.
    """

    def __init__(self, trial: Trial, sampling: Array) -> None:
        self._trial, self._sampling = trial, sampling
        self._sums = sums = total(
            "those who still follow", lambda: np.array([counts @ sampling for counts in self._counts()])
        )
        self._products = np.cumprod(np.divide(sums[:, 1], sums[:, 0], np.ones(len(sums)), where=sums[:, 1] > 0))

    def _size(self, followers: PersonTrials) -> Array:
        return np.ones(len(followers.weights))

    def _counts(self) -> Iterator[Array]:
        """At each follow-up and for each subject: their person-trials that reach it, and those that follow through."""
        course = self._trial.course
        subjects, goes_on = course.entries.subjects, course.extended(course.entries.follow_up.goes_on, False)

        def count(followers: PersonTrials, is_counted: Array | bool) -> Array:
            return np.bincount(subjects[followers.entries], self._size(followers) * is_counted, len(self._sampling))

        before = None
        for step in self._trial.steps(course.entries.measured[-1]):
            reached = count(step.reached, True) if before is None else count(before, goes_on[before.rows])
            yield np.array([reached, count(before := step.followers, before.rows < course.n_rows)])

    @cached_property
    def _influence(self) -> Array:
        """On the logarithm of each product."""
        pairs = zip(self._counts(), self._sums, strict=True)
        changes = [np.subtract(*(counts / sums[:, None])[::-1]) if sums[1] else 0 * counts[0] for counts, sums in pairs]
        return np.cumsum(changes, axis=0)

    def at(self, followup: int, followers: PersonTrials) -> Array | float:
        return float(self._products[followup])

    def differentiate(self, followup: int, followers: PersonTrials, slopes: Factored, into: Influence) -> None:
        sums = aside(lambda: total("the slopes in the share who follow", lambda: slopes.x.sum(axis=1)))
        into.add_terms(slopes.loading, np.outer(sums, self._influence[followup]), slice(None))


class Unadjusted(StillFollowing):
    """For a naive risk, those who go on stand for all who came as far, up to the row of their own event."""

    is_nuisance = False

    def _size(self, followers: PersonTrials) -> Array:
        return followers.weights

    def _last(self, followup: int, followers: PersonTrials) -> Array:
        return np.minimum(self._trial.course.entries.lengths[followers.entries] - 1, followup)

    def at(self, followup: int, followers: PersonTrials) -> Array:
        return 1 / self._products[self._last(followup, followers)]

    def differentiate(self, followup: int, followers: PersonTrials, slopes: Factored, into: Influence) -> None:
        sums = np.array([np.bincount(self._last(followup, followers), line, followup + 1) for line in slopes.x])
        into.add_terms(slopes.loading, -sums @ self._influence[: followup + 1], slice(None))
