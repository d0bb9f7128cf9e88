"""Late refills, which the rows would show as stops of treatment."""

from dataclasses import replace

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._core.lengths import DAY
from causalregimes._core.partitions import add, elementwise
from causalregimes._registry.rows.follow_up import SubjectRows
from causalregimes._registry.rows.joins import covered_rows
from causalregimes._registry.rows.records import Drug, Episodes
from causalregimes._registry.rows.tallies import tally

_MANY, _SHARE = 10, 0.2
_LATE = 15 * DAY  # however short the rows, a refill may be nearly this late


def _stops(table: Episodes, column: Array, rows: SubjectRows) -> tuple[int, int, float]:
    """How often the column goes from 1 to 0, how often that is in a short break, and the longest of those breaks.

    A short break lasts less than a row, and at most half as long as the episode before it.
    """
    is_stop = (np.diff(column, prepend=0) < 0) & (np.diff(rows.subject, prepend=-1) == 0)
    order = np.lexsort((table.stop, table.start, table.subject))
    subject, start, clock = table.subject[order], table.start[order], rows.grid.clock
    reach = pd.Series(table.stop[order]).groupby(subject).cummax().to_numpy()
    first, past = covered_rows(replace(table, subject=subject, start=start, stop=reach), rows)
    before = np.flatnonzero((subject[:-1] == subject[1:]) & (past[:-1] < first[1:]))
    before = before[is_stop[past[before]]]
    length = start[before + 1] - reach[before]
    is_short = clock.is_before(length, max(clock.every.typical, _LATE * clock.is_dated))
    is_short &= 2 * length <= reach[before] - start[before]
    return int(is_stop.sum()), int(is_short.sum()), float(length[is_short].max(initial=0))


def check_refills(drug: Drug, table: Episodes, column: Array, rows: SubjectRows, findings: Findings) -> None:
    """A gap of 0 says that the breaks are real."""
    if table.gap is not None and not table.gap.amount:
        return
    stops, short, longest = tally(
        "the stops of treatment", lambda: _stops(table, column, rows), elementwise(add, add, max)
    )
    if short < max(_MANY, _SHARE * stops):
        return
    gap = f"{longest:g}"
    if rows.grid.clock.is_dated:
        gap = f"'{np.ceil(longest / DAY):.0f}D'" if longest >= DAY else f"'{np.ceil(24 * longest / DAY):.0f}h'"
    findings.add("late-refills", treatment=str(drug), stops=stops, short=short, gap=gap)
