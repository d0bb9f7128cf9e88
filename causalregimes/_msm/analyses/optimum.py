"""The best value of a continuous index, between the grid's points: van der Laan and Petersen (2007), section 3.2.

Its confidence set holds each value from which no small step is a significant gain. For a quadratic that is Fieller's
interval, and it needs no other rule at an edge or a kink. Troughs and lesser peaks pass that test too, so values that
are clearly worse than the best are left out as well.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError, OptionError, as_code, first_few, suggestion
from causalregimes._formula.names import uses_of
from causalregimes._inference.blocks import pieces, with_offsets
from causalregimes._inference.families import Family
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._msm.structure.working_model import Structure

_FINE, _COARSE = {1: 401, 2: 41, 3: 15}, {1: 21, 2: 11, 3: 7}
"""By the number of indices, the points on each side of a lattice: over the whole range, and around a peak."""
_TOLERANCE = 1e-7  # of an index's range
_NUMBERS = 4_000_000

Box = tuple[Array, Array]
"""The least and the greatest value of each index, for each person."""


@dataclass(frozen=True, eq=False)
class Surface:
    """The fitted mean against the indices `names`. Each row of `people` has the covariates and the other indices."""

    structure: RegimeStructure
    family: Family
    params: Array
    horizon: int
    names: list[str]
    people: pd.DataFrame

    @property
    def times(self) -> list[Any]:
        entries, kind = self.structure.entries, self.structure.follow_up.kind
        return [] if kind == "end" else entries.times[self.horizon * (kind != "hazard") : self.horizon + 1]

    def terms(self, points: Array) -> Array:
        """From people by points by indices, to terms by people by points by times."""
        count = max(len(self.times), 1)
        frame = self.people.iloc[np.repeat(np.arange(len(points)), points.shape[1] * count)].reset_index(drop=True)
        frame[self.names] = np.repeat(points.reshape(-1, len(self.names)), count, axis=0)
        if self.times:
            frame[self.structure.entries.time] = pd.Index(self.times)[np.arange(len(frame)) % count]
        return self.structure.x_as_given(frame)[0].reshape(-1, *points.shape[:2], count)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The means, people by points, and their gradients, which have the parameters last."""
        x = self.terms(points)
        eta = np.tensordot(with_offsets(self.params, len(x)), x, 1)
        means, slopes = self.family.mean(eta), self.family.slope(eta)
        if self.structure.follow_up.kind == "hazard":
            survival = np.maximum(1 - means, 1e-300)
            reached = survival.prod(axis=-1, keepdims=True)
            means, slopes = 1 - reached, slopes * reached / survival
        return means[..., 0], np.einsum("qnpt,npt->npq", x[: len(self.params)], slopes)


def _lattice(box: Box, size: int) -> Array:
    shares = np.array(list(product(np.linspace(0, 1, size), repeat=box[0].shape[1])))
    return box[0][:, None] * (1 - shares) + box[1][:, None] * shares


@dataclass(frozen=True, eq=False)
class Search:
    """`sign` makes the best mean the greatest. A gain is significant at `near` standard errors for a step, and at
    `far` for the move to the best value."""

    surface: Surface
    box: Box
    sign: int
    cov: Array
    near: float
    far: float

    def _within(self, low: Array, high: Array) -> Box:
        return np.maximum(low, self.box[0]), np.minimum(high, self.box[1])

    def best(self) -> tuple[Array, Array]:
        """The best values, and the indices in which each person's mean is constant.

        After one look at the whole range, a lattice follows the best point, and shrinks if that lies inside it.
        """
        (low, high), (n_people, count) = self.box, self.box[0].shape
        scores = self.sign * self.surface(points := _lattice(self.box, _FINE[count]))[0]
        cube = scores.reshape(n_people, *[_FINE[count]] * count)
        spreads = np.column_stack([np.ptp(cube, 1 + j).reshape(n_people, -1).max(axis=1) for j in range(count)])
        is_flat = spreads <= 1e-12 * np.abs(scores).max(axis=1, keepdims=True)
        best, reach = points[np.arange(n_people), scores.argmax(axis=1)], 2 * (high - low) / (_FINE[count] - 1)
        for _ in range(200):
            scores = (
                self.sign
                * self.surface(points := _lattice(self._within(best - reach, best + reach), _COARSE[count]))[0]
            )
            moved = np.where(is_flat, best, points[np.arange(n_people), scores.argmax(axis=1)])
            is_inside = (np.abs(moved - best) < 0.999 * reach).all(axis=1, keepdims=True)
            best, reach = moved, np.where(is_inside, reach * 3 / (_COARSE[count] - 1), reach)
            if (reach < _TOLERANCE * (high - low)).all():
                break
        near = 10 * _TOLERANCE * (high - low)
        return np.where(best - low < near, low, np.where(high - best < near, high, best)), is_flat

    def limits(self, best: Array) -> Box:
        """Those of the confidence set, on a lattice that closes in on it."""
        box, size, top = self.box, _FINE[best.shape[1]], self.surface(best[:, None])
        for _ in range(8):
            kept = self._kept(points := _lattice(box, size), top, size)[..., None]
            low, high = (end(np.where(kept, points, best[:, None]), axis=1) for end in (np.min, np.max))
            low, high, step = np.minimum(low, best), np.maximum(high, best), (box[1] - box[0]) / (size - 1)
            closer = self._within(low - 2 * step, high + 2 * step)
            is_done = (closer[1] - closer[0] > 0.7 * (box[1] - box[0])) | (
                step < _TOLERANCE * (self.box[1] - self.box[0])
            )
            if is_done.all():
                break
            box = closer
        return low, high

    def _kept(self, points: Array, top: tuple[Array, Array], size: int) -> Array:
        means, gradients = self.surface(points)
        floor = 1e-13 * np.abs(top[0]).max()

        def is_gain(difference: Array, slopes: Array, critical: float) -> Array:
            errors = np.sqrt(np.maximum(((slopes @ self.cov) * slopes).sum(axis=-1), 0))
            return self.sign * difference > critical * errors + floor

        shape = (len(points), *[size] * points.shape[2])
        is_beaten = is_gain(top[0] - means, top[1] - gradients, self.far).reshape(shape)
        for axis in range(1, len(shape)):
            rise, slopes = np.diff(means.reshape(shape), axis=axis), np.diff(gradients.reshape(*shape, -1), axis=axis)
            before = (slice(None),) * axis
            is_beaten[(*before, slice(-1))] |= is_gain(rise, slopes, self.near)
            is_beaten[(*before, slice(1, None))] |= is_gain(-rise, slopes, self.near)
        return ~is_beaten.reshape(means.shape)


def read_indices(continuous: Any, structure: Structure) -> list[str]:
    if not isinstance(structure, RegimeStructure):
        raise OptionError("continuous= searches the index of a grid of regimes, and this model has none. Remove it.")
    grid = structure.index()
    numeric = [name for name in grid.select_dtypes("number") if grid[name].nunique() > 1]
    read = {use.column for use in uses_of(structure.design.terms.factors, set(grid.columns))}
    if not numeric:
        raise OptionError("continuous= needs a numeric index with several values in grid=. Add one, or remove it.")
    if continuous is True:
        continuous = numeric
    names = list(dict.fromkeys(continuous)) if isinstance(continuous, list | tuple) else [continuous]
    for name in names:
        if name not in numeric:
            raise OptionError(
                f"continuous= takes True or names of numeric indices, not {name!r}.{suggestion(str(name), numeric)} "
                f"Use {first_few(numeric)}."
            )
        if name not in read:
            raise OptionError(f"The structural model has no term in '{name}', so no value of it is best. Add one.")
    if len(names) not in _FINE:
        raise OptionError(f"continuous= searches 1 to {max(_FINE)} indices at once. Name them, as in {numeric[:1]}.")
    return names


def _ranges(grid: pd.DataFrame, names: list[str]) -> Iterator[tuple[pd.DataFrame, Array, Array]]:
    """For each value of the other indices: that, and the least and the greatest of those `names`."""
    others = [name for name in grid.columns if name not in names]
    for section in [part for _, part in grid.groupby(others, observed=True, sort=False)] if others else [grid]:
        if len(section) < section[names].nunique().prod():
            raise OptionError(
                f"The grid does not cross all values of {first_few(names)}, so a search would leave the fitted "
                f"regimes. Search one index for each value of the others, as in continuous='{names[0]}'."
            )
        yield section[others].iloc[:1], section[names].min().to_numpy(float), section[names].max().to_numpy(float)


def _is_straight(surface: Surface, box: Box) -> bool:
    """Whether every term is a straight line in each index. A factor or a jump is refused."""
    count = len(surface.names)
    try:
        x = surface.terms(_lattice(box, _FINE[count]))
    except CausalRegimesError as error:
        raise OptionError(
            f"The structural model has no value between the grid's points of {first_few(surface.names)}. Write a curve "
            f"such as ns({as_code(surface.names[0])}, df=3) in place of C(), or leave that index out of continuous=. "
            f"{error}"
        ) from None
    cube = x.reshape(*x.shape[:2], *[_FINE[count]] * count, -1)
    for j, name in enumerate(surface.names):
        steps = np.moveaxis(np.abs(np.diff(cube, axis=2 + j)), 2 + j, 0)
        beside = np.maximum(steps[[1, *range(len(steps) - 1)]], steps[[*range(1, len(steps)), -2]])
        if (steps > 50 * beside + 1e-9 * np.abs(x).max()).any():
            raise OptionError(
                f"A term of the structural model jumps as '{name}' changes, and the data cannot say where between two "
                f"of the grid's points it should. Write a curve such as ns({as_code(name)}, df=3), or remove "
                "continuous=."
            )
    return all(np.abs(np.diff(cube, 2, 2 + j)).max() <= 1e-9 * np.abs(x).max() for j in range(count))


def optima(
    whole: Surface, sign: int, cov: Array, alpha: float, critical: Callable[[float], float]
) -> tuple[pd.DataFrame, Array, Array, Array]:
    """For each of the surface's people and each value of the other indices: a row with the best values and their
    limits, the mean there, its gradient, and whether it is at an edge."""
    grid, names, people, count = whole.structure.index(), whole.names, whole.people, len(whole.names)
    critical(alpha)
    near, far = critical(1 - (1 - alpha) ** (1 / count)), critical(alpha / len(grid))
    others, least, greatest = zip(*_ranges(grid, names), strict=True)
    person, which = np.divmod(np.arange(len(people) * len(others)), len(others))
    table = pd.concat(
        [people.iloc[person].reset_index(drop=True), pd.concat(others).iloc[which].reset_index(drop=True)], axis=1
    )
    low, high, by_piece = np.array(least)[which], np.array(greatest)[which], []
    size = _FINE[count] ** count * max(len(whole.times), 1) * len(whole.params)
    is_straight = True
    for at in pieces(len(table), 1 + _NUMBERS // size):
        surface, box = replace(whole, people=table.iloc[at]), (low[at], high[at])
        is_straight = is_straight and _is_straight(surface, box)
        search = Search(surface, box, sign, cov, near, far)
        best, is_flat = search.best()
        means, gradients = surface(best[:, None])
        limits = search.limits(best) if np.isfinite(cov).all() else (np.nan * best, np.nan * best)
        is_flat &= box[0] < box[1]
        by_piece.append((np.where(is_flat, np.nan, best), *limits, means[:, 0], gradients[:, 0]))
    best, lower, upper, means, gradients = map(np.concatenate, zip(*by_piece, strict=True))
    at_edge = ((best == low) | (best == high)).any(axis=1)
    if is_straight and (at_edge | np.isnan(best).any(axis=1)).all():
        whole.structure.entries.panel.usage.warn("linear-index", indices=list(names), first=names[0])
    for j, name in enumerate(names):
        table[name], table[f"{name}_low"], table[f"{name}_high"] = best[:, j], lower[:, j], upper[:, j]
    return table.set_axis(people.index[person]), means, gradients.T, at_edge
