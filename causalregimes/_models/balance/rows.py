"""The rows of one clause on which balance is tested: all that the estimate uses, or a bounded sample of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from causalregimes._core.arrays import Array, Rows, length, numbers, numbers_at, rows_where
from causalregimes._core.caching import cached_property
from causalregimes._inference.blocks import pieces
from causalregimes._models.probability.model import ProbabilityFit, ProbabilityModel

_MOST_ROWS = 12_000
_GOLDEN = (np.sqrt(5) - 1) / 2
_PERIOD = 2**14
_LUCK = np.arange(_PERIOD) * int(_PERIOD * _GOLDEN) % _PERIOD / _PERIOD
"""Evenly spaced numbers from 0 to 1, in an order that keeps any stretch of them evenly spread."""


@dataclass(frozen=True, eq=False)
class ClauseRows:
    """Some `positions` among the rows of each of a clause's `fits`, in the panel's order.

    Each row `stands_for` so many of the data's. Sampling multiplies its share of a variance by `inflation`.
    """

    fits: Sequence[ProbabilityFit]
    positions: Sequence[Rows]
    subject_weights: Array
    stands_for: Array | float = 1.0
    inflation: Array | float = 1.0
    grouped: dict[object, Array] = field(default_factory=dict)
    """The rows' groups under each grouping that has been asked for."""

    @classmethod
    def whole(cls, fits: Sequence[ProbabilityFit], used: Array | None, sampling: Array) -> "ClauseRows":
        positions = [slice(0, len(f.model.y)) if used is None else rows_where(used[f.model.part.rows]) for f in fits]
        return cls(fits, positions, sampling)

    @classmethod
    def sampled(cls, fits: Sequence[ProbabilityFit], used: Array | None, sampling: Array) -> "ClauseRows":
        """A row's chance is in proportion to its residual, so that a rare treatment or loss is not sampled away.

        That is the local case-control sampling of Fithian and Hastie (2014).
        """
        whole = cls.whole(fits, used, sampling)
        if (share := _MOST_ROWS / max(sum(map(length, whole.positions)), 1)) >= 1:
            return whole
        positions, stands_for, inflation = [], [], []
        for fit, among in zip(fits, whole.positions, strict=True):
            observed = np.zeros(length(among)) if fit.model.is_dose else fit.observed[among]
            stride = (1.001 - observed.sum() / max(len(observed), 1)) / share
            at = _drawn(observed, stride)
            sizes = 1.001 - observed[at]
            positions.append(numbers_at(among, at))
            stands_for.append(np.maximum(stride / sizes, 1))
            inflation.append(np.maximum(sizes, stride) + (0 if fit.model.is_dose else np.maximum(1 - sizes, stride)))
        return cls(fits, positions, sampling, np.concatenate(stands_for), np.concatenate(inflation))

    @property
    def model(self) -> ProbabilityModel:
        """Any of the clause's."""
        return self.fits[0].model

    def gather(self, values: Callable[[ProbabilityFit], Array]) -> Array:
        """From something that each fit has on all its rows."""
        parts = [values(fit)[..., at] for fit, at in zip(self.fits, self.positions, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def scatter(self, values: Array, fill: Callable[[ProbabilityFit], Array]) -> list[Array]:
        """The reverse: for each fit, these values, with those of `fill` on its other rows."""
        spread, ends = [], np.cumsum(list(map(length, self.positions)))
        for fit, at, end in zip(self.fits, self.positions, ends, strict=True):
            spread.append(np.array(fill(fit), float))
            spread[-1][..., at] = values[..., end - length(at) : end]
        return spread

    @cached_property
    def rows(self) -> Array:
        """Their numbers in the panel."""
        pairs = zip(self.fits, self.positions, strict=True)
        return np.concatenate([numbers_at(fit.model.part.rows, numbers(at)) for fit, at in pairs])

    @cached_property
    def counts(self) -> Array:
        """How many are at each step."""
        return np.diff(self.rows.searchsorted(self.model.panel.layout.offsets))

    @cached_property
    def steps(self) -> Array:
        return np.arange(len(self.counts), dtype=np.int32).repeat(self.counts)

    @cached_property
    def subjects(self) -> Array:
        return self.rows - self.model.panel.layout.offsets[:-1].repeat(self.counts)

    @property
    def previous(self) -> Array:
        """The row before each. A first row stands for itself."""
        return self.rows - np.repeat([0, *self.model.panel.layout.sizes[:-1]], self.counts)

    @cached_property
    def sampling(self) -> Array:
        return self.subject_weights[self.subjects]

    @cached_property
    def weights(self) -> Array:
        return self.sampling * self.stands_for


def _drawn(observed: Array, stride: float) -> Array:
    """Draws each row with a chance of 1.001 less its `observed` probability, over `stride`."""
    bounds, is_drawn = 1.001 - stride * _LUCK[: len(observed)], np.empty(len(observed), bool)
    for number, at in enumerate(pieces(len(observed), _PERIOD), 1):
        shift = stride * (number * _GOLDEN % 1) / _PERIOD  # for the chances between two of `_LUCK`
        is_drawn[at] = observed[at] < bounds[: len(observed[at])] - shift
    return np.flatnonzero(is_drawn)
