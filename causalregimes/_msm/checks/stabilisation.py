"""Whether a numerator keeps earlier treatment that has an effect, and that the structural model lacks.

Under the stabilised weights, treatment still follows the earlier treatment in the numerator. The current treatment's
coefficient then takes up that one's effect.
"""

import numpy as np
import scipy

from causalregimes._core.errors import CausalRegimesError, as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import RUNNING, uses_of
from causalregimes._inference.newton import invert
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._msm.weights.fitted import FittedWeights, with_weights
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.subsample import in_order

_ALPHA = 0.002
_MOST_STEPS, _MOST_ROWS = 12, 40_000


def check_earlier_treatment(weights: FittedWeights, findings: Findings) -> None:
    """Finds earlier treatment that has an effect, and is in the numerator but not in the structural model."""
    structure = weights.model.structure
    if (
        isinstance(structure, HistoryStructure)
        and weights.model.request.capabilities.adjusts
        and not weights.model.request.regimes
    ):
        for decisions in structure.row:
            _test_earlier_treatment(weights, structure, decisions, findings)


def _test_earlier_treatment(
    weights: FittedWeights, structure: HistoryStructure, decisions: Decisions, findings: Findings
) -> None:
    """A weighted score test of adding the treatment's recent values and its sum, with time's own coefficients."""
    model, panel, follow_up = weights.model, decisions.panel, structure.follow_up
    entries, layout = model.entries, panel.layout
    factors = [e for fit in weights.numerators.treatment for e in fit.model.part.clause.factors]
    names = panel.names_without_lags
    in_numerator = [e for e in factors if any(use.column in panel.treatment_columns for use in uses_of([e], names))]
    in_structure = [
        use for use in uses_of(structure.design.terms.factors, names) if use.column in panel.treatment_columns
    ]
    has_all = len(panel.treatment_columns) > 1 and {use.column for use in in_structure} == set(panel.treatment_columns)
    if (
        not in_numerator
        or has_all
        or any(
            use.through & (RUNNING - {"ever"}) and not ("baseline" in use.through or use.windows)
            for use in in_structure
        )
        or not entries.horizons[-1]
    ):
        return
    try:
        reported = (weights if model.request.uses_weights else with_weights(weights)).observed
    except CausalRegimesError:  # there is no model to weight by
        return
    steps = [step for step in entries.horizons if step]
    steps, tested_subjects, scores = steps[:: -(-len(steps) // _MOST_STEPS)], [], []
    for step, followers, _ in (step for step in reported.steps(0, steps[-1]) if step.followup in steps):
        in_data = np.flatnonzero(followers.rows < layout.n_rows)
        among, rows, weight = followers.among(in_data[in_order(len(in_data), _MOST_ROWS // len(steps))])
        subjects = entries.subjects[among]
        weight = np.minimum(weight, weights.cap.value) * weights.sampling[subjects]
        loading, x = structure.at(0, step, among).terms
        x = x if structure.has_cells else loading @ x
        if len(subjects) < 10 * (len(x) + 4):
            continue
        past = decisions.taken.take(layout.offsets[layout.step[rows] - np.arange(1, step + 1)[:, None]] + subjects)
        past[past != past] = 0
        features = np.zeros((len(x) + 6, len(subjects)))  # four of the past, the outcome, a constant, and the terms
        features[: min(step, 3)], features[3] = past[:3], past[3:].sum(axis=0)
        features[4], features[5], features[6:] = follow_up.values[rows], 1, x - x[:, :1]
        gram = (features * weight) @ features.T
        squares, inner = gram.diagonal(), gram[5:, 5:]
        residuals = features[:5] - gram[:5, 5:] @ invert(inner + np.diag(squares[5:] == 0)) @ features[5:]
        residuals[residuals**2 @ weight <= 1e-14 * squares[:5]] = 0
        tested_subjects.append(subjects)
        scores.append(residuals[:-1] * (weight * residuals[-1]))
    if not scores:
        return
    subjects = np.concatenate(tested_subjects)
    influence = np.array([np.bincount(subjects, row_scores) for row_scores in np.hstack(scores)])
    influence = influence[influence.any(axis=1)]
    # A few subjects with rare events would make the variance too small.
    if not len(influence) or (influence**2).sum() ** 2 < 20 * ((influence**2).sum(axis=0) ** 2).sum():
        return
    score = influence.sum(axis=1)
    if scipy.special.chdtrc(len(score), score @ invert(influence @ influence.T) @ score) < _ALPHA:
        findings.add(
            "omitted-earlier-treatment",
            term=in_numerator[0].text,
            treatments=list(map(as_code, panel.treatment_columns)),
            treatment=panel.treatment_at(0).name,
            has_stages=len(panel.treatment_columns) > 1,
        )
