"""Tells a time at which, by chance, nobody took some treatment from rows on which that treatment is impossible."""

from collections.abc import Callable, Sequence

import numpy as np

from causalregimes._core.arrays import Array, Rows, numbers
from causalregimes._core.partitions import total

_FEW_EXPECTED = 5


def in_empty_cells(
    probabilities: Callable[[int, Array], Array], positions: Sequence[Rows], is_never: Array, negligible: float
) -> Array:
    """Marks the rows that owe a probability of 0 to their time's indicator alone: with some other time's they could all
    have taken the missing levels, and few of them would have.

    `positions` holds each time's rows, and `is_never` marks the levels without a chance on each row.
    `probabilities(time, rows)` gives the levels' probabilities on some rows, as if those were at that time.
    """
    certain = [rows[is_never[:, rows].any(axis=0)] for rows in map(numbers, positions)]

    def moved() -> Array:
        sums = np.zeros((2, len(certain), len(certain)))
        rows, times = np.concatenate(certain), np.repeat(np.arange(len(certain)), list(map(len, certain)))
        for other in range(len(certain)) if len(rows) else ():
            chances = probabilities(other, rows)
            for counted, values in zip(sums, (chances < negligible, chances), strict=True):
                counted[:, other] = np.bincount(times, (values * is_never[:, rows]).sum(axis=0), len(certain))
        return sums

    still_never, expected = total("the treatments expected in empty cells", moved)
    is_by_chance, is_empty = (
        ((still_never == 0) & (expected < _FEW_EXPECTED)).any(axis=1),
        np.zeros(is_never.shape[1], bool),
    )
    for rows, holds in zip(certain, is_by_chance, strict=True):
        is_empty[rows] = holds
    return is_empty
