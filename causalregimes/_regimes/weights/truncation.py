"""The `truncate=` option: a cap on the weights."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array, Rows
from causalregimes._core.errors import OptionError
from causalregimes._core.partitions import add, elementwise, total
from causalregimes._panel.nodes import Node
from causalregimes._regimes.weights.product import RatioProduct

_BINS = 2**15
_ROUNDING = 1 - 1e-12
"""A percentile is often one of the weights, which is at the cap in whatever order its ratios were multiplied."""


@dataclass(frozen=True)
class Truncation:
    level: float
    is_percentile: bool

    def cap(self, population: Callable[[], Iterable[tuple[Array, Array]]]) -> float:
        """`population` gives the weights to take a percentile of, in pieces, with their sampling weights.

        The percentile is NumPy's when those are equal. A first pass finds which weights are near enough to matter.
        """
        if not self.is_percentile:
            return self.level
        shares, greatest = total(
            "the histogram of the weights", lambda: _histogram(population()), elementwise(add, max)
        )
        if not shares.any():
            return np.inf
        # The values around the percentile may lie one bin further out, and the greatest does not count in the total.
        used, targets = np.flatnonzero(shares), self.level / 100 * (shares.sum() - np.array([greatest, 0]))
        low, high = np.clip(np.searchsorted(np.cumsum(shares[used]), targets) + np.array([-1, 1]), 0, len(used) - 1)
        is_near = np.isin(np.arange(_BINS), [*used[low : high + 1], used[-1]])
        values, weights = total(
            "the weights near the percentile",
            lambda: np.hstack([np.array(piece)[:, is_near[_bin(piece[0])] & (piece[1] > 0)] for piece in population()]),
            lambda *parts: np.hstack(parts),
        )
        order = np.argsort(values)
        below = shares[: used[low]].sum() + np.cumsum(weights[order]) - weights[order]
        last = below[-1] + shares[used[high] + 1 : used[-1]].sum()
        return float(np.interp(self.level / 100 * last, below, values[order]))


class Cap:
    """The greatest weight: `value`, times each subject's weight under `scale` if there is one."""

    def __init__(self, value: float, scale: RatioProduct | None = None) -> None:
        self.value, self.scale = value, scale if np.isfinite(value) else None
        self._limits = {node: value * weights for node, weights in self.scale.through_nodes()} if self.scale else {}

    def __call__(self, node: Node | None, subjects: Rows, weights: Array) -> tuple[Array, Array | None]:
        """The truncated weights, and which of them are at the cap. Only a `scale` needs the node and the subjects."""
        if np.isinf(self.value):
            return weights, None
        limit = self._limits[node][subjects] if self.scale and node else self.value
        return np.minimum(weights, limit), weights >= limit * _ROUNDING


def _histogram(population: Iterable[tuple[Array, Array]]) -> tuple[Array, float]:
    """The sampling weight in each bin, and the greatest one."""
    shares, greatest = np.zeros(_BINS), 0.0
    for values, weights in population:
        shares += np.bincount(_bin(values), weights, _BINS)
        greatest = max(greatest, weights.max(initial=0))
    return shares, greatest


def _bin(values: Array) -> Array:
    """Positive floats are in the order of their leading bits."""
    return values.view(np.int64) >> 48


def read_truncation(truncate: Any) -> Truncation | None:
    if truncate is None:
        return None
    if isinstance(truncate, str) and (match := re.fullmatch(r"\s*(\d+\.?\d*)\s*%\s*", truncate)):
        if 50 <= float(match[1]) <= 100:
            return Truncation(float(match[1]), True)
    elif isinstance(truncate, Real) and not isinstance(truncate, bool) and float(truncate) >= 1:
        return Truncation(float(truncate), False)
    raise OptionError(
        f"truncate={truncate!r} is no cap on the weights. Give a number of at least 1, such as 10, "
        "or an upper percentile, such as '99%'."
    )
