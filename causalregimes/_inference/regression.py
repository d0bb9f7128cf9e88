"""Weighted linear and logistic regression on blocks. A logistic response may lie anywhere in [0, 1]."""

from collections.abc import Sequence
from dataclasses import replace
from math import log
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array, crossed
from causalregimes._core.partitions import total
from causalregimes._inference.blocks import Block, Blocks, summed
from causalregimes._inference.newton import MAX_STEPS, Equations, NoSolution, Root, invert, solve_from

_MANY_TERMS = 100


def expit(eta: Array) -> Array:
    """Several times as fast as scipy's, through NumPy's vectorised exp."""
    odds = np.maximum(eta, -700.0)
    np.exp(np.negative(odds, out=odds), out=odds)
    odds += 1.0
    return np.divide(1.0, odds, out=odds)


def logistic_equations(params: Array, block: Block) -> tuple[Array, Array]:
    _, x, y, weights, offset = block
    p = -params @ x
    if isinstance(offset, np.ndarray):
        p -= offset
    np.exp(p, out=p)  # the solver ignores overflow, which rightly gives 0 below
    p += 1.0
    np.divide(1.0, p, out=p)
    return x @ (weights * (y - p)), crossed(x * (weights * (p - p * p)), x)


class Moments(NamedTuple):
    """All that a logistic regression reads of its response: Σ w x y, and the mean of y.

    `intercept` holds the coefficients that add 1 to everyone's log odds.
    """

    sums: Array
    mean: float
    intercept: Array

    @property
    def log_odds(self) -> float:
        return log(self.mean / (1 - self.mean))

    def distance_from(self, root: Root, solved: "Moments") -> float:
        """The square of the step from the `root` of a `solved` response, in standard errors."""
        change = self.sums - solved.sums
        return float(change @ root.inverse @ change)

    def start_from(self, root: Root, solved: "Moments") -> Array:
        """A Newton step from the `root` of a `solved` response, without a pass.

        The mean's log odds move exactly, and the information for the rest of the step grows with the mean's variance.
        """
        old, new = solved.mean, self.mean
        rest = root.inverse @ (self.sums - solved.sums) - (new - old) / (old * (1 - old)) * self.intercept
        growth = new * (1 - new) / (old * (1 - old))
        return root.params + (self.log_odds - solved.log_odds) * self.intercept + rest / growth


def first_logistic_step(blocks: Sequence[Block]) -> Array | None:
    """Newton's step from the fit of an intercept alone, which needs no information if the terms are orthonormal.

    It is None unless they are and span the constant, and where the step is so long for some row that it may overshoot.
    """
    size, events = sum(b.weights.sum() for b in blocks), sum(b.weights @ b.y for b in blocks)
    if not 0 < events < size:
        return None
    mean = events / size
    intercept = np.sum([b.loading @ (b.x @ b.weights) for b in blocks], axis=0) / size
    step = (sum(b.loading @ (b.x @ (b.weights * b.y)) for b in blocks) / events - intercept) / (1 - mean)
    if abs(intercept @ intercept - 1) > 0.01 or any(np.abs(step @ b.loading @ b.x).max() > 5 for b in blocks):
        return None
    return np.asarray(intercept * log(mean / (1 - mean)) + step)


def solve_logistic(blocks: Blocks, cold: Array, warm: Array | None = None, rough: bool = False) -> Root:
    equations = summed(logistic_equations, blocks)
    try:
        return solve_from(equations, cold, warm, rough)
    except NoSolution:
        with np.errstate(over="ignore"):
            return _climb(equations, blocks, cold)


def to_keep(root: Root, blocks: Blocks | None = None) -> Root:
    """A root that is one of many. If it has many terms, its inverse is dropped, and must be made again when needed.

    Otherwise, if the `blocks` of a logistic regression are separated, it is bounded.
    """
    if len(root.params) > _MANY_TERMS:
        return replace(root, inverse=np.zeros((0, 0)))
    if not blocks or not root.likely_separated:
        return root
    with np.errstate(over="ignore"):
        return replace(root, inverse=bounded_inverse(summed(logistic_equations, blocks)(root.params)[1]))


def bounded_inverse(information: Array) -> Array:
    """Under separation the inverse is so large in some directions that its rounding spoils the others. No prediction
    moves along those, so they are bounded."""
    if len(information) > _MANY_TERMS:  # a ridge does the same, and leaves a factor's levels quick to eliminate
        return invert(information + 1e-9 * max(information.diagonal().max(), 1e-3) * np.eye(len(information)))
    values, vectors = np.linalg.eigh(information)
    return (vectors / np.maximum(values, 1e-9 * max(values[-1], 1e-3))) @ vectors.T


def _climb(equations: Equations, blocks: Blocks, params: Array) -> Root:
    """Under separation the information is nearly singular, and Newton's steps go astray. Damped ones raise the
    likelihood until nothing is left to gain."""

    def log_likelihood(params: Array) -> float:
        predictors = ((block, params @ block.loading @ block.x + block.offset) for block in blocks())
        return total(
            "the log likelihood",
            lambda: float(sum(b.weights @ (b.y * eta - np.logaddexp(0, eta)) for b, eta in predictors)),
        )

    size = total("the weight of a regression's rows", lambda: sum(b.weights.sum() for b in blocks()))
    damping = 1e-3
    height = log_likelihood(params)
    for _ in range(10 * MAX_STEPS):
        score, information = equations(params)
        if np.abs(score).max() <= 1e-9 * size:
            return Root(params, invert(information), MAX_STEPS)
        moved = params + np.linalg.solve(information + damping * size * np.eye(len(params)), score)
        if (higher := log_likelihood(moved)) > height:
            params, height, damping = moved, higher, max(damping / 4, 1e-15)
        elif (damping := damping * 4) > 1e3:  # rounding is all that is left
            return Root(params, invert(information), MAX_STEPS)
    raise NoSolution


def linear_equations(params: Array, block: Block) -> tuple[Array, Array]:
    weighted = block.x * block.weights
    return weighted @ (block.y - block.offset - params @ block.x), crossed(weighted, block.x)


def solve_linear(equations: Equations, width: int) -> Root:
    score, information = equations(np.zeros(width))
    inverse = invert(information)
    return Root(inverse @ score, inverse, 1)
