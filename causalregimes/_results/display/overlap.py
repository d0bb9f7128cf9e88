"""The overlap plot: the fitted propensity scores of those who did and did not take a treatment."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._results.display.plotting import as_text, panels


def _scores(fits: Sequence[ProbabilityFit], rows: Array | None) -> dict[str, list[tuple[Array, Array]]]:
    """By level of a treatment, and for each model: its probability on each decision, and whether it was taken."""
    by_level: dict[str, list[tuple[Array, Array]]] = {}
    for fit in fits:
        model, kept = fit.model, slice(None) if rows is None else rows[fit.model.part.rows]
        if model.variable and model.variable.coding:
            labels, probabilities = model.variable.coding.labels, fit.probabilities()
            for code in range(len(labels) == 2, len(labels)):
                name = f"{model.variable.name} = {labels[code]}"
                name = ": ".join(model.part.placed.tags[:2]) if model.part.clause.is_adherence else name
                by_level.setdefault(name, []).append((probabilities[code][kept], model.y[kept] == code))
    return {name: parts for name, parts in by_level.items() if any(took.any() for _, took in parts)}


def overlap_plot(
    fits: Sequence[ProbabilityFit],
    term: str | None,
    ax: Any,
    first_rows: Array | None = None,
    min_count: int | None = None,
) -> Any:
    """Mirrored histograms, over all times or the trials' `first_rows`. With over two levels, each has one.

    With `min_count`, smaller bars are left out, and so are the groups' sizes, which would give their sum.
    """
    if not fits:
        raise OptionError("The overlap plot draws the treatment model, and this method fits none. Use another method.")
    if not (scores := _scores(fits, first_rows)):
        raise OptionError("A dose has no propensity score to draw. Check a model in doses with balance() instead.")
    if term is None and ax is not None and len(scores) > 1:
        raise OptionError(
            f"There are {len(scores)} panels. Leave out ax=, or choose one, as in term={next(iter(scores))!r}."
        )
    names, axes = panels(list(scores), term, ax, "panel", (5.0, 3.8))
    for panel_ax, name in zip(axes, names, strict=True):
        score, took = (np.concatenate(part) for part in zip(*scores[name], strict=True))
        for group, sign, label in ((took, 1, f"With {name}"), (~took, -1, "Others")):
            counts, edges = np.histogram(np.clip(score[group], 0, 1), 50, (0, 1))
            counts = np.where(counts < (min_count or 0), 0, counts)
            shares, size = 100 * counts / max(counts.sum(), 1), "" if min_count else f" ({group.sum():,})"
            panel_ax.stairs(sign * shares, edges, fill=True, alpha=0.8, label=as_text(label + size))
        panel_ax.axhline(0, color="black", linewidth=0.8)
        panel_ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
        panel_ax.set(
            xlabel=as_text(f"Propensity score: probability of {name}"),
            ylabel="Per cent of the group" + ("'s decisions" if first_rows is None else ", on the trials' first rows"),
            xlim=(0, 1),
        )
        panel_ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return axes[0] if len(names) == 1 else axes
