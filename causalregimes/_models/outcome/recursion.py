"""Iterated regression: Murphy et al. (2001), equations 5.4 and 5.9.

Going backwards, Q_t regresses a response on the history, and v_t is the mean of Q_t under the regime. The last response
is the outcome. Each earlier one is v_{t+1}, unless a method corrects it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._models.outcome.design import Regression
from causalregimes._models.outcome.fitted import Q
from causalregimes._panel.nodes import Expectation, Node

Regress = Callable[[Regression, Array], Q]
"""A way to fit one regression to a response: a linear model, a learner, or either with a fluctuation."""


@dataclass(frozen=True, eq=False)
class Regressed:
    """One step of the recursion: Q_t, and the response to which it was fitted."""

    q: Q
    response: Array
    expect: Expectation

    @cached_property
    def value(self) -> Array:
        """v_t."""
        return self.expect(self.q.regression.run, self.q)

    @property
    def residual(self) -> Array:
        """It is 0 for those who do not count in the regression."""
        return (self.response - self.q()) * self.q.regression.counts


@dataclass(frozen=True, eq=False)
class Recursion:
    """That of one regime and horizon. `regressions` are in order of time, and `expect` takes a mean under the regime.

    `next_response` gives, from one step, what the regression before it is fitted to.
    """

    regressions: Sequence[Regression]
    expect: Expectation
    outcome: Array
    next_response: Callable[[Regressed], Array] = lambda step: step.value

    def run(self, regress: Regress, last_response: Array | None = None) -> Iterator[Regressed]:
        """From the last regression back to the first."""
        step = None
        for regression in reversed(self.regressions):
            later = self.next_response(step) if step else last_response
            response = response_at(regression.node, later, self.outcome)
            step = Regressed(regress(regression, response), response, self.expect)
            yield step


def response_at(node: Node, later: Array | None, outcome: Array) -> Array:
    """For each subject of a node: the `later` value, or the outcome if no row follows."""
    if later is None:
        return outcome[: node.size]
    return later if len(later) == node.size else np.concatenate([later, outcome[len(later) : node.size]])
