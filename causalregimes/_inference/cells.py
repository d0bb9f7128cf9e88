"""Blocks from all partitions, with equal columns added up. If few are left, one process can solve their equations."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from causalregimes._inference.blocks import Block

_MOST = 500_000
"""How many numbers the collapsed blocks may hold in all."""


def collapsed(blocks: Iterable[Block]) -> list[Block] | None:
    """The blocks with equal columns added up, or None if they stay too large. `y` holds sums of weighted outcomes."""
    merged, budget = [], _MOST
    for loading, x, y, weights, _ in blocks:
        codes = np.zeros(len(y), np.int64)
        for feature in x:
            feature_codes, values = pd.factorize(feature)
            codes = pd.factorize(codes * len(values) + feature_codes)[0]
        members = np.empty(codes.max(initial=-1) + 1, int)
        members[codes] = np.arange(len(codes))
        if (budget := budget - len(members) * (len(x) + 2)) < 0:
            return None
        merged.append(Block(loading, x[:, members], *(np.bincount(codes, part).astype(float) for part in (y, weights))))
    return merged


def joined(first: list[Block] | None, second: list[Block] | None) -> list[Block] | None:
    """Two partitions' blocks, which stand for the same regimes and times."""
    if first is None or second is None:
        return None
    return collapsed(
        Block(a.loading, np.hstack([a.x, b.x]), np.append(a.y, b.y), np.append(a.weights, b.weights))
        for a, b in zip(first, second, strict=True)
    )
