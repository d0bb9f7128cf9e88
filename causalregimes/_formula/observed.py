"""What a spline or a scale asks of the values that it learns from, which may lie in several partitions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.partitions import NeedsAllRows, add, elementwise, is_partitioned, together, total

_BINS = 50_000
_SIGN = np.uint64(1 << 63)


@dataclass(frozen=True, eq=False)
class Observed:
    values: Array

    @cached_property
    def extent(self) -> tuple[int, float, float]:
        """Their number, the least and the greatest."""
        x = self.values
        return total(
            "a column's size and range",
            lambda: (len(x), x.min(initial=np.inf), x.max(initial=-np.inf)),
            elementwise(add, min, max),
        )

    def sum(self, function: Callable[[Array], Array]) -> Array:
        return total("a column's moments", lambda: function(self.values).sum(axis=-1))

    def mean(self, function: Callable[[Array], Array] = np.asarray) -> Array:
        return self.sum(function) / self.extent[0]

    def within(self, lower_bound: float, upper_bound: float) -> "Observed":
        return Observed(self.values[(self.values >= lower_bound) & (self.values <= upper_bound)])

    def distinct(self) -> Array:
        if not is_partitioned():
            return np.unique(self.values)
        histogram = total("a column's histogram", partial(_Histogram.of, _sortable(self.values)), _Histogram.plus)
        if histogram.shift:
            raise NeedsAllRows(
                f"On a Dask frame, a cubic spline finds its knots only among {_BINS:,} distinct values or fewer. Give "
                "knots=, or use ns() or bs()."
            )
        return _floats(histogram.bins)

    def quantiles(self, shares: Array) -> Array:
        """NumPy's, exactly."""
        if not is_partitioned() or not len(shares):
            return np.quantile(self.values, shares) if len(shares) else shares
        keys = _sortable(self.values)
        whole = total("a column's histogram", partial(_Histogram.of, keys), _Histogram.plus)
        positions = shares * (whole.counts.sum() - 1)
        ranks = np.concatenate([np.floor(positions), np.ceil(positions)])
        low, high = _floats(np.array(together(partial(whole.ranked, keys, rank) for rank in ranks))).reshape(2, -1)
        return low + (high - low) * (positions % 1)


class _Histogram(NamedTuple):
    """The counts of some whole numbers, less as many of their last bits as it takes to limit the bins."""

    shift: int
    bins: Array
    counts: Array

    @classmethod
    def of(cls, keys: Array) -> "_Histogram":
        return cls(0, *np.unique(keys, return_counts=True)).limited()

    def limited(self) -> "_Histogram":
        return self if len(self.bins) <= _BINS else self.coarser(self.shift + 2).limited()

    def coarser(self, shift: int) -> "_Histogram":
        bins, which = np.unique(self.bins >> np.uint64(shift - self.shift), return_inverse=True)
        return _Histogram(shift, bins, np.bincount(which, self.counts))

    def plus(self, other: "_Histogram") -> "_Histogram":
        shift = max(self.shift, other.shift)
        bins, counts = map(
            np.concatenate, zip(*(histogram.coarser(shift)[1:] for histogram in (self, other)), strict=True)
        )
        return _Histogram(shift, bins, counts).coarser(shift).limited()

    def ranked(self, keys: Array, rank: float) -> np.uint64:
        """The number with this rank, from 0. Each further pass looks within the bin that holds it."""
        at = np.searchsorted(np.cumsum(self.counts), rank, side="right")
        if not self.shift:
            return np.uint64(self.bins[at])
        keys = keys[keys >> np.uint64(self.shift) == self.bins[at]]
        return total("a finer histogram", partial(_Histogram.of, keys), _Histogram.plus).ranked(
            keys, rank - self.counts[:at].sum()
        )


def _sortable(values: Array) -> Array:
    """Floats as whole numbers in the same order."""
    bits = (values + 0.0).view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def _floats(keys: Array) -> Array:
    return np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(float)
