"""Draws the table of balance: as points at one time, as lines over time, or as a heat map if the lines are many."""

from typing import Any

import numpy as np
import pandas as pd

from causalregimes._msm.report.plots import drawable, time_axis
from causalregimes._results.display.plotting import as_text, axes_or_new, entry, legend, pyplot

_BALANCED = 0.1
_MOST_LINES, _MOST_COVARIATES, _MOST_UNDER_LEGEND = 4, 60, 10
_BOUNDS = [0, 0.05, _BALANCED, 0.2, 0.3, 0.5]
_SHADES = ["#f7f7f7", "#dbe7f1", "#fed98e", "#fe9929", "#d95f0e", "#7f2704"]


def balance_plot(table: pd.DataFrame, ax: Any) -> Any:
    names = table.index.get_level_values("covariate")
    names = names + " for " + table["treatment"].to_numpy() if "treatment" in table else names
    comparisons = table["comparison"].to_numpy()
    if "regime" in table.index.names:
        comparisons = table.index.get_level_values("regime").astype(str).to_numpy()
    times = drawable(pd.DataFrame(index=table.index.get_level_values(-2))).index
    cells = table[["before", "after"]].assign(covariate=names, comparison=comparisons).set_axis(times)
    measure = "Correlation with the dose" if (table["comparison"] == "correlation").all() else "Standardised difference"
    if times.nunique() == 1:
        return _at_one_time(cells, measure, ax)
    if len(cells.drop_duplicates(["covariate", "comparison"])) <= _MOST_LINES:
        return _as_lines(cells, measure, ax)
    return _as_heat_map(cells, measure, ax)


def _least_balanced(cells: pd.DataFrame) -> tuple[list[str], str]:
    """The covariates to draw, in their own order, and a caption if there are more."""
    worst = cells["after"].abs().groupby(cells["covariate"].to_numpy(), sort=False).max().fillna(0)
    if len(worst) <= _MOST_COVARIATES:
        return list(worst.index), ""
    kept = worst.index[worst.index.isin(worst.nlargest(_MOST_COVARIATES).index)]
    return list(kept), f"The {_MOST_COVARIATES} least balanced of {len(worst):,} terms"


def _at_one_time(cells: pd.DataFrame, measure: str, ax: Any) -> Any:
    names, caption = _least_balanced(cells)
    ax, cells = axes_or_new(ax, len(names)), cells[cells["covariate"].isin(names)]
    ax.axvspan(-_BALANCED, _BALANCED, color="0.92")
    groups = list(cells.groupby("comparison", sort=False))
    for number, (comparison, part) in enumerate(groups):
        places, marker = pd.Index(names).get_indexer(part["covariate"]), "os^Dv<>"[number % 7]
        which = f", {comparison}" if len(groups) > 1 else ""
        ax.plot(part["before"], places, marker, fillstyle="none", color="C1", label=entry(f"Before weighting{which}"))
        ax.plot(part["after"], places, marker, color="C0", label=entry(f"After weighting{which}"))
    ax.set_yticks(range(len(names)), map(as_text, names))
    ax.set(xlabel=f"{measure} (shaded: within {_BALANCED})", ylim=(len(names) - 0.5, -0.5), title=caption)
    return legend(ax, is_beside=len(groups) > 1 or len(names) > _MOST_UNDER_LEGEND)


def _as_lines(cells: pd.DataFrame, measure: str, ax: Any) -> Any:
    ax = axes_or_new(ax)
    ax.axhspan(-_BALANCED, _BALANCED, color="0.92")
    for (name, comparison), part in cells.groupby(["covariate", "comparison"], sort=False):
        label = f"{name} ({comparison})" if cells["comparison"].nunique() > 1 else name
        size = 6 if len(part) <= 12 else 3
        (line,) = ax.plot(part.index, part["after"], marker="o", markersize=size, label=entry(label))
        ax.plot(part.index, part["before"], ":o", markersize=size, fillstyle="none", color=line.get_color())
    time_axis(ax, cells.index)
    ax.set(ylabel=f"{measure} (shaded: within {_BALANCED})", title="Before (dotted) and after weighting (solid)")
    return legend(ax)


def _as_heat_map(cells: pd.DataFrame, measure: str, ax: Any) -> Any:
    """Before weighting on the left, and after it on the right. Each cell has the greatest of its comparisons."""
    from matplotlib.colors import BoundaryNorm, ListedColormap

    (names, caption), times = _least_balanced(cells), cells.index.unique().sort_values()
    if ax is None:
        size = 8.0, min(max(3.0, 1.5 + 0.18 * len(names)), 40)
        ax = pyplot().subplots(figsize=size, layout="constrained")[1]
    worst = cells[["before", "after"]].abs().groupby([cells["covariate"].to_numpy(), cells.index]).max()
    before, after = (worst[when].unstack().reindex(index=names, columns=times).to_numpy() for when in worst)
    width, gap = len(times), max(0.4, len(times) / 12)
    colours, norm = ListedColormap(_SHADES).with_extremes(bad="0.6"), BoundaryNorm(_BOUNDS, len(_SHADES), extend="max")
    for values, left in ((before, 0), (after, width + gap)):
        edges = left + np.arange(width + 1), np.arange(len(names) + 1) - 0.5
        mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(values), cmap=colours, norm=norm)
    ax.axvline(width + gap / 2, color="black", linewidth=0.8)
    shown = np.arange(0, width, -(-width // (2 if times.dtype.kind == "M" else 6)))
    ticks = [f"{time:.3g}" if times.dtype.kind == "f" else str(time).removesuffix(" 00:00:00") for time in times[shown]]
    ax.set_xticks(np.append(shown, shown + width + gap) + 0.5, ticks * 2)
    ax.set_yticks(range(len(names)), map(as_text, names), fontsize="small")
    ax.set(xlabel=as_text(times.name), ylabel=caption, ylim=(len(names) - 0.5, -0.5))
    for place, title in ((0.25, "Before weighting"), (0.75, "After weighting")):
        ax.annotate(title, (place, 1), (0, 5), "axes fraction", "offset points", ha="center")
    among = ", greatest of the comparisons" if cells["comparison"].nunique() > 1 else ""
    unknown = " (grey: undefined)" if np.isnan(after).any() else ""
    label = f"Absolute {measure.lower()}{among}{unknown}"
    ax.figure.colorbar(mesh, ax=ax, label=label, location="bottom", aspect=45, format="%g", pad=0.02)
    return ax
