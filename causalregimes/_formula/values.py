"""What an expression evaluates to: data, together with the rows on which it is missing, and why."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, Rows
from causalregimes._core.errors import first_few, suggestion

MAX_COLUMNS = 2_000

Gaps = Mapping[str, Array]
"""For each column to blame, the rows on which a value is missing or infinite."""


class Invalid(Exception):
    """An expression makes no sense for these data. The evaluator adds the place."""


class TextForNumbers(Invalid):
    """Text stands where numbers are needed."""


class OutsideBreaks(str):
    """Among gaps, it stands in place of a column, and says which cut() does not reach a value."""


@dataclass(frozen=True)
class Coding:
    """A treatment's levels as the user wrote them, and as numbers in terms. The first is the reference."""

    labels: tuple[Any, ...]
    numbers: tuple[float, ...]

    @property
    def is_text(self) -> bool:
        return not all(isinstance(label, Real) for label in self.labels)

    @property
    def is_factor(self) -> bool:
        """Whether terms see labels, not numbers."""
        return self.is_text and len(self.labels) > 2

    def code(self, level: Any) -> int:
        """The position of a level that is given by its label or its number."""
        if isinstance(level, bool | np.bool_) and len(self.labels) == 2:
            return int(level)
        for known in (self.labels, self.numbers):
            if level in known:
                return known.index(level)
        raise never_taken(level, self.labels)

    def codes(self, data: Any) -> Array:
        """The position of each number's level, or -1."""
        codes = np.full(len(data), -1, dtype=np.min_scalar_type(-len(self.labels)))
        for code, number in enumerate(self.numbers):
            codes += (data == number) * codes.dtype.type(code + 1)
        return codes


@dataclass(frozen=True)
class Value:
    """`data` is a constant, or, if `per_row`, an array, a `pd.Categorical` or a `Basis`.

    Times with a zone are in `data` as the local clock shows them, and in `instants` as UTC does.
    """

    data: Any
    per_row: bool = True
    gaps: Gaps = field(default_factory=dict)
    coding: Coding | None = None
    categorical: "AsFactor | None" = None
    instants: Array | None = None

    @property
    def is_text(self) -> bool:
        return isinstance(self.data, str) or (
            isinstance(self.data, pd.Categorical) and self.data.categories.dtype.kind not in "biuf"
        )

    def take(self, rows: Rows) -> "Value":
        gaps = {name: mask[rows] for name, mask in self.gaps.items()}
        instants = None if self.instants is None else self.instants[rows]
        return Value(self.data[rows], self.per_row, merged([gaps]), self.coding, self.categorical, instants)

    @property
    def sortable(self) -> Array:
        """The data as an array that is in their order, and is equal only where they are."""
        if self.instants is not None:
            return self.instants
        return self.data.codes if isinstance(self.data, pd.Categorical) else self.data

    def at_offset(self, offset: Any) -> "Value":
        """Times with a zone on a clock that stays this far ahead of UTC, unless that is None."""
        if offset is None or self.instants is None:
            return self
        return replace(self, data=self.instants + offset, instants=None)

    def steady_offset(self) -> Any:
        """The first offset from UTC, if a term would feel the clock's change: among times of day within a month."""
        if self.instants is None or _are_days(self) or not (known := ~np.isnat(self.instants)).any():
            return None
        instants, offsets = self.instants[known], (self.data - self.instants)[known]
        is_felt = offsets.min() < offsets.max() and np.ptp(instants) < np.timedelta64(31, "D")
        return offsets[instants.argmin()] if is_felt else None

    def missing(self, size: int) -> Array:
        return np.logical_or.reduce([np.zeros(size, bool), *self.gaps.values()])

    def labelled(self) -> Any:
        """The data, with a treatment's numbers turned back into its labels."""
        if self.coding is None or not self.per_row:
            return self.data
        return pd.Categorical.from_codes(self.coding.codes(self.data), self.coding.labels)

    def numeric(self) -> Any:
        """The data as floats, so that True + True is 2 and small integers cannot overflow."""
        if self.is_text or (self.coding and self.coding.is_factor):
            shown = [self.data] if not self.per_row else self.labelled().categories
            raise TextForNumbers(
                f"This needs numbers, but got text ({first_few(map(repr, shown))}). "
                "Convert the column, or compare it with a label."
            )
        if isinstance(self.data, Basis):
            raise Invalid("A term with several columns can only be combined with others by : or *.")
        data = np.asarray(self.data)
        if data.dtype.kind in "mM":
            since = data - np.datetime64("1970-01-01") if data.dtype.kind == "M" else data
            return since / np.timedelta64(1, "D")
        return data.astype(float, copy=False)


@dataclass(frozen=True)
class AsFactor:
    """The arguments of C(), and the `references` that relevel() puts first, each in its turn.

    If it `is_arranged`, by cut() or relevel(), the order of its levels outlasts where() and a lag's fill.
    """

    contrasts: Any = None
    levels: tuple[Any, ...] | None = None
    references: tuple[Any, ...] = ()
    is_arranged: bool = False


@dataclass(frozen=True)
class Basis:
    """A factor with several columns. If they span the intercept, the first is dropped beside one."""

    fields: tuple[Any, ...]
    columns: Array
    spans_intercept: bool = False


def limit_columns(width: int) -> None:
    if width > MAX_COLUMNS:
        raise Invalid(f"This makes {width:,} columns, and the limit is {MAX_COLUMNS:,}. Ask for fewer.")


def on_one_clock(*values: Value) -> tuple[Value, ...]:
    """Times that all have a zone go over to UTC, so that they differ by the time that passed. Calendar days stay."""
    if any(value.instants is None for value in values) or all(map(_are_days, values)):
        return values
    return tuple(value.at_offset(np.timedelta64(0, "us")) for value in values)


def _are_days(value: Value) -> bool:
    return not (value.data > value.data.astype("datetime64[D]")).any()


def never_taken(level: Any, labels: Iterable[Any]) -> Invalid:
    labels = list(labels)
    shown = level.item() if isinstance(level, np.generic) else level
    hint = suggestion(level, labels) if isinstance(level, str) else ""
    return Invalid(f"{shown!r} is a value that the column never takes.{hint} Use {first_few(map(repr, labels))}.")


def merged(all_gaps: Iterable[Gaps], within: Any = True) -> Gaps:
    """The union of several sets of gaps, on the rows `within`."""
    union: dict[str, Array] = {}
    for gaps in all_gaps:
        for name, mask in gaps.items():
            if (mask := mask & within).any():
                union[name] = union[name] | mask if name in union else mask
    return union


def from_series(series: pd.Series, name: str) -> Value:
    """Any pandas column as NumPy numbers, dates, or a `pd.Categorical`."""
    if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.type is Decimal:
        series = series.astype(object)  # Arrow's own cast can miss the nearest float, and so a rule's threshold
    if series.dtype == object:
        series = series.convert_dtypes()
        held = pd.api.types.infer_dtype(series)
        if held in ("decimal", "mixed-integer-float"):
            series = pd.Series(series.to_numpy(float, na_value=np.nan))
        elif held in ("date", "datetime"):  # times with several offsets stay objects in pandas
            series = pd.to_datetime(series, utc=any(getattr(time, "tzinfo", None) for time in series.dropna().iloc[:1]))
    elif isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    kind = series.dtype.kind
    data: Any
    instants = None
    if isinstance(series.dtype, np.dtype) and kind in "biu":
        return Value(series.to_numpy())
    if kind in "biuf":
        whole = kind != "f" and not series.isna().any()
        data = series.to_numpy(bool if kind == "b" else np.int64) if whole else series.to_numpy(float, na_value=np.nan)
        missing = ~np.isfinite(data)
    elif kind in "mM":
        if kind == "M" and getattr(getattr(series.dtype, "pyarrow_dtype", series.dtype), "tz", None):
            instants = series.dt.tz_convert("UTC").dt.tz_localize(None).to_numpy("datetime64[us]")
            series = series.dt.tz_localize(None)
        data = series.to_numpy("datetime64[us]" if kind == "M" else "timedelta64[us]")
        missing = np.isnat(data)
    else:
        data = series.array if isinstance(series.dtype, pd.CategoricalDtype) else pd.Categorical(series)
        missing = data.codes < 0
    return Value(data, gaps=merged([{name: missing}]), instants=instants)
