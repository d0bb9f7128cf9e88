"""The order of a panel's rows, and sums and products along each subject's history.

Subjects are sorted by falling length of follow-up, and rows by step (a subject's first, second, ...
row) and then by subject. So the rows of a step are one slice, and they belong to subjects 0 to n - 1:
moving along time takes no index, and no loop runs over subjects.
"""

from bisect import bisect_right

import numpy as np

from causalregimes._core.arrays import BUDGET, Array, Rows
from causalregimes._core.caching import cached_property


class Layout:
    def __init__(self, lengths: Array) -> None:
        """`lengths` holds each subject's number of rows, falling."""
        self.lengths = lengths
        self.n_subjects, self.n_steps = len(lengths), int(lengths[0])
        self.sizes: list[int] = np.cumsum(np.bincount(lengths)[:0:-1])[::-1].tolist()
        self.offsets = np.concatenate([[0], np.cumsum(self.sizes)])
        self.n_rows = int(self.offsets[-1])
        self.all = slice(0, self.n_rows)
        self.at = [slice(int(a), int(b)) for a, b in zip(self.offsets, self.offsets[1:], strict=False)]
        self._starts = [step.start for step in self.at]
        self.budget = BUDGET + 2 * min(self.n_subjects * self.n_steps, 3 * self.n_rows)
        """How many numbers one cache may keep: enough for two regimes' outcomes at every time."""

    @cached_property
    def subject(self) -> Array:
        return np.concatenate([np.arange(size) for size in self.sizes])

    @cached_property
    def step(self) -> Array:
        return np.repeat(np.arange(self.n_steps, dtype=np.int32), self.sizes)

    @cached_property
    def last(self) -> Array:
        """Each subject's last row."""
        return self.offsets[self.lengths - 1] + np.arange(self.n_subjects)

    def step_of(self, row: int) -> int:
        return min(bisect_right(self._starts, row), self.n_steps) - 1

    def subjects_of(self, rows: Rows) -> Rows:
        """The subject of each row: a slice, if the rows are one within a single step."""
        if isinstance(rows, slice):
            step = self.at[self.step_of(rows.start)]
            if rows.stop <= step.stop:
                return slice(rows.start - step.start, rows.stop - step.start)
        return self.subject[rows]

    def after(self, rows: Array, steps: Array | int) -> Array:
        """The same subjects' rows so many steps later, or earlier if negative. They must have those rows."""
        moved: Array = self.step[rows] + steps
        return np.asarray(self.offsets[moved] + self.subject[rows])

    def spread(self, values: Array, n_rows: int | None = None) -> Array:
        """A value for each subject, repeated on each of their rows, or on those of the steps before `n_rows`."""
        sizes = self.sizes if n_rows is None else self.sizes[: bisect_right(self._starts, n_rows - 1)]
        return np.concatenate([values[..., :size] for size in sizes], axis=-1)

    def on_rows(self, values: Array, rows: Rows) -> Array:
        """A value for each subject, on each of some rows."""
        if not isinstance(rows, slice):
            return values[self.subject[rows]]
        steps = self.at[self.step_of(rows.start) : self.step_of(max(rows.stop - 1, rows.start)) + 1]
        parts = [values[max(rows.start - at.start, 0) : min(rows.stop, at.stop) - at.start] for at in steps]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def never_changes(self, values: Array) -> bool:
        """Whether each subject has one value on all their rows."""
        return all(
            (values[step] == values[:size]).all() for step, size in zip(self.at[1:], self.sizes[1:], strict=True)
        )

    def totals(self, values: Array, rows: Rows | None = None, into: Array | None = None) -> Array:
        """Each subject's sum of values that are given on `rows`, added to `into` if that is given."""
        rows = self.all if rows is None else rows
        totals = np.zeros((*values.shape[:-1], self.n_subjects)) if into is None else into
        if isinstance(rows, slice):
            for step in self.at[self.step_of(rows.start) : self.step_of(rows.stop - 1) + 1]:
                start, stop = max(step.start, rows.start), min(step.stop, rows.stop)
                if start < stop:
                    piece = values[..., start - rows.start : stop - rows.start]
                    totals[..., start - step.start : stop - step.start] += piece
        else:
            subjects = self.subject[rows]
            for index in np.ndindex(values.shape[:-1]):
                totals[index] += np.bincount(subjects, values[index], self.n_subjects)
        return totals

    def reduce(self, operation: np.ufunc, values: Array) -> Array:
        """The operation over all of each subject's rows."""
        result = values[..., self.at[0]].copy()
        for step, size in zip(self.at[1:], self.sizes[1:], strict=True):
            operation(result[..., :size], values[..., step], out=result[..., :size])
        return result

    def accumulate(self, operation: np.ufunc, values: Array) -> Array:
        """The operation over each row and the subject's earlier ones."""
        result = values.copy()
        for before, step, size in zip(self.at, self.at[1:], self.sizes[1:], strict=False):
            operation(result[..., step], result[..., before.start : before.start + size], out=result[..., step])
        return result

    def sum_of_last(self, values: Array, rows: Rows, counts: Array) -> Array:
        """For each of some rows, the sum over so many rows just before it. The subject must have them.

        It adds runs of 1, 2, 4, ... rows. A difference of running totals would keep the rounding of earlier values.
        """
        step, subject = self.step[rows] - 1, self.subject[rows]
        totals, runs = np.zeros(len(step)), values.astype(float)
        for power in range(int(counts.max(initial=0)).bit_length()):
            width, half = 2**power, 2**power // 2
            for k in range(self.n_steps - 1, width - 2, -1) if power else ():
                runs[self.at[k]] += runs[self.at[k - half]][: self.sizes[k]]
            at = np.flatnonzero(counts & width)
            totals[at] += runs[self.offsets[step[at]] + subject[at]]
            step[at] -= width
        return totals

    def sum_onwards(self, values: Array) -> Array:
        """The sum over each row and the subject's later ones."""
        result = values.copy()
        for k in range(self.n_steps - 1, 0, -1):
            start = self.at[k - 1].start
            result[..., start : start + self.sizes[k]] += result[..., self.at[k]]
        return result

    def previous(self, values: Array, fill: float = 0) -> Array:
        """Each row's value on the row before; `fill` on first rows."""
        first = np.full_like(values[..., self.at[0]], fill)
        later = (values[..., a.start : a.start + n] for a, n in zip(self.at, self.sizes[1:], strict=False))
        return np.concatenate([first, *later], axis=-1)

    def following(self, values: Array, fill: Array | float = 0) -> Array:
        """Each row's value on the next row; `fill`, which may hold a value for each subject, on last rows."""
        result = np.empty_like(values)
        for before, step, size in zip(self.at, self.at[1:], self.sizes[1:], strict=False):
            result[..., before.start : before.start + size] = values[..., step]
        result[..., self.last] = fill
        return result

    def latest(self, mask: Array) -> Array:
        """For each row, the subject's latest row up to it at which `mask` holds; -1 if there is none."""
        return self.accumulate(np.maximum, np.where(mask, np.arange(self.n_rows), -1))

    def first_step(self, mask: Array) -> Array:
        """Each subject's first step at which `mask` holds; their number of rows if there is none."""
        return np.minimum(self.reduce(np.minimum, np.where(mask, self.step, self.n_steps)), self.lengths)
