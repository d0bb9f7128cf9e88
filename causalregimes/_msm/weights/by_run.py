"""The regimes as the outcome regressions take them: one run of nodes at a time."""

from functools import partial

import numpy as np

from causalregimes._core.arrays import Array, Cache
from causalregimes._models.probability.propensity import Propensities
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.nodes import Run
from causalregimes._regimes.interventions import DensityRatio, Stabilised
from causalregimes._regimes.regime import Regime
from causalregimes._regimes.weights.runs import RunWeights


class RegimesByRun:
    """Each `regime`, and its `weights` through each run. Either is kept within the `budget`.

    Regimes that the history alone decides differ only in who follows them, so they share one set of weights.
    """

    def __init__(self, fitted: FittedWeights, budget: int) -> None:
        self.regime = Cache(fitted.regime, lambda regime: regime.assignments.size, budget)
        as_observed = Stabilised(Propensities(), fitted.applied)
        shared = Cache(partial(_through_runs, fitted, as_observed), lambda _: 0, 0)
        self.weights = Cache(partial(_of_regime, fitted, self.regime, shared), lambda weights: weights.size, budget)


def _through_runs(fitted: FittedWeights, ratio: DensityRatio, runs: tuple[Run, ...]) -> RunWeights:
    return RunWeights(fitted.weights_of(ratio), runs, fitted.cap)


def _of_regime(fitted: FittedWeights, regimes: Cache[Regime], shared: Cache[RunWeights], number: int) -> RunWeights:
    regime = regimes(number)
    fixed = [assignment for _, assignment in regime.assignments.of_levels if assignment.is_fixed]
    if fitted.of_adherence or len(fixed) < len(regime.treatments):
        return _through_runs(fitted, regime, regime.runs)
    with np.errstate(over="ignore", invalid="ignore"):  # a long history that is far from any regime is very unlikely
        weights = shared(regime.runs)
    return weights.among(_runs_followed(regime.runs, [assignment.of_observed for assignment in fixed]))


def _runs_followed(runs: tuple[Run, ...], is_assigned: list[Array]) -> Array:
    """For each subject. `is_assigned` marks, for each treatment of a row, the rows that take the regime's."""
    follows, count = np.ones(runs[0][0].size, bool), np.zeros(runs[0][0].size, np.min_scalar_type(len(runs)))
    for run in runs:
        follows = follows[: run[0].size]
        for node in run:
            follows &= is_assigned[node.slot][node.rows] if node.stays is None else node.stays
        count[: len(follows)] += follows
    return count
