"""The doubly robust estimator, also called augmented inverse probability weighting."""

from collections.abc import Sequence
from dataclasses import dataclass

from causalregimes._arrays import Array
from causalregimes._panel.nodes import Run
from causalregimes._regimes.weights import Weights


@dataclass(frozen=True, eq=False)
class ConditionalMean:
    """At one run of nodes: v_t, the mean outcome under the regime from there on, and the residual v_{t+1} - Q_t."""

    run: Run
    value: Array
    residual: Array


def doubly_robust(means: Sequence[ConditionalMean], weights: Weights) -> Array:
    """Each subject's v_0 + Σ W_t (v_{t+1} - Q_t): Murphy et al. (2001), equation 8.2."""
    total = means[0].value.copy()
    for mean in means:
        total[: len(mean.residual)] += weights[mean.run] * mean.residual
    return total
