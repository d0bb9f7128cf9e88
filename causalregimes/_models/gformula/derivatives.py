"""Each simulated life's derivative in the parameters of the fitted models, summed over its steps."""

from collections.abc import Mapping

import numpy as np

from causalregimes._core.arrays import Array, Rows
from causalregimes._inference.structured.matrix import Structured
from causalregimes._models.probability.model import Fitted

_MOST_SUMMED = 64


class Derivatives:
    """Parameters by lives. Those of a model with very many terms keep their structure, one step beside another."""

    def __init__(self, places: Mapping[Fitted, slice], n_lives: int) -> None:
        self._places, self._n_lives = places, n_lives
        self._sums: dict[Fitted, Array] = {}
        self._wide: list[tuple[Fitted, Rows, Array]] = []

    def add(self, fit: Fitted, lives: Array, values: Array) -> None:
        among = slice(None) if len(lives) == self._n_lives else lives  # a slice is several times as fast
        if isinstance(values, Structured) and len(values) > _MOST_SUMMED:
            self._wide.append((fit, among, values))
            return
        if fit not in self._sums:
            self._sums[fit] = np.zeros((len(values), self._n_lives))
        self._sums[fit][:, among] += np.asarray(values)

    def crossed(self, slopes: Array) -> Array:
        """`slopes @ derivatives.T`."""
        crossed = np.zeros((len(slopes), max((place.stop for place in self._places.values()), default=0)))
        for fit, lives, values in (*((fit, slice(None), sums) for fit, sums in self._sums.items()), *self._wide):
            crossed[:, self._places[fit]] += slopes[:, lives] @ values.T
        return crossed
