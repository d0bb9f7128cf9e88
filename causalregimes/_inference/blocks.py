"""Equations as sums over blocks of subjects, of which only one need be in memory at a time.

Within a block, time and the regime are the same for everyone. So its design is `loading @ x`: a small matrix that
holds all the time indicators, times the few features in which subjects differ.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import is_partitioned, once, total
from causalregimes._core.threads import in_threads
from causalregimes._inference.conditioning import Conditioner, inverse_root, root_of, whitening
from causalregimes._inference.newton import Equations
from causalregimes._inference.structured.matrix import Structured

T = TypeVar("T")


def pieces(count: int, size: int = 16_384) -> list[slice]:
    """Few enough subjects at a time to stay in the processor's cache."""
    return [slice(first, first + size) for first in range(0, count, size)]


def with_offsets(params: Array, n_terms: int) -> Array:
    """A design's terms beyond its parameters are offsets, whose coefficients are 1."""
    return params if len(params) == n_terms else np.append(params, np.ones(n_terms - len(params)))


class Factored(NamedTuple):
    """The matrix `loading @ x`, which is never formed. Both may have a first axis of horizons."""

    loading: Array
    x: Array

    def at(self, index: int) -> "Factored":
        return Factored(self.loading[index], self.x[index])

    def predict(self, params: Array) -> Array:
        return ((with_offsets(params, self.loading.shape[-2]) @ self.loading)[..., None, :] @ self.x)[..., 0, :]

    def free(self, n_params: int) -> "Factored":
        """Without any offsets."""
        return Factored(self.loading[..., :n_params, :], self.x)


class Block(NamedTuple):
    loading: Array
    x: Array
    y: Array
    weights: Array
    offset: Array | float = 0.0

    def in_pieces(self) -> list["Block"]:
        rows = self.x.pieces if isinstance(self.x, Structured) else pieces(len(self.y))
        return [Block(self.loading, self.x[:, at], self.y[at], self.weights[at]) for at in rows]


Blocks = Callable[[], Iterable[Block]]
"""Called once for each pass."""


def held(blocks: Blocks, budget: int) -> Blocks:
    """The same blocks: kept if they come to no more than so many numbers, and else made again on each pass."""
    kept = []
    for block in blocks():
        kept.append(block)
        if (budget := budget - block.x.size - 3 * block.y.size) < 0:
            return blocks
    return lambda: kept


def over_blocks(job: Callable[[Block], T], blocks: Iterable[Block]) -> Iterator[T]:
    """Like `map`, but on the fit's threads if the first block is large."""
    rest = iter(blocks)
    first = list(islice(rest, 1))
    return in_threads(job, chain(first, rest), sum(block.x.size + 2 * block.y.size for block in first))


def summed(equations: Callable[[Array, Block], tuple[Array, Array]], blocks: Blocks) -> Equations:
    """`equations` gives one block's score and information, in the coefficients of its own `x`."""

    def part(params: Array) -> tuple[Array, Array]:
        score: Any = 0.0
        information: Any = 0.0

        def of_block(block: Block) -> tuple[Array, Array]:
            block_score, block_information = equations(params @ block.loading, block)
            return block.loading @ block_score, block.loading @ block_information @ block.loading.T

        for block_score, block_information in over_blocks(of_block, blocks()):
            score, information = score + block_score, information + block_information
        return score, information

    return lambda params: total("the score and the information", lambda: part(params))


def stacked_root(roots: Iterable[Array]) -> Array:
    """R with R'R the sum of the R'R of these."""
    pending: list[Array] = []
    for root in roots:
        pending.append(root)
        if len(pending) * len(root) > 4 * root.shape[1] + 100:
            pending = [root_of(np.vstack(pending).T)]
    return root_of(np.vstack(pending).T)


def joined_roots(first: Array, second: Array) -> Array:
    return stacked_root([first, second])


def cross_products(part: Callable[[], tuple[Array, int]]) -> tuple[Array, int]:
    """A design's x x' and its number of rows, for a conditioner. Terms that are not aliased on the shared subjects are
    not aliased at all, so theirs may do."""
    return total("the cross-products of a design", part, suffices=lambda sums: inverse_root(sums[0]) is not None)


def conditioner_of(blocks: Callable[[], Iterable[Block | Factored]]) -> Conditioner:
    """The conditioner of the blocks' design, which is the same for all partitions."""

    def gram_and_count() -> tuple[Array, int]:
        gram: Any = 0.0
        count = 0
        for loading, x, *_ in blocks():
            gram, count = gram + loading @ (x @ x.T) @ loading.T, count + x.shape[1]
        return gram, count

    def root() -> Array:
        return total(
            "the root of a design", lambda: stacked_root(root_of(b.x) @ b.loading.T for b in blocks()), joined_roots
        )

    return once(
        "the conditioning of a design",
        lambda: Conditioner.from_gram(*cross_products(gram_and_count), root),
    )


def dense_conditioner(x: Array) -> Conditioner:
    return conditioner_of(lambda: [Factored(np.eye(len(x)), x)]) if is_partitioned() else Conditioner.of(x)


def conditioned(blocks: Blocks, conditioner: Conditioner) -> Blocks:
    """The blocks in the solver's coordinates. Each `x` is made orthonormal too, or its sums would lose precision."""

    def converted(block: Block) -> Block:
        if len(block.x) < 2:
            return block._replace(loading=conditioner(block.loading))
        forth, back = whitening(block.x)
        return block._replace(loading=conditioner(block.loading @ back), x=forth @ block.x)

    return lambda: over_blocks(converted, blocks())
