"""Outcome regressions, Q. A fit keeps their coefficients, and predicts again whenever it needs to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._core.partitions import is_partitioned, once, reserve, total
from causalregimes._inference.blocks import Block
from causalregimes._inference.newton import NoSolution, Root, invert, solve_from
from causalregimes._inference.regression import Moments, expit, solve_linear, solve_logistic
from causalregimes._models.outcome.design import OutcomeModel, Regression, Stage
from causalregimes._panel.nodes import Expectation, Node, Setting


@dataclass(frozen=True, eq=False)
class Predicted(Root):
    """In place of coefficients: Q under each setting. It is a learner's, or one number for everyone."""

    means: Mapping[Setting, Array] | float

    @classmethod
    def of(cls, means: Mapping[Setting, Array] | float) -> "Predicted":
        return cls(np.zeros(0), np.zeros((0, 0)), 0, means)

    @property
    def is_constant(self) -> bool:
        return isinstance(self.means, float)

    def at(self, setting: Setting, size: int) -> Array:
        return np.full(size, self.means) if isinstance(self.means, float) else self.means[setting]


class Linear(NamedTuple):
    """The linear predictor `root.params @ loading @ x`."""

    root: Root
    loading: Array
    x: Array


class Q:
    """A fitted regression as a function of the treatment. `outcome` is each subject's, if it is already settled."""

    def __init__(
        self, regression: Regression, root: Root, outcome: Array, is_logistic: bool, fluctuation: Linear | None = None
    ) -> None:
        self.regression, self.root, self.outcome, self.is_logistic = regression, root, outcome, is_logistic
        self.is_constant = isinstance(root, Predicted) and root.is_constant
        self.fluctuation = None if self.is_constant else fluctuation
        self._means: dict[Setting, Array] = {}

    def fluctuated(self, fluctuation: Linear | None) -> "Q":
        return Q(self.regression, self.root, self.outcome, self.is_logistic, fluctuation)

    def predictors(self, setting: Setting = ()) -> list[Linear]:
        """The parts of the linear predictor that have coefficients."""
        own = (
            []
            if isinstance(self.root, Predicted)
            else [Linear(self.root, self.regression.loading, self.regression.x(setting))]
        )
        return [*own, *filter(None, [self.fluctuation])]

    def link(self, setting: Setting = ()) -> Array:
        """Q on the scale of its link."""
        parts = [root.params @ loading @ x for root, loading, x in self.predictors(setting)]
        if isinstance(self.root, Predicted):
            means = self.root.at(setting, self.regression.node.size)
            parts.append(logit(means) if self.is_logistic else means)
        return parts[0] if len(parts) == 1 else parts[0] + parts[1]

    def __call__(self, setting: Setting = ()) -> Array:
        if setting not in self._means:
            node = self.regression.node
            if isinstance(self.root, Predicted) and not self.fluctuation:
                mean = self.root.at(setting, node.size)
            else:
                mean = expit(self.link(setting)) if self.is_logistic else self.link(setting)
            self._means[setting] = (
                mean if node.settled is None else np.where(node.settled, self.outcome[: node.size], mean)
            )
        return self._means[setting]

    def gradient(self, setting: Setting = ()) -> Array:
        """In the coefficients of each of the `predictors`' x, one below the other."""
        lines = [predictor.x for predictor in self.predictors(setting)]
        x = lines[0] if len(lines) == 1 else np.vstack([np.zeros((0, self.regression.node.size)), *lines])
        return x * ((mean := self(setting)) - mean * mean) if self.is_logistic else x


def response(node: Node, later: Array | None, outcome: Array) -> Array:
    """v_{t+1} for each subject of a node: the `later` value, or the outcome if no row follows."""
    if later is None:
        return outcome[: node.size]
    return later if len(later) == node.size else np.concatenate([later, outcome[len(later) : node.size]])


class Regressions:
    """Fits an outcome model under some subject weights. `roots` holds the coefficients, by regime and horizon."""

    def __init__(self, model: OutcomeModel, sampling: Array) -> None:
        self.model, self.sampling, self.is_logistic = model, sampling, model.follow_up.is_binary
        self._is_unweighted = bool((sampling == 1).all())
        self.roots: dict[tuple[int, int], dict[Stage, Root]] = {}
        self._key, self._grams, self._inverses = reserve(), dict[Regression, Array](), dict[Regression, Array]()
        self._sums: dict[Regression, tuple[float, Array, int]] = {}
        self._latest: dict[Stage, Root] = {}
        self._solved: dict[tuple[Stage, int], tuple[Root, Moments]] = {}
        self._of_outcome: dict[tuple[int, Stage], Root] = {}

    def weights(self, regression: Regression) -> Array:
        return regression.counts if self._is_unweighted else self.sampling[: regression.node.size] * regression.counts

    def fit(self, regression: Regression, y: Array, key: tuple[int, int], expect: Expectation, outcome: Array) -> Q:
        """The regression of y, for a regime and a horizon. Only a pooled model needs the regime's `expect`."""
        roots, stage = self.roots.setdefault(key, {}), regression.stage
        if stage not in roots:
            place = (*self._key, key[1], *((node.step, node.slot) for node in regression.run))
            try:
                if stage.is_pooled and (earlier := self._pooled_with(regression)):
                    pooled = partial(self._solve_pooled, [*earlier, regression], y, expect, outcome)
                    roots[stage] = once("a pooled outcome regression", pooled, (*place, key[0]))
                elif roots:
                    roots[stage] = once(
                        "an outcome regression", partial(self._solve, regression, y, key[0]), (*place, key[0])
                    )
                else:  # the last regression is of the outcome itself, whatever the regime
                    solve = partial(self._solve, regression, y, key[0])
                    last = self._of_outcome.get((key[1], stage)) or once(
                        "the regression of the outcome itself", solve, (*place, "all")
                    )
                    self._of_outcome[key[1], stage], roots[stage] = last, replace(last)
            except NoSolution:
                raise EstimationError(f"The fit of {stage.purpose} did not converge. Use fewer terms.") from None
            self._latest[stage] = roots[stage]
        return self.predict(regression, key, outcome)

    def predict(self, regression: Regression, key: tuple[int, int], outcome: Array) -> Q:
        return Q(regression, self.roots[key][regression.stage], outcome, self.is_logistic)

    def _pooled_with(self, last: Regression) -> list[Regression]:
        return [r for r in self.model.regressions.values() if r.stage is last.stage and r.node.step < last.node.step]

    def _start(self, stage: Stage) -> Array | None:
        near = None if is_partitioned() else self._latest.get(stage)  # which is the latest differs among the passes
        return None if near is None or isinstance(near, Predicted) else near.params

    def _solve(self, regression: Regression, y: Array, regime: int) -> Root:
        return self._solve_logistic(regression, y, regime) if self.is_logistic else self._solve_linear(regression, y)

    def _solve_linear(self, regression: Regression, y: Array) -> Root:
        loading, x, weights = regression.loading, regression.x(), self.weights(regression)
        if regression not in self._grams:
            self._grams[regression] = loading @ ((x * weights) @ x.T) @ loading.T
        gram, moments = total(
            "the normal equations of an outcome regression",
            lambda: (self._grams[regression], loading @ (x @ (weights * y))),
        )
        if regression not in self._inverses:
            self._inverses[regression] = invert(gram)
        return Root(self._inverses[regression] @ moments, self._inverses[regression], 1)

    def _solve_logistic(self, regression: Regression, y: Array, regime: int) -> Root:
        """It starts from this regime's fit for the horizon before, which is near, or else from the latest fit."""
        loading, x, weights, stage = regression.loading, regression.x(), self.weights(regression), regression.stage
        if regression not in self._sums:
            ones = loading @ (x @ (regression.seen & self.model.panel.is_own[: len(y)]))
            self._sums[regression] = weights.sum(), ones, sum(submodel.n_rows for submodel in stage.submodels)
        size, ones, n_rows, events, sums = total(
            "the events of an outcome regression",
            lambda: (*self._sums[regression], weights @ y, loading @ (x @ (weights * y))),
        )
        share = events / size if size else 0.0
        if not -1e-9 < share < 1 + 1e-9:  # a corrected outcome may lie anywhere
            raise NoSolution
        if not 1e-13 < share < 1 - 1e-13:  # as at a time without events
            return Predicted.of(float(round(share)))
        blocks, moments = Block(loading, x, y, weights).in_pieces(), Moments(sums, share, ones / n_rows)
        before = None if is_partitioned() else self._solved.get((stage, regime))
        warm = moments.start_from(*before) if before else self._start(stage)
        root = solve_logistic(lambda: blocks, moments.intercept * logit(share), warm)
        self._solved[stage, regime] = root, moments
        return root

    def _solve_pooled(self, regressions: list[Regression], last_y: Array, expect: Expectation, outcome: Array) -> Root:
        """Murphy et al. (2001), equation 5.6, in which the parameters stand in the responses too."""
        width = len(regressions[0].loading)

        def equations(params: Array) -> tuple[Array, Array]:
            return total("the equations of a pooled outcome regression", lambda: part(params))

        def part(params: Array) -> tuple[Array, Array]:
            score, information, later = np.zeros(width), np.zeros((width, width)), None
            for regression in reversed(regressions):
                q, loading = Q(regression, Root(params, params, 0), outcome, self.is_logistic), regression.loading
                weighted, y = regression.x() * self.weights(regression), last_y
                if later:
                    node = later.regression.node
                    y = response(regression.node, expect(later.regression.run, later), outcome)
                    crossed = weighted[:, : node.size] @ expect(later.regression.run, later.gradient).T
                    information -= loading @ crossed @ later.regression.loading.T
                score += loading @ (weighted @ (y - q()))
                information += loading @ (weighted @ q.gradient().T) @ loading.T
                later = q
            return score, information

        if self.is_logistic:
            return solve_from(equations, np.zeros(width), self._start(regressions[0].stage))
        return solve_linear(equations, width)
