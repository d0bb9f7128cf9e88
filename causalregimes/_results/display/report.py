"""The tables that a paper reports: regimes against a reference, and terms with their ratios."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arguments import flag
from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._results.estimates import Estimates

PRODUCTS = (
    "The figure for a product is a ratio of ratios. That for a term within it holds where the other factor is 0 or at "
    "its reference level."
)
_LIMITS = {"estimate": "", "conf_low": "_low", "conf_high": "_high"}


@dataclass(frozen=True, eq=False)
class Section:
    """A table of numbers. A column `x` with its `x_low` and `x_high` is shown as one.

    `references` are the positions of the rows with which the others are compared. Risks, means and differences are
    `per` so many people. `texts` stand for whole columns, and `marks` for hidden cells, by position and column.
    """

    heading: str
    table: pd.DataFrame
    remarks: Sequence[str] = ()
    references: Sequence[int] = ()
    per: float = 1
    texts: Mapping[str, Sequence[str]] = field(default_factory=dict)
    marks: Mapping[tuple[int, str], str] = field(default_factory=dict)

    def formatted(self) -> pd.DataFrame:
        names = (name for name in self.table.columns if not name.endswith(("_low", "_high")))
        return pd.DataFrame({self._title(name): self._cells(name) for name in names}, self.table.index)

    def shown(self, formatted: bool) -> pd.DataFrame:
        return self.formatted() if flag("formatted", formatted, False) else self.table

    def _title(self, name: str) -> str:
        words = name.replace("_", "-" if name in ("p_value", "person_trials") else " ").capitalize()
        if name == "nnt":
            return "Number needed to treat"
        if self.per == 1 or name not in ("risk", "mean", "difference"):
            return words
        if self.per == 100 and "risk" in self.table:
            return "Risk (%)" if name == "risk" else "Difference (percentage points)"
        return f"{words} per {self.per:,.10g}"

    def _cells(self, name: str) -> list[str]:
        table = self.table
        if name in self.texts:
            cells = list(self.texts[name])
        elif f"{name}_low" in table:
            intervals = table[[name + end for end in _LIMITS.values()]].to_numpy(float)
            least = 2 if name.endswith("ratio") else risk_decimals(self.per) if "risk" in table else 0
            alike = [intervals] if self.references else intervals[:, None]  # terms have units of their own
            cells = [cell for rows in alike for cell in with_intervals(rows, least)]
        elif name == "p_value":
            cells = list(map(p_as_text, table[name]))
        else:
            cells = ["" if np.isnan(count) else f"{count:,.0f}" for count in table[name]]
        for at in self.references if name in ("difference", "ratio") else ():
            cells[at] = "reference"
        return [self.marks.get((at, name), cell) for at, cell in enumerate(cells)]


def read_per(per: Any) -> float:
    if per is not None and (not isinstance(per, Real) or isinstance(per, bool) or not 1 <= float(per) < np.inf):
        raise OptionError(f"per={per!r} must be a number of people. Use per=100 for percentages, or per=1000.")
    return 1.0 if per is None else float(per)


def risk_decimals(per: float) -> int:
    """Enough for one in a thousand."""
    return max(3 - int(np.log10(per)), 0)


def p_as_text(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def with_intervals(intervals: Array, least_decimals: int) -> list[str]:
    """With enough decimals to give a typical interval's width to two digits."""
    with np.errstate(invalid="ignore"):
        sizes = (
            intervals[:, 2] - intervals[:, 1] if not np.isnan(intervals[:, 1:]).all() else np.abs(intervals[:, 0]) / 10
        )
    sizes = np.sort(sizes[np.isfinite(sizes) & (sizes > 1e-9 * np.abs(intervals[:, 0]))])
    decimals = 1 - int(np.floor(np.log10(sizes[len(sizes) // 2]))) if len(sizes) else 3
    decimals = max(decimals, least_decimals)

    def shown(value: float) -> str:
        return f"{value:z.{decimals}f}" if decimals <= 8 and abs(value) < 1e9 else f"{value:z.4g}"

    return [
        "" if np.isnan(value) else shown(value) + ("" if np.isnan(low) else f" ({shown(low)} to {shown(high)})")
        for value, low, high in intervals
    ]


def named(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """A table's estimates and limits, as `name`, `name_low` and `name_high`."""
    return table[list(_LIMITS)].set_axis([name + end for end in _LIMITS.values()], axis=1)


def with_level(heading: str, alpha: float, table: pd.DataFrame) -> str:
    return (
        f"{heading}, with {100 * (1 - alpha):g}% confidence intervals" if table["conf_low"].notna().any() else heading
    )


@dataclass(frozen=True, eq=False)
class Comparison:
    """Some regimes' means, and their contrasts with the one at `reference`. A ratio that has no meaning is missing.

    `time` is None for an outcome at the end of the study, and `axis` is its name. The counts of an event over time are
    `is_cumulative`.
    """

    heading: str
    measure: str
    time: Hashable
    reference: int
    means: Estimates
    differences: Estimates
    ratios: Estimates
    counts: pd.DataFrame = field(default_factory=pd.DataFrame)
    remarks: Sequence[str] = ()
    axis: str | None = None
    is_cumulative: bool = False

    def section(self, alpha: float) -> Section:
        with np.errstate(all="ignore"):
            means, differences, ratios = (part.frame(alpha) for part in (self.means, self.differences, self.ratios))
        parts, remarks = [] if self.counts.empty else [self.counts], [*self.remarks]
        parts.append(named(means, self.measure))
        is_other = np.arange(len(means)) != self.reference
        has_ratio = ratios["estimate"].notna().to_numpy()[is_other]
        contrasts = [("difference", differences, 0.0), ("ratio", ratios, 1.0)]
        for name, table, null in contrasts[: int(is_other.any()) + int(has_ratio.any())]:
            parts.append(named(table, name).copy())
            parts[-1].iloc[self.reference] = [null, np.nan, np.nan]
        if not has_ratio.all():
            remarks.append(f"A ratio is given only where both {self.measure}s are clearly above 0.")
        table = pd.concat([part.set_axis(means.index) for part in parts], axis=1)
        return Section(with_level(self.heading, alpha, means), table, remarks, [self.reference])


class Ratio(NamedTuple):
    """What exp(sign * coefficient) is called, for the `terms` of which it is one."""

    name: str
    heading: str
    terms: Sequence[str]
    remarks: Sequence[str] = ()
    sign: int = 1

    def of(self, tidy: pd.DataFrame) -> pd.DataFrame:
        with np.errstate(over="ignore"):
            table = np.exp(self.sign * tidy.loc[list(self.terms), list(_LIMITS)])
        return table if self.sign > 0 else table.rename(columns={"conf_low": "conf_high", "conf_high": "conf_low"})

    def section(self, tidy: pd.DataFrame, alpha: float) -> Section:
        table = self.of(tidy)
        return Section(with_level(self.heading, alpha, table), named(table, self.name), self.remarks)


class TermRoles(NamedTuple):
    """The terms that hold a treatment or a regime, the time indicators, and what to say in place of those."""

    effects: Sequence[str]
    ratio: Ratio | None = None
    folded: Sequence[str] = ()
    remarks: Sequence[str] = ()

    def section(self, tidy: pd.DataFrame) -> Section:
        effects = tidy.loc[list(self.effects)]
        ratios = [named(self.ratio.of(tidy), self.ratio.name).reindex(effects.index)] if self.ratio else []
        return Section("", pd.concat([named(effects, "coefficient"), *ratios, effects["p_value"]], axis=1))


def leading_sections(
    lead: Comparison | str | None, roles: TermRoles, tidy: pd.DataFrame, alpha: float
) -> tuple[list[Section], list[str]]:
    """What a summary shows before the coefficients, and any note on what it cannot show."""
    sections = [lead.section(alpha)] if isinstance(lead, Comparison) else []
    sections += [roles.ratio.section(tidy, alpha)] if roles.ratio else []
    return sections, [lead] if isinstance(lead, str) else []
