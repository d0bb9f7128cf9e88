"""Reads further columns of a Dask frame for Table 1, since a fit's partitions hold only those that it needs."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

import pandas as pd

from causalregimes._core.errors import OptionError
from causalregimes._core.partitions import total
from causalregimes._dask.frames import (
    Packed,
    by_subject,
    in_order,
    stacked,
    subject_keys,
    unpacked,
    with_index_as_column,
    with_plain_types,
)
from causalregimes._dask.passes import computed, constant, is_lost, persisted, reduced, task
from causalregimes._dask.preparing import opener
from causalregimes._dask.shared import Named, Piece, representatives
from causalregimes._formula.names import check_names
from causalregimes._panel.panel import Panel
from causalregimes._results.cohort.variables import expression_of, read_names

R = TypeVar("R", bound=Any)


def with_columns(res: R, variables: Any) -> R:
    """The same partitioned results, over partitions that hold the columns of these variables too."""
    if variables is None or not hasattr(res, "_passes"):
        return res
    if is_lost([res._data, res._passes.pieces[0]]):
        return res._with_rows("The Dask client that held the partitions has closed.")
    fitting, data = res._fitting, with_index_as_column(res._data)
    id, time, names = str(fitting.id), str(fitting.time), set(data.columns)
    expressions = [expression_of(text, names) for text in read_names(variables, names) or ()]
    check_names(expressions, {*names, *fitting.plan.built_in}, fitting.scope)
    named, (shared,) = Named.of(expressions, names, time), computed(*res._passes.common)
    if not (added := sorted(named.columns - set(shared.columns))):
        return res
    partitions, _ = by_subject(with_plain_types(data[[*shared.columns, *added]]), id, time)
    pick = partial(_with_representatives, pd.Index(subject_keys(shared[id]).unique()), id, time, added, named)
    parts = [task(_picked, pick, packed) for packed in partitions]
    shared = in_order(reduced(parts, lambda *both: pick(stacked(both))), id, time)
    wider = _copy_of(res)
    wider._passes = replace(
        res._passes,
        pieces=partitions,
        client_piece=partial(Piece.of, shared.iloc[:0], shared, id),
        opened=partial(opener, id, uuid4().hex, False),
        common=persisted(constant(shared)),
    )
    if wider._ask(lambda part: subjects_and_rows(part._fit.panel)) != (res.nobs, res._n_rows):
        raise OptionError("The Dask frame's data have changed since the fit. Fit the model again.")
    return wider


def _copy_of(res: R) -> R:
    """`copy` would go by way of a pickle's form, which has no partitions."""
    other = object.__new__(type(res))
    vars(other).update(vars(res))
    return other


def _picked(pick: Any, packed: Packed) -> pd.DataFrame:
    return pick(unpacked(packed))


def _with_representatives(
    keys: pd.Index, id: str, time: str, added: list[str], named: Named, frame: pd.DataFrame
) -> pd.DataFrame:
    """The rows of the shared subjects, and of some who have every level of the added columns."""
    further = representatives(frame[[id, time, *added]], id, time, named)
    subjects = subject_keys(frame[id])
    return frame[(subjects.isin(keys) | subjects.isin(subject_keys(further[id]).unique())).to_numpy()]


def subjects_and_rows(panel: Panel) -> tuple[int, int]:
    return total("the subjects and rows", lambda: (int(panel.is_own.sum()), int(panel.layout.lengths @ panel.is_own)))
