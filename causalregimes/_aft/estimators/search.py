"""Finds the roots of the G-test's score within the bounds, and the values of psi that the test does not reject."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from causalregimes._aft.estimators.gtest import GTest
from causalregimes._core.arrays import Array
from causalregimes._core.threads import in_threads
from causalregimes._inference.crossing import root_between

GRID_POINTS = 101
_STARTS = 12
_REJECTED = 1e6
"""The standardised score where the rate is not positive."""


class ScoreCurve:
    """The standardised score of a single parameter, from a grid over the bounds, refined where it matters."""

    def __init__(self, test: GTest) -> None:
        self.test = test
        self.low, self.high = test.problem.bounds[0]
        self._known: dict[float, float] = {}
        self._sets: dict[float, list[tuple[float, float]]] = {}
        self.roots: list[float] = []

    def z(self, psi: float) -> float:
        if psi not in self._known:
            self._known[psi] = float(self.test.standardised(np.array([psi]))[0])
        return self._known[psi]

    def _crossing(self, function: Callable[[float], float], a: float, b: float) -> float:
        return root_between(function, a, b, self.test.tolerance * (self.high - self.low))

    def _reaching(self, level: float, function: Callable[[float], float], a: float, b: float) -> float:
        """Where the standardised score reaches a level, and so the function is 0."""
        return self._crossing(function, a, b)

    def _grid(self) -> list[float]:
        return list(np.linspace(self.low, self.high, GRID_POINTS).tolist())

    def _may_hide(self, around: list[float]) -> bool:
        """Whether to look into a dip at the middle one of three points."""
        return True

    def scan(self) -> list[float]:
        """Every root. Where the score dips towards 0 between grid points, two roots may hide."""
        from scipy.optimize import minimize_scalar

        knots = self._grid()
        z = np.array(list(in_threads(self.z, knots, self.test.layout.n_rows)))
        around = np.array([z[:-2], z[1:-1], z[2:]]) * np.sign(z[1:-1])
        is_dip = (around[1] > 0) & (around[1] < around[[0, 2]].min(axis=0) - 1e-9)
        for i in 1 + np.flatnonzero(is_dip & (not self.test.problem.q.jumps)):
            if self._may_hide(knots[i - 1 : i + 2]):
                bounds = knots[i - 1], knots[i + 1]
                options = {"xatol": 1e-3 * (self.high - self.low) / (GRID_POINTS - 1)}
                dip = minimize_scalar(
                    lambda psi, sign: sign * self.z(psi), args=(np.sign(z[i]),), bounds=bounds, options=options
                )
                knots.append(float(dip.x))
        self.knots = sorted(knots)
        signed = [knot for knot in self.knots if self.z(knot)]
        pairs = [(a, b) for a, b in pairwise(signed) if self.z(a) * self.z(b) < 0]
        self.roots = [self._reaching(0, self.z, a, b) for a, b in pairs]
        if self.test.problem.q.jumps:  # a step function may cross several times within its own noise
            near = self.test.problem.model.untreated_time.noise / self.test.problem.model.untreated_time.scale[0]
            groups = np.split(self.roots, np.flatnonzero(np.diff(self.roots) > near) + 1)
            self.roots = [float(group[len(group) // 2]) for group in groups if len(group)]
        return self.roots

    def root_near(self, start: float, step: float) -> float | None:
        """The first root that a bracket meets as it widens from `start`. It needs no variance."""

        def score(psi: float) -> float:
            return float(self.test.score(self.test.g(np.array([psi])))[0])

        sign = np.sign(score(start))
        while step < 2 * (self.high - self.low):
            for edge in (max(start - step, self.low), min(start + step, self.high)):
                if sign * score(edge) <= 0:
                    return self._crossing(score, start, edge)
            step *= 2
        return None

    def confidence_set(self, critical: float) -> list[tuple[float, float]]:
        """Intervals in order. One that reaches a bound of the search has an infinite limit there."""
        if critical not in self._sets:
            self._sets[critical] = self._accepted(critical)
        return self._sets[critical]

    def _accepted(self, critical: float) -> list[tuple[float, float]]:
        def excess(psi: float) -> float:
            return -critical if psi in self.roots else abs(self.z(psi)) - critical

        knots = sorted({*self.knots, *self.roots})
        is_accepted = [excess(knot) < 0 for knot in knots]
        limits = [
            self._reaching(float(np.copysign(critical, self.z(b if is_in else a))), excess, a, b)
            for (a, b), (is_in, is_next_in) in zip(pairwise(knots), pairwise(is_accepted), strict=True)
            if is_in != is_next_in
        ]
        if is_accepted[0]:
            limits.insert(0, -np.inf)
        if is_accepted[-1]:
            limits.append(np.inf)
        return list(zip(limits[::2], limits[1::2], strict=True))


def roots_in_box(test: GTest, met: list[tuple[Array, float]], one_sided: bool = False) -> list[Array]:
    """The distinct roots that are reached from no effect and from points spread over the bounds.

    Every point on the way is added to `met`, with its test statistic. `one_sided` slopes cost half as much.
    """
    low, high = test.problem.bounds.T
    scale = test.problem.model.untreated_time.scale
    roots: list[Array] = []
    # Multiples of square roots of primes fill a box evenly.
    primes = [n for n in range(2, 20 * len(low)) if all(n % k for k in range(2, n))][: len(low)]
    spread = np.outer(np.arange(1, _STARTS + 1), np.sqrt(primes)) % 1
    resolution = 2 * test.problem.model.untreated_time.noise if test.problem.q.jumps else 1e-4
    for start in (np.clip(0, low, high), *(low + (high - low) * (0.1 + 0.8 * spread))):
        root = root_from(test, start, met, one_sided) if test.problem.model.rate.allows(start) else None
        if root is not None and all(np.abs((root - known_root) * scale).max() > resolution for known_root in roots):
            roots.append(root)
    return roots


def root_from(test: GTest, start: Array, met: list[tuple[Array, float]], one_sided: bool = False) -> Array | None:
    """Gauss-Newton on the standardised score, which, unlike the score, does not fade as the rates go to 0."""
    from scipy.optimize import least_squares, minimize

    scale, jumps = test.problem.model.untreated_time.scale, test.problem.q.jumps
    bounds = test.problem.bounds.T * scale
    step = test.problem.model.untreated_time.noise if jumps else 1e-6

    allows = test.problem.model.rate.allows

    known: dict[bytes, Array] = {}

    def z(scaled: Array) -> Array:
        if not allows(psi := scaled / scale):
            return np.full(len(psi), _REJECTED)
        if (key := psi.tobytes()) not in known:
            known[key] = test.standardised(psi)
            met.append((psi, float(known[key] @ known[key])))
        return known[key]

    def slopes(scaled: Array) -> Array:
        if one_sided:
            return np.array([z(scaled + move) - z(scaled) for move in np.eye(len(scale)) * step]).T / step
        return np.array([z(scaled + move) - z(scaled - move) for move in np.eye(len(scale)) * step]).T / (2 * step)

    # The search runs in steps from the start, since its first trust region is as wide as the start is far from 0.
    origin = np.clip(start * scale, *bounds) - 1
    precise = {"xtol": 1e-13, "gtol": 1e-13, "ftol": 1e-6}
    first = np.clip(1.0, *(bounds - origin))  # a start on a bound may have been rounded past it
    solution = least_squares(
        lambda v: z(origin + v), first, lambda v: slopes(origin + v), bounds - origin, max_nfev=40, **precise
    )
    point, statistic = origin + solution.x, 2 * solution.cost
    if jumps and statistic < 4:
        simplex = np.clip(point + np.vstack([0 * scale, np.eye(len(scale)) * step / 2]), *bounds)
        options = {"initial_simplex": simplex, "xatol": step / 100, "fatol": np.inf}
        polished = minimize(lambda v: z(v) @ z(v), point, method="Nelder-Mead", bounds=bounds.T, options=options)
        point, statistic = polished.x, polished.fun
    is_inside = ((point > bounds[0] + 1e-6) & (point < bounds[1] - 1e-6)).all()
    is_root = statistic < (0.05 if jumps else 1e-12) and np.linalg.svd(slopes(point))[1].min() > 1e-6
    return point / scale if is_inside and is_root else None
