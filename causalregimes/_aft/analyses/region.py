"""The values of several parameters that the G-test does not reject, around the estimate: Robins (1992), section 7."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtri

from causalregimes._aft.estimators.gest import GEstimate
from causalregimes._core.arrays import Array
from causalregimes._inference.crossing import root_between

_RAYS, _PRECISION = 72, 1e-4


class Region:
    """The search runs in coordinates in which the Wald region is the unit ball."""

    def __init__(self, fit: GEstimate, cov: Array, alpha: float) -> None:
        self._fit, self._critical = fit, float(chdtri(len(cov), alpha))
        self._root, self._bounds = np.linalg.cholesky(cov * self._critical), fit.problem.bounds.T

    def _excess(self, point: Array) -> float:
        psi = np.clip(self._fit.params + self._root @ point, *self._bounds)
        return self._fit.test.statistic(psi) - self._critical if self._fit.model.rate.allows(psi) else 1e6

    def _edge(self, excess: Callable[[float], float], moves: Array) -> float:
        """How far one can go before the test rejects, given each parameter's move in a unit. Infinite at a bound."""
        room = np.where(moves > 0, *self._bounds[::-1]) - self._fit.params
        farthest, near, far = float((room[moves != 0] / moves[moves != 0]).min()), 0.0, 0.7
        while excess(far := min(far, farthest)) < 0:
            if far == farthest:
                return np.inf
            near, far = far, 1.3 * far
        return root_between(excess, near, far, _PRECISION)

    def boundary(self) -> Array:
        """A point in each of many directions; for two parameters, in order around the estimate."""
        size, angles = len(self._root), np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
        rays = np.array([np.cos(angles), np.sin(angles)]).T
        if size > 2:
            rays = np.random.default_rng(0).normal(size=(_RAYS * (size - 1), size))
        return np.array([self._along(ray / np.linalg.norm(ray)) for ray in rays])

    def _along(self, ray: Array) -> Array:
        moves = self._root @ ray
        reach = self._edge(lambda distance: self._excess(distance * ray), moves)
        return np.asarray(self._fit.params + np.where(moves != 0, reach, 0) * moves)

    def projections(self) -> Array:
        """The least and the greatest value of each parameter. They hold for all parameters at once."""
        return np.array([[self._extreme(j, sign) for j in range(len(self._root))] for sign in (-1, 1)])

    def _extreme(self, j: int, sign: int) -> float:
        """Where the test rejects whatever the other parameters are."""
        from scipy.linalg import null_space
        from scipy.optimize import minimize

        spread = float(np.linalg.norm(self._root[j]))
        forth, sideways = sign * self._root[j] / spread, null_space(self._root[j : j + 1])
        best = np.zeros(sideways.shape[1])

        def profile(distance: float) -> float:
            simplex = best * distance + np.vstack([0 * best, 0.2 * np.eye(len(best))])
            options = {"initial_simplex": simplex, "xatol": 2e-3, "fatol": np.inf}
            optimum = minimize(
                lambda v: self._excess(distance * forth + sideways @ v),
                simplex[0],
                method="Nelder-Mead",
                options=options,
            )
            if optimum.fun < 0 < distance:
                best[:] = optimum.x / distance
            return float(optimum.fun)

        moves = sign * spread * (np.arange(len(forth)) == j)
        return float(self._fit.params[j] + sign * spread * self._edge(profile, moves))
