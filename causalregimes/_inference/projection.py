"""A weighted generalised linear fit to data that come in blocks, of which one is in memory at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from causalregimes._arrays import Array
from causalregimes._inference.conditioning import Conditioner, root_of
from causalregimes._inference.families import Family
from causalregimes._inference.newton import NoSolution, invert, solve


class Block(NamedTuple):
    """Each column's weighted sum of outcomes, and its weight. A doubly robust weight may be negative."""

    x: Array
    totals: Array
    weights: Array


class Aliased(Exception):
    """`args[0]` is the position of a term that the earlier ones explain."""


@dataclass(frozen=True, eq=False)
class Projection:
    params: Array
    bread: Array
    """`bread @ conditioner(x) * residual` is a row's influence on `params`."""
    conditioner: Conditioner
    diverged: bool


def project(blocks: Callable[[], Iterable[Block]], width: int, family: Family) -> Projection:
    """Solves the sum of x * gain * (total - weight * mean) = 0. `blocks` is called once for each pass."""
    root, sums, is_signed = np.zeros((0, width + 2)), np.zeros(2), False
    for x, totals, weights in blocks():
        size = np.sqrt(np.abs(weights))
        scaled = np.vstack([x * size, size, totals / np.where(size > 0, size, 1)])
        root = root_of(np.hstack([root.T, scaled]))
        sums, is_signed = sums + np.array([totals.sum(), weights.sum()]), is_signed or bool((weights <= 0).any())
    terms, ones, outcomes = root[:, :width], root[:, width], root[:, width + 1]
    total = float(ones @ ones)
    conditioner = Conditioner.from_root(terms, total)
    if not conditioner.kept.all():
        raise Aliased(int(np.argmin(conditioner.kept)))
    regress = conditioner(terms.T) / total
    if family.is_linear and not is_signed:
        params = conditioner.coefficients(regress @ outcomes)
        return Projection(params, conditioner.transform.T / total, conditioner, False)

    def equations(params: Array) -> tuple[Array, Array]:
        score, expected, curvature = np.zeros(width), np.zeros((width, width)), np.zeros((width, width))
        for x, totals, weights in blocks():
            z = conditioner(x)
            eta = params @ z
            residuals = totals - weights * family.mean(eta)
            score += z @ (family.gain(eta) * residuals)
            expected += (z * (weights * family.gain(eta) * family.slope(eta))) @ z.T
            if family.other is not None:
                curvature += (z * (family.gain_slope(eta) * residuals)) @ z.T
        observed = expected - curvature
        is_concave = np.isfinite(observed).all() and np.linalg.eigvalsh(observed)[0] > 0
        return score, observed if is_concave else expected

    mean = float(sums[0] / sums[1])
    if not family.bounds[0] < mean < family.bounds[1]:
        raise NoSolution
    with np.errstate(all="ignore"):
        found = solve(equations, regress @ ones * family.link(mean))
        bread = conditioner.coefficients(invert(equations(found.params)[1]))
    return Projection(conditioner.coefficients(found.params), bread, conditioner, found.was_slow)
