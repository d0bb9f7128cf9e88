"""Checks on the fitted models of adherence."""

from functools import reduce

import numpy as np

from causalregimes._core.findings.finding import Findings
from causalregimes._models.probability.checks import NEGLIGIBLE
from causalregimes._msm.weights.adherence import chance_of_adhering
from causalregimes._msm.weights.fitted import FittedWeights


def check_adherence_models(weights: FittedWeights, findings: Findings) -> None:
    """Warns if some subjects cannot adhere to a regime."""
    panel, models = weights.model.panel, dict(zip(weights.reported.labels, weights.of_adherence, strict=True))
    findings.add("adherence-weights")
    cannot = {label: chance_of_adhering(models[label], panel.layout.n_rows) < NEGLIGIBLE for label in models}
    if labels := [label for label, rows in cannot.items() if rows.any()]:
        findings.add("impossible-adherence", regimes=labels, rows=panel.locate(reduce(np.logical_or, cannot.values())))
