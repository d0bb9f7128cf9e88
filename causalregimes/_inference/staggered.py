"""Blocks whose subjects are at different times, and so have different loadings.

The loadings of all times stand side by side. Each subject's features stand in the place of their time, with 0 in
every other place, so `loading @ x` still gives the terms. Those zeros are never stored.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import scipy

from causalregimes._core.arrays import Array, Rows
from causalregimes._inference.blocks import Block
from causalregimes._inference.structured.implicit import Implicit
from causalregimes._inference.structured.matrix import Structured
from causalregimes._inference.structured.parts import Indexed


@dataclass(frozen=True, eq=False)
class _Staggered:
    features: Array
    times: Array
    n_times: int
    __array_ufunc__ = None  # so that an array on the left of @ leaves the product to this class

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_times * len(self.features), len(self.times)

    @property
    def size(self) -> int:
        """How many numbers it keeps."""
        return self.features.size

    @property
    def T(self) -> Any:
        count = len(self.features)
        places = self.times[:, None].astype(int) * count + np.arange(count)
        starts = np.arange(len(self.times) + 1) * count
        return scipy.sparse.csr_array((self.features.T.ravel(), places.ravel(), starts), self.shape[::-1])

    def __matmul__(self, other: Array) -> Array:
        return np.asarray(other.left(self.T.T) if isinstance(other, Implicit) else self.T.T @ other)

    def __rmatmul__(self, other: Array) -> Array:
        return np.asarray(self.T @ other.T).T

    def __mul__(self, factors: Array) -> "_Staggered":
        return replace(self, features=self.features * factors)

    def __getitem__(self, index: tuple[slice, Rows]) -> "_Staggered":
        assert index[0] == slice(None)
        return replace(self, features=self.features[index], times=self.times[index[1]])

    def take(self, subjects: Array, axis: int) -> "_Staggered":
        assert axis == 1
        return self[:, subjects]


def staggered(features: Array, times: Array, n_times: int) -> Array:
    """It stands in for an array in products, and in a choice of subjects. `times` numbers each subject's time."""
    return features if n_times == 1 else cast(Array, _Staggered(features, times, n_times))


def widened(x: Array, positions: Rows, size: int, fill: float = 0.0) -> Array:
    """Spreads the values of the subjects at `positions` over `size` subjects. The rest get `fill`."""
    if isinstance(x, _Staggered):
        times = np.zeros(size, x.times.dtype)
        times[positions] = x.times
        return staggered(widened(x.features, positions, size), times, x.n_times)
    if isinstance(x, Structured):
        rows = np.zeros(size, int)
        if not x.n_rows:
            return Structured((Indexed(np.zeros((len(x), 1)), rows),), size).as_array()
        rows[positions] = np.arange(x.n_rows)
        return cast(Array, x.taken(rows).scaled(widened(np.ones(x.n_rows), positions, size)))
    whole = np.full((*x.shape[:-1], size), fill)
    whole[..., positions] = x
    return whole


def positions_by_time(times: Array, n_times: int) -> list[Array]:
    order, ends = np.argsort(times, kind="stable"), np.bincount(times, minlength=n_times).cumsum().tolist()
    return [order[start:stop] for start, stop in zip([0, *ends], ends, strict=False)]


def by_time(blocks: Iterable[Block]) -> Iterator[Block]:
    """Solvers take plain blocks. So staggered ones, which must share their loading, become one for each time."""
    pending: list[Any] = []
    for block in blocks:
        if isinstance(block.x, _Staggered):
            pending.append(block)
        else:
            yield block
    if pending:
        loadings = np.split(pending[0].loading, pending[0].x.n_times, axis=1)
        times, *parts = map(np.hstack, zip(*((b.x.times, b.x.features, b.y, b.weights) for b in pending), strict=True))
        pending.clear()
        for loading, at in zip(loadings, positions_by_time(times, len(loadings)), strict=True):
            yield Block(loading, *(part.take(at, axis=-1) for part in parts))
