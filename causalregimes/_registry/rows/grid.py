"""Where a time falls among its subject's rows. Every comparison of a time with a row's limit is made here."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array, Rows
from causalregimes._registry.rows.clock import Clock


@dataclass(frozen=True)
class Grid:
    """Row t of a subject covers [origin + t * every, origin + (t + 1) * every).

    Rows are numbered by floats, so that an infinite or missing time has an infinite or missing row.
    """

    clock: Clock
    origins: Array

    def start_of(self, t: Any, subjects: Rows = slice(None)) -> Array:
        return self.clock.add(self.origins[subjects], self.clock.every, t)

    def row_holding(self, times: Any, subjects: Rows = slice(None)) -> Array:
        """The last row that starts at or before each time."""
        t, limit, slack = self._nearest_limit(times, subjects)
        return np.asarray(t - (times < limit - slack))

    def first_row_from(self, times: Array, subjects: Rows = slice(None)) -> Array:
        """The first row that starts at or after each time."""
        t, limit, slack = self._nearest_limit(times, subjects)
        return np.asarray(t + (times > limit + slack))

    def _nearest_limit(self, times: Any, subjects: Rows) -> tuple[Array, Array, Any]:
        """The row whose start is nearest, that start, and how near a time must be to count as on it."""
        origins, length = self.origins[subjects], self.clock.every.typical
        t = np.rint((times - origins) / length)
        limit = self.start_of(t, subjects)
        if (off := (times > limit + 0.75 * length) * 1 - (times < limit - 0.75 * length)).any():  # a zone skipped a day
            t, limit = t + off, self.start_of(t + off, subjects)
        return t, limit, self.clock.slack(times, origins)
