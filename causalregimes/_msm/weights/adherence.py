"""Weights from a model of adherence: Murphy et al. (2001), section 4. A deviation counts as a loss to follow-up."""

from copy import copy
from typing import Self

import numpy as np
from scipy.special import chdtrc

from causalregimes._core.arrays import Array, numbers
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.progress import Progress
from causalregimes._models.probability.model import NEGLIGIBLE, ProbabilityFit
from causalregimes._models.probability.propensity import Propensities
from causalregimes._msm.model import Model
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.adherence import Adherence
from causalregimes._regimes.regime import Regime
from causalregimes._regimes.weights.product import RegimeWeights

_LEVEL, _ROWS = 0.002, 40_000


class AdherenceWeights(FittedWeights):
    """`propensities` holds the models of all regimes, so only those `of_regime` may be multiplied together."""

    def __init__(self, model: Model, sampling: Array, start: FittedWeights | None, progress: Progress) -> None:
        super().__init__(model, sampling, start, progress)
        own: list[list[ProbabilityFit]] = [[] for _ in self.of_regimes.labels]
        for fit in self.propensities.fits:
            target = fit.model.target
            for fits in [own[target.regime]] if isinstance(target, Adherence) else own:
                fits.append(fit)
        self.of_regime = list(map(Propensities, own))
        self.of_regimes.scored = self.regime

    def regime(self, number: int) -> Regime:
        return Regime.of(self.assignment(number), self.of_regime[number], self.of_regime[number], self.numerators)

    def alone(self, number: int) -> Self:
        """What a diagnostic needs of one regime."""
        other, labels = copy(self), [self.of_regimes.labels[number]]
        other.propensities, other.cap = self.of_regime[number], self.cap
        other.reported = RegimeWeights(labels, lambda _: self.regime(number), self.model.nodes, self.model.follow_up)
        return other

    def chance(self, number: int) -> Array:
        """On each row, the fitted probability of adhering; 1 where the regime binds nobody."""
        found = np.ones(self.model.nodes.layout.n_rows)
        for fit in self.of_regime[number].treatment:
            found[fit.model.part.rows] = fit.probabilities()[1]
        return found

    def check(self, findings: Findings) -> None:
        labels, misfits = self.of_regimes.labels, []
        findings.add("adherence-weights")
        never = {
            label: rows for d, label in enumerate(labels) if len(rows := np.flatnonzero(self.chance(d) < NEGLIGIBLE))
        }
        if never:
            where = self.model.panel.locate(np.unique(np.concatenate(list(never.values()))))
            findings.add("impossible-adherence", regimes=list(never), rows=where)
        for label, own in zip(labels, self.of_regime, strict=True):
            statistic, df = sum((_score_test(fit, self.sampling) for fit in own.treatment), np.zeros(2))
            if df and chdtrc(df, statistic) < _LEVEL / len(labels):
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
        own = numbers(at)[numbers(at) % stride == 0]
        x[:, own // stride] = loading @ model.x[:, own]
    lines = np.vstack([np.ones(len(used)), model.x[:, used] if model.times is None else x])
    chance = fit.probabilities()[1, used]
    added = np.vstack([lines * (assigned == level) for level in np.unique(assigned)[1:]])
    root = np.sqrt(weights * chance * (1 - chance))
    left = added - np.linalg.lstsq((x * root).T, (added * root).T, rcond=1e-9)[0].T @ x
    scale = weights * (model.y[used] - chance)
    _, values, directions = np.linalg.svd(left * scale, full_matrices=False)
    directions = directions[values > 1e-5 * np.linalg.norm(added * scale)]
    return np.array([np.square(directions.sum(axis=1)).sum(), len(directions)])
