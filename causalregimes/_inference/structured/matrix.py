"""A design whose baseline covariates are held once for each subject, and whose factors are indices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from math import ceil
from typing import Any

import numpy as np
import scipy

from causalregimes._core.arrays import Array, Rows, dot
from causalregimes._inference.structured.implicit import Implicit, Transposed
from causalregimes._inference.structured.parts import Columns, Indexed, Part, filled, on_rows, product

_ROWS = 1 << 19
_FLOPS_A_ROW = 500


@dataclass(frozen=True, eq=False)
class Structured(Implicit):
    """The lines of its `parts`, one below another, on `n_rows` rows, times any `scale`.

    Besides what any implicit matrix can do, it stays implicit in a slice of its lines and in `np.vstack`.
    """

    parts: tuple[Part, ...]
    n_rows: int
    scale: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.table.shape[0] for part in self.parts), self.n_rows

    @property
    def size(self) -> int:
        """About how many numbers it keeps, which is what a cache counts."""
        kept = (
            len(p.columns) * self.n_rows if isinstance(p, Columns) else p.table.size + self.n_rows for p in self.parts
        )
        return sum(kept)

    @property
    def places(self) -> list[slice]:
        """Where each part's lines stand."""
        return [slice(*ends) for ends in pairwise(accumulate((p.table.shape[0] for p in self.parts), initial=0))]

    @property
    def pieces(self) -> list[slice]:
        """The rows to take at once. Each piece pays again for the cross-products of the tables, so they are large.

        They are equal, and even in number, which keeps threads equally busy.
        """
        dense = (part.table for part in self.parts if isinstance(part.table, np.ndarray))
        most = max(_ROWS, sum(len(table) * table.size for table in dense) // _FLOPS_A_ROW)
        count = 1 if 2 * self.n_rows <= most else 2 * ceil(self.n_rows / (2 * most))
        return [slice(*ends) for ends in pairwise(k * self.n_rows // count for k in range(count + 1))]

    def scaled_parts(self) -> list[Part]:
        """The parts, with the scale in their factors."""
        return [replace(part, factors=product(part.factors, self.scale)) for part in self.parts]

    def scaled(self, factors: Array | float) -> "Structured":
        if np.ndim(factors) == 0 and factors == 1:
            return self
        return Structured(self.parts, self.n_rows, product(self.scale, np.broadcast_to(factors * 1.0, self.n_rows)))

    def taken(self, rows: Rows) -> "Structured":
        count = len(range(self.n_rows)[rows] if isinstance(rows, slice) else rows)
        return Structured(tuple(part.taken(rows) for part in self.parts), count, on_rows(self.scale, rows))

    def lines(self, lines: slice) -> "Structured":
        parts = []
        for part, place in zip(self.parts, self.places, strict=True):
            if (start := max(lines.start, place.start)) < (stop := min(lines.stop, place.stop)):
                is_whole = (start, stop) == (place.start, place.stop)
                parts.append(
                    part if is_whole else replace(part, table=part.table[start - place.start : stop - place.start])
                )
        return replace(self, parts=tuple(parts))

    def left(self, a: Array) -> Array:
        values = np.zeros((len(a), self.n_rows))
        for part, place in zip(self._trimmed(), self.places, strict=True):
            spread = part.spread(a[:, place] @ part.table)
            values += spread if part.factors is None else np.multiply(spread, part.factors, out=spread)
        return values if self.scale is None else np.multiply(values, self.scale, out=values)

    def right(self, b: Any) -> Array:
        if isinstance(b, Transposed) and isinstance(b.of, Structured):
            return self._crossed(b.of)
        values = product(np.asarray(b.toarray() if scipy.sparse.issparse(b) else b, float).T, self.scale)
        sums = (dot(part.table, part.sums(product(values, part.factors)).T) for part in self._trimmed())
        return np.vstack([np.zeros((0, len(values))), *sums])

    def formed(self) -> Array:
        x = np.empty(self.shape)
        for part, place in zip(self.scaled_parts(), self.places, strict=True):
            x[place] = product(part.spread(filled(part.table)), part.factors)
        return x

    def _trimmed(self) -> list[Part]:
        return [part.trimmed() for part in self.parts]

    def _crossed(self, other: "Structured") -> Array:
        """`self @ other.T`."""
        is_symmetric, weights = self.parts is other.parts, product(self.scale, other.scale)
        ours = self._trimmed()
        theirs = ours if is_symmetric else other._trimmed()
        blocks: dict[tuple[int, int], Array] = {}

        def add(i: int, j: int, block: Array) -> None:
            blocks[i, j] = block
            if is_symmetric and i != j:
                blocks[j, i] = block.T

        for i, part in enumerate(ours):
            if isinstance(part, Columns):
                wanted = [j for j in range(len(theirs)) if (i, j) not in blocks]
                for j, block in zip(wanted, _with_columns(part, [theirs[j] for j in wanted], weights), strict=True):
                    add(i, j, block)
        for j, part in enumerate(theirs):
            if isinstance(part, Columns) and (wanted := [i for i in range(len(ours)) if (i, j) not in blocks]):
                for i, block in zip(wanted, _with_columns(part, [ours[i] for i in wanted], weights), strict=True):
                    add(i, j, block.T)
        for i, first in enumerate(ours):
            for j, second in enumerate(theirs):
                if (i, j) not in blocks and isinstance(first, Indexed) and isinstance(second, Indexed):
                    add(i, j, first.crossed(second, product(weights, product(first.factors, second.factors))))
        whole, our_places, their_places = np.empty((len(self), len(other))), self.places, other.places
        for (i, j), block in blocks.items():
            whole[our_places[i], their_places[j]] = block
        return whole

    def __array_function__(self, function: Callable[..., Any], types: Any, arguments: Any, options: Any) -> Any:
        if function is np.vstack and not options:
            return stacked(arguments[0])
        if function in (np.shape, np.ndim):
            return self.shape if function is np.shape else 2
        return function(*_formed(arguments), **{name: _formed(value) for name, value in options.items()})


def _formed(argument: Any) -> Any:
    if type(argument) in (list, tuple):
        return type(argument)(map(_formed, argument))
    return np.asarray(argument) if isinstance(argument, Implicit) else argument


def _with_columns(columns: Columns, others: Sequence[Part], weights: Array | None) -> list[Array]:
    """Their cross-products with each of the others, in one pass."""
    weights = product(weights, columns.factors)
    sums = [np.zeros((len(columns.columns), other.table.shape[1])) for other in others]
    for at in columns.pieces():
        plain = columns.plain(at)
        weighted = product(plain, on_rows(weights, at))
        for other, into in zip(others, sums, strict=True):
            values = product(weighted, on_rows(other.factors, at))
            if other is columns:
                into += dot(values, plain.T)
            else:
                other.add_sums(values, at, into)
    return [columns.table @ dot(other.table, into.T).T for other, into in zip(others, sums, strict=True)]


def stacked(matrices: Sequence[Any]) -> Structured:
    """Some of them are structured, and the others are arrays or single lines."""
    parts: list[Part] = []
    for x in matrices:
        if isinstance(x, Structured):
            parts += x.scaled_parts()
        elif len(lines := np.atleast_2d(np.asarray(x, float))):
            parts.append(Columns.of(lines))
    return Structured(tuple(parts), next(x.n_rows for x in matrices if isinstance(x, Structured)))


def sums_by(x: Array, factors: Array, index: Array, count: int) -> Array:
    """Each line's sums, times the factors, over the rows that share a value of the index. x may be an array too."""
    if not isinstance(x, Structured):
        return np.array([np.bincount(index, line * factors, count) for line in x], float).reshape(len(x), count)
    indicators = Indexed(scipy.sparse.csr_array(scipy.sparse.identity(count)), index)
    return np.asarray(x @ Structured((indicators,), len(index), factors).T)
