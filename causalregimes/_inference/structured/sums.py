"""Each subject's sum of structured scores over time. A subject has few of a factor's levels, so those are sparse."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy

from causalregimes._core.arrays import Array, Rows, dot
from causalregimes._inference.structured.implicit import Implicit
from causalregimes._inference.structured.matrix import Structured
from causalregimes._inference.structured.parts import Columns, Indexed, Part, filled, on_rows, product

_FEW_LINES = 8


class _Sum(NamedTuple):
    """`table @ sums.T`, in the lines at `place`. `sums` is subjects by the table's columns."""

    place: slice
    table: Any
    sums: Any


@dataclass(eq=False)
class SubjectSums(Implicit):
    """Parameters by subjects. All that is added must come from one model, whose parts keep their places."""

    n_lines: int
    n_subjects: int
    _sums: dict[tuple[int, ...], _Sum] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_lines, self.n_subjects

    @property
    def size(self) -> int:
        """About how many numbers it keeps, which is what a cache counts."""
        return sum(part.sums.size for part in self._sums.values())

    def add(self, values: Any) -> None:
        """The values are those of the first subjects."""
        count = values.shape[1]
        x = values if isinstance(values, Structured) else Structured((Columns.of(np.asarray(values)),), count)
        for part, place in zip(x.scaled_parts(), x.places, strict=True):
            part = _as_columns(part) if part.table.shape[0] <= _FEW_LINES else part
            if isinstance(part, Indexed):
                self._add_indexed(part, place)
                continue
            key = (place.start, *part.table.shape, hash(part.table.tobytes()))
            if key not in self._sums:
                self._sums[key] = _Sum(place, part.table, np.zeros((part.table.shape[1], self.n_subjects)).T)
            sums = self._sums[key].sums.T
            for at in part.pieces():
                sums[:, at] += product(part.plain(at), on_rows(part.factors, at))

    def _add_indexed(self, part: Indexed, place: slice) -> None:
        key, count = (place.start, *part.table.shape), part.size
        starts = np.minimum(np.arange(self.n_subjects + 1), count)
        values = np.ones(count) if part.factors is None else part.factors
        if key in self._sums and _has_entries(sums := self._sums[key].sums, part.index, starts[: count + 1]):
            sums.data[:count] += values
            return
        sums = scipy.sparse.csr_array((values, part.index, starts), (self.n_subjects, part.n_keys), copy=True)
        self._sums[key] = _Sum(place, part.table, self._sums[key].sums + sums if key in self._sums else sums)

    def left(self, a: Array) -> Array:
        values = np.zeros((len(a), self.n_subjects))
        for place, table, sums in self._sums.values():
            if isinstance(table, np.ndarray) and table.shape[1] > len(table):  # narrower with the table applied first
                values += a[:, place] @ (sums @ table.T).T
            else:
                values += (sums @ (a[:, place] @ table).T).T
        return values

    def right(self, b: Any) -> Array:
        b = b if scipy.sparse.issparse(b) else np.asarray(b)
        values = np.zeros((self.n_lines, b.shape[1]))
        for place, table, sums in self._sums.values():
            values[place] += filled(dot(table, dot(sums.T, b)))
        return values

    def taken(self, rows: Rows) -> "SubjectSums":
        count = len(range(self.n_subjects)[rows] if isinstance(rows, slice) else rows)
        taken = {key: part._replace(sums=_of_subjects(part.sums, rows)) for key, part in self._sums.items()}
        return SubjectSums(self.n_lines, count, taken)


def _has_entries(sums: Any, index: Array, starts: Array) -> bool:
    """Whether the first subjects have just these levels so far, as they do of anything fixed at baseline."""
    return np.array_equal(sums.indptr[: len(starts)], starts) and np.array_equal(sums.indices[: len(index)], index)


def _as_columns(part: Part) -> Columns:
    if isinstance(part, Columns):
        return part
    lines = filled(part.table).T[part.index].T
    return Columns(np.eye(len(lines)), lines, None, part.factors)


def _of_subjects(sums: Any, rows: Rows) -> Any:
    return sums.T.take(rows, axis=1).T if isinstance(sums, np.ndarray) and not isinstance(rows, slice) else sums[rows]
