"""The table of results: at one time or several, per 100 or per 1,000, and with the number needed to treat."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arguments import flag
from causalregimes._core.errors import OptionError
from causalregimes._results.disclosure import HIDDEN, hidden_counts, read_min_count
from causalregimes._results.display.report import Comparison, Section, read_per

_ENDS = ("", "_low", "_high")
_NO_RISKS = "nnt=True needs the risks of a 0/1 outcome or an event, and this table has none. Remove it."


class ResultsTable:
    @abstractmethod
    def _tabled(self, alpha: float, regimes: Any = None, reference: Any = None, time: Any = None) -> Comparison | None:
        """The comparison that `table` gives at one time, unless it gives the terms."""

    @abstractmethod
    def _terms_section(self, alpha: float) -> Section: ...

    def _comparisons(self, alpha: float, time: Any, regimes: Any = None, reference: Any = None) -> list[Comparison]:
        """One for each distinct time, or none if the table gives the terms."""
        times = time if pd.api.types.is_list_like(time) else [time]
        if not (found := [self._tabled(alpha, regimes, reference, one) for one in times]):
            raise OptionError("time= is an empty list. Name at least one time.")
        return list({comparison.time: comparison for comparison in found if comparison}.values())

    def _results_section(
        self,
        alpha: float,
        time: Any = None,
        per: Any = None,
        nnt: Any = False,
        min_count: Any = None,
        regimes: Any = None,
        reference: Any = None,
    ) -> Section:
        """The table of `table`, with its heading and remarks."""
        has_nnt, min_count = flag("nnt", nnt, False), read_min_count(min_count)
        per = None if per is None else read_per(per)
        if comparisons := self._comparisons(alpha, time, regimes, reference):
            return section_of(comparisons, alpha, pd.api.types.is_list_like(time), per, has_nnt, min_count)
        if has_nnt:
            raise OptionError(_NO_RISKS)
        if per is not None:
            raise OptionError("per= applies to risks and means, and this table has coefficients. Remove it.")
        return self._terms_section(alpha)


def section_of(
    comparisons: Sequence[Comparison],
    alpha: float,
    is_list: bool,
    per: float | None,
    has_nnt: bool,
    min_count: int | None,
) -> Section:
    """If the times came as a list, they are a level of the index, however many they are."""
    if has_nnt and comparisons[0].measure != "risk":
        raise OptionError(_NO_RISKS)
    sections = [comparison.section(alpha) for comparison in comparisons]
    section = _stacked(comparisons, sections) if is_list else sections[0]
    section = _with_nnt(section) if has_nnt else section
    section = section if per is None else _scaled(section, comparisons[0].measure, per)
    lacking = section.table[list(comparisons[0].counts.columns)].isna()
    marks = {(int(at), name): HIDDEN for name in lacking for at in np.flatnonzero(lacking[name])}
    section = _without_small_counts(section, comparisons, min_count) if min_count else section
    return replace(section, marks={**section.marks, **marks})


def _stacked(comparisons: Sequence[Comparison], sections: Sequence[Section]) -> Section:
    """A time at which no ratio has a meaning lacks those columns."""
    times, first = [comparison.time for comparison in comparisons], comparisons[0]
    table = pd.concat([section.table for section in sections], keys=times, names=[first.axis])
    references = [first.reference + at for at in range(0, len(table), len(sections[0].table))]
    if "ratio" in table:
        table.iloc[references, table.columns.get_loc("ratio")] = 1.0
    remarks = dict.fromkeys(remark for section in sections for remark in section.remarks)
    start, interval = first.heading.rpartition(f"{first.axis} = ")[0], sections[0].heading.removeprefix(first.heading)
    heading = f"{start.removesuffix('the end of ')}each time{interval}"
    return Section(heading, table, list(remarks), references)


def _with_nnt(section: Section) -> Section:
    """If the interval of the difference holds 0, that of the number runs through infinity. The table then has the
    part on the estimate's side, so that the two limits cannot be read as the ends of a short interval."""
    if "difference" not in section.table:
        raise OptionError("nnt=True compares two regimes, and this table has one. Remove it.")
    difference, low, high = section.table[[f"difference{end}" for end in _ENDS]].to_numpy(float).T
    with np.errstate(divide="ignore"):
        number = np.where(difference == 0, np.inf, -1 / difference)
        lower = np.where((number < 0) & (low <= 0), -np.inf, -1 / low)
        upper = np.where((number > 0) & (high >= 0), np.inf, -1 / high)
    numbers = np.array([number, lower, upper])
    numbers[:, section.references] = np.nan
    texts = list(map(_nnt_in_words, *numbers, low, high))
    for at in section.references:
        texts[at] = "reference"
    columns = {f"nnt{end}": values for end, values in zip(_ENDS, numbers, strict=True)}
    return replace(section, table=section.table.assign(**columns), texts={"nnt": texts})


def _nnt_in_words(number: float, lower: float, upper: float, low: float, high: float) -> str:
    """It says which way the events go, since only the reader knows whether they are harms."""

    def rounded_up(value: float) -> str:
        return f"{np.ceil(np.round(abs(value), 6)):,.0f}" if np.isfinite(value) else "\N{INFINITY}"

    if np.isnan(number):
        return ""
    effect, opposite, far = ("prevent", "cause", high) if number > 0 else ("cause", "prevent", -low)
    limits = "" if np.isnan(lower) else f" ({' to '.join(map(rounded_up, sorted([lower, upper], key=abs)))})"
    other = f", or {rounded_up(1 / far)} or more to {opposite} one" if far > 0 else ""
    return f"{rounded_up(number)}{limits} to {effect} one{other}"


def _scaled(section: Section, measure: str, per: float) -> Section:
    table = section.table.copy()
    table[[name + end for name in (measure, "difference") for end in _ENDS if name in table]] *= per
    return replace(section, table=table, per=per)


def _without_small_counts(section: Section, comparisons: Sequence[Comparison], min_count: int) -> Section:
    """A risk times its number of subjects gives the events back, and so does any contrast with a risk that is shown."""
    table, size = section.table.copy(), len(comparisons[0].means.values)
    if not (names := list(comparisons[0].counts.columns)):
        return section
    # A fit that was saved with min_count= lacks some counts already.
    counts = {(at, name): round(np.nan_to_num(table[name].iloc[at])) for at in range(len(table)) for name in names}
    within = [([(at, "events")], (at, names[0])) for at in range(len(table)) if "events" in names]
    if comparisons[0].is_cumulative:  # the subjects are the same at each time, and the events add up
        for regime in range(size):
            rows = sorted(range(regime, len(table), size), key=lambda at: counts[at, "events"])
            within += [([(early, "events")], (late, "events")) for early, late in pairwise(rows)]
    within = [([part], whole) for [part], whole in within if counts[part] <= counts[whole]]
    keep = [(at, names[0]) for at in range(len(table))]
    last = max(range(len(comparisons)), key=lambda at: comparisons[at].counts.to_numpy().sum())
    keep += [(last * size + at, "events") for at in range(size) if "events" in names]  # as the flow of subjects does
    marks = hidden_counts(counts, min_count, within=within, keep=keep)
    if comparisons[0].is_cumulative:
        for (at, name), mark in list(marks.items()):
            marks |= {(same, name): mark for same in range(at % size, len(table), size) if name == names[0]}
    rows = sorted({at for at, _ in marks})
    followers = [
        at for row in rows if row in section.references for at in range(len(table)) if at // size == row // size
    ]
    marks |= {(at, comparisons[0].measure): HIDDEN for at in rows}
    for name in (name for name in ("difference", "ratio", "nnt") if name in table):
        marks |= {(at, name): HIDDEN for at in {*rows, *followers} - {*section.references}}
    table = table.astype({name: float for name in names if any(key[1] == name for key in marks)})
    for at, name in marks:
        table.iloc[at, table.columns.isin([name + end for end in _ENDS])] = np.nan
    return replace(section, table=table, marks=marks)
