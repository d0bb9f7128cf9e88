"""Newton's method for estimating equations in well-scaled coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from causalregimes._arrays import Array

Equations = Callable[[Array], tuple[Array, Array]]
"""Parameters to the summed equations and their information, which is minus their Jacobian."""

MAX_STEPS = 100
_SLOW = 15


class NoSolution(Exception):
    """The caller knows which model this is, and words the error."""


@dataclass(frozen=True, eq=False)
class Root:
    params: Array
    inverse: Array
    """The inverse of the information."""
    steps: int

    @property
    def was_slow(self) -> bool:
        """Newton's method crawls, a unit of log odds a step, when the root lies at infinity."""
        return self.steps > _SLOW


def invert(information: Array) -> Array:
    """The inverse. Directions without information, as in a resample that lacks a level, are left out."""
    try:
        inverse = np.linalg.inv(information)
        if np.abs(inverse).max(initial=0) * np.abs(information).max(initial=0) < 1e12:
            return inverse
    except np.linalg.LinAlgError:
        pass
    return np.linalg.pinv(information, rcond=1e-14)


def solve(equations: Equations, start: Array) -> Root:
    """Steps are halved until the equations shrink, so no likelihood is needed."""
    params = start
    with np.errstate(all="ignore"):
        score, information = equations(params)
        if not (np.isfinite(score).all() and np.isfinite(information).all()):
            raise NoSolution
        scale = np.abs(np.diag(information)).sum() / max(len(start), 1)
        for steps in range(1, MAX_STEPS + 1):
            inverse = invert(information)
            step, size = inverse @ score, np.sqrt(score @ score)
            if abs(step @ score) <= 1e-14 * scale and size <= 1e-6 * scale:
                return Root(params + step, inverse, steps)
            for _ in range(40):
                score, information = equations(params + step)
                if np.sqrt(score @ score) < size and np.isfinite(information).all():
                    break
                step = step / 2
            else:
                if size <= 1e-9 * scale * (1 + np.abs(params).max()):  # rounding is all that is left
                    return Root(params, inverse, steps)
                raise NoSolution
            params = params + step
    raise NoSolution


def solve_from(equations: Equations, cold: Array, warm: Array | None) -> Root:
    """Tries a related fit's solution first, unless that one had run off to infinity."""
    if warm is not None and np.abs(warm).max(initial=0) < 5:
        try:
            return solve(equations, warm)
        except NoSolution:
            pass
    return solve(equations, cold)
