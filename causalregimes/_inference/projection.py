"""The generalised linear fit of a structural model. A block's `y` holds sums of weighted outcomes."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import add, elementwise, is_partitioned, total
from causalregimes._inference.blocks import (
    Block,
    Blocks,
    Factored,
    conditioned,
    held,
    joined_roots,
    over_blocks,
    stacked_root,
)
from causalregimes._inference.cells import Sketches, merged_if_repetitive, stacks
from causalregimes._inference.conditioning import Conditioner, inverse_cholesky, root_of
from causalregimes._inference.families import Family
from causalregimes._inference.newton import NoSolution, invert, solve

_SHORT_STEP = 1e-4
"""A Newton step that moves no linear predictor by more than this leaves an error below half its square."""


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
    aliasing: Conditioner | None = None
    """If some terms are aliased, and so have a coefficient of 0, what tells which predictions depend on them."""

    def times_bread(self, multiply: Callable[[Array], Array]) -> Array:
        """`multiply` gives a matrix times the terms. The bread is huge along a coefficient that diverges, and taking
        its factors in turn keeps the rounding there away from the others."""
        return multiply(self.bread) if self.factors is None else self.factors[0] @ multiply(self.factors[1])


def project(
    blocks: Blocks, family: Family, budget: int, n_offsets: int = 0, allows_aliased: bool = False
) -> Projection:
    """Solves the sum of x * gain * (y - weight * mean) = 0. A doubly robust weight may be negative.

    The blocks' last `n_offsets` terms have the coefficient 1, and no parameter.
    """
    sums, sketches = np.zeros(3), Sketches(budget)
    may_sketch = family.statsmodels_family is None and not family.is_linear and not is_partitioned()

    def noted(block: Block) -> Block:
        sums[:] += block.y.sum(), block.weights.sum(), (block.weights <= 0).sum()
        if may_sketch:
            sketches.add(block)
        return block

    def root_with_outcome(block: Block) -> Array:
        size = np.sqrt(np.abs(block.weights))
        root = root_of(np.vstack([block.x * size, size, block.y / np.where(size > 0, size, 1)]))
        return np.hstack([root[:, :-2] @ block.loading.T, root[:, -2:]])

    root, sums = total(
        "the structural model's design",
        lambda: (stacked_root(over_blocks(root_with_outcome, map(noted, blocks()))), sums),
        elementwise(joined_roots, add),
    )
    terms, ones, outcomes = root[:, : -2 - n_offsets], root[:, -2], root[:, -1]
    offsets = root[:, -2 - n_offsets : -2].sum(axis=1)
    size = float(ones @ ones)
    conditioner = Conditioner.from_root(terms, size)
    aliasing = None if conditioner.kept.all() else conditioner
    if aliasing and not allows_aliased:
        raise Aliased(int(np.argmin(conditioner.kept)))
    regress, transform = conditioner(terms.T) / size, conditioner.transform
    if family.is_linear and not sums[2]:
        params = conditioner.coefficients(regress @ (outcomes - offsets))
        return Projection(params, transform.T @ transform / size, False, None, aliasing)
    of_all_terms = conditioner.with_offsets(n_offsets)
    compact = conditioned(lambda: (merged_if_repetitive(block) for block in blocks() if len(block.y)), of_all_terms)
    stacked = held(lambda: stacks(compact()), budget)

    def summed(params: Array, is_observed: bool) -> tuple[Array, Array]:
        return total("the score and the information", lambda: _summed(params, stacked(), family, is_observed))

    def equations(params: Array) -> tuple[Array, Array]:
        """With the observed information where that is positive definite, and else the expected."""
        score, observed = summed(params, True)
        if family.statsmodels_family is None or (np.isfinite(observed).all() and np.linalg.eigvalsh(observed)[0] > 0):
            return score, observed
        return summed(params, False)

    mean = float(sums[0] / sums[1])
    if not family.bounds[0] < mean < family.bounds[1]:
        raise NoSolution
    start = regress @ ones * family.link(mean) - regress @ offsets
    if sketches.are_of_use:
        start = _start_from_sketches(conditioned(lambda: sketches.blocks, of_all_terms), family, start)
    with np.errstate(all="ignore"):
        solution = solve(equations, start)
        information = equations(solution.params)[1]
        bread, factors = transform.T @ invert(information) @ transform, None
    if solution.likely_separated and np.isfinite(information).all():
        values, vectors = np.linalg.eigh(information)
        values = np.where(np.abs(values) > 1e-15 * values[-1], values, np.inf)
        spare = len(transform.T) - len(transform)  # the factors stay square where some terms are aliased
        left, right = transform.T @ vectors, (vectors / values).T @ transform
        factors = np.pad(left, ((0, 0), (0, spare))), np.pad(right, ((0, spare), (0, 0)))
    return Projection(conditioner.coefficients(solution.params), bread, solution.likely_separated, factors, aliasing)


def _start_from_sketches(sketches: Blocks, family: Family, cold: Array) -> Array:
    """Their solution spares about half the passes over the whole blocks. One that diverges is no start."""
    stacked = list(stacks(sketches()))
    with suppress(NoSolution):
        if (root := solve(lambda params: _summed(params, stacked, family), cold, rough=True)).steps < 10:
            return root.params
    return cold


def project_from(start: Projection, blocks: Blocks, family: Family, budget: int) -> Projection | None:
    """The same solution by Newton's steps from that for other weights, which spares the conditioning and most passes.

    It is None unless the information is far from singular and the steps shrink. So a term that is aliased, or a
    coefficient that diverges, is left to `project`. So are links under which there may be several solutions.
    """
    if start.diverged or start.aliasing or family.is_linear or family.statsmodels_family is not None:
        return None
    stacked = held(lambda: stacks(map(merged_if_repetitive, blocks())), budget)
    params, longest, extremes = start.params, 10.0, list[Factored]()
    with np.errstate(all="ignore"):
        while True:
            score, information = np.zeros(len(params)), np.zeros((len(params),) * 2)
            for stack in stacked():
                score, information = add((score, information), _quasi_score(params, stack, family, True))
                if params is start.params:
                    greatest = np.maximum(stack.x.max(axis=2), -stack.x.min(axis=2))
                    extremes.append(Factored(stack.loading, greatest).free(len(params)))
            if (bread := _inverse_if_definite(information)) is None:
                return None
            step = bread @ score
            length = max((np.abs(step @ loading) * x).sum(axis=1).max() for loading, x in extremes)
            if not length < 0.9 * longest:
                return None
            if length <= _SHORT_STEP:
                return Projection(params + step, bread, False)
            params, longest = params + step, length


def _inverse_if_definite(information: Array) -> Array | None:
    scales = np.outer(*[np.sqrt(np.diag(information))] * 2)
    if not np.isfinite(correlations := information / scales).all():
        return None
    if (inverse_root := inverse_cholesky(correlations)) is None:
        return None
    inverse = inverse_root.T @ inverse_root
    return inverse / scales if inverse.max() < 1e9 else None


def _summed(params: Array, stacked: Iterable[Block], family: Family, is_observed: bool = True) -> tuple[Array, Array]:
    parts = over_blocks(lambda stack: _quasi_score(params, stack, family, is_observed), stacked)
    return reduce(add, parts, (np.zeros(len(params)), np.zeros((len(params),) * 2)))


def _quasi_score(params: Array, stack: Block, family: Family, is_observed: bool) -> tuple[Array, Array]:
    """The score and the information of a stack of blocks. One product applies all their loadings."""
    loading, x, y, weights, _ = stack
    eta = Factored(loading, x).predict(params)
    mean = family.mean(eta)
    residuals = y - (expected := weights * mean)
    if family.statsmodels_family is not None:
        curvature = weights * (gain := family.gain(eta)) * family.slope(eta)
        if is_observed:
            curvature = curvature - family.gain_slope(eta) * residuals
        residuals = gain * residuals
    else:
        curvature = weights if family.is_linear else expected * (1 - mean) if family.name == "binomial" else expected
    scores, grams = x @ residuals[..., None], _grams(x, curvature)
    by_feature = loading[:, : len(params)].swapaxes(1, 2)
    side_by_side = by_feature.reshape(-1, len(params)).T
    return side_by_side @ scores.ravel(), side_by_side @ (grams @ by_feature).reshape(-1, len(params))


def _grams(x: Array, weights: Array) -> Array:
    """Each block's weighted x x'. For a few features, their dot products are quicker than one matrix product."""
    weighted = x * weights[:, None]
    if x.shape[1] > 5:
        return np.asarray(weighted @ x.swapaxes(1, 2))
    return np.asarray((weighted[:, :, None, None] @ x[:, None, :, :, None])[..., 0, 0])
