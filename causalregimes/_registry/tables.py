"""Reads the user's tables a column at a time, and builds a frame of the same library."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, first_few, suggestion
from causalregimes._panel.reading.cohort import as_frame, is_dask, with_plain_columns
from causalregimes._registry.times import Form, Times, read_times


@dataclass(frozen=True)
class Table:
    """A frame, left in its own library so that its columns keep their types. `label` names it in messages.

    If it is a partition, `forms` describes the whole table's columns of times. If it has `kept`, it stands for only
    those of the frame's rows.
    """

    frame: Any
    library: str
    names: list[str]
    label: str
    forms: Mapping[str, Form] = field(default_factory=dict)
    kept: Array | None = None

    @classmethod
    def of(cls, data: Any, label: str) -> "Table":
        import narwhals

        if is_dask(data):
            return cls(data, "dask", cls.of(data._meta, label).names, label)
        if isinstance(data, dict):
            data = as_frame(data)
        if isinstance(data, pd.DataFrame):
            frame, library = data.rename(columns=str), "pandas"
            levels = [name for name in frame.index.names if name is not None and str(name) not in frame.columns]
            frame = frame.assign(**{str(name): frame.index.get_level_values(name) for name in levels})
            frame, names = with_plain_columns(frame), list(frame.columns)
        else:
            wrapped: Any = narwhals.from_native(data, pass_through=True)
            if isinstance(wrapped, narwhals.LazyFrame):
                wrapped = wrapped.collect()
            if not isinstance(wrapped, narwhals.DataFrame):
                raise DataError(f"{label} must be a pandas, polars, pyarrow or Dask frame, not {type(data).__name__}.")
            frame, names = wrapped.to_native(), wrapped.columns
            library = type(frame).__module__.split(".")[0]
            if library not in ("polars", "pyarrow"):
                return cls.of(wrapped.to_pandas(), label)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise DataError(f"{label} has several columns called '{repeated[0]}'. Rename or drop all but one.")
        return cls(frame, library, names, label)

    def __len__(self) -> int:
        return len(self.frame if self.kept is None else self.kept)

    def column(self, name: str, option: str = "") -> pd.Series:
        """One column, as pandas holds it. `option` is the keyword that names it."""
        column = self._whole_column(name, option)
        return column if self.kept is None else column.take(self.kept).reset_index(drop=True)

    def _whole_column(self, name: str, option: str = "") -> pd.Series:
        if name not in self.names:
            hint = suggestion(str(name), self.names) or f" Its columns are {first_few(self.names, 12)}."
            raise DataError(f"{self.label} has no column '{name}'. Name the right one with {option}=.{hint}")
        if self.library == "pandas":
            return self.frame[name].reset_index(drop=True)
        return as_frame(self.frame.select([name]))[name] if len(self.frame) else pd.Series([], dtype=float)

    def times(self, name: str, option: str) -> Times:
        times = read_times(self._whole_column(name, option), f"'{name}' in {self.label}", self.forms.get(name))
        return times if self.kept is None else replace(times, values=times.values[self.kept])

    def take(self, name: str, rows: Array, library: str, has_gaps: bool = False) -> Any:
        """These rows of a column, as a column of `library`. Row -1 gives a missing value.

        With `has_gaps` its type can hold one, even if only another partition does.
        """
        column = self.frame[name] if library == self.library else _converted(self._whole_column(name), library)
        rows = rows if self.kept is None else np.append(self.kept, -1)[rows]
        if has_gaps and library == "pandas" and not (rows < 0).any():
            return take(column, np.append(rows, -1), library).iloc[:-1]
        return take(column, rows, library)


def take(column: Any, rows: Array, library: str) -> Any:
    if library == "polars":
        return column.extend_constant(None, 1).gather(np.where(rows < 0, len(column), rows))
    if library == "pyarrow":
        return _take_from_arrow(column, rows)
    if column.dtype == bool and (rows < 0).any():
        column = column.astype("boolean")
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    taken = pd.api.extensions.take(values, rows, allow_fill=True)
    return pd.Series(taken, dtype=taken.dtype, copy=False)


def _take_from_arrow(column: Any, rows: Array) -> Any:
    """Arrow cannot pick the rows of some of its types, such as the string views that polars exports."""
    arrow = import_module("pyarrow")
    indices = arrow.array(rows, mask=rows < 0)
    with suppress(NotImplementedError):
        return column.take(indices)
    if plain := {"string_view": "large_string", "binary_view": "large_binary"}.get(str(column.type)):
        return column.cast(plain).take(indices).cast(column.type)
    values = np.fromiter([*column.to_pylist(), None], object)[rows].tolist()
    with suppress(NotImplementedError):
        return arrow.array(values, column.type)
    return arrow.array(values)


def _converted(column: pd.Series, library: str) -> Any:
    if library == "pandas":
        return column
    if library == "pyarrow":
        return import_module("pyarrow").array(column, from_pandas=True)
    polars = import_module("polars")
    try:
        return polars.from_pandas(column)
    except ImportError:  # without pyarrow, polars reads only NumPy's types
        return polars.Series(column.astype(object).where(column.notna(), None).tolist())


def time_column(times: pd.Series, like: Table, name: str, whole_days: bool) -> Any:
    """The limits of rows, in the library of `like`. They are dates without a time of day if its column `name` is."""
    if like.library == "pandas":
        return times
    module, zone = import_module(like.library), getattr(times.dtype, "tz", None)
    if like.library == "pyarrow":
        is_date = whole_days and module.types.is_date(like.frame[name].type)
        return module.array(times).cast(like.frame[name].type) if is_date else module.array(times)
    if zone is not None:
        column = module.Series(times.dt.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
        return column.dt.convert_time_zone(getattr(like.frame[name].dtype, "time_zone", "UTC"))
    column = module.Series(times.to_numpy())
    return column.cast(module.Date) if whole_days and like.frame[name].dtype == module.Date else column


def frame_of(columns: Mapping[str, Any], library: str) -> Any:
    if library == "pandas":
        return pd.DataFrame(columns, copy=False)
    return import_module(library).DataFrame(columns) if library == "polars" else import_module(library).table(columns)
