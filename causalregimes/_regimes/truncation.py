"""The `truncate=` option: a cap on the weights."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from causalregimes._arrays import Array
from causalregimes._errors import OptionError


@dataclass(frozen=True)
class Truncation:
    level: float
    is_percentile: bool

    def cap(self, population: Callable[[], tuple[Array, Array]]) -> float:
        """`population` gives the weights to take a percentile of, and their sampling weights.

        The percentile is NumPy's when those are equal.
        """
        if not self.is_percentile:
            return self.level
        values, weights = population()
        order = np.flatnonzero((values > 0) & (weights > 0))
        if not len(order):
            return np.inf
        order = order[np.argsort(values[order])]
        below = np.cumsum(weights[order]) - weights[order]
        return float(np.interp(self.level / 100 * below[-1], below, values[order]))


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
