"""The derivative of some equations whose terms are proportional to the weights, and so are their own slopes in log W.

The chain rule can be summed in two orders, which give the same numbers. In a cohort it is quicker forwards, with the
derivative of each subject's log W in all the models' parameters. Trials overlap, and would each carry that along, so
there the slopes are first summed on the data's rows (`trial_slopes.py`).
"""

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._inference.staggered import widened
from causalregimes._models.influence import Influence, SummedScores
from causalregimes._panel.entries import Entries
from causalregimes._panel.nodes import Kind
from causalregimes._regimes.weights.followers import Followers
from causalregimes._regimes.weights.product import RatioProduct, Step

_LEAST_KEPT = 0.8
"""A cohort's scores are summed for those who have left too, until the followers are no more than this share of all."""


class FixedWeights:
    """Takes the equations' terms, follow-up by follow-up, and adds up each subject's. The weights are held fixed."""

    def __init__(self, entries: Entries, into: Influence) -> None:
        self._entries, self._into = entries, into

    def advance(self, step: Step) -> None:
        """For every follow-up in turn, before its terms are added."""

    def add(self, followers: Followers, loading: Array, terms: Array) -> None:
        self._into.add_terms(loading, *self._entries.by_subject(terms, followers.entries))

    def finish(self) -> None:
        """After the last terms."""


class CohortSlopes(FixedWeights):
    """Also passes the slopes on to the fitted models. Those who are added must be among those added before."""

    def __init__(self, product: RatioProduct, sampling: Array, into: Influence) -> None:
        super().__init__(product.next_row.entries, into)
        self._product, self._sampling, self._followup = product, sampling, 0
        self._pending = [node for node in product.nodes if node.kind is not Kind.OUTCOME][::-1]
        self._subjects: Array | None = None
        self._positions = np.zeros(len(sampling), int)

    def _keep(self, subjects: Array) -> Array:
        self._positions[subjects] = np.arange(len(subjects))
        return subjects

    def advance(self, step: Step) -> None:
        self._followup = step.followup

    def add(self, followers: Followers, loading: Array, terms: Array) -> None:
        super().add(followers, loading, terms)
        if self._subjects is None:
            self._scores = SummedScores(self._into.places, len(followers.entries))
            self._subjects = self._keep(followers.entries)
        elif len(followers.entries) < _LEAST_KEPT * len(self._subjects):
            self._scores.keep(self._positions[followers.entries])
            self._subjects = self._keep(followers.entries)
        while self._pending and self._pending[-1].first_outcome <= self._followup:
            node = self._pending.pop()
            present = self._subjects[: np.searchsorted(self._subjects, node.size)]
            for fit, score_loading, values in self._product.ratio_scores(node):
                self._scores.add(fit, score_loading @ values.take(present, axis=1))
        slopes = terms * self._sampling[followers.entries]
        slopes = widened(slopes, self._positions[followers.entries], len(self._subjects))
        self._into.jacobian += loading @ self._scores.crossed(slopes)
