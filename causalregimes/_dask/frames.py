"""Puts all of a subject's rows in one partition, and keeps the partitions on the workers."""

import pickle
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat
from dask.delayed import Delayed

from causalregimes._core.arrays import Array, narrowest_type
from causalregimes._dask.kept import Snapshots
from causalregimes._dask.passes import computed, persisted, task
from causalregimes._formula.text import as_written
from causalregimes._panel.reading.cohort import is_opaque, with_plain_columns

_ROWS = 400_000
"""In a partition that is made here. One that comes with over twice as many is split."""
_KEY = " subject"


def subject_keys(ids: pd.Series) -> pd.Series:
    """Ids that differ only by spaces may be one subject's."""
    is_coded = isinstance(ids.dtype, pd.CategoricalDtype)
    if (ids.cat.categories if is_coded else ids).dtype.kind in "biufmM":
        return pd.Series(np.asarray(ids), ids.index) if is_coded else ids
    return as_written(ids).str.strip().fillna("")


def luck_of(keys: Any) -> Array:
    """A pseudo-random number from 0 to 1 for each key. The same key always gets the same number."""
    return np.asarray(pd.util.hash_pandas_object(pd.Series(keys), index=False).to_numpy() / 2.0**64)


def with_index_as_column(data: Any) -> Any:
    data = data if all(isinstance(name, str) for name in data.columns) else data.rename(columns=str)
    name = data.index.name
    return data if name is None else data.reset_index(drop=name in data.columns)


def with_plain_types(data: Any) -> Any:
    if not any(map(is_opaque, data.dtypes)):
        return data
    return data.map_partitions(lambda part: with_plain_columns(part.copy()), meta=with_plain_columns(data._meta.copy()))


def by_subject(data: Any, id: str, time: str) -> tuple[list[Delayed], int]:
    """The packed partitions, and the number of rows. They are shuffled only if they must be."""
    parts = data.to_delayed()  # once, since Dask may group a file's rows otherwise for other columns
    extents = computed(*(task(_extent, part, id) for part in parts))
    sizes, ranges = [size for size, _ in extents], [ends for size, ends in extents if size]
    if None in ranges or any(first[1] > second[0] for first, second in pairwise(sorted(ranges))):
        keyed = data.map_partitions(lambda part: part.assign(**{_KEY: _hashed(part[id])}))
        count = max(min(len(ranges), 16), -(-sum(sizes) // _ROWS))
        parts = keyed.shuffle(_KEY, npartitions=count).drop(columns=_KEY).to_delayed()
    else:
        parts = _with_whole_subjects([part for part, size in zip(parts, sizes, strict=True) if size], ranges, id)
        shares = [(part, -(-size // (2 * _ROWS))) for part, size in zip(parts, filter(None, sizes), strict=True)]
        parts = [
            task(_share, part, id, k, count) if count > 1 else part for part, count in shares for k in range(count)
        ]
    return persisted(*(task(_packed, part, id, time) for part in parts)), sum(sizes)


def _with_whole_subjects(parts: list[Delayed], ranges: list[Any], id: str) -> list[Delayed]:
    """A sorted frame may be cut within a subject. The first partition that has some of their rows takes the rest."""
    owners: dict[Any, int] = {}
    parts = list(parts)
    for number in sorted(range(len(parts)), key=ranges.__getitem__):
        first, last = ranges[number]
        if (owner := owners.get(first)) is not None:
            rest = task(_rows_of, parts[number], id, first, True)
            parts[owner] = task(lambda *both: stacked(both), parts[owner], rest)
            parts[number] = task(_rows_of, parts[number], id, first, False)
        owners.setdefault(last, number)
    return parts


def _rows_of(part: pd.DataFrame, id: str, key: Any, is_wanted: bool) -> pd.DataFrame:
    return part[(subject_keys(part[id]) == key).to_numpy(bool) == is_wanted]


def _share(part: pd.DataFrame, id: str, number: int, count: int) -> pd.DataFrame:
    return part[pd.factorize(subject_keys(part[id]))[0] % count == number]


def _hashed(ids: pd.Series) -> Array:
    """Whole numbers are floats in a partition that has a gap, and must meet the others."""
    keys = subject_keys(ids)
    return luck_of(keys.astype(float) if keys.dtype.kind in "biuf" else keys)


def _extent(part: pd.DataFrame, id: str) -> tuple[int, Any]:
    keys = subject_keys(part[id])
    return len(keys), None if keys.empty or keys.isna().any() else (keys.min(), keys.max())


def in_order(rows: pd.DataFrame, id: str, time: str) -> pd.DataFrame:
    with suppress(TypeError):  # the fit says what is wrong with such a column
        return rows if _is_in_order(rows[id], rows[time]) else rows.sort_values([id, time], kind="stable")
    return rows


def _is_in_order(ids: pd.Series, times: pd.Series) -> bool:
    """False unless it is quick to tell."""
    if not all(isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufM" for column in (ids, times)):
        return False
    who, when = ids.to_numpy(), times.to_numpy()
    return bool(((who[:-1] < who[1:]) | ((who[:-1] == who[1:]) & (when[:-1] < when[1:]))).all())


class Packed:
    """A partition's rows, and a `store` that stays behind when they are moved.

    Unlike Arrow's memory, that of bytes is given back when a worker moves them to disk.
    """

    def __init__(self, rows: bytes) -> None:
        self.rows, self.store = rows, Snapshots()

    def __reduce__(self) -> tuple[Any, ...]:
        return Packed, (self.rows,)

    def __sizeof__(self) -> int:
        return len(self.rows)


def _packed(part: pd.DataFrame, id: str, time: str) -> Packed:
    """Sorted, and small."""
    part = in_order(part, id, time)
    whole = {name: dtype for name, dtype in part.dtypes.items() if isinstance(dtype, np.dtype) and dtype.kind == "i"}
    narrow = {name: part[name].astype(narrowest_type(part[name].to_numpy())) for name in whole}
    return Packed(pickle.dumps((part.assign(**narrow), whole), protocol=5))


def unpacked(packed: Packed) -> pd.DataFrame:
    """Call it within the task that reads the rows. As a task of its own, it would run for all partitions at once."""
    part, dtypes = pickle.loads(packed.rows)
    return part.astype(dtypes)


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """As Dask would join them, with the categories of all."""
    return concat([frame for frame in frames if len(frame)] or list(frames[:1]), uniform=True)
