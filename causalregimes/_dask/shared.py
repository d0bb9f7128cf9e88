"""The subjects of whom every partition, and the client, gets a copy that has no weight.

Between them they have every level, time and gap. So the code finds the same terms and models wherever it runs.
"""

import ast
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._dask.frames import luck_of, stacked, subject_keys
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import MAX_COLUMNS
from causalregimes._panel.usage import columns_of

_AT_RANDOM = 300
_FEW_VALUES, _FEW_NUMBERS = 5, 50
_MOST_ADDED = 40
_CODING = ("C", "relevel")


class Piece(NamedTuple):
    """A partition with the shared subjects. `is_own` marks its own rows."""

    frame: pd.DataFrame
    is_own: Array
    shared: pd.Index

    @classmethod
    def of(cls, partition: pd.DataFrame, shared: pd.DataFrame, id: str) -> "Piece":
        keys = subject_keys(shared[id])
        copies = shared[~keys.isin(subject_keys(partition[id]).unique())]
        is_numbered = len(partition) and all(part[id].dtype == np.int64 for part in (partition, copies))
        before = (copies[id] < partition[id].iloc[0]).to_numpy() if is_numbered else np.zeros(len(copies), bool)
        # The first row is there so that the shared categories come first. Rows in order of id spare the fit a sort.
        frame = stacked([shared.iloc[:1], copies[before], partition, copies[~before]]).iloc[1:]
        is_own = np.repeat([False, True, False], [before.sum(), len(partition), (~before).sum()])
        if is_numbered and not frame[id].is_monotonic_increasing:
            order = np.argsort(frame[id].to_numpy(), kind="stable")
            frame, is_own = frame.take(order), is_own[order]
        return cls(frame, is_own, pd.Index(keys.unique()))


class Named(NamedTuple):
    """The `columns` that the formula and the rules name, and among them the `factors`, which stand alone in C()."""

    columns: set[str]
    factors: set[str]

    @classmethod
    def of(cls, expressions: Collection[Expression], names: Collection[str], time: str) -> "Named":
        calls = ((e, node) for e in expressions for node in ast.walk(e.tree) if isinstance(node, ast.Call))
        coded = (e.part(call.args[0]) for e, call in calls if call.args and getattr(call.func, "id", "") in _CODING)
        return cls(columns_of(expressions, names) | {time}, columns_of([e for e in coded if e.name], names))


def representatives(frame: pd.DataFrame, id: str, time: str, named: Named) -> pd.DataFrame:
    """Some subjects at random, and one for each thing that the columns show. Among those of several partitions, it
    picks the ones that it would pick from them all."""
    subject, keys = pd.factorize(subject_keys(frame[id]), use_na_sentinel=False)
    rank = np.argsort(np.argsort(luck_of(keys)))
    is_chosen, on_rows = np.arange(len(keys)) < _AT_RANDOM, rank[subject]
    for feature in _features(frame, subject, time, named) if len(frame) else ():
        if feature.dtype == bool:
            first = np.array([on_rows[feature].min(initial=len(keys))])
        else:
            np.minimum.at(first := np.full(feature.max() + 1, len(keys)), feature, on_rows)
        is_chosen[first[first < len(keys)]] = True
    return frame[is_chosen[on_rows]]


def _features(frame: pd.DataFrame, subject: Array, time: str, named: Named) -> Iterator[Array]:
    """Groupings of the rows, or masks of one group. The shared subjects include one from each group."""
    yield np.bincount(subject)[subject]
    when, times = pd.factorize(frame[time], use_na_sentinel=False)
    when = when * (_FEW_VALUES if len(times) <= MAX_COLUMNS else 0)
    for name in frame.columns:
        column = frame[name]
        is_ordered = column.dtype.kind in "biufmM"
        most_levels = _FEW_NUMBERS if is_ordered and name not in named.factors else MAX_COLUMNS + 1
        if column.dtype.kind == "f" and column.iloc[:10_000].nunique() > most_levels:  # its values need no numbering
            values = column.to_numpy(float, na_value=np.nan)
            yield when + np.isnan(values)
            yield from (values == end for end in (np.nanmin(values), np.nanmax(values)))
            continue
        with suppress(TypeError, NotImplementedError):  # no term can read such a column
            codes, values = pd.factorize(column, use_na_sentinel=False)
            if name in named.columns:
                yield when + (codes if len(values) <= _FEW_VALUES else column.isna().to_numpy())
                yield from [codes] if len(values) <= most_levels else ()
            order = pd.Series(values if is_ordered else luck_of(values)).dropna()
            yield from (codes == end for end in (order.idxmin(), order.idxmax()) if len(order))


def further_subjects(
    partition: pd.DataFrame, shared: pd.DataFrame, id: str, facts: Callable[[pd.DataFrame], Any], wanted: Any
) -> pd.DataFrame:
    """Those of a partition's subjects who, with the shared ones, give the `wanted` facts, found by bisection."""
    partition = partition[~subject_keys(partition[id]).isin(subject_keys(shared[id]))]
    subject, keys = pd.factorize(subject_keys(partition[id]), use_na_sentinel=False)
    is_added, low = np.zeros(len(keys), bool), 0

    def facts_with(first: int) -> Any:
        return facts(stacked([shared, partition[is_added[subject] | (subject < first)]]))

    while is_added.sum() < _MOST_ADDED and (so_far := facts_with(0)) != wanted:
        low, high = 0, 1
        while high < len(keys) and facts_with(high) == so_far:
            low, high = high, min(4 * high, len(keys))
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if facts_with(middle) == so_far else (low, middle)
        if low >= len(keys) or is_added[low]:
            break
        is_added[low] = True
    return partition[is_added[subject]]
