"""Plots of a structural accelerated failure time model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from causalregimes._aft.estimators.gest import GEstimate
from causalregimes._aft.structure.arms import Arms
from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._inference.survival import kaplan_meier
from causalregimes._results.display.plotting import as_text, axes_or_new, band, days_in, entry, legend


def statistic_plot(fit: GEstimate, errors: Array, alpha: float, ax: Any) -> Any:
    if len(fit.names) > 2:
        raise OptionError("The G-test can be drawn for one parameter or two. Use g_test() at the values of interest.")
    ax, critical, level = axes_or_new(ax), chdtri(len(fit.names), alpha), f"{100 * (1 - alpha):g}%"
    bounds, roots = fit.problem.bounds, np.array(fit.roots)
    low = np.maximum(roots.min(axis=0) - 5 * errors, bounds[:, 0])
    high = np.minimum(roots.max(axis=0) + 5 * errors, bounds[:, 1])
    if fit.line:
        limits = np.ravel(fit.line.confidence_set(np.sqrt(critical)))
        reach = np.clip([*low, *high, *(limits - errors), *(limits + errors)], *bounds[0])
        values = np.linspace(reach.min(), reach.max(), 300)
        ax.plot(values, [fit.test.statistic(np.array([psi])) for psi in values], label="G-test")
        ax.axhline(critical, color="black", linestyle="--", linewidth=0.8, label=f"Limit of the {level} set")
        ax.plot(roots[:, 0], 0 * roots[:, 0], "ko", label="Root")
        ax.set(xlabel=as_text(f"Coefficient of {fit.names[0]}"), ylabel="Chi-square statistic")
    else:
        first, second = np.linspace(low, high, 41).T
        points = np.stack(np.meshgrid(first, second), axis=-1)
        statistic = np.array(
            [[fit.test.statistic(p) if fit.model.rate.allows(p) else np.nan for p in row] for row in points]
        )
        shading = ax.contourf(first, second, statistic, np.linspace(0, 5 * critical, 11), cmap="Blues_r", extend="max")
        ax.figure.colorbar(shading, ax=ax, label="Chi-square statistic", format="%.0f")
        ax.contour(first, second, statistic, [critical], colors="orange")
        ax.plot([], [], color="orange", label=f"Limit of the {level} set")
        ax.plot(*roots.T, "o", color="orange", label="Root")
        ax.set(xlabel=as_text(f"Coefficient of {fit.names[0]}"), ylabel=as_text(f"Coefficient of {fit.names[1]}"))
    ax.legend()
    return ax


def _in_unit(unit: str | None) -> tuple[float, str]:
    """The days that the unit has, and the end of an axis's label."""
    return (1.0, "") if unit is None else (days_in(unit), f", in {unit.removesuffix('s')}s")


def curves_plot(curves: pd.DataFrame, alpha: float, ax: Any, unit: str | None = None) -> Any:
    (days, words), ax = _in_unit(unit), axes_or_new(ax)
    for label, curve in curves.groupby(level=0, sort=False):
        times = curve.index.get_level_values(1) / days
        band(ax, times, curve["estimate"], curve["conf_low"], curve["conf_high"], f"{curves.index.names[0]} = {label}")
    ax.set(xlabel=f"Time{words}", ylabel=f"Survival, with {100 * (1 - alpha):g}% intervals", ylim=(0, 1.02))
    return legend(ax, "Throughout")


def untreated_plot(fit: GEstimate, ax: Any, unit: str | None = None) -> Any:
    arms, reading = (
        Arms.of(fit.problem.decisions, "This plot"),
        fit.model.untreated_time.read(fit.params, fit.test.rows),
    )
    (days, words), ax = _in_unit(unit), axes_or_new(ax)
    for code, label in enumerate(arms.labels):
        if (in_arm := (arms.codes == code) & (fit.test.weights > 0)).any():
            times, at = reading.remaining[in_arm], np.append(0, np.unique(reading.remaining[in_arm]))
            survival = kaplan_meier(times, reading.event[in_arm], fit.test.weights[in_arm], at)
            ax.step(at / days, survival, where="post", label=entry(f"{arms.name} = {label}"))
    ax.set(xlabel=f"Untreated time{words}", ylabel="Survival without treatment", ylim=(0, 1.02))
    return legend(ax, "Arm")
