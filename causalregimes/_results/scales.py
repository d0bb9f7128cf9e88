"""The scales on which intervals are made."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from causalregimes._core.arrays import Array

_EDGE = 1e-9


@dataclass(frozen=True)
class Scale:
    """Intervals are symmetric after `link`. `slope` is that of `back`, which gives values within `bounds`."""

    link: Callable[[Array], Array]
    back: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    bounds: tuple[float, float]
    is_exponentiated: bool = False
    """Whether the values are logarithms, which a table shows as ratios."""
    is_clipped: bool = False
    """Whether limits stop at 0 and 1, as those of a risk do under a link that would let them pass."""

    @property
    def null(self) -> float:
        """What a table shows for no effect."""
        return 1.0 if self.is_exponentiated else 0.0

    def shown(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(values) if self.is_exponentiated else values

    def holds(self, values: Array, unit: float = 1.0) -> Array:
        """Whether each value is far enough from the bounds to have a link."""
        margin = _EDGE * unit if np.isfinite(self.bounds[1]) else 0.0
        return (values > self.bounds[0] + margin) & (values < self.bounds[1] - margin)

    def linked(self, values: Array, is_inside: Array) -> Array:
        """It is 0 where a value is not inside."""
        return self.link(np.where(is_inside, values, self.back(np.zeros(1))))

    def limits(self, values: Array, margins: Array, is_inside: Array | None = None) -> Array:
        """The lower and the upper, by the delta method. A value at a bound has a plain interval, which stops there."""
        margins = np.array([-margins, margins])
        if is_inside is None and self.link is np.log:  # this also serves a negative mean, as an identity link may give
            low, high = values * np.exp(margins / values)
        else:
            is_inside = self.holds(values, self.bounds[1]) if is_inside is None else is_inside
            linked = self.linked(values, is_inside)
            through_link = self.back(linked + np.where(is_inside, margins, 0) / self.slope(linked))
            least = np.where(values < self.bounds[0] - _EDGE, -np.inf, self.bounds[0])
            low, high = np.where(is_inside, through_link, np.clip(values + margins, least, self.bounds[1]))
        if self.is_clipped:
            low, high = np.maximum(low, np.minimum(values, 0)), np.minimum(high, np.maximum(values, 1))
        return np.array([low, high])


def _logit(values: Array) -> Array:
    return np.asarray(scipy.special.logit(values))


def _expit(eta: Array) -> Array:
    return np.asarray(scipy.special.expit(eta))


IDENTITY = Scale(np.positive, np.positive, np.ones_like, (-np.inf, np.inf))
LOG = Scale(np.log, np.exp, np.exp, (0, np.inf))
LOGIT = Scale(_logit, _expit, lambda eta: _expit(eta) * _expit(-eta), (0, 1))
LOG_RATIO = replace(IDENTITY, is_exponentiated=True)


def share_of(whole: float) -> Scale:
    """The log odds of a value's share of the whole."""
    return Scale(
        lambda x: _logit(x / whole), lambda eta: whole * _expit(eta), lambda eta: whole * LOGIT.slope(eta), (0, whole)
    )
