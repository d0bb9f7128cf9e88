"""Iterated regression on all rows at once, from the outcome back, one distance m at a time.

    Q^m_t = E[ D_t + (1 - D_t - E_t) v^(m-1)_(t+1) | H_t, A_t, not lost ],    v^m_t = Q^m_t under the regime.

The doubly robust correction has a recursion too, since a weight is a product of the rows' ratios r:

    c^m_t = r_t (D_t + (1 - D_t - E_t) (v^(m-1)_(t+1) + c^(m-1)_(t+1)) - Q^m_t).

An entry at j has v^k_j + c^k_j at follow-up k. The sequentially doubly robust estimator regresses v + c in place of v:
Luedtke and others (2017); Díaz and others (2023).
"""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._models.outcome.fitted import Prediction, Q
from causalregimes._models.outcome.recursion import response_at
from causalregimes._msm.estimators.ahead.plan import Ahead, Branches, Mean, Plan
from causalregimes._msm.estimators.ahead.solver import LeastSquares, Roots

Regress = Callable[[Plan, Ahead, Mapping[int, Array]], Roots]
"""A way to fit one regression to its responses, which are given by step."""


class AtEntry(NamedTuple):
    """For each entry: v, and the doubly robust correction if it was asked for. Both are 0 beyond its reach."""

    value: Array
    correction: Array | float


class Recursion:
    """One pass over a regime's regressions, whose `roots` it fills in by their numbers.

    It holds the predictions that it has made, until it is told to `keep` only those of some distances.
    """

    def __init__(self, plan: Plan, roots: dict[int, Roots]) -> None:
        self.plan, self.roots = plan, roots
        self.is_sequential = plan.weights.model.request.capabilities.is_sequential
        self._q: dict[int, dict[int, Q]] = {}
        self._under_regime: dict[int, dict[tuple[Mean, int], Prediction]] = {}
        self.corrections: dict[int, dict[tuple[Mean, int], Array]] = {}
        """By the regression's number, then by mean and step."""

    @property
    def is_fitted(self) -> bool:
        return len(self.roots) == len(self.plan.regressions)

    def keep(self, *distances: int) -> None:
        for held in (self._q, self._under_regime):
            for number in [number for number in held if self.plan.regressions[number].distance not in distances]:
                del held[number]

    def q(self, number: int, step: int) -> Q:
        if step not in (by_step := self._q.setdefault(number, {})):
            regression, root = self.plan.regressions[number].steps[step], self.roots[number][step]
            outcome = self.plan.follow_up.values[regression.node.rows]
            by_step[step] = Q(regression, root, outcome, self.plan.is_binary and not isinstance(root, LeastSquares))
        return by_step[step]

    def under_regime(self, mean: Mean, step: int) -> Prediction:
        if (mean, step) not in (held := self._under_regime.setdefault(mean.number, {})):
            q = self.q(mean.number, step)
            held[mean, step] = Prediction(q, self.plan.at_run(mean.choices, q.regression.run).mixture)
        return held[mean, step]

    def further(self, mean: Mean, step: int) -> Prediction | None:
        """The term that a policy adds if it depends on the propensity."""
        q = self.q(mean.number, step)
        mixture = self.plan.at_run(mean.choices, q.regression.run).further
        return Prediction(q, mixture) if mixture else None

    def _value(self, mean: Mean, step: int) -> Array:
        return self.under_regime(mean, step).value

    def _correction(self, mean: Mean, step: int) -> Array:
        return self.corrections[mean.number][mean, step]

    def _corrected_value(self, mean: Mean, step: int) -> Array:
        return self._value(mean, step) + self._correction(mean, step)

    def _over(self, branches: Branches, step: int, of_mean: Callable[[Mean, int], Array]) -> Array:
        rows = self.plan.follow_up.panel.layout.at[step]
        return reduce(
            np.add,
            (of_mean(mean, step) if mask is None else of_mean(mean, step) * mask[rows] for mask, mean in branches),
        )

    def _later(self, ahead: Ahead, step: int, of_mean: Callable[[Mean, int], Array]) -> Array:
        node, later = ahead.steps[step].node, None
        if self.goes_on(ahead, step):
            later = self._over(ahead.later, step + ahead.is_last_of_row, of_mean)
        return response_at(node, later, self.plan.follow_up.values[node.rows])

    def goes_on(self, ahead: Ahead, step: int) -> bool:
        """Whether a later mean follows. With late entry, all who reach that far may have their last row at the step."""
        return (
            bool(ahead.later) and step + ahead.is_last_of_row in self.plan.regressions[ahead.later[0][1].number].steps
        )

    def response(self, ahead: Ahead, step: int) -> Array:
        return self._later(ahead, step, self._corrected_value if self.is_sequential else self._value)

    def run(self, regress: Regress, corrects: bool, keeps: bool = False) -> Iterator[tuple[int, AtEntry]]:
        """Yields each horizon as soon as its regressions are fitted. The sandwich `keeps` all the corrections."""
        plan, numbers = self.plan, dict[int, list[int]]()
        for number, ahead in plan.regressions.items():
            numbers.setdefault(ahead.distance, []).append(number)
        for distance, of_distance in numbers.items():
            for number in of_distance:
                if number not in self.roots:
                    ahead = plan.regressions[number]
                    self.roots[number] = regress(
                        plan, ahead, {step: self.response(ahead, step) for step in ahead.steps}
                    )
                if corrects or self.is_sequential:
                    self._correct(number)
            if distance in plan.at_entry:
                correction = self._at_entry(distance, self._correction) if corrects else 0.0
                yield distance, AtEntry(self._at_entry(distance, self._value), correction)
            self.keep(distance)
            for number in () if keeps else numbers.get(distance - 1, ()):
                self.corrections.pop(number, None)
        self.keep()

    def _correct(self, number: int) -> None:
        ahead, corrections = self.plan.regressions[number], self.corrections.setdefault(number, {})
        for step, regression in ahead.steps.items():
            residual = self._later(ahead, step, self._corrected_value) - self.q(number, step)()
            for mean in ahead.means:
                correction, further = self.plan.ratio(mean.choices, regression) * residual, self.further(mean, step)
                corrections[mean, step] = correction + further.value if further else correction

    def _at_entry(self, horizon: int, of_mean: Callable[[Mean, int], Array]) -> Array:
        branches, subjects = self.plan.at_entry[horizon], self.plan.weights.model.entries.subjects
        values, steps = np.zeros(len(subjects)), self.plan.regressions[branches[0][1].number].steps
        for step, at in self.plan.reach.entries_at.items():
            if step in steps:
                values[at] = self._over(branches, step, of_mean).take(subjects[at])
        return values
