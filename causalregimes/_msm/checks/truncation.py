"""Reports how many weights were truncated, and warns if so many were that confounding remains."""

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import mention, total
from causalregimes._msm.checks.followers import TINY_SAMPLE
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.nodes import Kind
from causalregimes._regimes.weights.regimes import Weighted

FLAT_SHARE = 0.5
CUT_SHARE, CUT_WEIGHT = 0.2, 0.1
"""A cap on this share of a group's subjects does harm if it also takes this share of their weight."""
LOST_WEIGHT = 0.25
"""A cap on fewer of them does harm if it takes this share."""


def note_truncation(weights: FittedWeights, findings: Findings) -> None:
    nodes, cap = weights.model.nodes, weights.cap.value
    is_capped = np.zeros(nodes.layout.n_subjects, bool)
    for subjects, used in weights.reported.used():
        is_capped[subjects[used > cap]] = True
    for node, *_ in nodes.runs if weights.model.request.uses_outcome_model else ():
        if node.kind is Kind.LOSS:  # its own regression has a weight too
            is_capped[: node.size] |= (
                weights.reported.greatest[node.rows] * weights.reported.product(0).ratio(node) > cap
            )
    capped = mention((is_capped & weights.model.panel.is_own).sum(), "subject")
    findings.add("truncated-weights", cap=cap, subjects=capped)


def _last_rows(weights: FittedWeights, among: Array) -> Array:
    """Of some entries' follow-up."""
    entries, layout = weights.model.entries, weights.model.nodes.layout
    followup = np.minimum(entries.lengths[among] - 1, weights.reported.last)
    return layout.after(entries.rows[among], followup)


def check_heavy_truncation(weights: FittedWeights, findings: Findings) -> None:
    """Warns of heavy truncation: weights at the cap are all equal, so they adjust for nothing.

    Each regime's followers are a group. Without regimes, subjects are grouped by their last treatment.
    """
    model, cap, groups = weights.model, weights.cap.value, dict(weights.reported.final())
    treatment, is_own = model.panel.treatment_at(model.nodes.layout.n_steps - 1), model.entries.is_own
    if model.request.regimes is None and treatment.coding:
        ((subjects, final),) = groups.values()
        last = model.decisions.codes[_last_rows(weights, subjects)]
        labels = enumerate(treatment.coding.labels)
        groups = {f"{treatment.name} = {label}": Weighted(subjects[last == k], final[last == k]) for k, label in labels}

    def sums(is_counted: Array, uncapped: Array) -> Array:
        uncapped = uncapped[is_counted]
        return np.array(
            [len(uncapped), np.count_nonzero(uncapped > cap), uncapped.sum(), np.minimum(uncapped, cap).sum()]
        )

    flat, cut = [], []
    by_group = total(
        "the weights at the cap",
        lambda: {label: sums(is_own[at], of_group) for label, (at, of_group) in groups.items()},
    )
    for label, (size, capped, whole, kept) in by_group.items():
        if size >= TINY_SAMPLE and capped > FLAT_SHARE * size:
            flat.append({"case": "most", "label": label, "subjects": capped / size})
        elif capped > TINY_SAMPLE and kept < (1 - (CUT_WEIGHT if capped > CUT_SHARE * size else LOST_WEIGHT)) * whole:
            cut.append({"case": "many", "label": label, "subjects": capped / size, "weight": 1 - kept / whole})
    if cut:
        findings.add("heavy-truncation", case="many", groups=cut, cap=cap)
    if flat:
        findings.add("heavy-truncation", case="most", groups=flat, cap=cap)
