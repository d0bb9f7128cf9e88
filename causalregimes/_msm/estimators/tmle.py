"""Targeted maximum likelihood: iterated regression, with each Q_t fluctuated before the one ahead of it is fitted.

The fluctuation is a regression on the structural model's terms, with Q_t as its offset on the link's scale. It is
weighted by h W_t and pooled over regimes, so it makes the doubly robust correction add up to 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from causalregimes._core.arrays import BUDGET, Array, Cache
from causalregimes._core.errors import EstimationError
from causalregimes._inference.blocks import Block, Blocks, conditioned, conditioner_of, held, summed
from causalregimes._inference.newton import NoSolution, Root
from causalregimes._inference.regression import linear_equations, logistic_equations, solve_linear, solve_logistic
from causalregimes._models.outcome.design import Regression
from causalregimes._models.outcome.fitted import Linear, Q
from causalregimes._models.outcome.recursion import response_at
from causalregimes._msm.estimators.gcomp import GComputation, RegressedMean
from causalregimes._msm.estimators.sandwich import Term
from causalregimes._msm.estimators.standardisation import Key
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.nodes import Node


class Targeted(GComputation):
    is_targeted = True

    def __init__(self, weights: FittedWeights) -> None:
        super().__init__(weights)
        self._budget = weights.model.nodes.layout.budget
        self._fluctuations: dict[tuple[int, Node], tuple[Root, Array, Array]] = {}
        """For each horizon and last node of a run: the coefficients, the terms in use, and their conditioning."""
        self.covariates = Cache(self._covariates, lambda covariates: 2 * covariates[1].size, 10 * BUDGET)

    def _covariates(self, key: Key) -> tuple[Array, Array, Array]:
        """The loading of a regime's terms at a horizon, and each subject's x and h."""
        (loading, x), h, cells = self.weights.working.at(*key, slice(None))
        by_subject = x if isinstance(cells, slice) else x.take(cells, axis=1)
        return loading, by_subject, np.broadcast_to(h, x.shape[1])[cells]

    def regress(self, key: Key, outcome: Array, regression: Regression, y: Array) -> Q:
        if (key[1], regression.run[-1]) not in self._fluctuations:
            self._target(key[1], outcome)
        return self._fluctuated(key, outcome, regression)

    def _fluctuated(self, key: Key, outcome: Array, regression: Regression) -> Q:
        (root, used, transform), (loading, x, _) = self._fluctuations[key[1], regression.run[-1]], self.covariates(key)
        fluctuation = Linear(root, transform @ loading[used], x[:, : regression.node.size])
        return self.regressions.predict(regression, key, outcome).fluctuated(fluctuation if len(root.params) else None)

    def _target(self, horizon: int, outcome: Array) -> None:
        """Fits every regime's regressions and their common fluctuation, from the last node back."""
        regimes = self.wanted[horizon]
        used = np.logical_or.reduce([self.covariates((regime, horizon))[0].any(axis=1) for regime in regimes])

        ending: dict[Node, list[tuple[int, Regression, Regression | None]]] = {}
        for regime in regimes:
            regressions = self.until((regime, horizon))
            for regression, later in zip(regressions, [*regressions[1:], None], strict=True):
                ending.setdefault(regression.run[-1], []).append((regime, regression, later))

        def followers(node: Node) -> Iterator[Block]:
            size = node.size
            for regime, regression, later in ending[node]:
                key, (loading, x, h) = (regime, horizon), self.covariates((regime, horizon))
                value = self.regime(regime).expect(later.run, self._fluctuated(key, outcome, later)) if later else None
                y = response_at(regression.node, value, outcome)
                q = GComputation.regress(self, key, outcome, regression, y)
                weights = (
                    h[:size] * self.weights.through_runs(regime)[regression.run] * self.regressions.weights(regression)
                )
                if not q.is_constant and len(weighted := np.flatnonzero(weights != 0)):
                    yield Block(
                        loading[used], x.take(weighted, axis=1), y[weighted], weights[weighted], q.link()[weighted]
                    )

        for node in sorted(ending, key=lambda node: (node.step, node.slot), reverse=True):
            blocks = held(partial(followers, node), self._budget)
            root, transform = self._fluctuation(blocks, ending[node][0][1], used.sum())
            self._fluctuations[horizon, node] = root, used, transform

    def _fluctuation(self, blocks: Blocks, regression: Regression, width: int) -> tuple[Root, Array]:
        none = Root(np.zeros(0), np.zeros((0, 0)), 0), np.zeros((0, width))
        if next(iter(blocks()), None) is None or not len((conditioner := conditioner_of(blocks)).transform):
            return none
        blocks, start = held(conditioned(blocks, conditioner), self._budget), np.zeros(len(conditioner.transform))
        if not self.regressions.is_logistic:
            return solve_linear(summed(linear_equations, blocks), len(start)), conditioner.transform
        # After a separated regression the score is 0 already, and following it further would lead to infinity.
        with np.errstate(over="ignore"):
            if np.abs(summed(logistic_equations, blocks)(start)[0]).max() < 1e-10 * sum(
                b.weights.sum() for b in blocks()
            ):
                return none
        try:
            return solve_logistic(blocks, start), conditioner.transform
        except NoSolution:
            raise EstimationError(
                f"The fluctuation of {regression.stage.purpose} did not converge. "
                "Use truncate=, fewer terms in the structural model, or method='dr'."
            ) from None

    def solved_with(self, regime: int, horizon: int) -> Sequence[int]:
        return self.wanted[horizon]

    def solved_terms(self, key: Key, mean: RegressedMean, later: Q | None) -> Iterator[Term]:
        """Those of the regression before its fluctuation, and then the fluctuation's."""
        q, regression, initial, before = mean.q, mean.q.regression, mean.q.fluctuated(None), later
        residual = mean.residual + q() - initial()
        if later and later.regression.stage is regression.stage:  # a pooled model is solved before any fluctuation
            value = self.regime(key[0]).expect(later.regression.run, before := later.fluctuated(None))
            residual = response_at(regression.node, value, q.outcome) - initial()
        yield from super().solved_terms(key, replace(mean, q=initial, residual=residual), before)
        if q.fluctuation:
            weight = self.covariates(key)[2][: len(residual)] * self.weights.through_runs(key[0])[mean.run]
            yield Term(*q.fluctuation, weight * regression.seen, mean.residual, later, q, mean.run)
