"""Newton's method for estimating equations in well-scaled coordinates."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import isfinite, sqrt
from typing import Any

import numpy as np
import scipy

from causalregimes._core.arrays import Array

Equations = Callable[[Array], tuple[Array, Any]]
"""Parameters to the summed equations and their information, which is minus their Jacobian."""

MAX_STEPS = 100
_SLOW = 15
_LARGE = 100
_FAR = 100.0
_NOTHING = 1e-14


class NoSolution(Exception):
    """The caller knows which model this is, and words the error."""


@dataclass(frozen=True, eq=False)
class Root:
    params: Array
    inverse: Array
    """The inverse of the information."""
    steps: int

    @property
    def likely_separated(self) -> bool:
        """Newton's method crawls, a unit of log odds a step, when the root lies at infinity."""
        return self.steps > _SLOW


def greatest_entry(matrix: Array) -> float:
    return float(np.abs(matrix).max(initial=0.0))


def invert(information: Array) -> Array:
    """The inverse. Directions without information, as in a resample that lacks a level, are left out."""
    return _inverse(information, greatest_entry(information)) if len(information) else np.zeros((0, 0))


def invert_often(information: Array) -> Array:
    """The same, for loops that repay the loading of SciPy's LAPACK. NumPy's checks cost more than a small inverse."""
    if 0 < len(information) <= _LARGE:
        lapack = scipy.linalg.lapack
        factors, pivots, singular = lapack.dgetrf(information)
        if not singular:
            inverse: Array = lapack.dgetri(factors, pivots)[0]
            if lapack.dlange("M", inverse) * lapack.dlange("M", information) < 1e12:
                return inverse
    return invert(information)


def _inverse(information: Array, largest: float) -> Array:
    """What counts as no information depends on the `largest` entry of the whole matrix that this one came from."""
    if not isfinite(largest):  # on which the decomposition may never end
        return np.full_like(information, np.nan)
    if len(information) > _LARGE and 4 * len(levels := _uncoupled(information, largest)) > len(information):
        return _by_elimination(information, levels, largest)
    with suppress(np.linalg.LinAlgError):
        if greatest_entry(inverse := np.linalg.inv(information)) * largest < 1e12:
            return inverse
    greatest = greatest_entry(information)
    return np.linalg.pinv(information, rcond=_NOTHING * largest / greatest) if greatest else information * 0.0


def _uncoupled(information: Array, largest: float) -> Array:
    """Parameters that each have information only with themselves and the others, as a factor's levels do."""
    is_linked = information != 0
    is_linked |= is_linked.T
    np.fill_diagonal(is_linked, True)
    order = np.argsort(np.count_nonzero(is_linked, axis=1), kind="stable")  # of two, the one with fewer links is taken
    levels = np.flatnonzero(order[is_linked[order].argmax(axis=0)] == np.arange(len(information)))
    rest = np.setdiff1d(np.arange(len(information)), levels)
    sides = (
        np.abs(side).max(axis=1, initial=0) for side in (information[:, rest][levels], information[rest].T[levels])
    )
    return levels[next(sides) * next(sides) <= 2 * np.abs(information[levels, levels]) * largest]  # safe as pivots


def _by_elimination(information: Array, levels: Array, largest: float) -> Array:
    """The levels' block is diagonal, so only what is left of the others' needs inverting."""
    rest, diagonal = np.setdiff1d(np.arange(len(information)), levels), information[levels, levels]
    inverse = np.zeros(information.shape)
    inverse[levels, levels] = np.divide(1, diagonal, out=0 * diagonal, where=np.abs(diagonal) > _NOTHING * largest)
    if len(rest):
        reciprocals = inverse[levels, levels]
        down, across = -information[:, rest], -information[rest]
        down[levels] *= reciprocals[:, None]
        left = information[np.ix_(rest, rest)] - across[:, levels] @ down[levels]
        across[:, levels] *= reciprocals
        down[rest] = across[:, rest] = np.eye(len(rest))
        inverse += down @ _inverse(left, 10 * largest) @ across  # the subtraction has lost a digit to rounding
    return inverse


def solve(equations: Equations, start: Array, rough: bool = False, invert: Callable[[Any], Any] = invert) -> Root:
    """Steps are halved until the equations shrink, so no likelihood is needed.

    The last step squares the error, so the root is far more precise than the inverse, which is from before it.
    `rough` saves a step where the inverse is not needed. An information that is no array needs its own `invert`.
    """
    params, tolerance = start, 1e-9 if rough else 1e-14
    with np.errstate(all="ignore"):
        score, information = equations(params)
        size, scale = sqrt(score @ score), abs(information.trace()) / max(len(start), 1)
        if not isfinite(size + scale):
            raise NoSolution
        reach = _FAR + greatest_entry(start) + (size / scale if scale else 0.0)

        def is_rounding() -> bool:
            """Rounding grows with the parameters, but a step that has flown beyond their `reach` excuses nothing."""
            return bool(size <= 1e-9 * scale * (1 + min(greatest_entry(params), reach)))

        for steps in range(1, MAX_STEPS + 1):
            inverse = invert(information)
            step = inverse @ score
            if abs(step @ score) <= tolerance * scale and size <= 10 * sqrt(tolerance) * scale:
                return Root(params + step, inverse, steps)
            for _ in range(1 if steps > _SLOW and is_rounding() else 40):  # towards infinity, halving gains nothing
                score, information = equations(params + step)
                if (smaller := sqrt(score @ score)) < size and isfinite(information.trace()):
                    break
                step = step / 2
            else:
                break
            params, size = params + step, smaller
    if is_rounding():
        return Root(params, inverse, steps)
    raise NoSolution


def solve_from(equations: Equations, cold: Array, warm: Array | None, rough: bool = False) -> Root:
    """Tries a related fit's solution first, unless that one had run off to infinity."""
    if warm is not None and np.abs(warm - cold).max(initial=0) < 5:
        try:
            return solve(equations, warm, rough)
        except NoSolution:
            pass
    return solve(equations, cold, rough)
