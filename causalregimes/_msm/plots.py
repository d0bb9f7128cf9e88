"""Draws the tables of a marginal structural model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._errors import OptionError, first_few
from causalregimes._results.plotting import as_text, axes_or_new, band, entry, forest, legend, pyplot

_BALANCED = 0.1


def _groups(table: pd.DataFrame, along: int = -1) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """Splits a table by all levels of its index but one, which each part keeps."""
    if not isinstance(table.index, pd.MultiIndex):
        yield None, _drawable(table)
        return
    others = [i for i in range(table.index.nlevels) if i != along % table.index.nlevels]
    keys = table.index.droplevel(along)
    for key in keys.unique():
        pairs = zip(keys.names, key if len(others) > 1 else [key], strict=True)
        label = ", ".join(str(v) if name in ("regime", "covariate", "term") else f"{name} = {v}" for name, v in pairs)
        yield label, _drawable(table[keys.isin([key])].droplevel(others))


def _drawable(table: pd.DataFrame) -> pd.DataFrame:
    """matplotlib takes neither periods nor spans of time, and would read labels as mathematics."""
    if table.index.inferred_type in ("string", "categorical"):
        return table.rename(index=lambda label: as_text(label) if isinstance(label, str) else label)
    if isinstance(table.index, pd.TimedeltaIndex):
        return table.set_axis((table.index / pd.Timedelta(days=1)).rename(f"{table.index.name} (days)"))
    return table.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table


def _time_axis(ax: Any, times: pd.Index) -> None:
    ax.set_xlabel(as_text(times.name))
    if pd.api.types.is_integer_dtype(times):
        ax.xaxis.get_major_locator().set_params(integer=True)


def curves_plot(table: pd.DataFrame, name: str, is_event: bool, alpha: float, ax: Any) -> Any:
    ax = axes_or_new(ax)
    for label, part in _groups(table):
        band(ax, part.index, part["estimate"], part["conf_low"], part["conf_high"], label)
        ax.lines[-1].set(marker="o", markersize=3)
    _time_axis(ax, part.index)
    ax.set_ylabel(f"{as_text(name)}, with {100 * (1 - alpha):g}% intervals")
    if is_event:
        ax.set_ylim(bottom=0)
    return legend(ax)


def response_plot(table: pd.DataFrame, name: str, alpha: float, ax: Any) -> Any:
    """A curve along the regimes' first numeric index; without one, a point for each regime."""
    ax, label = axes_or_new(ax), f"{as_text(name)}, with {100 * (1 - alpha):g}% intervals"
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


def positivity_plot(table: pd.DataFrame, ax: Any) -> Any:
    ax = axes_or_new(ax)
    if "treatment" in table:  # the followers at the end of a row are the same for each
        table = table[table["treatment"] == table["treatment"].iloc[0]]
    for label, part in _groups(table):
        (line,) = ax.plot(part.index, part["effective_size"], marker="o", label=entry(label))
        ax.plot(part.index, part["followers"], ":o", fillstyle="none", color=line.get_color())
    _time_axis(ax, part.index)
    ax.set(ylabel="Effective sample size (dotted: followers)", ylim=(0, None))
    return legend(ax)


def balance_plot(table: pd.DataFrame, ax: Any) -> Any:
    ax, times = axes_or_new(ax), table.index.get_level_values(0)
    names = table.index.get_level_values("covariate")
    names = names + " for " + table["treatment"].to_numpy() if "treatment" in table else names
    names = names + " (" + table["comparison"].to_numpy() + ")" if table["comparison"].nunique() > 1 else names
    if times.nunique() == 1:
        ax.axvspan(-_BALANCED, _BALANCED, color="0.92")
        ax.plot(table["before"], range(len(table)), "o", fillstyle="none", color="C1", label="Before weighting")
        ax.plot(table["after"], range(len(table)), "o", color="C0", label="After weighting")
        ax.set_yticks(range(len(table)), map(as_text, names))
        ax.set(xlabel=f"{_measure(table)} (shaded: within {_BALANCED})", ylim=(len(table) - 0.5, -0.5))
        return legend(ax)
    ax.axhspan(-_BALANCED, _BALANCED, color="0.92")
    for name in names.unique():
        part = _drawable(table[names == name].droplevel("covariate"))
        (line,) = ax.plot(part.index, part["after"], marker="o", label=entry(name))
        ax.plot(part.index, part["before"], ":o", fillstyle="none", color=line.get_color())
    _time_axis(ax, times)
    ax.set(
        ylabel=f"{_measure(table)} (shaded: within {_BALANCED})", title="Before (dotted) and after weighting (solid)"
    )
    return legend(ax)


def _measure(table: pd.DataFrame) -> str:
    return "Correlation with the dose" if (table["comparison"] == "correlation").all() else "Standardised difference"


def truncation_plot(table: pd.DataFrame, term: str | None, alpha: float, ax: Any) -> Any:
    terms = table.index.unique("term")
    term = terms[min(1, len(terms) - 1)] if term is None else term
    if term not in terms:
        raise OptionError(f"There is no term {term!r}. Use one of {first_few(terms, 12)}.")
    ax, part = axes_or_new(ax), table.xs(term, level="term")
    ticks = [f"{level}\n({cap:.3g})" if "%" in level else level for level, cap in part["cap"].items()]
    band(ax, ticks, part["estimate"], part["conf_low"], part["conf_high"], None)
    ax.lines[-1].set(marker="o")
    ax.set(xlabel="Truncation of the weights (cap)", ylabel=f"{as_text(term)}, with {100 * (1 - alpha):g}% intervals")
    return ax


def bias_plot(table: pd.DataFrame, errors: pd.Series, z: float, ax: Any) -> Any:
    middle, margin = table["relative"], z * table["mc_error"] / errors
    limits = pd.DataFrame({"estimate": middle, "conf_low": middle - margin, "conf_high": middle + margin})
    return forest(axes_or_new(ax), limits, "Bias from sparse data, in standard errors (bars: Monte Carlo error)")


def natural_course_plot(table: pd.DataFrame, term: str | None, ax: Any) -> Any:
    """One variable on the given axes, or else each on its own."""
    names = list(table.index.unique("variable"))
    if term not in (None, *names):
        raise OptionError(f"There is no variable {term!r}. Use one of {first_few(names, 12)}.")
    if term is not None or ax is not None:
        names, axes = [term or names[-1]], np.array([axes_or_new(ax)])
    else:
        shape = -(-len(names) // 3), min(len(names), 3)
        axes = pyplot().subplots(*shape, figsize=(3.2 * shape[1], 3 * shape[0]), layout="constrained")[1].ravel()
    for own, name in zip(axes, names, strict=False):
        part = _drawable(table.loc[name])
        own.plot(part.index, part["observed"], "o", color="black", label="Observed")
        own.plot(part.index, part["simulated"], marker="x", label="Simulated")
        own.set_ylabel(as_text(f"R{name[1:]}" if name.startswith("risk of ") else f"Mean of {name}"))
        _time_axis(own, part.index)
    for spare in axes[len(names) :]:
        spare.remove()
    axes[0].legend()
    return axes[0] if len(names) == 1 else axes[: len(names)]
