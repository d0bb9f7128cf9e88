"""Matrices that are known by their products, and stand in for arrays."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from causalregimes._core.arrays import ALL, Array, Rows


class Implicit(NDArrayOperatorsMixin, ABC):
    """It stays implicit in `@`, `.T`, a choice of rows, and a product with a number for each row.

    Anything else forms the array first. That gives the right answer, but takes the array's memory.
    """

    ndim = 2
    __hash__ = object.__hash__

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def left(self, a: Array) -> Array:
        """`a @ self`, for a matrix."""

    @abstractmethod
    def right(self, b: Any) -> Any:
        """`self @ b`, for a matrix."""

    def scaled(self, factors: Array | float) -> Any:
        return np.asarray(self) * factors

    def taken(self, rows: Rows) -> Any:
        return np.asarray(self)[:, rows]

    def lines(self, lines: slice) -> Any:
        return np.asarray(self)[lines]

    def formed(self) -> Array:
        return self.left(np.eye(len(self)))

    @property
    def T(self) -> Any:
        return Transposed(self)

    def as_array(self) -> Array:
        """The same object, for the type checker."""
        return cast(Array, self)

    def take(self, rows: Array, axis: int) -> Any:
        return self.taken(np.asarray(rows)) if axis in (1, -1) else np.asarray(self).take(rows, axis)

    def compress(self, mask: Array, axis: int) -> Any:
        return self.take(np.flatnonzero(mask), axis)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.formed(), dtype)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice) and index.step is None:
            return self.lines(slice(*index.indices(len(self))[:2]))
        if isinstance(index, tuple) and len(index) == 2 and (index[0] is Ellipsis or _is_all(index[0])):
            if isinstance(rows := index[1], slice):
                return self if _is_all(rows) else self.taken(rows)
            if np.ndim(rows) == 1:
                rows = np.asarray(rows)
                return self.taken(np.flatnonzero(rows) if rows.dtype == bool else rows)
        return np.asarray(self)[index]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, Implicit) for out in options.get("out", ())):
            return NotImplemented
        if method == "__call__" and not options:
            other = inputs[-1] if inputs[0] is self else inputs[0]
            if ufunc is np.negative:
                return self.scaled(-1.0)
            if ufunc is np.matmul and _ndim(other) <= 2:
                return self._times(other) if inputs[0] is self else self._after(np.asarray(other))
            if ufunc is np.multiply and _ndim(other) <= 1:
                return self.scaled(other)
            if ufunc is np.divide and inputs[0] is self and _ndim(other) <= 1:
                return self.scaled(1 / np.asarray(other))
        return getattr(ufunc, method)(*(np.asarray(a) if isinstance(a, Implicit) else a for a in inputs), **options)

    def _times(self, b: Any) -> Any:
        return self.right(np.asarray(b)[:, None])[:, 0] if _ndim(b) == 1 else self.right(b)

    def _after(self, a: Array) -> Array:
        return self.left(a[None])[0] if a.ndim == 1 else self.left(a)


def _is_all(index: Any) -> bool:
    return isinstance(index, slice) and index == ALL


def _ndim(value: Any) -> int:
    return 2 if isinstance(value, Implicit) else np.ndim(value)


@dataclass(frozen=True, eq=False)
class Transposed(Implicit):
    of: Implicit

    @property
    def shape(self) -> tuple[int, int]:
        return self.of.shape[::-1]

    @property
    def T(self) -> Implicit:
        return self.of

    def left(self, a: Array) -> Array:
        return np.asarray(self.of.right(a.T)).T

    def right(self, b: Any) -> Array:
        return self.of.left(np.asarray(b).T).T

    def formed(self) -> Array:
        return self.of.formed().T


@dataclass(frozen=True, eq=False)
class Identity(Implicit):
    """The identity matrix times a number. It is the loading of a structured design, which holds its own time terms."""

    size: int
    factor: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def T(self) -> "Identity":
        return self

    def left(self, a: Array) -> Array:
        return self.factor * a

    def right(self, b: Any) -> Any:
        return b * self.factor

    def scaled(self, factors: Array | float) -> Any:
        return super().scaled(factors) if np.ndim(factors) else Identity(self.size, self.factor * float(factors))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple) and all(isinstance(part, slice) for part in index):
            lines, rows = (range(*part.indices(self.size)) for part in index)
            if lines == rows:
                return Identity(len(lines), self.factor)
        return super().__getitem__(index)


@dataclass(frozen=True, eq=False)
class Product(Implicit):
    """`matrix @ of`."""

    matrix: Array
    of: Implicit

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.matrix), self.of.shape[1]

    def left(self, a: Array) -> Array:
        return self.of.left(a @ self.matrix)

    def right(self, b: Any) -> Array:
        return np.asarray(self.matrix @ self.of.right(b))

    def taken(self, rows: Rows) -> "Product":
        return Product(self.matrix, self.of.taken(rows))

    def formed(self) -> Array:
        return self.of.left(self.matrix)


def postponed(matrix: Array, x: Any) -> Array:
    """`matrix @ x`, which stays implicit if x is."""
    return Product(matrix, x).as_array() if isinstance(x, Implicit) else np.asarray(matrix @ x)
