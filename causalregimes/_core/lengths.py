"""Reads a length of time, such as `every`, `max_age` or `gap`."""

import re
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from causalregimes._core.errors import OptionError

DAY = 86_400e6
"""Dates are counted in microseconds."""
Unit = Literal["number", "microseconds", "days", "months"]

_UNITS: dict[str, tuple[Unit, float]] = {
    r"s|(?i:secs?|seconds?)": ("microseconds", 1e6),
    r"(?i:mins?|minutes?)": ("microseconds", 60e6),
    r"(?i:h|hrs?|hours?)": ("microseconds", 3_600e6),
    r"(?i:d|days?)": ("days", 1),
    r"(?i:w|weeks?)": ("days", 7),
    r"M|(?i:mo|months?)": ("months", 1),
    r"(?i:y|yrs?|years?)": ("months", 12),
}


@dataclass(frozen=True)
class Length:
    """Days and months follow the calendar and the local clock. Microseconds are time that has passed."""

    amount: float
    unit: Unit

    @property
    def typical(self) -> float:
        """Its mean length, in the units of the times."""
        return self.amount * {"days": DAY, "months": DAY * 365.2425 / 12}.get(self.unit, 1)


def read_length(value: Any, option: str, is_dated: bool) -> Length:
    """A length of 0 or more, of the kind that suits the times."""
    length = _parsed(value)
    if not is_dated and (length is None or length.unit != "number"):
        raise OptionError(f"The times are numbers, so {option}={value!r} must be a number too, in their units.")
    if is_dated and length is not None and length.unit == "number":
        if length.amount == 0:
            return Length(0, "microseconds")
        raise OptionError(f"The times are dates, so {option}={value!r} needs a unit, as in {option}='{value}D'.")
    if length is None:
        calendar = " For rows that start on the first of a month, pass origin= too." if option == "every" else ""
        raise OptionError(
            f"{option}={value!r} is not a length of time that can be read. Write it as '30D', '2 weeks', '12h', "
            f"'15 min', '3 months' or '1 year', or pass a timedelta. Months must be whole.{calendar}"
        )
    if not 0 <= length.amount < np.inf:
        raise OptionError(f"{option}={value!r} must be finite, and not negative.")
    return length


def _parsed(value: Any) -> Length | None:
    if isinstance(value, np.timedelta64) and (code := np.datetime_data(value.dtype)[0]) in ("M", "Y", "generic"):
        return _parsed(f"{value.astype(np.int64)} {code}")
    if isinstance(value, timedelta | np.timedelta64):
        length = pd.Timedelta(value) / pd.Timedelta(microseconds=1)
        return _whole(length / DAY, "days") if length % DAY == 0 else _whole(length, "microseconds")
    if isinstance(value, Real) and not isinstance(value, bool):
        return Length(float(value), "number")
    if type(value) is pd.DateOffset and len(value.kwds) == 1:
        ((word, count),) = value.kwds.items()
        return _parsed(f"{count * value.n} {word}") if word.endswith("s") else None
    if isinstance(value, pd.offsets.Day | pd.offsets.Tick):
        return _parsed(value.freqstr)
    if isinstance(value, str) and (match := re.fullmatch(r"\s*(-?\d*\.?\d+)?\s*([A-Za-z]+)\s*", value)):
        for pattern, (unit, size) in _UNITS.items():
            if re.fullmatch(pattern, match[2]):
                return _whole(float(match[1] or 1) * size, unit)
    return None


def _whole(amount: float, unit: Unit) -> Length | None:
    """Parts of a day become microseconds. Parts of a month have no meaning."""
    if amount % 1 == 0:
        return Length(amount, unit)
    if unit == "months" or not np.isfinite(amount):
        return None
    return Length(float(round(Length(amount, unit).typical)), "microseconds")
