"""The G-estimates at many sensitivity values, from one search in place of one for each.

The search only says where to look. Every root and limit is then solved for with the value's own test.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from causalregimes._aft.analyses.offset import Offsets, OffsetTest
from causalregimes._aft.estimators.gest import GEstimate
from causalregimes._aft.estimators.search import ScoreCurve, root_from, roots_in_box
from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._inference.newton import invert

_FINE, _CLOSE, _NEAR, _MOST_STEPS, _FEW_POINTS, _STRIDE = 5e-5, 1e-3, 0.1, 16, 5, 4
Track = dict[float, Array]
"""What was found at some values."""


class Sweep(ABC):
    @abstractmethod
    def at(self, value: float) -> GEstimate | None:
        """None if this value needs a search of its own."""


def sweep_of(fit: GEstimate, offsets: Offsets, values: Array, alpha: float) -> Sweep | None:
    with suppress(EstimationError):
        if fit.line:
            return _OneParameter(fit.line, offsets, np.union1d(values, 0), alpha)
        if not fit.problem.q.jumps:
            return _Several(fit, offsets, np.union1d(values, 0))
    return None


def _foretold(track: Track, value: float, count: int = 3) -> Array:
    """By a polynomial through the nearest values."""
    nodes = sorted(track, key=lambda node: abs(node - value))[:count]
    total = 0 * track[nodes[0]]
    for node in nodes:
        total += track[node] * prod((value - other) / (node - other) for other in nodes if other != node)
    return total


class _OneParameter(Sweep):
    """A table of the standardised score, at some points of the search and each value, that is on the right side of 0
    and of the critical values. The score is monotone in the value, so most of it follows from a few entries."""

    def __init__(self, plain: ScoreCurve, offsets: Offsets, values: Array, alpha: float) -> None:
        self.offsets, self.knots, self._values = offsets, plain.knots, values
        self._criticals = sorted({float(-ndtri(level / 2)) for level in (0.05, alpha)})
        self.levels = np.sort([0, *self._criticals, *np.negative(self._criticals)])
        self._latest: OffsetTest | None = None
        self.contours: dict[tuple[float, bool], list[_Contour]] = {}
        self.has_warned = False
        """Only the first value with several roots or a split set has them listed. Later ones need only be counted."""
        self._tests = [OffsetTest(offsets, value) for value in values]
        self._falls = offsets.plain.is_likelihood and offsets.plain.z.min() >= 0
        self._zero, q = int(np.searchsorted(values, 0)), offsets.plain.problem.q
        self._plain = np.array(
            [self._z(psi, self._zero) if q.choice == "logrank" else plain.z(psi) for psi in self.knots]
        )
        coarse = sorted({*range(0, len(self.knots), _STRIDE), len(self.knots) - 1})
        self._table = {k: self._line(k) for k in coarse}
        for first, last in pairwise(coarse):
            moves = np.diff(self._plain[first : last + 1])
            if (q.jumps or np.abs(moves).sum() - abs(moves.sum()) > _NEAR) and not self._is_clear(first, last):
                self._table |= {k: self._line(k) for k in range(first + 1, last)}

    def _is_clear(self, first: int, last: int) -> bool:
        """Whether at every value the score is beyond the critical values at two points, by far more than it changes or
        dips between them."""
        side = np.sign(self._plain[first])
        least = np.array([(side * self._table[k]).min() for k in (first, last)])
        sizes = side * self._plain[first : last + 1]
        margin = 2 * np.ptp(least) + sizes[[0, -1]].min() - sizes.min()
        return bool(min(least.min() - margin, sizes.min()) > self.levels[-1] + 1)

    def _z(self, psi: float, i: int) -> float:
        return _sided(self._tests[i], psi, self.levels)

    def _line(self, k: int) -> Array:
        values, levels, zero, psi = self._values, self.levels, self._zero, self.knots[k]
        known = {zero: self._plain[k]}
        is_beyond = self._falls and abs(known[zero]) > levels[-1]  # and values of one sign only take it farther
        wanted = {i for i in (0, len(values) - 1) if i != zero and not (is_beyond and values[i] * known[zero] < 0)}
        while wanted:
            known |= {i: self._z(psi, i) for i in wanted}
            wanted = set()
            for i, j in pairwise(sorted(known)):
                if j > i + 1 and len(passed := levels[(levels - known[i]) * (levels - known[j]) < 0]):
                    share = (passed[len(passed) // 2] - known[i]) / (known[j] - known[i])
                    place = np.searchsorted(values, values[i] + share * (values[j] - values[i]))
                    wanted.add(min(max(int(place), i + 1), j - 1))
        for end, other in ((0, len(values) - 1), (len(values) - 1, 0)):
            if end not in known and other != zero:  # a flat line there would look like a dip beside its neighbours
                rise = (known[other] - known[zero]) * values[end] / values[other]
                known[end] = known[zero] + np.copysign(rise, known[zero])
        places = sorted(known)
        return np.interp(values, values[places], [known[i] for i in places])

    def at(self, value: float) -> GEstimate | None:
        if value not in self._values:
            return None
        self._latest, i = OffsetTest(self.offsets, value, self._latest), np.searchsorted(self._values, value)
        line = _SweptLine(self._latest, self, {self.knots[k]: float(line[i]) for k, line in self._table.items()})
        with suppress(_NotMonotone):
            fit = GEstimate(line.test, line=line)
            sets = [line.confidence_set(critical) for critical in self._criticals]
            self.has_warned |= len(fit.roots) > 1 or min(map(len, sets)) > 1
            self._latest.params = line.refitted.get(fit.params[0], self._latest.params)
            return fit
        return None


def _sided(test: OffsetTest, psi: float, levels: Array) -> float:
    """The standardised score, precisely enough to be on the right side of these levels."""
    if np.abs((z := test.roughly(psi)) - levels).min() < _NEAR:
        return float(test.standardised(np.array([psi]))[0])
    return z


class _NotMonotone(Exception):
    """The table has a crossing that the value's own test lacks."""


class _Contour(NamedTuple):
    """Where the standardised score reached one level at some values, its slopes there, and the refitted parameters."""

    places: Track
    slopes: Track
    params: Track


class _SweptLine(ScoreCurve):
    """`tabled` is right only in its side of each level, so a dip in it is looked at with the value's own test."""

    def __init__(self, test: OffsetTest, sweep: _OneParameter, tabled: dict[float, float]) -> None:
        super().__init__(test)
        self._offset_test, self._sweep, self._tabled = test, sweep, tabled
        self._tested: set[float] = set()
        self.refitted: Track = {}
        """The treatment models' parameters at each crossing."""

    def _grid(self) -> list[float]:
        """The table's points, and the search's others where the score turns near a level."""
        knots = sorted(self._tabled)
        moves = np.diff([self._tabled[knot] for knot in knots]) * (not self.test.problem.q.jumps)
        for i in np.flatnonzero(moves[:-1] * moves[1:] < 0):
            around, side = knots[i : i + 3], np.sign(moves[i + 1])
            if self._could_pass(around, side) and self._could_pass(self._test_at(around), side):
                self._test_at([psi for psi in self._sweep.knots if around[0] < psi < around[2]])
        return sorted(self._tabled)

    def _test_at(self, knots: list[float]) -> list[float]:
        self._tabled |= {
            psi: _sided(self._offset_test, psi, self._sweep.levels) for psi in knots if psi not in self._tested
        }
        self._tested.update(knots)
        return knots

    def z(self, psi: float) -> float:
        return self._tabled[psi] if psi in self._tabled else super().z(psi)

    def _could_pass(self, around: list[float], side: float) -> bool:
        """Whether the score could dip past a level between three points. A parabola falls by an eighth of `depth`."""
        sizes, levels = [side * self._tabled[psi] for psi in around], self._sweep.levels
        depth = max(sizes) - (least := min(sizes))
        return bool(((least - depth / 2 < levels) & (levels < least)).any())

    def _may_hide(self, around: list[float]) -> bool:
        side = np.sign(self._tabled[around[1]])
        return self._could_pass(around, side) and self._could_pass(self._test_at(around), side)

    def _is_reported(self, level: float, a: float, b: float) -> bool:
        """Whether a crossing may be the root that is nearest to no effect, or an outer limit of a confidence set."""
        if level:
            accepted = [*self.roots, *(knot for knot in self.knots if abs(self.z(knot)) < abs(level))]
            return b == min(accepted) or a == max(accepted)
        others = (max(-c, d) for c, d in pairwise(self.knots) if self.z(c) * self.z(d) < 0)
        return max(a, -b) < min(others, default=np.inf)

    def _reaching(self, level: float, function: Callable[[float], float], a: float, b: float) -> float:
        if self.test.problem.q.jumps:
            for end in (a, b):
                self._tabled.pop(end, None)
            if function(a) * function(b) > 0:
                raise _NotMonotone
            return self._crossing(function, a, b)
        if self._sweep.has_warned and not self._is_reported(level, a, b):
            return (a + b) / 2
        low, high = self.knots[bisect_right(self.knots, a) - 1], self.knots[bisect_left(self.knots, b)]
        return self._continued(level, low, high)

    def _continued(self, level: float, a: float, b: float) -> float:
        """The secant method within a bracket, from where the nearest values had this crossing."""
        first, last, value = level - self.z(a), level - self.z(b), self._offset_test.value
        slope = (first - last) / (b - a)
        psi, contours = a + first / slope, self._sweep.contours.setdefault((level, first > 0), [])
        nodes = 5 if self.test.problem.model.lifetimes.until_end is None else 3  # artificial censoring makes kinks
        foretold = [float(_foretold(contour.places, value, nodes)) for contour in contours]
        if is_known := bool(contours) and 2 * a - b < (near := min(foretold, key=lambda p: abs(p - psi))) < 2 * b - a:
            contour, psi = contours[foretold.index(near)], near if a < near < b else psi
            slope = predicted if (predicted := float(_foretold(contour.slopes, value))) * first > 0 else slope
            self._offset_test.params = _foretold(contour.params, value, nodes)
        else:
            contour = _Contour({}, {value: np.array(slope)}, {})
        before: tuple[float, float] | None = None
        for _ in range(_MOST_STEPS):
            gap = level - self._offset_test.roughly(psi, _FINE)
            if before and (secant := (before[1] - gap) / (psi - before[0])) * first > 0:
                contour.slopes[value] = np.array(slope := secant)
            if abs(gap) < _CLOSE:
                contour.places[value], contour.params[value] = np.array(psi + gap / slope), self._offset_test.params
                contours += [] if is_known else [contour]
                self.refitted[crossing := float(contour.places[value])] = self._offset_test.params
                return crossing
            a, b = (psi, b) if gap * first > 0 else (a, psi)
            before, psi = (psi, gap), moved if a < (moved := psi + gap / slope) < b else (a + b) / 2
        raise _NotMonotone


class _Several(Sweep):
    """The whole search runs at no confounding and at the two extreme values. Each root is followed from there."""

    def __init__(self, fit: GEstimate, offsets: Offsets, values: Array) -> None:
        self._offsets, self._values, self._scale = offsets, values.tolist(), fit.model.rate.scale
        self._roots: dict[float, list[tuple[Array, Array]]] = {value: [] for value in self._values}
        """Each root, and the score's Jacobian there."""
        self._searched = {0.0: fit}
        for value in {self._values[0], self._values[-1]} - {0}:
            test, met = OffsetTest(offsets, value), list[tuple[Array, float]]()
            if roots := roots_in_box(test, met, one_sided=True):
                self._searched[value] = GEstimate(test, roots=roots)
                self._searched[value].met = met
        for value, searched in sorted(self._searched.items(), key=lambda item: abs(item[0])):
            at = self._values.index(value)
            for root in searched.roots:
                if self._is_new(value, root):
                    self._roots[value].append((root, slope := searched.test.jacobian(root)))
                    track = {value: root}
                    self._follow(track, slope, self._values[at + 1 :])
                    self._follow(track, slope, self._values[:at][::-1])
        self._accepted = np.vstack([searched.accepted_far_off() for searched in self._searched.values()])

    def _is_new(self, value: float, root: Array) -> bool:
        return all(np.abs((root - other) * self._scale).max() > 1e-4 for other, _ in self._roots[value])

    def _follow(self, track: Track, slope: Array, values: Sequence[float]) -> None:
        for value in values:
            test = OffsetTest(self._offsets, value)
            root = _newton(test, _foretold(track, value), slope)
            if root is None:
                root = root_from(test, track[min(track, key=lambda node: abs(node - value))], [])
            if root is None or not self._is_new(value, root):
                return
            track[value], slope = root, test.jacobian(root)
            self._roots[value].append((root, slope))

    def at(self, value: float) -> GEstimate | None:
        if value in self._searched or not self._roots.get(value):
            return self._searched.get(value)
        fit = GEstimate(test := OffsetTest(self._offsets, value), roots=[root for root, _ in self._roots[value]])
        fit.slope = next(slope for root, slope in self._roots[value] if root is fit.params)
        sizes = np.abs(self._accepted) @ self._scale
        nearer = self._accepted[np.argsort(sizes)][: (sizes < np.abs(fit.params) @ self._scale).sum()]
        fit.met += [(psi, test.statistic(psi)) for psi in nearer[:: len(nearer) // _FEW_POINTS + 1]]
        return fit


def _newton(test: OffsetTest, psi: Array, slope: Array) -> Array | None:
    """With the Jacobian of a nearby value."""
    (low, high), rate, inverse = test.problem.bounds.T, test.problem.model.rate, invert(slope)
    for _ in range(_MOST_STEPS):
        if not (((low < psi) & (psi < high)).all() and rate.allows(psi)):
            return None
        step = inverse @ test.score(test.g(psi))
        if np.abs(step * rate.scale).max() < 1e-6:
            return psi - step if test.statistic(psi) < 1e-4 else None
        psi = psi - step
    return None
