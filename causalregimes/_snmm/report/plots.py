"""Plots of a structural nested mean model."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError, suggestion
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.names import uses
from causalregimes._formula.syntax.expression import expression_from
from causalregimes._formula.values import Basis
from causalregimes._models.effects import Doses
from causalregimes._models.stepwise import Stepwise
from causalregimes._panel.view import View
from causalregimes._results.display.plotting import (
    AxesArray,
    adjust_ticks,
    as_text,
    axes_or_new,
    band,
    entry,
    legend,
    pyplot,
)
from causalregimes._snmm.analyses.advice import FittedBlip
from causalregimes._snmm.fit import SNMMFit

_MOST_POINTS, _MOST_LINES, _SHORT_LABEL = 2_000, 4, 25


def blip_plot(fit: SNMMFit, fitted_blips: Sequence[FittedBlip], z: float, ax: Any) -> Any:
    ax = axes_or_new(ax)
    along: dict[str, None] = {}
    ticks: dict[object, int] = {}
    modifiers = [
        None if isinstance(shown.blip.effect.options, Doses) else _modifier(fit, shown) for shown in fitted_blips
    ]
    is_shared_axis = len({modifier and modifier[0] for modifier in modifiers}) > 1
    for fitted, modifier in zip(fitted_blips, modifiers, strict=True):
        effect, label, terms = fitted.blip.effect, fitted.blip.label, fitted.blip.written
        if isinstance(effect.options, Doses):
            doses = np.linspace(effect.options.low, effect.options.high, 100)
            means = terms.total(np.ones(terms.x.shape[-1])) / terms.x.shape[-1]
            contrast = means.T @ (effect.options.basis(doses) - effect.options.basis(doses[50:51]))
            _draw(
                ax, fitted, doses, contrast, z, f"{label}: against {doses[50]:.3g}, at mean covariates", is_curve=True
            )
            along[effect.treatment.name] = None
            continue
        assert modifier is not None
        name, x, groups, is_alone = modifier
        along[name] = None
        if isinstance(x, pd.Categorical):
            ticks |= {level: len(ticks) + i for i, level in enumerate(x.categories.difference(list(ticks), sort=False))}
            x, is_alone = np.asarray(x.map(ticks, na_action=None), float) + 0.05 * fitted_blips.index(fitted), False
        elif len(fitted_blips) == 1 and len(values := np.unique(x)) == 2:
            ax.set_xticks(values)
            ax.set_xmargin(0.5)
        assert effect.treatment.coding is not None
        coding = effect.treatment.coding
        reference, levels = coding.labels[coding.code(effect.reference)], coding.labels[1:]
        is_shown = [number in effect.levels[1:] for number in coding.numbers[1:]]
        for group, rows in groups.items():
            order = rows[np.argsort(x[rows])][np.linspace(0, len(rows) - 1, min(len(rows), _MOST_POINTS)).astype(int)]
            for level, contrast in compress(zip(levels, terms.dense(order), strict=True), is_shown):
                text = label if (reference, *levels) == (0, 1) else f"{label}: {level} vs {reference}"
                text += (f", by {name}" if is_shared_axis and name != "Stage" else "") + group
                _draw(ax, fitted, x[order], contrast, z, text, is_alone and len(np.unique(x[rows])) > 2)
    if ticks:
        ax.set_xticks(list(ticks.values()), list(map(as_text, ticks)))
    ax.axhline(0, color="black", linewidth=0.8)
    outcome = fit.problem.request.formula.response.place.text
    scale = " (log ratio of means)" if fit.problem.request.is_log else ""
    if not fit.problem.request.maximize:
        scale += ", below 0 is better"
    ax.set(xlabel=as_text(", ".join(along)), ylabel=as_text(f"Effect of treatment on {outcome}{scale}"))
    labels = ax.get_legend_handles_labels()[1]
    if len(labels) > _MOST_LINES or max(map(len, labels)) <= _SHORT_LABEL:
        return legend(ax, "Stage")
    legend(ax, "Stage", "lower center").get_legend().set_bbox_to_anchor((0.5, 1))  # inside, it would cover the lines
    return ax


def _draw(ax: Any, fitted: FittedBlip, x: Array, contrast: Array, z: float, label: str, is_curve: bool) -> None:
    if not is_curve:
        points = np.unique(np.vstack([x, contrast]), axis=1)
        x, contrast = points[0], points[1:]
    blip, margin = fitted.psi @ contrast, z * fitted.errors(Stepwise(contrast))
    if is_curve:
        band(ax, x, blip, blip - margin, blip + margin, label)
    else:
        is_few = len(x) <= 20
        ax.errorbar(x, blip, margin if is_few else None, fmt="o", markersize=5 if is_few else 2, label=entry(label))


def _modifier(fit: SNMMFit, fitted: FittedBlip) -> tuple[str, Any, dict[str, Array], bool]:
    """The blip's first effect modifier, its values, the rows of each line, and whether no other varies along a line."""
    effect, view = fitted.blip.effect, View(fit.panel, fitted.blip.part.rows)
    candidates: dict[str, None] = {}
    for factor in effect.design.terms.factors:
        if any(use.through for use in uses(factor, view.names)):
            candidates[factor.text] = None
        else:
            names = {use.column for use in uses(factor, view.names)} - {effect.treatment.name}
            candidates |= {f"`{name}`": None for name in factor.names if name in names}
    values = {text.strip("`"): evaluate(expression_from(text), view, fit.problem.scope) for text in candidates}
    plain = [(name, value) for name, value in values.items() if not isinstance(value.data, Basis)]
    groups = {"": np.arange(view.size)}
    if not plain:
        return "Stage", pd.Categorical([fitted.blip.label] * view.size), groups, False
    (name, value), is_alone = plain[0], len(values) == 1
    if len(plain) == len(values) == 2:
        codes, levels = pd.factorize(pd.Series(plain[1][1].labelled()), sort=True)
        if len(levels) <= _MOST_LINES:
            groups = {f", if {plain[1][0]} = {level}": np.flatnonzero(codes == k) for k, level in enumerate(levels)}
            is_alone = True
    return name, value.data if value.is_text else value.numeric(), groups, is_alone


def profile_plot(fit: SNMMFit, errors: Array, term: str | None, ax: Any) -> Any:
    """The right side of equation (3) along one parameter, with the others and c at their estimates."""
    if fit.problem.request.method != "imor":
        raise OptionError("kind='profile' draws the criterion of method='imor'. Fit with that method.")
    if term is not None and term not in fit.names:
        raise OptionError(f"{term!r} is not a parameter.{suggestion(term, fit.names)}")
    terms = fit.names if term is None else [term]
    if ax is None and len(terms) > 1:
        shape = (-(-len(terms) // 2), 2)
        ax = pyplot().subplots(*shape, figsize=(8, 3 * shape[0]), layout="constrained")[1].ravel()
        for spare in ax[len(terms) :]:
            spare.remove()
        ax = ax[: len(terms)].view(AxesArray)
    ax = axes_or_new(ax)
    if np.size(ax) != len(terms):
        raise OptionError(f"There are {len(terms)} profiles. Pass as many axes, or choose one with term=.")
    (solution,) = fit.solutions
    system = fit.system(solution.stage)
    stage, u, residuals = solution.stage, system.instruments, system.residuals(solution)
    weights = fit.row_weights[stage.rows] * stage.free_terms.predict(np.ones(1)) / fit.sampling.sum()
    to_solver = np.linalg.inv(fit.to_params).T
    for axes, name in zip(np.ravel(ax), terms, strict=True):
        j = fit.names.index(name)
        moves, centred = np.linspace(-3, 3, 61) * errors[j], u.blips.predict(to_solver[j])
        axes.plot(fit.params[j] + moves, [weights @ (residuals - move * centred) ** 2 for move in moves], color="black")
        axes.axvline(fit.params[j], color="black", linestyle="--", label="IMOR estimate")
        axes.set(xlabel=as_text(name), ylabel="Criterion")
        adjust_ticks(axes.xaxis, nbins=5)
        adjust_ticks(axes.yaxis, nbins=5)
    np.ravel(ax)[0].legend(loc="upper center", framealpha=1)
    return ax
