"""The doubly robust estimator, also called augmented inverse probability weighting."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._panel.nodes import Run
from causalregimes._regimes.weights.runs import RunWeights


@dataclass(frozen=True, eq=False)
class ConditionalMean:
    """At one run of nodes: v_t, the mean outcome under the regime from there on, and the residual v_{t+1} - Q_t."""

    run: Run
    value: Array
    residual: Array
    further: Array | None = field(default=None, kw_only=True)
    """Under incremental(), (Q_t(1) - Q_t(0)) δ (A - π) / s²."""


def doubly_robust(means: Sequence[ConditionalMean], weights: RunWeights, shares: Array | float) -> Array:
    """Each subject's v_0 + Σ W_t (v_{t+1} - Q_t): Murphy et al. (2001), equation 8.2. v_0 counts by their share."""
    total = means[0].value * shares
    for mean in means:
        total[: len(mean.residual)] += weights[mean.run] * mean.residual
    return total


def further_terms(means: Sequence[ConditionalMean], weights: RunWeights) -> Array:
    """What a policy adds that depends on the propensity, each weighted by W_{t-1}: Kennedy (2019), Theorem 2."""
    total = np.zeros(len(means[0].value))
    for mean in means:
        if mean.further is not None:
            total[: len(mean.further)] += weights.before(mean.run) * mean.further
    return total
