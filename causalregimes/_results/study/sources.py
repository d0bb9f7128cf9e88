"""The fit that a report describes, the arguments of the report, and the tables that several of its parts read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

import pandas as pd

from causalregimes._core.caching import cached_property
from causalregimes._core.errors import EstimationError, OptionError
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._results.cohort.flow import Flow
from causalregimes._results.display.methods import Methods
from causalregimes._results.display.report import Comparison, Section
from causalregimes._results.display.results_table import section_of
from causalregimes._results.study.blocks import Figure

T = TypeVar("T")
_THIS_FIT = "Main analysis"


def unless_refused(make: Callable[[], T]) -> T | None:
    """An error may name subjects, so the page never quotes one."""
    try:
        return make()
    except (OptionError, EstimationError):
        return None


@dataclass(frozen=True, eq=False)
class Sources:
    res: Any
    table1: Any
    subgroups: Any
    compare: Any
    time: Any
    scale: str | None
    given_unit: str | None
    every: Any
    alpha: float
    min_count: int | None

    @property
    def first(self) -> Any:
        """The fit itself, or that to the first imputed copy."""
        return self.res._copies()[0]

    @property
    def is_pooled(self) -> bool:
        return self.first is not self.res

    @cached_property
    def formula(self) -> Formula:
        return parse_formula(self.first._formula)

    @cached_property
    def facts(self) -> dict[str, str]:
        return dict(self.res._facts(self.min_count))

    @cached_property
    def flow(self) -> Flow | None:
        return unless_refused(partial(self.res._flow, self.min_count))

    @cached_property
    def baseline(self) -> pd.DataFrame | None:
        """Table 1. It may be lacking only if the user named no variables."""
        describe = partial(self.res.table1, self.table1, formatted=True, min_count=self.min_count)
        return unless_refused(describe) if self.table1 is None else describe()

    @cached_property
    def methods(self) -> Methods:
        return cast(Methods, self.first._methods())

    @cached_property
    def has_regimes(self) -> bool:
        has_options = any(self.first._options.get(name) is not None for name in ("regimes", "grid"))
        return bool(self.methods.strategies or has_options or self.formula.labelled("regime"))

    def flow_has(self, label: str, anyone: bool = False) -> bool:
        """Whether an arm has such a line, or `anyone` on it."""
        lines = (line for arm in (self.flow.arms if self.flow else ()) for line in arm.lines)
        return any(line.label == label and not (anyone and line.subjects.value == 0) for line in lines)

    def flow_hides(self, *labels: str) -> bool:
        """Whether it hides a count in the arms' lines with these labels or, without labels, anywhere."""
        if not self.flow:
            return False
        lines = [line for arm in self.flow.arms for line in arm.lines if not labels or line.label in labels]
        cells = (cell for line in lines + ([] if labels else self.flow.steps) for cell in line[1:])
        return any(cell and pd.isna(cell.value) for cell in cells)

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """One for each time. There are none if the results are a table of terms."""
        return list(self.res._comparisons(self.alpha, self.time))

    @cached_property
    def results(self) -> Section:
        """Risks are in per cent, or per 1,000 if those that are shown are all below 1%."""
        if not self.comparisons:
            return cast(Section, self.res._terms_section(self.alpha))
        section = partial(section_of, self.comparisons, self.alpha, pd.api.types.is_list_like(self.time))
        if "risk" not in (plain := section(None, False, self.min_count)).table:
            return plain
        return section(1000 if plain.table["risk"].max() < 0.01 else 100, "difference" in plain.table, self.min_count)

    @property
    def last_time(self) -> Any:
        """Of those that were asked for."""
        is_list = pd.api.types.is_list_like(self.time)
        return self.results.table.index.get_level_values(0).max() if is_list else self.time

    @cached_property
    def compared(self) -> dict[Any, Any]:
        """The fits to set side by side, with this one first unless it has a label among them."""
        if self.compare is None:
            return {}
        if not isinstance(self.compare, Mapping):
            raise OptionError("compare= takes a dict of other fits by their labels, as in {'Unadjusted': crude}.")
        if any(res is self.res for res in self.compare.values()):
            return dict(self.compare)
        if _THIS_FIT in self.compare:
            raise OptionError(f"'{_THIS_FIT}' is the label of the report's own fit. Give the other fit another label.")
        return {_THIS_FIT: self.res, **self.compare}

    @cached_property
    def unit(self) -> str | None:
        """By default, if dates tell how long a row lasts, one that suits the length of follow-up."""
        if self.given_unit is not None or self.every is not None or not self.comparisons:
            return self.given_unit
        axis = self.first._captions.axis
        if self.first._captions.usual_plot != "curves" or not (axis.name and axis.row_days):
            return None
        days = axis.row_days * len(axis.labels)
        if axis.row_days % 7 == 0 and days <= 728:
            return "weeks"
        return "hours" if days < 3 else "days" if days < 100 else "months" if days < 1500 else "years"

    def row_length(self) -> float | None:
        """In the report's unit of time, if it has one."""
        if self.unit is None or self.formula.backend != "msm":
            return None
        return cast(float, self.first._captions.axis.row_length(self.unit, self.every))

    def figure(self, res: Any, kind: str, caption: str, in_unit: bool = False) -> Figure:
        given = {"unit": self.unit, "every": self.every}
        options = {name: value for name, value in given.items() if in_unit and value is not None}
        return Figure.of(caption, partial(res.plot, kind, alpha=self.alpha, min_count=self.min_count, **options))
