"""Checks on the fitted models of adherence."""

from functools import reduce

import numpy as np
from scipy.special import chdtrc

from causalregimes._core.arrays import Array, numbers
from causalregimes._core.findings.finding import Findings
from causalregimes._models.probability.model import NEGLIGIBLE, ProbabilityFit
from causalregimes._msm.weights.adherence import chance_of_adhering
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.adherence import Adherence

_LEVEL, _ROWS = 0.002, 40_000


def check_adherence_models(weights: FittedWeights, findings: Findings) -> None:
    """Warns if some subjects cannot adhere to a regime, or if adherence depends on the assigned level and its model
    lacks that term."""
    panel, models = weights.model.panel, dict(zip(weights.reported.labels, weights.of_adherence, strict=True))
    findings.add("adherence-weights")
    cannot = {label: chance_of_adhering(models[label], panel.layout.n_rows) < NEGLIGIBLE for label in models}
    if labels := [label for label, rows in cannot.items() if rows.any()]:
        findings.add("impossible-adherence", regimes=labels, rows=panel.locate(reduce(np.logical_or, cannot.values())))
    misfits = []
    for label, propensities in models.items():
        statistic, df = sum((_score_test(fit, weights.sampling) for fit in propensities.treatment), np.zeros(2))
        if df and chdtrc(df, statistic) < _LEVEL / len(models):
            misfits.append(label)
    if misfits:
        findings.add("adherence-lacks-rule", regimes=misfits)


def _score_test(fit: ProbabilityFit, sampling: Array) -> Array:
    """The statistic and its degrees of freedom, for giving each assigned level coefficients of its own."""
    model = fit.model
    assert isinstance(model.target, Adherence)
    used = np.arange(len(model.y))[:: (stride := 1 + len(model.y) // _ROWS)]
    assigned, weights = model.target.assigned[numbers(model.part.rows)[used]], sampling[numbers(model.subjects)[used]]
    if model.matrix is None or np.ptp(assigned) == 0:
        return np.zeros(2)
    x = np.empty((len(fit.root.params), len(used)))
    for at, loading in model.blocks():
        rows = numbers(at)[numbers(at) % stride == 0]
        x[:, rows // stride] = loading @ model.x[:, rows]
    features = np.vstack([np.ones(len(used)), model.x[:, used] if model.times is None else x])
    chance = fit.probabilities()[1, used]
    added = np.vstack([features * (assigned == level) for level in np.unique(assigned)[1:]])
    root = np.sqrt(weights * chance * (1 - chance))
    left = added - np.linalg.lstsq((x * root).T, (added * root).T, rcond=1e-9)[0].T @ x
    scale = weights * (model.y[used] - chance)
    _, values, directions = np.linalg.svd(left * scale, full_matrices=False)
    directions = directions[values > 1e-5 * np.linalg.norm(added * scale)]
    return np.array([np.square(directions.sum(axis=1)).sum(), len(directions)])
