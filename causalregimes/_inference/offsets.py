"""Offsets, which a design holds as its last terms, and whose coefficients are 1.

A structural model's parameters stop short of those terms. A nuisance regression keeps a parameter for each, which is
`held` at 1 and has no variance, so that whatever reads its predictions and scores needs to know nothing of offsets.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._inference.blocks import Block, summed
from causalregimes._inference.newton import Equations, Root
from causalregimes._inference.regression import linear_equations, solve_linear


def fit_with_offsets(blocks: Sequence[Block], is_held: Array, fit: Callable[[list[Block]], Root]) -> Root:
    """`fit` gets the blocks without the parameters that are held, whose terms are in each block's `offset`."""
    offsets = ((is_held @ block.loading)[: len(block.x)] @ block.x for block in blocks)
    pairs = zip(blocks, offsets, strict=True)
    return _with_held(fit([b._replace(loading=b.loading[~is_held], offset=offset) for b, offset in pairs]), is_held)


def solve_with_offsets(equations: Equations, is_held: Array, solve: Callable[[Equations], Root]) -> Root:
    """The same for any equations."""

    def of_free(free: Array) -> tuple[Array, Array]:
        params = np.ones(len(is_held))
        params[~is_held] = free
        score, information = equations(params)
        return score[~is_held], information[np.ix_(~is_held, ~is_held)]

    return _with_held(solve(of_free), is_held)


def _with_held(root: Root, is_held: Array) -> Root:
    params, inverse = np.ones(len(is_held)), np.zeros((len(is_held),) * 2)
    params[~is_held], inverse[np.ix_(~is_held, ~is_held)] = root.params, root.inverse
    return replace(root, params=params, inverse=inverse)


def least_squares(blocks: Sequence[Block]) -> Root:
    return solve_linear(summed(linear_equations, lambda: blocks), len(blocks[0].loading))


def levelling(blocks: Sequence[Block], level: float = 0.0) -> Array:
    """The coefficients that bring the linear predictor, with its offset, nearest to one level, as a start."""
    return least_squares([block._replace(y=np.full(len(block.y), level)) for block in blocks]).params
