"""Numbers and labels as strict JSON, and a reader that checks the type and shape of all that it takes."""

import datetime
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array

T = TypeVar("T")
Json = Any

_NOT_FINITE = ("nan", "inf", "-inf")
_TYPES = {
    *("bool", "float32", "float64", "object", "boolean", "Int64", "Float64", "string"),
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
}
"""The types of a column that its values alone would not tell."""


class Damaged(Exception):
    """The file does not follow the format."""


class NoLabel(Exception):
    """A value is of a type that the format cannot hold."""


def numbers(values: Any) -> Json:
    """A number, or an array as nested lists. Those that are not finite become text."""
    array = np.asarray(values, float)
    if (is_finite := np.isfinite(array)).all():
        return array.tolist()
    return np.where(is_finite, array.astype(object), array.astype(str).astype(object)).tolist()


def triangle(symmetric: Array) -> Json:
    """Each row as far as the diagonal."""
    return [numbers(row[: at + 1]) for at, row in enumerate(symmetric)]


def label(value: Any) -> Json:
    """One of the user's values. One that JSON has no type for says what it is."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Series([value]).iloc[0]
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, list):
        return list(map(label, value))
    kind, written, *more = _typed(value)
    return {"type": kind, "value": written, **dict(more)}


def _typed(value: Any) -> tuple[Any, ...]:
    match value:
        case float():
            return "number", str(value)
        case Decimal():
            return "decimal", str(value)
        case bytes():
            return "bytes", value.hex()
        case tuple() | range():
            return "tuple", list(map(label, value))
        case set() | frozenset():
            return "set", sorted(map(label, value), key=repr)
        case np.ndarray() | pd.Index():
            return "array", label(value.tolist())
        case dict():
            return "dict", [[label(key), label(item)] for key, item in value.items()]
        case _ if value is pd.NaT or value is pd.NA:
            return "number", "nan"
        case datetime.datetime():
            time = pd.Timestamp(value)
            zone = getattr(time.tz, "key", None) or getattr(time.tz, "zone", None)
            return "datetime", time.isoformat(), ("unit", time.unit), ("zone", zone)
        case datetime.date() | datetime.time():
            return "date" if isinstance(value, datetime.date) else "time", value.isoformat()
        case datetime.timedelta():
            span = pd.Timedelta(value)
            return "duration", int(span.to_timedelta64().astype(np.int64)), ("unit", span.unit)
        case pd.Period():
            return "period", value.start_time.isoformat(), ("frequency", value.freqstr)
        case pd.Interval():
            return "interval", [label(value.left), label(value.right)], ("closed", value.closed)
    raise NoLabel(type(value).__name__)


def column(series: pd.Series) -> Json:
    written = {"name": str(series.name), "values": label(series.tolist())}
    if isinstance(series.dtype, pd.CategoricalDtype):
        categories = label(series.cat.categories.tolist())
        return written | {"type": "category", "categories": categories, "ordered": bool(series.cat.ordered)}
    return written | {"type": str(series.dtype) if str(series.dtype) in _TYPES else None}


def columns(frame: pd.DataFrame) -> Json:
    return [column(series) for _, series in frame.items()]


@dataclass(frozen=True)
class Field:
    """Some part of a file, and the way to it."""

    value: Json
    path: str = ""

    def __getitem__(self, key: str) -> "Field":
        if key not in self._of(dict, "an object"):
            raise Damaged(f"{self.path or 'it'} lacks '{key}'")
        return Field(self.value[key], f"{self.path}.{key}".lstrip("."))

    def __iter__(self) -> Iterator["Field"]:
        return (Field(item, f"{self.path}[{at}]") for at, item in enumerate(self._of(list, "a list")))

    def __bool__(self) -> bool:
        return self.value is not None

    def require(self, holds: Any, what: str) -> None:
        if not holds:
            raise Damaged(f"{self.path or 'it'} must be {what}")

    def _of(self, kind: type[T], what: str) -> T:
        self.require(type(self.value) is kind, what)
        return self.value

    def maybe(self, read: Callable[["Field"], T]) -> T | None:
        return read(self) if self else None

    def items(self) -> list[tuple[str, "Field"]]:
        return [(key, self[key]) for key in self._of(dict, "an object")]

    def text(self) -> str:
        return self._of(str, "text")

    def texts(self) -> list[str]:
        return [item.text() for item in self]

    def choice(self, options: Collection[str]) -> str:
        self.require(self.text() in options, f"one of {', '.join(options)}")
        return self.text()

    def flag(self) -> bool:
        return self._of(bool, "true or false")

    def whole(self, below: float = math.inf) -> int:
        self.require(0 <= self._of(int, "a whole number") < below, "a whole number in its range")
        return int(self.value)

    def number(self) -> float:
        return float(self.array())

    def array(self, *shape: int | None) -> Array:
        """None stands for any length."""
        items = np.array(self.value, object)
        if not items.size and 0 in shape:
            return np.zeros([size or 0 for size in shape])
        is_shaped = items.ndim == len(shape) and all(
            size in (None, actual) for size, actual in zip(shape, items.shape, strict=True)
        )
        are_numbers = all(type(item) in (float, int) or item in _NOT_FINITE for item in items.flat)
        sizes = " by ".join(str(size or "some") for size in shape)
        self.require(is_shaped and are_numbers, f"{sizes} numbers" if shape else "a number")
        return items.astype(float)

    def symmetric(self, size: int) -> Array:
        self.require(len(rows := list(self)) == size, f"the lower triangle of a matrix with {size} rows")
        matrix = np.zeros((size, size))
        for at, row in enumerate(rows):
            matrix[at, : at + 1] = matrix[: at + 1, at] = row.array(at + 1)
        return matrix

    def label(self) -> Any:
        if isinstance(self.value, list):
            return self.labels()
        return _READERS[self["type"].choice(_READERS)](self) if isinstance(self.value, dict) else self.value

    def labels(self) -> list[Any]:
        return [item.label() for item in self]

    def levels(self) -> list[Any]:
        self.require(len(set(levels := self.labels())) == len(levels), "distinct")
        return levels

    def column(self) -> pd.Series:
        values, kind = self["values"].labels(), self["type"].maybe(lambda kind: kind.choice([*_TYPES, "category"]))
        if kind != "category":
            return pd.Series(values, dtype=kind, name=self["name"].text())
        categories = pd.Index(self["categories"].levels(), tupleize_cols=False)
        codes = categories.get_indexer(pd.Index(values, tupleize_cols=False))
        self.require(pd.isna(pd.Series(values, dtype=object)[codes < 0]).all(), "values among its categories")
        return pd.Series(pd.Categorical.from_codes(codes, categories, self["ordered"].flag()), name=self["name"].text())

    def frame(self, size: int) -> pd.DataFrame:
        series = [item.column() for item in self]
        are_whole = all(len(values) == size for values in series) if series else size == 1
        self.require(are_whole, f"columns of {size} values")
        return pd.DataFrame({values.name: values for values in series}, pd.RangeIndex(size))


def _unit(field: Field) -> Any:
    return field["unit"].choice(("s", "ms", "us", "ns"))


def _decimal(field: Field) -> Decimal:
    field.require(abs((number := Decimal(field["value"].text())).adjusted()) < 400, "a number of ordinary size")
    return number


def _datetime(field: Field) -> pd.Timestamp:
    time = pd.Timestamp(field["value"].text()).as_unit(_unit(field))
    with suppress(LookupError):  # on a machine that lacks the zone, it keeps its offset from UTC
        return time.tz_convert(ZoneInfo(field["zone"].text()).key) if field["zone"] else time
    return time


_READERS: Mapping[str, Callable[[Field], Any]] = {
    "number": lambda field: field["value"].number(),
    "decimal": _decimal,
    "bytes": lambda field: bytes.fromhex(field["value"].text()),
    "tuple": lambda field: tuple(field["value"].labels()),
    "set": lambda field: set(field["value"].labels()),
    "array": lambda field: np.array(field["value"].labels()),
    "dict": lambda field: dict(field["value"].labels()),
    "datetime": _datetime,
    "date": lambda field: datetime.date.fromisoformat(field["value"].text()),
    "time": lambda field: datetime.time.fromisoformat(field["value"].text()),
    "duration": lambda field: pd.Timedelta(np.timedelta64(field["value"].label(), _unit(field))),
    "period": lambda field: pd.Period(field["value"].text(), field["frequency"].text()),
    "interval": lambda field: pd.Interval(*field["value"].labels(), closed=field["closed"].text()),
}
