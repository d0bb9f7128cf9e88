"""The two kinds of part of a structured design. Each is a small `table` times something plain, times any `factors`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from causalregimes._core.arrays import Array, Rows, dot

_IN_CACHE = 150_000


def product(first: Array | float | None, second: Array | float | None) -> Any:
    """None stands for 1."""
    return second if first is None else first if second is None else first * second


def on_rows(factors: Array | None, rows: Rows) -> Array | None:
    return None if factors is None else factors[rows]


def filled(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


@dataclass(frozen=True, eq=False)
class Columns:
    """`table @ columns`, on some `rows` of them or all. The columns are the data's own, in their own types, so all the
    models share them."""

    table: Array
    columns: Sequence[Array] | Array
    rows: Array | None = None
    factors: Array | None = None

    @classmethod
    def of(cls, x: Array) -> "Columns":
        return cls(np.eye(len(x)), x)

    @property
    def size(self) -> int:
        return len(self.columns[0] if self.rows is None else self.rows)

    def taken(self, rows: Rows) -> "Columns":
        factors = on_rows(self.factors, rows)
        if self.rows is None and isinstance(rows, slice):
            columns = self.columns[:, rows] if isinstance(self.columns, np.ndarray) else [c[rows] for c in self.columns]
            return Columns(self.table, columns, None, factors)
        assert self.rows is not None or not isinstance(rows, slice)
        return Columns(self.table, self.columns, np.asarray(rows) if self.rows is None else self.rows[rows], factors)

    def pieces(self) -> Iterator[slice]:
        size, step = self.size, max(_IN_CACHE // len(self.columns), 2048)
        return (slice(first, min(first + step, size)) for first in range(0, size, step))

    def plain(self, at: slice) -> Array:
        """The columns on a few rows, side by side."""
        rows = at if self.rows is None else self.rows[at]
        if isinstance(self.columns, np.ndarray):
            return self.columns[:, rows] if isinstance(rows, slice) else self.columns.take(rows, axis=1)
        return np.array([column[rows] for column in self.columns], float)

    def spread(self, coefficients: Array) -> Array:
        """`coefficients @ columns`."""
        values = np.empty((len(coefficients), self.size))
        for at in self.pieces():
            values[:, at] = coefficients @ self.plain(at)
        return values

    def sums(self, values: Array) -> Array:
        """`values @ columns.T`."""
        sums = np.zeros((len(values), len(self.columns)))
        for at in self.pieces():
            self.add_sums(values[:, at], at, sums)
        return sums

    def add_sums(self, values: Array, at: slice, into: Array) -> None:
        into += dot(values, self.plain(at).T)

    def trimmed(self) -> "Columns":
        return self


@dataclass(frozen=True, eq=False)
class Indexed:
    """`table[:, index]`. The table has a column for each subject, each time, or each level of a factor.

    A factor's indicators make it a sparse matrix. Any other table keeps each of its columns together in memory.
    """

    table: Any
    index: Array
    factors: Array | None = None

    @property
    def size(self) -> int:
        return len(self.index)

    @property
    def n_keys(self) -> int:
        return int(self.table.shape[1])

    def taken(self, rows: Rows) -> "Indexed":
        return Indexed(self.table, self.index[rows], on_rows(self.factors, rows))

    def spread(self, coefficients: Array) -> Array:
        return coefficients.take(self.index, axis=1)

    def sums(self, values: Array) -> Array:
        """The sums of the values at each of the table's columns."""
        sums = np.zeros((len(values), self.n_keys))
        self.add_sums(values, slice(0, self.size), sums)
        return sums

    def add_sums(self, values: Array, at: slice, into: Array) -> None:
        """Rows at one time are mostly of consecutive subjects, which need no scattering."""
        if not len(index := self.index[at]):
            return
        low, high = int(index.min()), int(index.max()) + 1
        if high - low == 1:
            into[:, low] += values.sum(axis=1)
        elif high - low == len(index) and (index[1:] > index[:-1]).all():
            into[:, low:high] += values
        else:
            index = np.subtract(index, low, dtype=np.intp)
            for sums, line in zip(into, values, strict=True):
                sums[low:high] += np.bincount(index, line, high - low)

    def trimmed(self) -> "Indexed":
        """With only the table's columns that are used, if those are few."""
        if 2 * self.size >= self.n_keys or not isinstance(self.table, np.ndarray):
            return self
        return replace(self, table=self.table.T[self.index].T, index=np.arange(self.size))

    def crossed(self, other: "Indexed", weights: Array | None) -> Array:
        """The weighted cross-products of the two, from the weights' sums at each pair of their keys."""
        weights, shape = np.ones(self.size) if weights is None else weights, (self.n_keys, other.n_keys)
        if self.index is other.index and shape[0] == shape[1]:
            sums = np.bincount(self.index, weights, self.n_keys)
            if isinstance(self.table, np.ndarray) and self.table is other.table and sums.min(initial=0) >= 0:
                root = self.table * np.sqrt(sums)  # NumPy does half the work for a matrix times its own transpose
                return np.asarray(root @ root.T)
            if isinstance(self.table, np.ndarray):
                return filled(other.table @ (self.table * sums).T).T
            keys = np.arange(self.n_keys)
            counts: Any = scipy.sparse.csr_array((sums, (keys, keys)), shape)
        elif shape[0] * shape[1] <= 4 * self.size:
            cells = np.multiply(self.index, shape[1], dtype=np.intp) + other.index
            counts = np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)
        else:
            counts = scipy.sparse.csr_array((weights, (self.index, other.index)), shape)
        if shape[0] > shape[1]:
            return filled(other.table @ (counts.T @ self.table.T)).T
        return filled(self.table @ (counts @ other.table.T))


Part = Columns | Indexed
