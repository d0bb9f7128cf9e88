"""Reads the user's frame and finds each subject's rows."""

import re
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, counted, first_few, suggestion
from causalregimes._core.memory import ignoring_errors
from causalregimes._core.partitions import mention, running
from causalregimes._formula.text import misread
from causalregimes._formula.values import from_series


@dataclass(frozen=True)
class Cohort:
    """Subjects in order of id. `rows` lists the frame's rows by subject and time, or is None if they are so.

    Subject i has `lengths[i]` rows from `starts[i]` on. `cut_short` marks those whose rows were ended
    because of a missing value.
    """

    ids: pd.Index
    rows: Array | None
    starts: Array
    lengths: Array
    cut_short: Array


def own_copy(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy that changes to either side do not reach. From version 3 on, pandas copies only when it must."""
    return frame.copy(deep=int(pd.__version__.split(".")[0]) < 3)


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith(("dask.", "dask_expr")) and hasattr(data, "columns")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame of our own, with named index levels as columns too."""
    if isinstance(data, pd.DataFrame):
        frame = own_copy(data)
    elif is_dask(data):
        frame = data.compute()
    elif isinstance(data, dict):
        try:
            frame = pd.DataFrame(data if any(map(np.ndim, data.values())) else [data])
        except ValueError as error:
            raise DataError(f"This dict does not make a frame: {error}.") from None
    else:
        frame = _from_other_library(data)
    if len(frame) == 0:
        raise DataError("The data have no rows. Check the filter or the file that they came from.")
    frame.columns = pd.Index([str(name) for name in frame.columns], dtype=object)
    for name in frame.index.names:
        if name is not None and str(name) not in frame.columns:
            frame[str(name)] = frame.index.get_level_values(name)
    return with_plain_columns(frame)


def is_opaque(dtype: Any) -> bool:
    """Whether it is one of Arrow's types whose rows Arrow cannot pick, sort or number."""
    return isinstance(dtype, pd.ArrowDtype) and bool(re.search(r"_view|run_end|halffloat|arrow\.uuid", str(dtype)))


def with_plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Changes the frame's opaque columns into Python's objects."""
    for i, dtype in enumerate(frame.dtypes):
        if is_opaque(dtype):
            frame.isetitem(i, _as_objects(frame.iloc[:, i].array.__arrow_array__().to_pylist, len(frame)))
    return frame


def _from_other_library(data: Any) -> pd.DataFrame:
    import narwhals

    try:
        native = narwhals.from_native(data)
    except TypeError:
        native = None
    if isinstance(native, narwhals.LazyFrame):
        native = native.collect()
    if not isinstance(native, narwhals.DataFrame):
        raise DataError(f"The data must be a pandas, polars or pyarrow frame, not {type(data).__name__}.")
    try:
        frame = native.to_pandas()
    except MemoryError:
        raise
    except Exception:  # pandas lacks some column's type
        frame = pd.DataFrame({name: _to_pandas(native[name]) for name in native.columns})
    for name, dtype in native.schema.items():
        # Unlike an Enum's, these categories are in order of appearance, which must not choose the reference level.
        if dtype == narwhals.Categorical and frame[name].dtype == "category" and not frame[name].cat.ordered:
            labels = sorted(frame[name].cat.categories, key=lambda x: (x.lower(), x) if isinstance(x, str) else x)
            frame[name] = frame[name].cat.reorder_categories(labels)
    for name, dtype in frame.dtypes.items():
        if dtype == "category" and _are_combinations_of_drugs(list(dtype.categories)):
            frame[name] = frame[name].cat.as_unordered()
    return frame


def _are_combinations_of_drugs(labels: list[Any]) -> bool:
    """`person_time` gives these an ordered type only to keep "none" first. They are no scale."""
    return len(labels) > 3 and labels[0] == "none" and f"{labels[1]} + {labels[2]}" in labels


def _to_pandas(column: Any) -> Any:
    with ignoring_errors():
        return column.to_pandas()
    return _as_objects(column.to_list, len(column))


def _as_objects(listed: Callable[[], list[Any]], size: int) -> Array:
    """A column as Python's objects. One that Python cannot hold either is missing, which matters only if it is used."""
    with ignoring_errors():
        return np.fromiter(listed(), object, size)
    return np.full(size, None)


def series_of(frame: pd.DataFrame, name: str, option: str = "") -> pd.Series:
    """One column. `option` is the keyword that named it."""
    if name not in frame.columns:
        hint = suggestion(name, frame.columns) or f" The columns are {first_few(frame.columns, 12)}."
        raise DataError(f"{option}='{name}' is not a column of the data.{hint}")
    series = frame[name]
    if isinstance(series, pd.DataFrame):
        raise DataError(f"The data have {series.shape[1]} columns called '{name}'. Rename or drop all but one.")
    return series


def wide_cohort(frame: pd.DataFrame, id: str | None, n_stages: int) -> Cohort:
    size = len(frame)
    ids, rows = frame.index, None
    if id is not None:
        codes, ids = _subject_codes(frame, id)
        if len(ids) < size:
            repeated = ids[np.bincount(codes) > 1]
            raise DataError(
                f"'{id}' repeats for {counted(len(repeated), 'subject')} (ids {first_few(repeated)}). "
                "Wide data have one row a subject; for long data, pass time= too."
            )
        rows = np.argsort(codes)
    return Cohort(ids, rows, np.arange(size), np.full(size, n_stages), np.zeros(size, bool))


def long_cohort(frame: pd.DataFrame, id: str, time: str, is_own: Array | None = None) -> Cohort:
    """Errors count only the rows that `is_own` marks, by default all."""
    with running(None) if is_own is None else nullcontext():
        return _long_cohort(frame, id, time, np.ones(len(frame), bool) if is_own is None else is_own)


def _long_cohort(frame: pd.DataFrame, id: str, time: str, is_own: Array) -> Cohort:
    codes, ids = _subject_codes(frame, id, is_own)
    times = _sortable_times(frame, time, ids, codes, is_own)
    rows = None
    same = codes[1:] == codes[:-1]
    if (codes[1:] < codes[:-1]).any() or (same & (times[1:] <= times[:-1])).any():
        rows = np.lexsort((times, codes))
        codes, times = codes[rows], times[rows]
        same = codes[1:] == codes[:-1]
        if (repeated := same & (times[1:] == times[:-1])).any():
            pairs = frame[[id, time]].iloc[rows[1:][repeated & is_own[rows[1:]]]]
            where = mention(len(pairs), "row", map(_Pair._make, pairs.itertuples(index=False)), "")
            raise DataError(
                f"({id}, {time}) is repeated on {where}. "
                "Keep one row for each subject and time, by dropping or merging the duplicates."
            )
    starts = np.flatnonzero(np.concatenate([[True], ~same]))
    return Cohort(ids, rows, starts, np.diff(starts, append=len(codes)), np.zeros(len(ids), bool))


class _Pair(NamedTuple):
    id: Any
    time: Any

    def __str__(self) -> str:
        return f"({self.id}, {self.time})"


def _subject_codes(frame: pd.DataFrame, id: str, is_own: Array | bool = True) -> tuple[Array, pd.Index]:
    series = series_of(frame, id, "id")
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu" and series.is_monotonic_increasing:
        values = series.to_numpy()
        starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
        codes = np.repeat(np.arange(len(starts), dtype=np.int32), np.diff(starts, append=len(values)))
        return codes, pd.Index(values[starts], name=id)
    try:
        codes, ids = pd.factorize(series, sort=True)
    except TypeError:  # ids of several types, or the bytearrays that some database drivers give
        codes, ids = pd.factorize(series.map(lambda id: bytes(id) if isinstance(id, bytearray) else id))
    if (codes < 0).any():
        index = frame.index[(codes < 0) & is_own]
        raise DataError(
            f"'{id}' is missing on {mention(len(index), 'row', index, 'index')}. Give each row its subject, or drop "
            "those rows."
        )
    return codes, ids.rename(id)


def _sortable_times(frame: pd.DataFrame, time: str, ids: pd.Index, codes: Array, is_own: Array) -> Array:
    value = from_series(series_of(frame, time, "time"), time)
    if value.gaps:
        missing = value.gaps[time] & is_own
        raise DataError(
            f"'{time}' is missing or infinite on {mention(missing.sum(), 'row', ids[np.unique(codes[missing])])}. "
            "Give each row its time, or drop those rows."
        )
    if isinstance(value.data, pd.Categorical) and (value.data.ordered or value.is_text):
        if value.data.ordered:
            return value.data.codes
        if finding := misread(time, value.data.categories, least=1):
            raise DataError(finding.text)
        raise DataError(
            f"'{time}' holds text ({first_few(map(repr, value.data.categories))}), which has no order. "
            "Replace it with numbers or dates, or give the order as pd.Categorical(t, categories=[...], ordered=True)."
        )
    return np.asarray(value.data if value.instants is None else value.instants)
