"""Fits one regression of the recursion by a linear or logistic model, over all the times that share its parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import log

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._inference.blocks import Block, summed
from causalregimes._inference.newton import NoSolution, Root, invert, solve_from
from causalregimes._inference.regression import (
    bounded_inverse,
    linear_equations,
    logistic_equations,
    solve_linear,
    solve_logistic,
    to_keep,
)
from causalregimes._models.outcome.design import OutcomeModel, Regression, Stage
from causalregimes._models.outcome.regressions import constant_fit, intercept_of, regression_with_offsets
from causalregimes._msm.estimators.ahead.plan import Ahead, Plan

Roots = Mapping[int, Root]
"""A regression's coefficients at each step. The steps of one stage have the same."""


@dataclass(frozen=True, eq=False)
class LeastSquares(Root):
    """The coefficients of a linear model. That of a risk takes the place of a logistic one that has no root."""


def stages_of(ahead: Ahead) -> dict[Stage, list[int]]:
    stages: dict[Stage, list[int]] = {}
    for step, regression in ahead.steps.items():
        stages.setdefault(regression.stage, []).append(step)
    return stages


class Solver:
    """Under `sdr`, a risk's responses `may_leave_range`."""

    def __init__(self, model: OutcomeModel, sampling: Array, may_leave_range: bool) -> None:
        self.is_logistic, self._model, self._sampling = model.follow_up.is_binary, model, sampling
        self._may_leave_range = may_leave_range
        self._intercepts: dict[Stage, Array] = {}
        self._latest: dict[tuple[int, Stage], tuple[Root, float]] = {}
        """Each regime's latest logistic fit, with the log odds of its mean."""
        self._of_outcome: dict[Regression, Root] = {}

    def fit(self, plan: Plan, ahead: Ahead, responses: Mapping[int, Array]) -> Roots:
        roots: dict[int, Root] = {}
        for stage, steps in stages_of(ahead).items():
            known = {} if ahead.later else self._of_outcome  # the regression of the outcome itself serves all regimes
            if (first := ahead.steps[steps[0]]) not in known:
                try:
                    known[first] = self._solve(list(self._blocks(plan, ahead, steps, responses)), plan.number, stage)
                except NoSolution:
                    raise EstimationError(f"The fit of {stage.purpose} did not converge. Use fewer terms.") from None
            roots |= dict.fromkeys(steps, known[first])
        return roots

    def weights(self, plan: Plan, ahead: Ahead, step: int) -> Array:
        return self._sampling[: ahead.steps[step].node.size] * plan.counts(ahead, step)

    def _blocks(self, plan: Plan, ahead: Ahead, steps: list[int], responses: Mapping[int, Array]) -> Iterator[Block]:
        for step in steps:
            regression = ahead.steps[step]
            block = Block(regression.loading, regression.x(), responses[step], self.weights(plan, ahead, step))
            yield from block.in_pieces()

    def _solve(self, blocks: list[Block], regime: int, stage: Stage) -> Root:
        if stage.is_held.any():
            root = regression_with_offsets(blocks, stage, self.is_logistic)
            return root if self.is_logistic else LeastSquares(root.params, root.inverse, root.steps)
        if not self.is_logistic:
            return _least_squares(blocks)
        size, events = sum(b.weights.sum() for b in blocks), sum(b.weights @ b.y for b in blocks)
        share = events / size if size else 0.0
        if not (self._may_leave_range and any((b.weights * (np.abs(b.y - 0.5) > 0.5 + 1e-9)).any() for b in blocks)):
            if constant := constant_fit(share):
                return constant
            root = solve_logistic(lambda: blocks, *self._starts(regime, stage, share))
        elif not 0 < share < 1:
            return _least_squares(blocks)
        else:
            try:
                root = solve_from(summed(logistic_equations, lambda: blocks), *self._starts(regime, stage, share))
            except NoSolution:
                return _least_squares(blocks)
        self._latest[regime, stage] = (root := to_keep(root, lambda: blocks)), log(share / (1 - share))
        return root

    def _starts(self, regime: int, stage: Stage, share: float) -> tuple[Array, Array | None]:
        """The fit of an intercept alone, and the regime's fit of the distance before, moved to this mean."""
        if stage not in self._intercepts:
            regressions = [r for r in self._model.regressions.values() if r.stage is stage]
            sums = np.sum([r.loading @ (r.x() @ r.counts) for r in regressions], axis=0)
            self._intercepts[stage] = intercept_of(stage, sums / sum(part.n_rows for part in stage.submodels))
        intercept, log_odds = self._intercepts[stage], log(share / (1 - share))
        if (regime, stage) not in self._latest:
            return intercept * log_odds, None
        latest, earlier_odds = self._latest[regime, stage]
        return intercept * log_odds, latest.params + intercept * (log_odds - earlier_odds)

    def inverse(self, plan: Plan, ahead: Ahead, steps: list[int], root: Root) -> Array:
        """That of the information, which a fit with many terms does not keep."""
        if len(root.inverse):
            return root.inverse
        blocks = list(self._blocks(plan, ahead, steps, {step: np.zeros(ahead.steps[step].node.size) for step in steps}))
        equations = linear_equations if isinstance(root, LeastSquares) else logistic_equations
        with np.errstate(over="ignore"):
            information = summed(equations, lambda: blocks)(root.params)[1]
        return (bounded_inverse if root.likely_separated else invert)(information)


def _least_squares(blocks: list[Block]) -> Root:
    root = solve_linear(summed(linear_equations, lambda: blocks), len(blocks[0].loading))
    return to_keep(LeastSquares(root.params, root.inverse, root.steps))
