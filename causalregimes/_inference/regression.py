"""Weighted linear and logistic regression on blocks. A logistic response may lie anywhere in [0, 1]."""

import numpy as np

from causalregimes._arrays import Array
from causalregimes._inference.blocks import Block
from causalregimes._inference.newton import Equations, Root, invert


def expit(eta: Array) -> Array:
    """Several times as fast as scipy's, through NumPy's vectorised exp."""
    odds = np.exp(-np.maximum(eta, -700.0))
    odds += 1.0
    return np.reciprocal(odds, out=odds)


def logistic_equations(params: Array, block: Block) -> tuple[Array, Array]:
    _, x, y, weights, offset = block
    p = -params @ x
    if np.ndim(offset):
        p -= offset
    np.exp(p, out=p)  # the solver ignores overflow, which rightly gives 0 below
    p += 1.0
    np.reciprocal(p, out=p)
    return x @ (weights * (y - p)), (x * (weights * (p - p * p))) @ x.T


def linear_equations(params: Array, block: Block) -> tuple[Array, Array]:
    weighted = block.x * block.weights
    return weighted @ (block.y - block.offset - params @ block.x), weighted @ block.x.T


def solve_linear(equations: Equations, width: int) -> Root:
    score, information = equations(np.zeros(width))
    inverse = invert(information)
    return Root(inverse @ score, inverse, 1)
