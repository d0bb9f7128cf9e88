"""Arithmetic on times: the calendar, changes of the clocks, and the rounding of floats."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.lengths import DAY, Length

FAR_FUTURE = 84_006 * DAY
"""The year 2200. A later date, such as 31 December 9999, can only stand for "not yet"."""
_ROW_SHARE = 1e-10  # times that are closer than this share of a row differ only by rounding


@dataclass(frozen=True)
class Clock:
    """Times with a `zone` are held in UTC. `precision` is the relative error of numbers, and 0 for dates."""

    every: Length
    zone: tzinfo | None
    precision: float

    @property
    def is_dated(self) -> bool:
        return self.every.unit != "number"

    @property
    def supply_unit(self) -> float:
        """A supply is in days if the times are dates."""
        return DAY if self.is_dated else 1.0

    def slack(self, a: Any, b: Any) -> Any:
        """How far apart two times may be and still be the same time, as 3 * 0.1 and 0.3 are."""
        if not self.is_dated:
            size = np.nan_to_num(np.abs(a) + np.abs(b), posinf=0)
            return _ROW_SHARE * self.every.amount + self.precision * size
        return 0.0

    def is_before(self, a: Any, b: Any) -> Array:
        """False where either is missing."""
        return np.asarray(a < b - self.slack(a, b))

    def is_constant(self, length: Length) -> bool:
        """Whether it is equally long wherever it starts."""
        return length.unit != "months" and (length.unit != "days" or self.zone is None)

    def add(self, times: Array, length: Length, count: Any = 1) -> Array:
        """Each time plus `count` lengths."""
        result = np.asarray(times + count * length.typical)
        if self.is_constant(length):
            return result
        moved = (np.abs(result) < FAR_FUTURE) & (np.abs(times) < FAR_FUTURE) & (count * length.amount != 0)
        local, steps = self.local(times[moved]), np.broadcast_to(count * length.amount, moved.shape)[moved]
        result[moved] = self.from_local(local + steps * DAY if length.unit == "days" else _add_months(local, steps))
        return result

    def local(self, times: Array) -> Array:
        """What the local clock shows at each time."""
        return times if self.zone is None else _floats(self.shown(times).dt.tz_localize(None))

    def from_local(self, times: Array) -> Array:
        """A time that the clock shows twice is the first of the two, and one that it skips is the next it shows."""
        if self.zone is None:
            return times
        first = np.ones(len(times), bool)
        zoned = pd.Series(_stamps(times)).dt.tz_localize(self.zone, ambiguous=first, nonexistent="shift_forward")
        return _floats(zoned.dt.tz_convert(None))

    def shown(self, times: Array) -> pd.Series:
        """The times as the user knows them."""
        if not self.is_dated:
            return pd.Series(times, copy=False)
        dates = pd.Series(_stamps(times), copy=False)
        return dates if self.zone is None else dates.dt.tz_localize("UTC").dt.tz_convert(self.zone)


def _stamps(times: Array) -> Array:
    return times.astype(np.int64).view("datetime64[us]")


def _floats(dates: pd.Series) -> Array:
    return np.asarray(dates.to_numpy("datetime64[us]").view(np.int64), float)


def _add_months(times: Array, months: Array) -> Array:
    """The same day and time of a later month, or its last day if it is too short."""
    days = np.floor(times / DAY).astype(np.int64)
    month = days.view("datetime64[D]").astype("datetime64[M]")
    later = month + months.astype(np.int64).view("timedelta64[M]")
    limits = (month, later, later + np.timedelta64(1, "M"))
    old, new, following = (m.astype("datetime64[D]").view(np.int64) for m in limits)
    return np.asarray(times + (np.minimum(new + days - old, following - 1) - days) * DAY)
