"""The start and stop of each row, in the type that the subjects' entry has."""

from typing import Any

import numpy as np

from causalregimes._core.lengths import DAY
from causalregimes._registry.rows.follow_up import SubjectRows
from causalregimes._registry.rows.tallies import tally
from causalregimes._registry.tables import Table, take, time_column


def limits(rows: SubjectRows, people: Table, start: str) -> dict[str, Any]:
    clock, origins, entry = rows.grid.clock, rows.grid.origins, people.column(start).dtype
    uneven = tally("the origins' units", lambda: {unit: np.count_nonzero(origins % unit) for unit in (1, DAY)})

    def in_whole(unit: float) -> bool:
        is_step_whole = clock.every.unit == "months" or clock.every.typical % unit == 0
        return bool(is_step_whole and not uneven[unit])

    # Subjects with one origin share their limits, so the calendar is worked out once for them all.
    _, members, group = np.unique(origins, return_index=True, return_inverse=True)
    low, counts = rows.t.min() if len(rows.t) else 0, np.zeros(len(members), np.int64)
    np.maximum.at(counts, group, np.where(rows.lengths > 0, rows.first + rows.lengths + 1 - low, 0))
    zeros = np.cumsum(counts) - counts - low
    t = np.arange(counts.sum()) - np.repeat(zeros, counts)
    times = clock.shown(rows.grid.start_of(t, np.repeat(members, counts)))
    if entry.kind in "iu" and in_whole(1):
        times = times.astype(np.int64)
    elif str(entry).startswith("datetime64[ns"):
        times = times.dt.as_unit("ns")
    column, at = time_column(times, people, start, in_whole(DAY)), np.repeat(zeros[group], rows.lengths) + rows.t
    return {"start": take(column, at, people.library), "stop": take(column, at + 1, people.library)}
