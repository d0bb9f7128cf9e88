"""Person-time from Dask frames. Each partition gets a range of ids, with all of their records in every table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError
from causalregimes._core.partitions import Key, add
from causalregimes._dask.frames import stacked
from causalregimes._dask.passes import Passes, constant, reduced, task
from causalregimes._registry.arrow_types import ArrowTypes
from causalregimes._registry.build import PersonTimeRequest, Tables
from causalregimes._registry.tables import Table
from causalregimes._registry.times import Form, form_of

_ROWS = 400_000
"""A partition's rows and records together."""
_SAMPLE = 200_000
_PLACE = " partition"
_KEEP_OBJECTS = {"dataframe.convert-string": False}
"""Dask would otherwise turn any column of objects into text."""


class TableSurvey(NamedTuple):
    """Of some partitions of a table. `head` is a row in the types that suit them all, with all their categories."""

    size: int
    head: pd.DataFrame
    forms: dict[str, Form]
    types: ArrowTypes

    @classmethod
    def of(cls, times: Sequence[Any], part: pd.DataFrame) -> "TableSurvey":
        forms = {name: form_of(part[name]) for name in part.columns if name in times}
        return cls(len(part), part.iloc[:1].copy(), forms, ArrowTypes.of(part))

    def plus(self, other: "TableSurvey") -> "TableSurvey":
        head = stacked([self.head, other.head]).iloc[:1]
        return TableSurvey(self.size + other.size, head, add(self.forms, other.forms), self.types + other.types)

    def table(self, label: str, part: pd.DataFrame) -> Table:
        """These rows, in the types of the whole table."""
        frame = stacked([self.head, part[self.head.columns]]).iloc[len(self.head) :].reset_index(drop=True)
        return Table(frame, "pandas", list(frame.columns), label, self.forms)


def person_time_in_partitions(request: PersonTimeRequest, tables: Tables) -> tuple[Any, dict[str, int]]:
    """The checks and counts are done now, and the rows are built when they are asked for."""
    given, keys = tables.all(), request.keys(tables)
    parts = [_partitions_of(table) for table in given]
    surveys: list[TableSurvey] = [
        reduced([task(partial(TableSurvey.of, times), part) for part in partitions], TableSurvey.plus)
        for partitions, (_, times) in zip(parts, keys, strict=True)
    ]
    fewest = min(max(table.frame.npartitions for table in given if table.library == "dask"), 16)
    bounds, is_sound = _plan(request, parts[0], surveys, fewest)
    by_range = [
        _by_range(partitions, survey, id, bounds)
        for partitions, survey, (id, _) in zip(parts, surveys, keys, strict=True)
    ]
    gather = partial(_tables, tables.replaced(replace(table, frame=None) for table in given))
    shared = constant(surveys)
    pieces = dask.persist(*(task(gather, shared, *in_range) for in_range in zip(*by_range, strict=True)))
    passes = Passes(pieces, gather(surveys, *(survey.head.iloc[:0] for survey in surveys)), None)
    known: dict[Key, bytes] = {}
    if not is_sound:  # find the fault before a partition of any size builds its rows
        passes.run(request.checked, known)
    meta, counts = passes.run(lambda piece: request.checked(piece)(), known)
    sources = reversed(surveys[: 1 + len(tables.measures)])  # the ids are those of the people
    types = ArrowTypes({name: type for survey in sources for name, type in survey.types.by_column.items()})
    rows = passes.lazily(lambda piece: types.applied(request.checked(piece)()[0]), known)
    return _frame(rows, types.applied(meta, is_meta=True)), counts


def _frame(parts: list[Delayed], meta: pd.DataFrame) -> Any:
    with dask.config.set(_KEEP_OBJECTS):
        return dd.from_delayed(parts, meta=meta, verify_meta=False)


def _partitions_of(table: Table) -> list[Delayed]:
    """The table's partitions, as pandas frames with the ids in a column."""
    if table.library == "dask":
        return [task(_plain, part) for part in table.frame.to_delayed()]
    frame = pd.DataFrame({name: table.column(name) for name in table.names}, copy=False)
    with dask.config.set(_KEEP_OBJECTS):
        return list(dd.from_pandas(frame, chunksize=_ROWS, sort=False).to_delayed())


def _plain(part: pd.DataFrame) -> pd.DataFrame:
    return Table.of(part, "").frame.reset_index(drop=True)


def _tables(layout: Tables, surveys: list[TableSurvey], *parts: pd.DataFrame) -> Tables:
    """`layout` has the tables' places and labels, without their frames."""
    labels = [table.label for table in layout.all()]
    return layout.replaced(map(TableSurvey.table, surveys, labels, parts))


def _plan(
    request: PersonTimeRequest, people: list[Delayed], surveys: list[TableSurvey], fewest: int
) -> tuple[Array, bool]:
    """A worker cuts the ids into ranges, from a sample of the people."""
    step = surveys[0].size // _SAMPLE + 1
    needed = [request.id, *surveys[0].forms]
    sample = task(
        stacked, [task(lambda part: part.loc[::step, part.columns.isin(needed)], partition) for partition in people]
    )
    plan: tuple[Array, bool] = task(partial(_bounds, request, surveys, fewest), sample).compute()
    return plan


def _bounds(
    request: PersonTimeRequest, surveys: list[TableSurvey], fewest: int, sample: pd.DataFrame
) -> tuple[Array, bool]:
    """The first key of each range but the first, and whether the sample has no fault."""
    if request.id not in list(sample.columns) or not len(sample := sample[sample[request.id].notna()]):
        return np.zeros(0), False
    people = replace(Table.of(sample, "people"), forms=surveys[0].forms)
    work, is_sound = np.full(len(sample), sum(survey.size for survey in surveys) / len(sample)), True
    try:
        order, rows = request.follow_up(people)
        work[order] += rows.lengths * surveys[0].size / len(sample)
    except CausalRegimesError:
        is_sound = False
    ids = people.column(request.id).astype(object)
    keys = _keys(ids, as_numbers=all(isinstance(id, Real) for id in ids))
    order = np.argsort(keys)
    count = max(fewest, int(np.ceil(work.sum() / _ROWS)))
    firsts = np.searchsorted(np.cumsum(work[order]), work.sum() * np.arange(count) / count, side="right")
    return np.unique(keys[order[np.append(0, firsts)]])[1:], is_sound


def _keys(ids: pd.Series, as_numbers: bool) -> Array:
    """Equal for ids that pandas matches, whatever their types, and for ids that differ only by spaces."""
    if as_numbers:
        numbers = ids if ids.dtype.kind in "biuf" else pd.to_numeric(ids.astype(object), errors="coerce")
        return np.asarray(numbers.to_numpy(float, na_value=np.nan))
    return np.array([str(float(id) if isinstance(id, Real) else id).strip() for id in ids.tolist()], object)


def _placed(id: str, bounds: Array, survey: TableSurvey, part: pd.DataFrame) -> pd.DataFrame:
    part = survey.table("", part).frame
    if id not in list(part.columns):  # the checks will say so
        return part.assign(**{_PLACE: np.int64(0)})
    codes, ids = pd.factorize(part[id])
    places = np.searchsorted(bounds, _keys(pd.Series(ids), as_numbers=bounds.dtype.kind == "f"), side="right")
    return part.assign(**{_PLACE: np.append(places, 0).astype(np.int64)[codes]})


def _by_range(parts: list[Delayed], survey: TableSurvey, id: str, bounds: Array) -> list[Delayed]:
    """A table's rows in each range. A shuffle by tasks keeps every type of column as it is."""
    cuts, whole = constant(bounds), constant(survey)
    placed = [task(partial(_placed, id), cuts, whole, part) for part in parts]
    frame = _frame(placed, _placed(id, bounds, survey, survey.head.iloc[:0]))
    return list(frame.set_index(_PLACE, divisions=list(range(len(bounds) + 2)), shuffle_method="tasks").to_delayed())
