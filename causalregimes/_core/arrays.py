"""Array conventions: the last axis of every array runs over rows or subjects.

So a design matrix has one line per term, and a linear predictor is ``beta @ x``.
"""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from causalregimes._core.caching import Store

Array = NDArray[Any]
Rows = slice | Array
"""A selection of rows: a slice where they are adjacent, which copies nothing, else their numbers."""
ALL = slice(None)

T = TypeVar("T")
BUDGET = 100_000
"""How many numbers a cache may keep, however small the data."""


def rows_where(mask: Array, offset: int = 0) -> Rows:
    """The rows at which `mask` holds, counted from `offset`."""
    count = int(np.count_nonzero(mask))
    first = int(mask.argmax()) if count else 0
    if mask[first : first + count].all():
        return slice(offset + first, offset + first + count)
    return np.flatnonzero(mask) + offset


def numbers(rows: Rows) -> Array:
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def numbers_at(rows: Rows, positions: Any) -> Array:
    return np.add(rows.start, positions) if isinstance(rows, slice) else rows[positions]


def length(rows: Rows) -> int:
    return int(rows.stop - rows.start) if isinstance(rows, slice) else len(rows)


def narrowest_type(integers: Array) -> np.dtype[Any]:
    """The smallest signed type that holds them."""
    return np.min_scalar_type(min(int(integers.min(initial=0)), -int(integers.max(initial=0)) - 1))


def dot(first: Any, second: Any) -> Array:
    """`first @ second`, letting other threads run meanwhile, which `@` does not if the result is small."""
    needs_no_copy = type(first) is type(second) is np.ndarray and first.flags.forc and second.flags.forc
    return cast(Array, np.dot(first, second) if needs_no_copy else first @ second)


def crossed(first: Array, second: Array) -> Array:
    """`first @ second.T`. For a few lines of each, a product for each line is about twice as quick."""
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray) and 1 < len(first) < 8 and len(second) < 8:
        return np.asarray(second @ first[..., None])[..., 0]
    return dot(first, second.T)


class Cache(Generic[T]):
    """A function whose results are kept in a `Store`. A method takes `cached_method` instead, which makes no cycle."""

    def __init__(self, compute: Callable[[Any], T], size: Callable[[T], int], budget: int) -> None:
        self._compute, self._size, self._store = compute, size, Store[T](budget)

    def __call__(self, key: Hashable) -> T:
        return self._store.get(key, self._compute, self._size)
