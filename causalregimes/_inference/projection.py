"""The generalised linear fit of a structural model. A block's `y` holds sums of weighted outcomes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import add, elementwise, total
from causalregimes._inference.blocks import Block, Blocks, Factored, conditioned, held, joined_roots, stacked_root
from causalregimes._inference.cells import merged_if_repetitive, stacks
from causalregimes._inference.conditioning import Conditioner, root_of
from causalregimes._inference.families import Family
from causalregimes._inference.newton import NoSolution, invert, solve


class Aliased(Exception):
    """`args[0]` is the position of a term that the earlier ones explain."""


@dataclass(frozen=True, eq=False)
class Projection:
    params: Array
    bread: Array
    """The inverse of the information."""
    diverged: bool
    factors: tuple[Array, Array] | None = None
    """If it `diverged`, two matrices whose product is the `bread`."""

    def times_bread(self, multiply: Callable[[Array], Array]) -> Array:
        """`multiply` gives a matrix times the terms. The bread is huge along a coefficient that diverges, and taking
        its factors in turn keeps the rounding there away from the others."""
        return multiply(self.bread) if self.factors is None else self.factors[0] @ multiply(self.factors[1])


def project(blocks: Blocks, family: Family, budget: int) -> Projection:
    """Solves the sum of x * gain * (y - weight * mean) = 0. A doubly robust weight may be negative."""
    sums = np.zeros(3)

    def root_with_outcome(block: Block) -> Array:
        sums[:] += block.y.sum(), block.weights.sum(), (block.weights <= 0).sum()
        size = np.sqrt(np.abs(block.weights))
        root = root_of(np.vstack([block.x * size, size, block.y / np.where(size > 0, size, 1)]))
        return np.hstack([root[:, :-2] @ block.loading.T, root[:, -2:]])

    root, sums = total(
        "the structural model's design",
        lambda: (stacked_root(map(root_with_outcome, blocks())), sums),
        elementwise(joined_roots, add),
    )
    terms, ones, outcomes = root[:, :-2], root[:, -2], root[:, -1]
    size = float(ones @ ones)
    conditioner = Conditioner.from_root(terms, size)
    if not conditioner.kept.all():
        raise Aliased(int(np.argmin(conditioner.kept)))
    regress, transform = conditioner(terms.T) / size, conditioner.transform
    if family.is_linear and not sums[2]:
        return Projection(conditioner.coefficients(regress @ outcomes), transform.T @ transform / size, False)
    compact = conditioned(lambda: (merged_if_repetitive(block) for block in blocks() if len(block.y)), conditioner)
    stacked = held(lambda: stacks(compact()), budget)

    def summed(params: Array, is_observed: bool) -> tuple[Array, Array]:
        parts = (_quasi_score(params, stack, family, is_observed) for stack in stacked())
        zeros = np.zeros(len(params)), np.zeros((len(params),) * 2)
        return total("the score and the information", lambda: reduce(add, parts, zeros))

    def equations(params: Array) -> tuple[Array, Array]:
        """With the observed information where that is positive definite, and else the expected."""
        score, observed = summed(params, True)
        if family.statsmodels_family is None or (np.isfinite(observed).all() and np.linalg.eigvalsh(observed)[0] > 0):
            return score, observed
        return summed(params, False)

    mean = float(sums[0] / sums[1])
    if not family.bounds[0] < mean < family.bounds[1]:
        raise NoSolution
    with np.errstate(all="ignore"):
        solution = solve(equations, regress @ ones * family.link(mean))
        information = equations(solution.params)[1]
        bread, factors = transform.T @ invert(information) @ transform, None
    if solution.likely_separated and np.isfinite(information).all():
        values, vectors = np.linalg.eigh(information)
        values = np.where(np.abs(values) > 1e-15 * values[-1], values, np.inf)
        factors = transform.T @ vectors, (vectors / values).T @ transform
    return Projection(conditioner.coefficients(solution.params), bread, solution.likely_separated, factors)


def _quasi_score(params: Array, stack: Block, family: Family, is_observed: bool) -> tuple[Array, Array]:
    """The score and the information of a stack of blocks. One product applies all their loadings."""
    loading, x, y, weights, _ = stack
    eta = Factored(loading, x).predict(params)
    gain, residuals = family.gain(eta), y - weights * family.mean(eta)
    curvature = weights * gain * family.slope(eta)
    if is_observed and family.statsmodels_family is not None:
        curvature = curvature - family.gain_slope(eta) * residuals
    scores, grams = x @ (gain * residuals)[..., None], (x * curvature[:, None]) @ x.swapaxes(1, 2)
    by_feature = loading.swapaxes(1, 2)
    side_by_side = by_feature.reshape(-1, len(params)).T
    return side_by_side @ scores.ravel(), side_by_side @ (grams @ by_feature).reshape(-1, len(params))
