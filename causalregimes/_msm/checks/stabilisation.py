"""Whether a numerator keeps earlier treatment that has an effect, and that the structural model lacks.

Under the stabilised weights, treatment still follows the earlier treatment in the numerator. The current treatment's
coefficient then takes up that one's effect.
"""

import numpy as np
from scipy.special import chdtrc

from causalregimes._core.errors import CausalRegimesError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import RUNNING, uses_of
from causalregimes._inference.newton import invert
from causalregimes._msm.analyses.diagnostics import with_weights
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.subsample import in_order

_LEVEL = 0.002
_STEPS, _ROWS = 12, 40_000


def check_earlier_treatment(weights: FittedWeights, findings: Findings) -> None:
    structure = weights.model.structure
    if (
        isinstance(structure, HistoryStructure)
        and weights.model.request.method != "naive"
        and not weights.model.request.regimes
    ):
        for decisions in structure.row:
            _check_earlier(weights, structure, decisions, findings)


def _check_earlier(
    weights: FittedWeights, structure: HistoryStructure, decisions: Decisions, findings: Findings
) -> None:
    """A weighted score test of adding the treatment's recent values and its sum, with time's own coefficients."""
    model, panel, follow_up = weights.model, decisions.panel, structure.follow_up
    factors = [
        e for fit in weights.numerators.treatment if (terms := fit.model.part.clause.terms) for e in terms.factors
    ]
    names = panel.names_without_lags
    kept = [e for e in factors if any(use.column in panel.stages for use in uses_of([e], names))]
    held = [use for use in uses_of(structure.design.terms.factors, names) if use.column in panel.stages]
    has_all = len(panel.stages) > 1 and {use.column for use in held} == set(panel.stages)
    if not kept or has_all or any(use.through & (RUNNING - {"ever"}) for use in held) or not follow_up.horizons[-1]:
        return
    try:
        reported = (weights if model.request.uses_weights else with_weights(weights)).own
    except CausalRegimesError:  # there is no model to weight by
        return
    steps = [step for step in follow_up.horizons if step]
    steps, whose, scores = steps[:: -(-len(steps) // _STEPS)], [], []
    for step in steps:
        subjects, weight = reported.followers(0).at[step]
        own = in_order(int(subjects.searchsorted(panel.layout.sizes[step])), _ROWS // len(steps))
        subjects, weight = subjects[own], weight[own]
        weight = np.minimum(weight, weights.cap.value) * weights.sampling[subjects]
        loading, x = structure.at(0, step, subjects).terms
        x = x if structure.has_cells else loading @ x
        if len(subjects) < 10 * (len(x) + 4):
            continue
        past = decisions.taken.take(panel.layout.offsets[step - 1 :: -1, None] + subjects)
        past[past != past] = 0
        lines = np.zeros((len(x) + 6, len(subjects)))  # four of the past, the outcome, a constant, and the terms
        lines[: min(step, 3)], lines[3] = past[:3], past[3:].sum(axis=0)
        lines[4], lines[5], lines[6:] = follow_up.values[panel.layout.at[step]][subjects], 1, x - x[:, :1]
        gram = (lines * weight) @ lines.T
        sizes, inner = gram.diagonal(), gram[5:, 5:]
        left = lines[:5] - gram[:5, 5:] @ invert(inner + np.diag(sizes[5:] == 0)) @ lines[5:]
        left[left**2 @ weight <= 1e-14 * sizes[:5]] = 0
        whose.append(subjects)
        scores.append(left[:-1] * (weight * left[-1]))
    if not scores:
        return
    subjects = np.concatenate(whose)
    influence = np.array([np.bincount(subjects, line) for line in np.hstack(scores)])
    influence = influence[influence.any(axis=1)]
    # A few subjects with rare events would make the variance too small.
    if not len(influence) or (influence**2).sum() ** 2 < 20 * ((influence**2).sum(axis=0) ** 2).sum():
        return
    score = influence.sum(axis=1)
    if chdtrc(len(score), score @ invert(influence @ influence.T) @ score) < _LEVEL:
        findings.add(
            "omitted-earlier-treatment",
            term=kept[0].text,
            treatments=list(panel.stages),
            has_stages=len(panel.stages) > 1,
        )
