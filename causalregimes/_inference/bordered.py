"""The information of a few parameters of interest, and of regressions that have no parameter or row in common."""

from collections.abc import Iterable

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._inference.newton import invert_often


class Nuisance:
    """The information's columns for the regressions: `top` for the first equations, and then a block for each.

    The blocks are inverted one by one, so the work grows only in proportion to their number.
    """

    def __init__(self, top: Array, blocks: Iterable[Array]) -> None:
        self._inverses: list[Array] = []
        self.trace = 0.0
        for block in blocks:
            self._inverses.append(invert_often(block))
            self.trace += sum(block.diagonal().tolist())
        self.gain = self.times_inverse(top)

    def times_inverse(self, rows: Array) -> Array:
        """`rows` times the inverse of the blocks, which are symmetric."""
        if len(self._inverses) == 1:
            return rows.dot(self._inverses[0])
        product, stop = np.empty_like(rows), 0
        for inverse in self._inverses:
            start, stop = stop, stop + len(inverse)
            product[..., start:stop] = rows[..., start:stop] @ inverse
        return product

    def profiled(self, equations: Array) -> Array:
        """What is left of the first equations once the regressions have been solved and put into them."""
        return equations[: len(self.gain)] - self.gain.dot(equations[len(self.gain) :])


class Bordered:
    """The whole information. `first` holds its columns for the parameters of interest."""

    def __init__(self, first: Array, nuisance: Nuisance) -> None:
        self.first, self.nuisance = first, nuisance

    def trace(self) -> float:
        return float(self.first.trace()) + self.nuisance.trace

    def inverted(self) -> "BorderedInverse":
        return BorderedInverse(self)


class BorderedInverse:
    """The inverse of the information, which is never formed. `corner` is its part for the parameters of interest."""

    def __init__(self, information: Bordered) -> None:
        self.information, self._nuisance = information, information.nuisance
        self.profile = self._nuisance.profiled(information.first)
        """The information of the parameters of interest, once the others are profiled out."""
        self.corner = invert_often(self.profile)
        self.size = _largest(self.corner)
        """The greatest entry of the corner."""
        self._left = information.first[len(self.corner) :]

    def __matmul__(self, equations: Array) -> Array:
        first = self.corner.dot(self._nuisance.profiled(equations))
        return np.concatenate([first, self._nuisance.times_inverse(equations[len(first) :] - self._left.dot(first))])

    def is_singular(self) -> bool:
        """Whether in some direction the profile holds nothing, or only the rounding of what was taken from it."""
        error = self.corner.dot(self.profile)
        error.flat[:: len(error) + 1] -= 1
        return _largest(error) > 1e-3 or self.size * _largest(self.information.first) > 1e13

    def first_rows(self) -> Array:
        return np.hstack([self.corner, -self.corner @ self._nuisance.gain])

    def other_rows(self, matrix: Array) -> Array:
        """`matrix` times the rows for the regressions' parameters."""
        direct = self._nuisance.times_inverse(matrix)
        rows = -(direct @ self._left) @ self.first_rows()
        rows[:, len(self.corner) :] += direct
        return rows


def _largest(matrix: Array) -> float:
    return float(scipy.linalg.lapack.dlange("M", matrix))
