"""Iterated regression: Murphy et al. (2001), equations 5.4 and 5.9.

Going backwards, Q_t regresses a response on the history, and v_t is the mean of Q_t under the regime. The last response
is the outcome. Each earlier one is v_{t+1}.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._models.outcome.design import Regression
from causalregimes._models.outcome.fitted import Prediction, Q
from causalregimes._models.outcome.mixture import MixtureAt
from causalregimes._panel.nodes import Node

Regress = Callable[[Regression, Array], Q]
"""A way to fit one regression to a response: a linear model, a learner, or either with a fluctuation."""


@dataclass(frozen=True, eq=False)
class Regressed:
    """One step of the recursion: Q_t under the regime, and the response to which it was fitted."""

    under_regime: Prediction
    response: Array

    @property
    def q(self) -> Q:
        return self.under_regime.q

    @property
    def value(self) -> Array:
        """v_t."""
        return self.under_regime.value


@dataclass(frozen=True, eq=False)
class Recursion:
    """That of one regime and horizon. `regressions` are in order of time, and `mixture` is the regime's at each."""

    regressions: Sequence[Regression]
    mixture: MixtureAt
    outcome: Array

    def run(self, regress: Regress, last_response: Array | None = None) -> Iterator[Regressed]:
        """From the last regression back to the first."""
        step, later = None, last_response
        for regression in reversed(self.regressions):
            if step:
                later = step.value
            response = response_at(regression.node, later, self.outcome)
            step = Regressed(Prediction(regress(regression, response), self.mixture(regression.run)), response)
            yield step


def response_at(node: Node, later: Array | None, outcome: Array) -> Array:
    """For each subject of a node: the `later` value, or the outcome if no row follows."""
    if later is None:
        return outcome[: node.size]
    return later if len(later) == node.size else np.concatenate([later, outcome[len(later) : node.size]])
