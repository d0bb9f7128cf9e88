"""Reads a column of dates or numbers as floats. A date becomes its microseconds since 1970, which a float holds."""

import re
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, first_few

NUMBERS, DATES, ZONED = "numbers", "dates without a time zone", "dates with a time zone"
_BLANKS = ("", ".", "na", "n/a", "nan", "nat", "null", "none")
_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)


@dataclass(frozen=True)
class Times:
    """Missing values are NaN, and `kind` is None if all are. `precision` is their relative error of rounding."""

    values: Array
    kind: str | None
    label: str
    zone: tzinfo | None = None
    precision: float = 0.0


@dataclass(frozen=True)
class Form:
    """How a column's times are written. The forms of its partitions add up to that of the whole.

    `zones` has None for dates without one. `numbers` and `unread` hold the first few numbers and values that are no
    times, and `fault` says what is wrong with the column's type.
    """

    zones: dict[str, tzinfo | None] = field(default_factory=dict)
    numbers: tuple[Any, ...] = ()
    precision: float = 0.0
    unread: tuple[Any, ...] = ()
    fault: str = ""

    def __add__(self, other: "Form") -> "Form":
        numbers, unread = _first(self.numbers + other.numbers), _first(self.unread + other.unread)
        precision = max(self.precision, other.precision)
        return Form(self.zones | other.zones, numbers, precision, unread, self.fault or other.fault)


def _first(items: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(items))[:4]


def form_of(column: pd.Series) -> Form:
    return _parsed(column)[1]


def dates_in(column: pd.Series) -> Array:
    """The dates in a column that may hold anything. Other values become NaN."""
    values, form = _parsed(column)
    return values if form.zones else np.full(len(column), np.nan)


def read_times(column: pd.Series, label: str, whole: Form | None = None) -> Times:
    """`label` names the column in messages. If it is a partition, `whole` is the form of them all."""
    values, partition_form = _parsed(column)
    form = whole or partition_form
    if form.fault:
        raise DataError(f"{label} must hold dates or numbers, {form.fault}")
    if unread := form.unread or (form.zones and form.numbers):
        raise DataError(
            f"{label} holds {first_few(map(repr, unread), 3)}, which cannot be read as a time. As text, only dates "
            "such as '2020-01-31' are read, since day and month could be confused. Convert the column with "
            "pd.to_datetime(..., format=...) or pd.to_numeric(...)."
        )
    if not form.zones:
        return Times(values, NUMBERS if form.numbers else None, label, precision=form.precision)
    if len(form.zones) > 1 and None in form.zones.values():
        raise DataError(f"{label} has times with a time zone and times without. Give all of them one, or none.")
    zone = UTC if len(form.zones) > 1 else next(iter(form.zones.values()))
    return Times(values, DATES if zone is None else ZONED, label, zone)


def _parsed(column: pd.Series) -> tuple[Array, Form]:
    if (known := column.dropna()).empty:
        return np.full(len(column), np.nan), Form()
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.categories.take(column.cat.codes.clip(0))).where(column.notna().to_numpy())
        known = column.dropna()
    kind = column.dtype.kind
    if kind == "M":
        return _from_dates(column)
    held = pd.api.types.infer_dtype(known)
    if kind in "iuf" or held in ("integer", "floating", "mixed-integer-float", "decimal"):
        values = column.to_numpy(float, na_value=np.nan)
        is_single = kind == "f" and column.dtype.itemsize < 8 and (np.floor(values) < values).any()
        return values, Form(numbers=tuple(known.iloc[:4].tolist()), precision=2.0**-23 if is_single else 2.0**-50)
    if kind in "bm" or held in ("boolean", "timedelta", "period"):
        cure = {"boolean": "Give the time at which it happened, and a missing value if it did not."}.get(
            held, "Convert it to dates, or to numbers such as days."
        )
        return np.full(len(column), np.nan), Form(fault=f"not {column.dtype} values. {cure}")
    return _from_objects(column)


def _from_dates(column: pd.Series) -> tuple[Array, Form]:
    if isinstance(column.dtype, pd.ArrowDtype):
        name = getattr(column.dtype.pyarrow_dtype, "tz", None)
        column = column.array.__arrow_array__().to_pandas(date_as_object=False)
        if name is not None and column.dt.tz is None:
            column = column.dt.tz_localize("UTC").dt.tz_convert(name)
    zone = column.dt.tz
    stamps = (column if zone is None else column.dt.tz_convert("UTC").dt.tz_localize(None)).to_numpy("datetime64[us]")
    values = np.where(np.isnat(stamps), np.nan, stamps.view(np.int64))
    return values, Form({str(zone): zone})


def _from_objects(column: pd.Series) -> tuple[Array, Form]:
    """Python's dates and ISO text. Each distinct value is read once."""
    codes, distinct = pd.factorize(column)
    items = distinct.tolist()
    moments = [_moment(item) for item in items]
    unread = [
        item
        for item, moment in zip(items, moments, strict=True)
        if moment is None and str(item).strip().lower() not in _BLANKS
    ]
    zones = {str(moment.tzinfo): moment.tzinfo for moment in moments if moment is not None}
    values = np.array([np.nan if moment is None else _microseconds(moment) for moment in [*moments, None]], float)
    return values[codes], Form(zones, unread=tuple(unread[:4]))


def _microseconds(moment: datetime) -> int:
    return (moment - (_EPOCH if moment.tzinfo is None else _EPOCH.replace(tzinfo=UTC))) // _MICROSECOND


def _moment(item: Any) -> datetime | None:
    if isinstance(item, pd.Timestamp | np.datetime64):
        return pd.Timestamp(item).to_pydatetime(warn=False)
    if isinstance(item, date):
        return item if isinstance(item, datetime) else datetime(item.year, item.month, item.day)
    if isinstance(item, str) and re.match(r"\s*\d{4}-\d\d-\d\d", item):
        try:
            return datetime.fromisoformat(item.strip())
        except ValueError:
            return None
    return None
