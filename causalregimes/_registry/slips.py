"""Tables that can be read, but probably do not mean what they would be taken for."""

from functools import partial
from operator import or_
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._core.lengths import DAY
from causalregimes._core.partitions import add, elementwise
from causalregimes._registry.rows.clock import FAR_FUTURE
from causalregimes._registry.rows.follow_up import SubjectRows
from causalregimes._registry.rows.records import People
from causalregimes._registry.rows.tallies import Subjects, tally
from causalregimes._registry.tables import Table
from causalregimes._registry.times import NUMBERS, Times, dates_in

_FEW = 5  # fewer values than this can fit a pattern by chance
_MANY = 20
_NEARLY_ALL = 0.9
_CODES, _DIGITS, _MOST_CODES = range(5), range(10), 5
_YEAR_1900 = -25_567 * DAY
_RESULT_NAMES = {"value", "result", "val", "valuenum", "value_as_number", "lbstresn", "lborres", "aval"}


def check_packed_dates(start: Times, findings: Findings) -> None:
    """20200131 and 20200201 are a day apart, and not 70."""
    values = start.values

    def are_packed() -> bool:
        if not ((values > 1900_00_00) & (values < 2100_00_00) & (values % 1 == 0)).all():
            return False
        return bool(np.isin(values // 100 % 100, range(1, 13)).all() and np.isin(values % 100, range(1, 32)).all())

    all_packed, first = tally(
        "the dates packed into numbers", lambda: (are_packed(), values.min(initial=np.inf)), elementwise(min, min)
    )
    if start.kind == NUMBERS and all_packed:
        findings.add("dates-as-numbers", column=start.label, example=first)


def check_event(event: Times, end: Array, findings: Findings) -> None:
    """An event is a time, where survival software takes a time and a status.

    A status has a few whole values. Nearly everyone has one, or else they are small beside the length of follow-up.
    """
    known = event.values[np.isfinite(event.values)]
    n_known, n_subjects, n_unequal, beyond_one, beyond_codes, beyond_digits, codes = tally(
        "the values of an event",
        lambda: (
            len(known),
            len(end),
            (event.values != end).sum(),
            (end > 1).sum(),
            (np.isfinite(end) & (end > 3 * _CODES[-1])).sum(),
            (np.isfinite(end) & (end > 3 * _DIGITS[-1])).sum(),
            np.unique(known)[: len(_DIGITS) + 1].tolist(),
        ),
        elementwise(add, add, add, add, add, add, lambda one, other: sorted({*one, *other})[: len(_DIGITS) + 1]),
    )
    if n_known < _FEW:
        return
    are_codes = event.kind == NUMBERS and len(codes) <= len(_DIGITS) and all(code % 1 == 0 for code in codes)
    if are_codes and set(codes) <= {0, 1} and 2 * beyond_one >= n_subjects:
        findings.add("event-is-no-time", column=event.label, is_status=True, codes="0 and 1")
    elif not n_unequal:
        findings.add("event-is-no-time", column=event.label, is_status=False)
    elif are_codes and n_known >= _MANY:
        is_everyones = len(codes) <= _MOST_CODES and n_known >= _NEARLY_ALL * n_subjects and 2 * n_unequal > n_subjects
        n_beyond = beyond_codes if set(codes) <= set(_CODES) else beyond_digits if set(codes) <= set(_DIGITS) else 0
        if is_everyones or 2 * n_beyond >= n_subjects:
            listed = " and ".join(", ".join(f"{code:.0f}" for code in codes).rsplit(", ", 1))
            findings.add("event-is-no-time", column=event.label, is_status=True, codes=listed)


def check_carried_date(
    table: Table, name: str, order: Array, people: People, rows: SubjectRows, findings: Findings
) -> None:
    """A date that only some have, and that comes after their entry, is probably that of an event such as death."""

    def partition_counts() -> tuple[int, int, int, Subjects]:
        try:
            dates = dates_in(table.column(name))[order]
        except (TypeError, ValueError, NotImplementedError, ImportError):  # it holds lists, or the like
            dates = np.full(len(order), np.nan)
        known = np.flatnonzero(dates < FAR_FUTURE)
        later = known[dates[known] > people.start[known]]
        last = (rows.first + rows.lengths - 1)[later]
        goes_on = (rows.grid.row_holding(dates[later], later) < last) & (rows.lengths[later] > 0)
        return len(order), len(known), len(later), Subjects.of(people.ids[later[goes_on]])

    if not rows.grid.clock.is_dated:
        return
    n_subjects, n_known, n_later, going_on = tally("the dates carried to the rows", partition_counts)
    if going_on.count >= _FEW and n_known <= _NEARLY_ALL * n_subjects and n_later >= _NEARLY_ALL * n_known:
        findings.add("rows-after-event", column=name, subjects=going_on.mention)


def check_undated(times: Times, findings: Findings) -> None:
    """A record with a code for its unknown date would be known from entry on."""
    if times.kind != NUMBERS and (count := tally("the unknown dates", lambda: (times.values < _YEAR_1900 + DAY).sum())):
        findings.add("unknown-date-code", column=times.label, count=count)


def check_stacked_tests(table: Table, values: dict[str, Array], findings: Findings) -> None:
    """With a column for the test's name and one for its result, the last result would be that of any test."""
    results = [name for name in values if name.lower() in _RESULT_NAMES]
    labels = [
        name
        for name in (values if results else ())
        if name not in results and (table.column(name).dtype.kind in "OU" or name.lower().endswith(("id", "code")))
    ]
    if varying := [
        name
        for name in labels
        if len(tally("the names of the tests", partial(_ends, table.column(name), values[name]), or_)) > 1
    ]:
        findings.add("stacked-tests", table=table.label, results=results[0], labels=varying[0])


def _ends(column: pd.Series, codes: Array) -> set[Any]:
    """Two of its values that differ, if any do."""
    return set() if np.isnan(codes).all() else set(column.iloc[[np.nanargmin(codes), np.nanargmax(codes)]])
