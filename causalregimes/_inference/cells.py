"""A structural model's blocks made compact: equal columns are added up, and small blocks are stacked."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from causalregimes._inference.blocks import Block

_MOST = 500_000
"""How many numbers the collapsed blocks may hold in all."""
_STACK = 16_384
"""How many columns a stack may have, so that it stays in the processor's cache."""
_PROBE = 64
_SKETCH = 500


def _merged(block: Block) -> Block:
    """The block with equal columns added up. `y` holds sums of weighted outcomes."""
    loading, x, y, weights, _ = block
    if len(y) < 2:
        return block
    codes = np.zeros(len(y), np.int64)
    for feature in x:
        feature_codes, values = pd.factorize(feature)
        codes = pd.factorize(codes * len(values) + feature_codes)[0]
    members = np.empty(codes.max(initial=-1) + 1, int)
    members[codes] = np.arange(len(codes))
    return Block(loading, x[:, members], *(np.bincount(codes, part).astype(float) for part in (y, weights)))


def merged_if_repetitive(block: Block) -> Block:
    """Merging costs about one step of a solver, so it is done only if a few of the columns show many repeats."""
    if len(block.y) < 2 * _PROBE:
        return block
    probe = np.sqrt(np.arange(2, len(block.x) + 2)) @ block.x[:, :: len(block.y) // _PROBE]
    return _merged(block) if 2 * len(set(probe.tolist())) < len(probe) else block


class Sketches:
    """A sketch of each block, unless a weight is not positive or they come to more than so many numbers."""

    def __init__(self, budget: int) -> None:
        self.blocks, self._left, self._n_columns = list[Block](), budget, 0

    def add(self, block: Block) -> None:
        self._n_columns += len(block.y)
        self._left -= min(len(block.y), _SKETCH) * (len(block.x) + 2)
        if self._left < 0 or (block.weights <= 0).any():
            self.blocks, self._left = [], -1
        elif len(block.y):
            self.blocks.append(_sketch(block))

    @property
    def are_of_use(self) -> bool:
        """Whether they are far smaller than the blocks."""
        return 0 < 4 * sum(len(block.y) for block in self.blocks) < self._n_columns


def _sketch(block: Block) -> Block:
    """A few columns with nearly the same equations under a canonical link.

    They are drawn in proportion to the weights. The outcomes count only through the sum of x y, which one more column
    holds exactly, however rare the events are.
    """
    if len(block.y) <= _SKETCH:
        return block
    ends, outcomes = np.cumsum(block.weights), block.y.sum()
    share = ends[-1] / _SKETCH
    drawn = block.x.take(np.searchsorted(ends, (np.arange(_SKETCH) + 0.5) * share), axis=1)
    x = np.column_stack([drawn, block.x @ block.y / outcomes if outcomes else drawn[:, 0]])
    return Block(block.loading, x, np.append(np.zeros(_SKETCH), outcomes), np.append(np.full(_SKETCH, share), 0))


def collapsed(blocks: Iterable[Block]) -> list[Block] | None:
    """The merged blocks, if they are small enough for one process to solve the equations of all partitions."""
    return _if_few(map(_merged, blocks))


def _if_few(blocks: Iterable[Block]) -> list[Block] | None:
    kept, budget = [], _MOST
    for block in blocks:
        if (budget := budget - block.x.size - 2 * len(block.y)) < 0:
            return None
        kept.append(block)
    return kept


def joined(first: list[Block] | None, second: list[Block] | None) -> list[Block] | None:
    """Two partitions' blocks, which stand for the same regimes and times."""
    if first is None or second is None:
        return None
    return _if_few(_added(*pair) for pair in zip(first, second, strict=True))


def _added(a: Block, b: Block) -> Block:
    if np.array_equal(a.x, b.x):
        return Block(a.loading, a.x, a.y + b.y, a.weights + b.weights)
    return _merged(Block(a.loading, np.hstack([a.x, b.x]), np.append(a.y, b.y), np.append(a.weights, b.weights)))


def stacks(blocks: Iterable[Block]) -> Iterator[Block]:
    """Neighbouring blocks as one, whose arrays have a first axis of blocks. None may be empty."""
    pending: list[Block] = []
    width = 0
    for block in blocks:
        count = len(block.y)
        if pending and (len(block.x) != len(pending[0].x) or (len(pending) + 1) * max(width, count) > _STACK):
            yield _stack(pending, width)
            pending, width = [], 0
        pending.append(block)
        width = max(width, count)
    if pending:
        yield _stack(pending, width)


def _stack(blocks: list[Block], width: int) -> Block:
    """A short block is filled up with weightless copies of its first column, whose mean is within its range."""
    if len(blocks) == 1:
        return Block(*(part[None] for part in blocks[0][:4]))
    x, (y, weights) = np.empty((len(blocks), len(blocks[0].x), width)), np.zeros((2, len(blocks), width))
    for k, block in enumerate(blocks):
        count = len(block.y)
        x[k, :, :count], x[k, :, count:], y[k, :count], weights[k, :count] = block.x, block.x[:, :1], *block[2:4]
    return Block(np.array([block.loading for block in blocks]), x, y, weights)
