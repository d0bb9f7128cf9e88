"""Draws the tables of a marginal structural model."""

from collections.abc import Iterator
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError, first_few
from causalregimes._results.disclosure import count_text
from causalregimes._results.display.plotting import (
    adjust_ticks,
    as_text,
    axes_or_new,
    band,
    entry,
    forest,
    legend,
    panels,
    pyplot,
    ratio_ticks,
)
from causalregimes._results.display.report import TermRoles

_FEW = 6
"""So many regimes can be drawn with their intervals."""
_MOST_NAMED = 12


def _groups(table: pd.DataFrame, along: int = -1) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """Splits a table by all levels of its index but one, which each part keeps."""
    if not isinstance(table.index, pd.MultiIndex):
        yield None, drawable(table)
        return
    others = [i for i in range(table.index.nlevels) if i != along % table.index.nlevels]
    keys = table.index.droplevel(along)
    for key in keys.unique():
        pairs = zip(keys.names, key if len(others) > 1 else [key], strict=True)
        texts = ((name, f"{value:g}" if isinstance(value, float) else str(value)) for name, value in pairs)
        label = ", ".join(
            text if name in ("regime", "covariate", "term") else f"{name} = {text}" for name, text in texts
        )
        yield label, drawable(table[keys.isin([key])].droplevel(others))


def drawable(table: pd.DataFrame) -> pd.DataFrame:
    """matplotlib takes neither periods nor spans of time, and would read labels as mathematics."""
    if table.index.inferred_type in ("string", "categorical"):
        return table.rename(index=lambda label: as_text(label) if isinstance(label, str) else label)
    if isinstance(table.index, pd.TimedeltaIndex):
        return table.set_axis((table.index / pd.Timedelta(days=1)).rename(f"{table.index.name} (days)"))
    return table.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table


def time_axis(ax: Any, times: pd.Index) -> None:
    ax.set_xlabel(as_text(times.name))
    if pd.api.types.is_integer_dtype(times):
        adjust_ticks(ax.xaxis, integer=True)


def _colours(size: int) -> list[Any]:
    """Beyond the few that can be told apart, they run in order."""
    return [None] * size if size <= _FEW else list(pyplot().get_cmap("viridis")(np.linspace(0, 0.9, size)))


def _legend_of_regimes(ax: Any, loc: str = "best") -> Any:
    """Of many regimes, whose colours run in order, it names a few, which leaves room for the plot."""
    lines = ax.get_legend_handles_labels()[0]
    if len(lines) <= _MOST_NAMED:
        return legend(ax, loc=loc)
    named = np.linspace(0, len(lines) - 1, _MOST_NAMED).round()
    for line in (line for at, line in enumerate(lines) if at not in named):
        line.set_label(f"_{line.get_label()}")
    return legend(ax, f"{_MOST_NAMED} of {len(lines):,}, in order of colour")


def _label(name: str, table: pd.DataFrame, alpha: float, is_drawn: bool = True) -> str:
    if is_drawn and table["conf_low"].notna().any():
        return f"{as_text(name)}, with {100 * (1 - alpha):g}% intervals"
    return as_text(name)


def curves_plot(table: pd.DataFrame, name: str, alpha: float, ax: Any) -> Any:
    ax, groups = axes_or_new(ax), list(_groups(table))
    for (label, part), colour in zip(groups, _colours(len(groups)), strict=True):
        (line,) = ax.plot(part.index, part["estimate"], marker="o", markersize=3, color=colour, label=entry(label))
        if len(groups) <= _FEW:
            ax.fill_between(part.index, part["conf_low"], part["conf_high"], color=line.get_color(), alpha=0.2, lw=0)
    time_axis(ax, part.index)
    ax.set_ylabel(_label(name, table, alpha, len(groups) <= _FEW))
    return _legend_of_regimes(ax)


def chosen_risks_plot(table: pd.DataFrame, name: str, alpha: float, ax: Any, is_elapsed: bool = False) -> Any:
    """The risks between the chosen times are unknown, so nothing joins the points."""
    ax, groups = axes_or_new(ax), list(_groups(table))
    for number, ((label, part), colour) in enumerate(zip(groups, _colours(len(groups)), strict=True)):
        places = np.arange(len(part)) + 0.4 * ((number + 0.5) / len(groups) - 0.5)
        (line,) = ax.plot(places, part["estimate"], "o", color=colour, label=entry(label))
        ax.vlines(places, part["conf_low"], part["conf_high"], color=line.get_color())
    times = table.index.unique(-1)
    ax.set_xticks(range(len(part)), [f"{t:.3g}" for t in times] if is_elapsed else map(as_text, times.astype(str)))
    ax.set(
        xlabel=as_text(times.name if is_elapsed else f"By the end of {times.name}"), ylabel=_label(name, table, alpha)
    )
    ax.set(xlim=(-0.5, len(part) - 0.5), ylim=(0, None))
    return _legend_of_regimes(ax)


def _edges(times: pd.Index) -> tuple[Any, list[str] | None]:
    """The start of each row and the end of the last, and their labels unless they are their own."""
    if isinstance(times, pd.PeriodIndex):
        return times.append(times[-1:] + 1).to_timestamp(), None
    times = drawable(pd.DataFrame(index=times)).index
    if len(times) > 1 and times.dtype.kind in "iufM":
        return times.insert(len(times), times[-1] + _last_step(times)), None
    return np.arange(len(times) + 1), [*map(str, times), "end"]


def _last_step(times: pd.Index) -> Any:
    """Dates that are whole months or days apart go on by the calendar, whose months and days differ in length."""
    if not isinstance(times, pd.DatetimeIndex) or len(set(times.time)) > 1:
        return times[-1] - times[-2]
    before, last = times[-2:]
    months, day = 12 * (last.year - before.year) + last.month - before.month, int(times.day.max())
    if (times.day == np.minimum(day, times.days_in_month)).all():
        return pd.DateOffset(months=months, day=31 if times.is_month_end.all() else day)
    return pd.DateOffset(days=(last.date() - before.date()).days)


class AtRisk(NamedTuple):
    """The numbers at risk, with a row for each regime and a column for each time."""

    counts: Array | None
    min_count: int | None = None

    def texts(self, regime: int, rows: list[int]) -> list[str]:
        """With `min_count` they are rounded, or their differences would count the few who leave."""
        assert self.counts is not None
        counts = [int(self.counts[regime, at]) for at in rows]
        if not self.min_count:
            return [f"{n:,}" for n in counts]
        return [count_text(n, self.min_count) if n < self.min_count else f"{max(round(n, -1), 10):,}" for n in counts]


class _Steps(NamedTuple):
    """The `edges` of the rows, and the ticks' places and labels, with the row in which each lies."""

    edges: Any
    places: Any
    labels: list[str]
    rows: list[int]

    @classmethod
    def of(cls, times: pd.Index, row_length: float | None) -> "_Steps":
        if row_length:
            edges = np.append(times, times[-1] + row_length)
            places = _round_times(edges[-1], row_length, str(times.name).startswith("Months"))
            return cls(edges, places, [f"{at:g}" for at in places], list((places / row_length + 1e-9).astype(int)))
        edges, labels = _edges(times)
        is_dated = isinstance(edges, pd.DatetimeIndex)
        rows = list(
            range(0, len(edges), next(n for n in _strides() if len(edges) <= n * (5 if is_dated or labels else 9)))
        )
        labels = labels or list(edges.astype(str) if is_dated else (f"{edge:g}" for edge in edges))
        return cls(edges, edges[rows], [labels[at] for at in rows], rows)

    def label(self, ax: Any, times: pd.Index) -> None:
        ax.set_xticks(self.places, self.labels)
        ax.set_xlabel(as_text(drawable(pd.DataFrame(index=times)).index.name))

    def interval(self, ax: Any, part: pd.DataFrame, name: str, start: float, colour: Any) -> None:
        low, high = (np.append(start, part[f"{name}_{end}"]) for end in ("low", "high"))
        shade = 0.2 if name == "conf" else 0.1
        ax.fill_between(self.edges, low, high, step="post", color=colour, alpha=shade, linewidth=0)
        ax.vlines(self.edges[-1:], low[-1], high[-1], color=colour, alpha=1.5 * shade, linewidth=5)

    def line(self, ax: Any, part: pd.DataFrame, start: float, colour: Any, label: str | None) -> Any:
        """The last step has no width, so the final value is marked."""
        values, style = np.append(start, part["estimate"]), {"marker": "o", "markersize": 4, "markevery": [-1]}
        return ax.step(self.edges, values, where="post", color=colour, label=entry(label), **style)[0]


def _round_times(end: float, row_length: float, are_months: bool) -> Array:
    """At most nine, and no closer than the rows. The last may lie just past the end, as 12 months do past 360 days."""
    usual = (step * 10.0**power for power in count(-4) for step in (1, 2, 5))
    steps = chain((0.1, 0.25, 0.5, 1, 2, 3, 6, 12, 24, 36, 60), usual) if are_months else usual
    step = next(step for step in steps if step >= max(end / 8.5, min(0.95 * row_length, end / 2)))
    return np.arange(int(1.02 * end / step) + 1) * step


def risk_plot(table: pd.DataFrame, at_risk: AtRisk, name: str, alpha: float, ax: Any, row_length: float | None) -> Any:
    """A row runs from its own time to the next. So the risk is 0 at the first, and steps up as each row ends."""
    ax, groups, times = axes_or_new(ax), list(_groups(table)), table.index.unique(-1)
    steps, lines = _Steps.of(times, row_length), []
    for (label, part), colour in zip(groups, _colours(len(groups)), strict=True):
        lines.append(steps.line(ax, part, 0, colour, label))
        if len(groups) <= _FEW:
            steps.interval(ax, part, "conf", 0, lines[-1].get_color())
    steps.label(ax, times)
    ax.set(ylabel=_label(name, table, alpha, len(groups) <= _FEW), ylim=(0, None))
    if at_risk.counts is not None and len(groups) <= _FEW:
        _numbers_at_risk(ax, steps, at_risk, [regime for regime, _ in groups], lines)
    return _legend_of_regimes(ax, "upper left")


def difference_plot(
    table: pd.DataFrame, name: str, alpha: float, ax: Any, is_ratio: bool, style: str, row_length: float | None
) -> Any:
    """Contrasts over time, as "steps", "lines" or "points". A single one is drawn with its band."""
    ax, groups, times = axes_or_new(ax), list(_groups(table)), table.index.unique(-1)
    has_band = len(groups) == 1 and "band_low" in table and table["band_low"].notna().any()
    intervals = ["band", "conf"] if has_band else ["conf"] if len(groups) <= _FEW else []
    ax.axhline(int(is_ratio), color="0.4", linewidth=0.8)
    for (label, part), colour in zip(groups, _colours(len(groups)), strict=True):
        part = part.where(np.isfinite(part) & ((part > 0) | (not is_ratio)))
        if style == "steps":
            steps, start = _Steps.of(times, row_length), np.nan if is_ratio else 0
            colour = steps.line(ax, part, start, colour, label).get_color()
            for interval in intervals:
                steps.interval(ax, part, interval, start, colour)
            steps.label(ax, times)
            continue
        marks = "o-" if style == "lines" else "o"
        (line,) = ax.plot(part.index, part["estimate"], marks, markersize=3, color=colour, label=entry(label))
        colour = line.get_color()
        for interval, shade in zip(reversed(intervals), (0.2, 0.1), strict=False):
            limits = part.index, part[f"{interval}_low"], part[f"{interval}_high"]
            if style == "lines":
                ax.fill_between(*limits, color=colour, alpha=shade, linewidth=0)
            else:
                ax.vlines(*limits, color=colour, alpha=2 * shade, linewidth=5)
        time_axis(ax, part.index)
        if style == "points" and not row_length:
            ax.set_xlabel(f"By the end of {ax.get_xlabel()}")
    if is_ratio:
        ax.set_yscale("log")
        ratio_ticks(ax.yaxis)
    ax.set_ylabel(_label(name, table, alpha, bool(intervals)))
    if has_band:
        ax.set_title("Darker: intervals for one time. Lighter: band for all times at once", fontsize="small")
    return _legend_of_regimes(ax)


def _strides() -> Iterator[int]:
    return (step * 10**power for power in count() for step in (1, 2, 3, 4, 5, 6))


def _numbers_at_risk(ax: Any, steps: _Steps, at_risk: AtRisk, labels: list[Any], lines: list[Any]) -> None:
    def write(text: str, x: Any, line: int, shift: float = 0, coords: Any = "axes fraction", **style: Any) -> None:
        place = {"xycoords": coords, "xytext": (shift, -44 - 12 * line), "textcoords": "offset points"}
        ax.annotate(text, (x, 0), **place, fontsize="small", annotation_clip=False, **style)

    write(f"Number at risk (unweighted, still following{', to the nearest 10' if at_risk.min_count else ''})", 0, 0)
    rows = [at for at in steps.rows if at < len(steps.edges) - 1]
    for regime, (label, line) in enumerate(zip(labels, lines, strict=True)):
        name = f"{label[:19]}\N{HORIZONTAL ELLIPSIS}" if len(label) > 20 else label  # the legend has all of it
        write(as_text(name), 0, regime + 1, -14, ha="right", color=line.get_color())
        for place, text in zip(steps.places, at_risk.texts(regime, rows), strict=False):
            write(text, place, regime + 1, coords=("data", "axes fraction"), ha="center", color=line.get_color())


def weights_plot(counts: dict[str, pd.Series], cap: float, are_used: bool, ax: Any, min_count: int | None) -> Any:
    """Both axes are logarithmic, so that a single great weight shows, unless `min_count` leaves its bar out."""
    ax, every = axes_or_new(ax), pd.concat(counts.values())
    counts = counts if len(counts) <= _FEW else {f"All {len(counts):,} regimes": every}
    bins = np.geomspace(every.index.min() / 1.05, every.index.max() * 1.05, 41)
    for label, by_weight in counts.items():
        name = entry(label) if len(counts) > 1 or label.startswith("All ") else None
        style = {"histtype": "step", "linewidth": 1.5} if len(counts) > 2 else {"histtype": "stepfilled", "alpha": 0.5}
        heights = np.histogram(by_weight.index, bins, weights=by_weight)[0]
        ax.hist(bins[:-1], bins, weights=heights * (heights >= (min_count or 0)), log=True, label=name, **style)
    if np.isfinite(cap):
        ax.axvline(cap, color="black", linestyle="--", linewidth=1, label=f"Truncated at {cap:.3g}")
    words = "Weight, before truncation" if np.isfinite(cap) else "Weight" if are_used else "Weight that ipw would use"
    ax.set(xscale="log", xlabel=f"{words} (log scale)", ylabel="Rows with an outcome (log scale)", ylim=(0.7, None))
    if (span := bins[-1] / bins[0]) < 1e5:
        ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5) if span < 1e3 else (1,))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:,g}")
        axis.set_minor_formatter(lambda value, _, axis=axis: f"{value:g}" if axis is ax.xaxis and span < 5 else "")
    return legend(ax)


def response_plot(table: pd.DataFrame, name: str, alpha: float, ax: Any) -> Any:
    """A curve along the regimes' first numeric index; without one, a point for each regime."""
    ax, label = axes_or_new(ax), _label(name, table, alpha)
    levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    along = [i for i, level in enumerate(levels) if pd.api.types.is_numeric_dtype(level) and level.nunique() > 2]
    if not along:
        names = [", ".join(map(str, key)) if isinstance(key, tuple) else key for key in table.index]
        return forest(ax, table.set_axis(names), label, zero=False)
    for group, part in _groups(table, along[0]):
        part = part.sort_index()
        band(ax, part.index, part["estimate"], part["conf_low"], part["conf_high"], group)
    ax.set(xlabel=as_text(levels[along[0]].name), ylabel=label)
    return legend(ax)


def positivity_plot(table: pd.DataFrame, ax: Any, is_rounded: bool = False) -> Any:
    """A vector drawing holds its numbers exactly, so under `min_count` they are rounded as the numbers at risk are."""
    ax = axes_or_new(ax)
    if is_rounded:
        table = table.round({"effective_size": -1, "followers": -1})
        ax.set_title("To the nearest 10", fontsize="small")
    if "treatment" in table:  # the followers at the end of a row are the same for each
        table = table[table["treatment"] == table["treatment"].iloc[0]]
    groups = list(_groups(table))
    for (label, part), colour in zip(groups, _colours(len(groups)), strict=True):
        (line,) = ax.plot(part.index, part["effective_size"], marker="o", color=colour, label=entry(label))
        ax.plot(part.index, part["followers"], ":o", fillstyle="none", color=line.get_color())
    time_axis(ax, part.index)
    ax.set(ylabel="Effective sample size (dotted: followers)", ylim=(0, None))
    return _legend_of_regimes(ax)


def truncation_plot(table: pd.DataFrame, term: str | None, roles: TermRoles, alpha: float, ax: Any) -> Any:
    terms = table.index.unique("term")
    term = [*roles.effects, terms[min(1, len(terms) - 1)]][0] if term is None else term
    if term not in terms:
        raise OptionError(f"There is no term {term!r}. Use one of {first_few(terms, 12)}.")
    ax, part = axes_or_new(ax), table.xs(term, level="term")
    ticks = [f"{level}\n({cap:.3g})" if "%" in level else level for level, cap in part["cap"].items()]
    band(ax, ticks, part["estimate"], part["conf_low"], part["conf_high"], None)
    ax.lines[-1].set(marker="o")
    ax.set(xlabel="Truncation of the weights (cap)", ylabel=f"{as_text(term)}, with {100 * (1 - alpha):g}% intervals")
    if term in roles.effects and term not in roles.folded and set(roles.effects) & set(roles.folded):
        ax.set_title("At the reference level of the time indicators only", fontsize="medium")
    return ax


def bias_plot(table: pd.DataFrame, errors: pd.Series, z: float, ax: Any) -> Any:
    middle, margin = table["relative"], z * table["mc_error"] / errors
    limits = pd.DataFrame({"estimate": middle, "conf_low": middle - margin, "conf_high": middle + margin})
    return forest(
        axes_or_new(ax, len(limits)), limits, "Bias from sparse data, in standard errors (bars: Monte Carlo error)"
    )


def natural_course_plot(table: pd.DataFrame, term: str | None, alpha: float, ax: Any) -> Any:
    """One variable on the given axes, or else each on its own."""
    names, axes = panels(list(table.index.unique("variable")), term, ax, "variable", (3.6, 3.2))
    for panel, name in zip(axes, names, strict=True):
        part = drawable(table.loc[name])
        panel.plot(
            part.index, part["observed"], "o", color="black", label=f"Observed, with {100 * (1 - alpha):g}% interval"
        )
        panel.vlines(part.index, part["conf_low"], part["conf_high"], color="black", linewidth=1)
        panel.plot(part.index, part["simulated"], marker="x", label="Simulated")
        panel.set_ylabel(as_text(f"R{name[1:]}" if name.startswith("risk of ") else f"Mean of {name}"))
        time_axis(panel, part.index)
    if len(names) == 1:
        return legend(axes[0])
    axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return axes
