"""`min_count=` in the tables that follow each regime over time: those of positivity() and trials()."""

from collections.abc import Hashable, Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._results.cohort.counts import Counts
from causalregimes._results.disclosure import is_small

_ENDINGS = ("events", "competing", "lost_after", "ends")
_DISTINCT = {"eligible_subjects": "eligible", "following_subjects": "followers", "distinct_events": "events"}
_OF_TRUNCATION = ["effective_size", "mean_truncated"]


def hidden_positivity(table: pd.DataFrame, min_count: int | None) -> pd.DataFrame:
    """Those who leave between two times are a count too. The weights of a hidden number of followers may tell it."""
    if min_count is None:
        return table
    counts = _counts_of(table[["followers", "n_truncated"]])
    for row in range(len(table)):
        counts.bound([(row, "n_truncated")], (row, "followers"))
    for before, after in _successive(table):
        if counts.values[after, "followers"] <= counts.values[before, "followers"]:
            counts.bound([(after, "followers")], (before, "followers"))
    for rows in _simultaneous(table):
        _tie(counts, rows, "followers")
    figures = [name for name in table if name not in ("treatment", "followers", "n_truncated")]
    return _blanked(table, counts, min_count, {"followers": figures, "n_truncated": _OF_TRUNCATION})


def hidden_trials(table: pd.DataFrame, by: str, min_count: int | None) -> pd.DataFrame:
    if min_count is None:
        return table
    counts, endings = _counts_of(table), [name for name in _ENDINGS if name in table]
    following = dict(_successive(table)) if by == "followup" else {}
    for row in range(len(table)):
        ended, left = [(row, name) for name in endings], [(row, "lost"), (row, "deviate")]
        if by == "followup":
            counts.bound([*left, (row, "followers")], (row, "eligible"))
            counts.bound([*ended, *([(following[row], "eligible")] if row in following else ())], (row, "followers"))
        else:
            counts.bound([*left, *ended], (row, "eligible"))
            counts.bound([(row, "followers")], (row, "eligible"))
            counts.bound(ended, (row, "followers"))
        for subjects, entries in _DISTINCT.items():
            if subjects in table:
                counts.bound([(row, subjects)], (row, entries), has_people=False)
                counts.sensitive |= {(row, entries)} if is_small(counts.values[row, subjects], min_count) else set()
    groups = [list(range(len(table)))] if by == "regime" else list(_simultaneous(table))
    for rows in groups[: 1 if by == "followup" else None]:  # all regimes start from the same person-trials
        for name in ("eligible", "eligible_subjects", *(["lost"] if by == "followup" else ())):
            _tie(counts, rows if name in table else [], name)
        parts = [*((row, "followers") for row in rows), *([(rows[0], "lost")] if by == "followup" else ())]
        if len(rows) > 1 and sum(counts.values[part] for part in parts) <= counts.values[rows[0], "eligible"]:
            counts.bound(parts, (rows[0], "eligible"))
    return _blanked(table, counts, min_count, {})


def _counts_of(table: pd.DataFrame) -> Counts:
    return Counts({(row, name): int(count) for name in table for row, count in enumerate(table[name])})


def _times(table: pd.DataFrame) -> Array:
    return np.asarray(pd.factorize(table.index.get_level_values(-1))[0])


def _successive(table: pd.DataFrame) -> Iterator[tuple[int, int]]:
    """The pairs of rows of one regime at one time and the next."""
    times = _times(table)
    return ((row, row + 1) for row in range(len(table) - 1) if times[row + 1] > times[row])


def _simultaneous(table: pd.DataFrame) -> Iterator[list[int]]:
    times = _times(table)
    return (np.flatnonzero(times == time).tolist() for time in range(times.max() + 1))


def _tie(counts: Counts, rows: list[int], name: str) -> None:
    """A reader may know that equal counts are the same people, as while two regimes agree."""
    keys: list[Hashable] = sorted(((row, name) for row in rows), key=counts.values.__getitem__)
    counts.sums += [([a], b) for a, b in pairwise(keys) if counts.values[a] == counts.values[b] > 0]


def _blanked(table: pd.DataFrame, counts: Counts, min_count: int, along: dict[str, list[str]]) -> pd.DataFrame:
    """`along` lists the figures that are hidden with a count of their row."""
    hidden, table = counts.hidden(min_count), table.copy()
    for name in list(table):
        is_hidden = np.array([(row, name) in hidden for row in range(len(table))])
        for column in (name, *along.get(name, ())) if is_hidden.any() else ():
            table[column] = np.where(is_hidden, np.nan, table[column])
    return table
