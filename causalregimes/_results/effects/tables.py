"""The tables of `subgroups` and `compare`, as numbers and as text. Each row says what it measures."""

from collections.abc import Iterable, Sequence
from itertools import pairwise, product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arguments import flag
from causalregimes._core.errors import OptionError
from causalregimes._results.disclosure import HIDDEN, hidden_counts, is_small
from causalregimes._results.display.report import p_as_text, risk_decimals, with_intervals
from causalregimes._results.effects.effects import Time
from causalregimes._results.effects.levels import ByLevel, p_interaction
from causalregimes._results.estimates import Estimates

Marks = dict[tuple[int, str], str]
"""What stands in each hidden cell, by its position and its column."""

COUNTS = ("person_trials", "subjects", "events")
"""Each is at least as great as the next."""
INTERVAL = ["estimate", "conf_low", "conf_high"]
_FIGURES = (*INTERVAL, "std_error", "p_value", "df", "fmi")
_PER_PERSON = ("risk difference", "mean difference")


def rows_of(
    estimates: Estimates,
    contrasts: Any,
    measures: Any,
    time: Time,
    alpha: float,
    counts: pd.DataFrame | None = None,
) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        frame = estimates.frame(alpha).reset_index(drop=True)
    frame.loc[frame["estimate"].isna()] = np.nan
    when = {"time": np.nan if time.value is None else time.value, "time_variable": time.variable or np.nan}
    words = pd.DataFrame({"contrast": contrasts, "measure": measures, **when}, frame.index)
    pooled = [name for name in ("df", "fmi") if name in frame]
    figures = frame[["estimate", "std_error", "conf_low", "conf_high"]].assign(conf_level=1 - alpha)
    return pd.concat([words, counts, figures, frame[["p_value", *pooled]]], axis=1)


def subgroup_table(by_copy: Sequence[Sequence[ByLevel]], estimates: Sequence[Estimates], alpha: float) -> pd.DataFrame:
    """`by_copy` holds each imputed copy's results, or those of one fit. The `estimates` are the ones to show."""
    tables, labels = [], []
    for copies, shown in zip(zip(*by_copy, strict=True), estimates, strict=True):
        first = copies[0]
        counts = first.counts if len(copies) == 1 else sum(copy.counts for copy in copies) / len(copies)
        table = rows_of(shown, first.contrast, first.measure, first.time, alpha, counts)
        table.insert(table.columns.get_loc("p_value") + 1, "p_interaction", p_interaction(copies))
        tables.append(table)
        labels += [(first.variable, level) for level in first.levels]
    variables, levels = (pd.factorize(pd.Series(part, dtype=object)) for part in zip(*labels, strict=True))
    index = pd.MultiIndex(
        [variables[1].infer_objects(), levels[1].infer_objects()],
        [variables[0], levels[0]],
        names=["variable", "level"],
    )
    return pd.concat(tables).set_axis(index)


def scaled(table: pd.DataFrame, per: float) -> pd.DataFrame:
    """With differences of risks and of means for so many people."""
    if per == 1:
        return table
    if not (is_scaled := table["measure"].isin(_PER_PERSON).to_numpy()).any():
        raise OptionError("per= applies only to differences of risks or of means, and there are none. Remove it.")
    table = table.copy()
    table.loc[is_scaled, [*INTERVAL, "std_error"]] *= per
    table.loc[is_scaled, "measure"] += f" per {per:,.10g}"
    return table


def hidden_estimates(table: pd.DataFrame, rows: Iterable[int]) -> Marks:
    return {(at, name): HIDDEN for at in rows for name in _FIGURES if name in table}


def hidden_cells(table: pd.DataFrame, min_count: int | None) -> Marks:
    """Those of a table of subgroups.

    A variable's levels add up to the counts of the fit's own table, and two regimes' counts add up to those of their
    row. An estimate is hidden with any of its counts, since its value and its standard error may give them back.
    """
    if min_count is None:
        return {}
    names, blocks = [name for name in COUNTS if name in table], dict[Any, list[int]]()
    for at, key in enumerate(zip(table.index.get_level_values(0), table["contrast"], strict=True)):
        blocks.setdefault(key, []).append(at)
    has_arms = f"reference_{names[0]}" in table
    parts = ("reference_", "other_") if has_arms else ("",)

    def cell(at: int, part: str, name: str) -> tuple[Any, ...]:
        """A level's count is one cell, in however many contrasts it stands."""
        return table.index[at], table["contrast"].iloc[at] if has_arms and part != "reference_" else None, part, name

    counts: dict[Any, int] = {}
    sums, within = [], []
    for rows, name in product(blocks.values(), names):
        exact = {"": table[name].to_numpy(float)[rows]}
        if has_arms:
            exact["reference_"] = table[f"reference_{name}"].to_numpy(float)[rows]
            exact["other_"] = exact[""] - exact["reference_"]
        for part in parts:  # a mean over imputed copies is no whole number
            whole = np.where(is_small(exact[part], min_count), np.floor(exact[part]).clip(1), exact[part].round())
            counts |= {cell(at, part, name): int(count) for at, count in zip(rows, whole, strict=True)}
        for at in rows if has_arms else ():
            counts[cell(at, "", name)] = sum(counts[cell(at, part, name)] for part in parts)
            sums.append(([cell(at, part, name) for part in parts], cell(at, "", name)))
        for part in parts:
            cells = [cell(at, part, name) for at in rows]
            total = "total", part, name, sum(counts[each] for each in cells)
            counts[total] = total[-1]
            sums.append((cells, total))
    for at, part, (smaller, larger) in product(range(len(table)), {"", *parts}, pairwise(names[::-1])):
        if counts[cell(at, part, smaller)] <= counts[cell(at, part, larger)]:
            within.append(([cell(at, part, smaller)], cell(at, part, larger)))
    hidden = hidden_counts(
        counts, min_count, sums=sums, within=within, keep=[key for key in counts if key[0] == "total"]
    )
    marks: Marks = {}
    for rows in blocks.values():
        for at, part, name in product(rows, {"", *parts}, names):
            if mark := hidden.get(cell(at, part, name)):
                marks |= hidden_estimates(table, [at]) | ({(at, part + name): mark} if part + name in table else {})
        if sum((at, "estimate") in marks for at in rows) == 1:
            marks |= {(at, "p_interaction"): HIDDEN for at in rows}  # it would give the one hidden estimate away
    return marks


def _with_gaps(table: pd.DataFrame, marks: Marks) -> pd.DataFrame:
    for name in {name for _, name in marks}:
        table = table.assign(**{name: table[name].mask([(at, name) in marks for at in range(len(table))])})
    return table


def is_ratio(measure: object) -> bool:
    return "ratio" in str(measure).split()


def intervals_as_text(table: pd.DataFrame) -> list[str]:
    """Such as "0.81 (0.70 to 0.93)". The rows of one measure have the same decimals."""
    cells = np.full(len(table), "", object)
    for measure in table["measure"].unique():
        rows, (name, _, per) = (table["measure"] == measure).to_numpy(), str(measure).partition(" per ")
        of_risks = risk_decimals(float(per.replace(",", "") or 1)) if name == "risk difference" else 0
        intervals = table.loc[rows, INTERVAL].to_numpy(float)
        alike = intervals[:, None] if measure == "coefficient" else [intervals]
        cells[rows] = [cell for part in alike for cell in with_intervals(part, 2 if is_ratio(measure) else of_risks)]
    return list(cells)


def time_as_text(time: Any) -> str:
    if pd.isna(time):
        return ""
    return f"{time:.10g}" if isinstance(time, Real) else str(time).removesuffix(" 00:00:00")


def times_as_text(table: pd.DataFrame) -> list[str]:
    """Such as "followup = 12"."""
    names = [name if isinstance(name, str) else "time" for name in table.get("time_variable", [None] * len(table))]
    return [text and f"{name} = {text}" for name, text in zip(names, map(time_as_text, table["time"]), strict=True)]


def estimate_heading(table: pd.DataFrame) -> str:
    levels = table["conf_level"].dropna().unique() if "conf_level" in table else []
    return f"Estimate ({100 * levels[0]:.6g}% CI)" if len(levels) == 1 else "Estimate (CI)"


def _as_text(table: pd.DataFrame, marks: Marks) -> pd.DataFrame:
    columns = {
        name: (name.capitalize(), list(table[name])) for name in ("outcome", "contrast", "measure") if name in table
    }
    if table["time"].notna().any():
        columns["time"] = "Time", times_as_text(table)
    for name in (name for name in COUNTS if name in table):
        columns[name] = name.replace("_", "-").capitalize(), [f"{count:,.0f}" for count in table[name]]
    columns["estimate"] = estimate_heading(table), [cell or "not estimable" for cell in intervals_as_text(table)]
    columns["p_value"] = "P-value", list(map(p_as_text, table["p_value"]))
    cells = {
        title: [marks.get((at, name), text) for at, text in enumerate(texts)]
        for name, (title, texts) in columns.items()
    }
    if "p_interaction" in table:
        is_repeat = pd.Series(list(zip(table.index.get_level_values(0), table["contrast"], strict=True))).duplicated()
        tests = (marks.get((at, "p_interaction"), p_as_text(p)) for at, p in enumerate(table["p_interaction"]))
        cells["P for interaction"] = ["" if repeat else text for repeat, text in zip(is_repeat, tests, strict=True)]
    return pd.DataFrame(cells, table.index)


def shown(table: pd.DataFrame, formatted: Any, marks: Marks) -> pd.DataFrame:
    """Either table as text, or as numbers among which the hidden ones are missing."""
    return (_as_text if flag("formatted", formatted, False) else _with_gaps)(table, marks)
