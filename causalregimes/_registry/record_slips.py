"""Tables of dispensings and of events that can be read, but probably do not mean what they would be taken for."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from operator import or_
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._core.lengths import DAY
from causalregimes._registry.rows.clock import Clock
from causalregimes._registry.rows.history import before_entry
from causalregimes._registry.rows.records import People, Records
from causalregimes._registry.rows.tallies import Subjects, tally
from causalregimes._registry.tables import Table
from causalregimes._registry.timing.limits import FEW, is_too_many

_FEW_SUBJECTS, _RARE, _COMMON = 5, 0.01, 0.1
_TIMES_TOO_LONG = 5


def check_unsplit(name: str, table: Table, read: Collection[str], findings: Findings) -> None:
    """Finds a column of text that has `name` among other values, so that only some rows are likely to be meant."""

    def matches() -> set[tuple[str, bool]]:
        found = set()
        for column in (column for column in table.names if column not in read):
            with suppress(TypeError, ValueError, NotImplementedError, ImportError):  # it holds lists, or the like
                if (values := table.column(column)).dtype.kind in "OU":
                    found |= {(column, _plain(value) == _plain(name)) for value in values.dropna().unique()}
        return found

    if len(name) > 1:  # a single letter is a code of many things
        seen = tally("the labels of a table's rows", matches, or_)
        if mixed := sorted(column for column, is_name in seen if is_name and (column, False) in seen):
            findings.add("unsplit-table", table=table.label, name=name, column=mixed[0])


def _plain(label: Any) -> str:
    return str(label).lower().replace("_", " ")


def check_supplies(
    label: str, subject: Array, date: Array, supply: Array, stockpile: bool, findings: Findings
) -> dict[str, int]:
    """`supply` is in the units of `date`. Returns the counts."""

    def sums() -> tuple[int, ...]:
        order = np.lexsort((date, subject))
        is_refill, waits = np.diff(subject[order]) == 0, np.diff(date[order])
        is_later = is_refill & (waits > 0)
        outlasts = is_later & (supply[order][:-1] > _TIMES_TOO_LONG * waits)
        return len(date), (supply == 0).sum(), (is_refill & ~is_later).sum(), is_later.sum(), outlasts.sum()

    size, n_empty, n_same_day, n_refills, n_outlasting = map(int, tally("the supplies", sums))
    if n_empty > _RARE * size:
        findings.add("zero-supply", table=label, count=n_empty, size=size)
    if stockpile and n_same_day >= max(FEW, _COMMON * size):
        findings.add("same-day-refills", table=label, count=n_same_day, size=size)
    if n_outlasting >= max(FEW, n_refills / 2):
        findings.add("supply-outlasts-refills", table=label, count=n_outlasting, size=n_refills)
    return {"dispensings with no supply": n_empty, "dispensings on the date of another": n_same_day}


def check_event_table(
    name: str, people: People, records: Mapping[str, Records], clock: Clock, findings: Findings
) -> dict[str, int]:
    """An earlier event needs no warning if it is rare and can recur, or if a column of `records` shows it.

    Returns the counts.
    """
    table, first = people.event_tables[name], people.events[name]
    earlier = before_entry(table, people.start, clock)
    soon = people.start + (7 * DAY if clock.is_dated else clock.every.amount)
    is_at_entry = ~clock.is_before(people.start, first)
    sums: dict[str, Any] = tally(
        "the events before and at entry",
        lambda: {
            "subjects": len(people.ids),
            "records": len(table.subject),
            "with a record": len(np.unique(table.subject)),
            "earlier records": len(earlier),
            "earlier": Subjects.of(people.ids[earlier]),
            "not shown": [
                len(np.setdiff1d(earlier, before_entry(other, people.start, clock))) for other in records.values()
            ],
            "at entry": Subjects.of(people.ids[is_at_entry]),
            "soon after": int((~is_at_entry & ~clock.is_before(soon, first)).sum()),
        },
    )
    never_recurs = FEW <= sums["records"] == sums["with a record"]
    is_common = sums["earlier"].count >= max(_FEW_SUBJECTS, _RARE * sums["subjects"])
    if sums["earlier"] and (never_recurs or (is_common and all(sums["not shown"]))):
        findings.add("events-before-entry", event=name, subjects=sums["earlier"].mention, never_recurs=never_recurs)
    at_entry = sums["at entry"].count
    if at_entry >= FEW and is_too_many(at_entry, at_entry + sums["soon after"], 2 / 3):
        findings.add("events-at-entry", event=name, subjects=sums["at entry"].mention)
    return {
        f"{name}: records before entry": sums["earlier records"],
        f"{name}: subjects with a record before entry": sums["earlier"].count,
        f"{name}: subjects with a record at entry": at_entry,
    }
