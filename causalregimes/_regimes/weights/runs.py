"""The weight through each run of nodes, which the residual of that run's outcome regression takes, and its slopes."""

from collections import defaultdict
from collections.abc import Sequence
from copy import copy

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._models.influence import Influence
from causalregimes._panel.nodes import Run
from causalregimes._regimes.weights.product import RatioProduct
from causalregimes._regimes.weights.truncation import Cap

_GREATEST = 1e300
"""It stands for a weight that has overflowed, so that 0 times it is 0."""


class RunWeights:
    """One regime's truncated weights, for all the subjects of each run."""

    def __init__(self, product: RatioProduct, runs: Sequence[Run], cap: Cap) -> None:
        self.product, self.cap, self.runs, self._through = product, cap, runs, {}
        self.previous = dict(zip(runs[1:], runs, strict=False))
        self._positions = {run: position for position, run in enumerate(runs)}
        self._followed: Array | None = None
        ends = {run[-1]: run for run in runs}
        for node, weights in product.through_nodes():
            if node in ends:
                self._through[ends[node]] = cap(node, slice(node.size), np.fmin(weights[: node.size], _GREATEST))
        self.size = sum(run[0].size for run in runs)

    def among(self, followed: Array) -> "RunWeights":
        """The same weights, but 0 after the number of runs that each subject has `followed` a regime for."""
        weights = copy(self)
        weights._followed, weights.size = followed, followed.nbytes // 8
        return weights

    @property
    def is_among_followers(self) -> bool:
        """Whether all who have a weight took the very treatments that the regime gives them."""
        return self._followed is not None

    def __getitem__(self, run: Run) -> Array:
        weights = self._through[run][0]
        return weights if self._followed is None else weights * (self._followed[: len(weights)] > self._positions[run])

    def before(self, run: Run) -> Array:
        """W_{t-1}, for the run's subjects."""
        if run not in self.previous:
            return self.product.at_start(self.product.next_row.entries.rows)
        return self[self.previous[run]][: run[0].size]

    def is_capped(self, run: Run) -> Array | None:
        return self._through[run][1]


class RunSlopes:
    """Takes the equations' slopes in log W_t, from the last run back, and passes them on to the fitted models.

    A node's ratio is a factor of its own weight and of all later ones, so those slopes add up on the way. A weight at
    the cap moves only with the cap.
    """

    def __init__(self, weights: RunWeights, into: Influence) -> None:
        self._weights, self._into, self._pending = weights, into, list(weights.runs)
        self._onwards: dict[RatioProduct, Array] = defaultdict(lambda: np.zeros_like(into.terms))

    def add(self, run: Run, slopes: Array) -> None:
        self.finish(run)
        weights, size = self._weights, slopes.shape[1]
        if (is_capped := weights.is_capped(run)) is not None:
            if weights.cap.scale:
                self._onwards[weights.cap.scale][:, :size] += slopes * is_capped[:size]
            slopes = slopes * ~is_capped[:size]
        self._onwards[weights.product][:, :size] += slopes

    def finish(self, after: Run | None = None) -> None:
        while self._pending and self._pending[-1] != after:
            run = self._pending.pop()
            for product, slopes in self._onwards.items():
                scores = (score for node in run for score in product.ratio_scores(node))
                self._into.add_slopes(slopes[:, : run[0].size], scores)
