"""Targeted maximum likelihood: iterated regression, with each Q_t fluctuated before the one ahead of it is fitted.

The fluctuation is a regression on the structural model's terms, with Q_t as its offset on the link's scale. It is
weighted by h W_t and pooled over regimes, so it makes the doubly robust correction add up to 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_method
from causalregimes._inference.blocks import Block
from causalregimes._models.outcome.design import Regression
from causalregimes._models.outcome.fitted import Linear, Prediction
from causalregimes._models.outcome.recursion import Regressed, response_at
from causalregimes._msm.estimators.fluctuation import Coding, Fluctuation, codings_of, fluctuate
from causalregimes._msm.estimators.gcomp import GComputation, RegressedMean
from causalregimes._msm.estimators.sandwich import Term
from causalregimes._msm.estimators.standardisation import Key
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.nodes import Node


def _size(v: Prediction) -> int:
    """Its log odds and means, and the x of its fluctuation."""
    return 2 * v.q.regression.node.size + (v.q.fluctuation.x.size if v.q.fluctuation else 0)


class Targeted(GComputation):
    """Every fluctuation takes all the regimes, so even small data get a budget that holds many of them."""

    is_targeted = True
    _least_budget, _kept_means = 2_500_000, 0

    def __init__(self, weights: FittedWeights) -> None:
        super().__init__(weights)
        self._fluctuations: dict[tuple[int, Node], Fluctuation | None] = {}
        """For each horizon and last node of a run."""

    @cached_method(lambda covariates: 2 * covariates[1].size, lambda self: self._budget)
    def covariates(self, key: Key) -> tuple[Array, Array, Array]:
        """The loading of a regime's terms at a horizon, and each subject's x and h."""
        terms, h = self.weights.working.at(*key, slice(None)).by_entry()
        return *terms.free(self.weights.model.n_params), h

    @cached_method(_size, lambda self: self._budget)
    def _under_regime(self, at: tuple[Key, Regression]) -> Prediction:
        """v_t, after the fluctuation."""
        (regime, horizon), regression = at
        if (horizon, regression.run[-1]) not in self._fluctuations:
            self._target(horizon)
        q = self.regressions.predict(regression, (regime, horizon), self._outcome(horizon))
        if fluctuation := self._fluctuations[horizon, regression.run[-1]]:
            x = self.covariates((regime, horizon))[1][:, : regression.node.size]
            q = q.fluctuated(Linear(fluctuation.root, fluctuation.loadings[regime], x))
        return Prediction(q, self.regime(regime).mixture(regression.run))

    @cached_method(len, lambda self: self.follow_up.panel.layout.budget)
    def _outcome(self, horizon: int) -> Array:
        return self.follow_up.outcome(horizon)

    def first_value(self, key: Key) -> Array:
        return self._under_regime((key, self.until(key)[0])).value

    def steps(self, key: Key) -> Iterator[Regressed]:
        later = None
        for regression in reversed(self.until(key)):
            v = self._under_regime((key, regression))
            yield Regressed(v, response_at(regression.node, later, v.q.outcome))
            later = v.value

    def _target(self, horizon: int) -> None:
        """Fits every regime's regressions and their common fluctuation, from the last node back."""
        outcome = self._outcome(horizon)
        ending: dict[Node, list[tuple[int, Regression, Regression | None]]] = {}
        for regime in self.wanted[horizon]:
            regressions = self.until((regime, horizon))
            for regression, later in zip(regressions, [*regressions[1:], None], strict=True):
                ending.setdefault(regression.run[-1], []).append((regime, regression, later))

        def followers(node: Node, loadings: Coding) -> Iterator[Block]:
            for regime, regression, later in ending[node]:
                key = regime, horizon
                y = response_at(regression.node, self._under_regime((key, later)).value if later else None, outcome)
                if (q := self.regress(key, outcome, regression, y)).is_constant:
                    continue
                _, x, h = self.covariates(key)
                weights = self.through_runs(regime)[regression.run] * self.regressions.weights(regression)
                weights *= h[: node.size]
                if len(at := np.flatnonzero(weights != 0)):
                    yield Block(loadings[regime], x.take(at, axis=1), y[at], weights[at], q.link()[at])

        codings = codings_of({regime: self.covariates((regime, horizon))[0] for regime in self.wanted[horizon]})
        for node in sorted(ending, key=lambda node: (node.step, node.slot), reverse=True):
            purpose = ending[node][0][1].stage.purpose
            self._fluctuations[horizon, node] = fluctuate(
                partial(followers, node), codings, self.regressions.is_logistic, self._budget, purpose
            )

    def solved_with(self, regime: int, horizon: int) -> Sequence[int]:
        return self.wanted[horizon]

    def solved_terms(self, key: Key, mean: RegressedMean, later: Prediction | None) -> Iterator[Term]:
        """Those of the regression before its fluctuation, and then the fluctuation's."""
        q, response, before = mean.step.q, mean.step.response, later
        regression = q.regression
        if later and later.q.regression.stage is regression.stage:  # a pooled model is solved before any fluctuation
            before = Prediction(later.q.fluctuated(None), later.mixture)
            response = response_at(regression.node, before.value, q.outcome)
        initial = Regressed(Prediction(q.fluctuated(None)), response)
        yield from super().solved_terms(key, replace(mean, step=initial), before)
        if q.fluctuation:
            weight = self.through_runs(key[0])[mean.run] * regression.counts
            weight *= self.covariates(key)[2][: len(weight)]
            yield Term(*q.fluctuation, weight, mean.residual, later, mean.fitted, mean.run)
