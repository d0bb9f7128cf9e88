"""Findings about one fitted probability model: aliased terms, and rows on which it leaves no chance."""

import numpy as np

from causalregimes._core.arrays import Array, numbers, numbers_at
from causalregimes._core.findings.finding import Findings
from causalregimes._models.probability.empty_cells import in_empty_cells
from causalregimes._models.probability.model import ProbabilityFit, ProbabilityModel
from causalregimes._models.report import note_aliased
from causalregimes._panel.subsample import NEGLIGIBLE_SHARE
from causalregimes._panel.view import View

NEGLIGIBLE = 1e-7
"""A probability below this counts as 0."""


def certain_rows(fit: ProbabilityFit, levels: Array | None) -> Array:
    """The rows on which one of the marked levels has no chance."""
    if levels is None or (fit.model.n_levels == 2 and min(fit.observed.min(), 1 - fit.observed.max()) > 2 * NEGLIGIBLE):
        return np.zeros(0, int)
    return numbers(fit.model.part.rows)[fit.probabilities()[levels].min(axis=0) < NEGLIGIBLE]


def _certain_beyond_chance(fit: ProbabilityFit) -> Array:
    """The `certain_rows`, without those in an empty cell of a time indicator."""
    model, is_open = fit.model, fit.model.needed_levels
    matrix = model.matrix
    if is_open is None or not (fit.root.likely_separated and matrix and matrix.has_time_terms):
        return certain_rows(fit, is_open)
    rows, positions = numbers(model.part.rows), list(matrix.positions.values())

    def as_if(time: int, at: Array) -> Array:
        then = View(model.panel, np.full(len(at), rows[numbers_at(positions[time], 0)]))
        return model.likelihood.probabilities(fit.root.params, matrix.terms_on(View(model.panel, rows[at]), then))

    is_never = (fit.probabilities() < NEGLIGIBLE) & is_open[:, None] & model.panel.owns(rows)
    return rows[is_never.any(axis=0) & ~in_empty_cells(as_if, positions, is_never, NEGLIGIBLE)]


def check_probabilities(fit: ProbabilityFit, findings: Findings, may_be_certain: bool = False) -> None:
    """With `may_be_certain`, the regimes know that some treatments are impossible."""
    model, part = fit.model, fit.model.part
    note_aliased(part, fit.aliased(), findings)
    if part.clause.label not in ("treat", "censor"):
        return
    if not model.target.is_treatment:
        _check_shared_causes(model, findings)
        doomed = numbers(part.rows)[(model.y == 1) & (fit.observed > 1 - NEGLIGIBLE)]
        if len(doomed):
            findings.add("censoring-separation", model=part.purpose, rows=model.panel.locate(doomed))
    elif model.matrix and not may_be_certain and len(certain := _certain_beyond_chance(fit)):
        findings.add(
            "treatment-separation" if fit.root.likely_separated else "certain-treatment",
            model=part.purpose,
            rows=model.panel.locate(certain),
        )


def _check_shared_causes(model: ProbabilityModel, findings: Findings) -> None:
    """Warns if the model of a named loss must also explain many that `missing="censor"` made."""
    panel = model.panel
    if not panel.cohort.cut_short.any():
        return
    losses = numbers(model.subjects)[model.y == 1]
    at_gaps = panel.cohort.cut_short[panel.subjects[losses]].sum()
    if model.part.clause.left and max(0.1 * len(losses), NEGLIGIBLE_SHARE * len(panel.ids)) < at_gaps < len(losses):
        findings.add("shared-censoring-model", indicator=model.part.clause.variable, timing=model.part.placed.timing)
