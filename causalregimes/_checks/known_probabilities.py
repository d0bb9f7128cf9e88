"""Whether the treatments that were given bear out the probabilities in known()."""

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.evaluate import as_numbers
from causalregimes._formula.names import Scope
from causalregimes._inference.variance.sample import Sample
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.view import View

_CRITICAL_Z, _LEAST_GAP = 4.5, 0.02


def check_known(
    decisions: Decisions, used: Array | bool, sample: Sample, scope: Scope, is_aft: bool, findings: Findings
) -> None:
    """Finds probabilities in known() that the treatments given contradict.

    It reads the `used` rows. First and later decisions are tested apart, and later ones by the treatment before.
    """
    panel, layout = decisions.panel, decisions.panel.layout
    for item, mask in zip(decisions.placed, decisions.masks, strict=True):
        treatment, clause = panel.treatments[item.clause.variable], item.clause
        if not clause.known or not treatment.coding or not len(rows := np.flatnonzero(mask & used)):
            continue
        view, before = View(panel, rows, undecided=True), layout.previous(decisions.codes, -1)[rows]
        for code, expression in enumerate(clause.known, len(clause.known) == 1):
            stated, took = as_numbers(expression, view, scope, item.purpose), decisions.codes[rows] == code
            for group in (before == previous_code for previous_code in np.unique(before)):
                if shares := _differing_shares(layout.subject[rows[group]], took[group], stated[group], sample):
                    findings.add(
                        "contradicted-probabilities",
                        treatment=treatment.name,
                        level=str(treatment.coding.labels[code]),
                        observed=shares[0],
                        stated=shares[1],
                        rows=panel.locate(rows[group]),
                        is_aft=is_aft,
                    )
                    return


def _differing_shares(subjects: Array, took: Array, stated: Array, sample: Sample) -> tuple[float, float] | None:
    """The observed and the stated share, if they differ beyond chance. Whole clusters may have been randomised."""
    weights = sample.weights[subjects]
    excess, size = weights @ (took - stated), weights.sum()
    by_unit = sample.shares(np.bincount(subjects, took - stated, len(sample.weights))[None])
    variance = max((by_unit**2).sum(), weights**2 @ (stated * (1 - stated)))
    if excess**2 <= _CRITICAL_Z**2 * variance or abs(excess) <= _LEAST_GAP * size:
        return None
    return weights @ took / size, weights @ stated / size
