"""Outcome regressions by a linear or logistic model. A fit keeps only their coefficients."""

from dataclasses import replace
from functools import partial
from math import log

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError
from causalregimes._core.partitions import is_partitioned, once, reserve, total
from causalregimes._inference.blocks import Block
from causalregimes._inference.newton import NoSolution, Root, invert, solve_from
from causalregimes._inference.offsets import fit_with_offsets, least_squares, levelling, solve_with_offsets
from causalregimes._inference.regression import Moments, solve_linear, solve_logistic, to_keep
from causalregimes._models.outcome.design import OutcomeModel, Regression, Stage
from causalregimes._models.outcome.fitted import Predicted, Prediction, Q
from causalregimes._models.outcome.mixture import MixtureAt
from causalregimes._models.outcome.recursion import Recursion


def intercept_of(stage: Stage, means: Array) -> Array:
    """The coefficients that add 1 to the link. Where the features are orthonormal, those are their `means`."""
    for submodel in stage.submodels:
        if submodel.names[:1] == ["Intercept"]:
            means[submodel.params] = np.arange(len(submodel.conditioner.transform)) == 0
    return means


def constant_fit(share: float) -> Root | None:
    """What stands for a logistic regression if the mean of its response is 0 or 1, as at a time without events."""
    if not -1e-9 < share < 1 + 1e-9:  # a corrected outcome may lie anywhere
        raise NoSolution
    return None if 1e-13 < share < 1 - 1e-13 else Predicted.of(float(round(share)))


def regression_with_offsets(blocks: list[Block], stage: Stage, is_logistic: bool) -> Root:
    """It keeps its inverse however many terms it has, since one that was made again would not hold the offsets."""
    if not is_logistic:
        return fit_with_offsets(blocks, stage.is_held, least_squares)
    size, events = total(
        "the events of a regression with offsets",
        lambda: np.sum([(b.weights.sum(), b.weights @ b.y) for b in blocks], 0),
    )
    share = events / size if size else 0.0

    def fit(free: list[Block]) -> Root:
        root = solve_logistic(lambda: free, levelling(free, log(share / (1 - share))))
        kept = to_keep(root, lambda: free)
        return kept if len(kept.inverse) else root

    return constant_fit(share) or fit_with_offsets(blocks, stage.is_held, fit)


class Regressions:
    """Fits an outcome model under some subject weights. `roots` holds the coefficients, by regime and horizon."""

    def __init__(self, model: OutcomeModel, sampling: Array) -> None:
        self.model, self.sampling, self.is_logistic = model, sampling, model.follow_up.is_binary
        self._is_unweighted = bool((sampling == 1).all())
        self.roots: dict[tuple[int, int], dict[Stage, Root]] = {}
        self._key, self._grams, self._inverses = reserve(), dict[Regression, Array](), dict[Regression, Array]()
        self._sums: dict[Regression, tuple[float, Array, int]] = {}
        self._latest: dict[Stage, Root] = {}
        self._solved: dict[tuple[Stage, int | None], tuple[Root, Moments]] = {}
        """The latest logistic fit of each regime, and of any."""
        self._of_outcome: dict[tuple[int, Stage], Root] = {}

    def weights(self, regression: Regression) -> Array:
        return regression.counts if self._is_unweighted else self.sampling[: regression.node.size] * regression.counts

    def fit(self, regression: Regression, y: Array, key: tuple[int, int], mixture: MixtureAt, outcome: Array) -> Q:
        """The regression of y, for a regime and a horizon. Only a pooled model needs the regime's `mixture`."""
        roots, stage = self.roots.setdefault(key, {}), regression.stage
        if stage not in roots:
            place = (*self._key, key[1], *((node.step, node.slot) for node in regression.run))
            try:
                if stage.is_pooled and (earlier := self._pooled_with(regression)):
                    pooled = partial(self._solve_pooled, [*earlier, regression], y, mixture, outcome)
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
        if regression.stage.is_held.any():
            blocks = Block(regression.loading, regression.x(), y, self.weights(regression)).in_pieces()
            return regression_with_offsets(blocks, regression.stage, self.is_logistic)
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
        """It starts from this regime's fit for the horizon before or from the latest fit, whichever is nearer."""
        loading, x, weights, stage = regression.loading, regression.x(), self.weights(regression), regression.stage
        if regression not in self._sums:
            ones = loading @ (x @ (regression.seen & self.model.panel.is_own[: len(y)]))
            self._sums[regression] = weights.sum(), ones, sum(submodel.n_rows for submodel in stage.submodels)
        size, ones, n_rows, events, sums = total(
            "the events of an outcome regression",
            lambda: (*self._sums[regression], weights @ y, loading @ (x @ (weights * y))),
        )
        share = events / size if size else 0.0
        if constant := constant_fit(share):
            return constant
        blocks, moments = (
            Block(loading, x, y, weights).in_pieces(),
            Moments(sums, share, intercept_of(stage, ones / n_rows)),
        )
        earlier = [] if is_partitioned() else filter(None, map(self._solved.get, [(stage, regime), (stage, None)]))
        nearest = min(earlier, key=lambda fit: moments.distance_from(*fit), default=None)
        warm = moments.start_from(*nearest) if nearest else None
        root = solve_logistic(lambda: blocks, moments.intercept * moments.log_odds, warm)
        kept = to_keep(root, lambda: blocks)
        self._solved[stage, regime] = self._solved[stage, None] = (kept if len(kept.inverse) else root), moments
        return kept

    def _solve_pooled(self, regressions: list[Regression], last_y: Array, mixture: MixtureAt, outcome: Array) -> Root:
        """Murphy et al. (2001), equation 5.6, in which the parameters stand in the responses too."""
        width, recursion = len(regressions[0].loading), Recursion(regressions, mixture, outcome)

        def equations(params: Array) -> tuple[Array, Array]:
            return total("the equations of a pooled outcome regression", lambda: part(params))

        def part(params: Array) -> tuple[Array, Array]:
            score, information, later = np.zeros(width), np.zeros((width, width)), None
            root = Root(params, params, 0)
            for step in recursion.run(lambda regression, _: Q(regression, root, outcome, self.is_logistic), last_y):
                regression = step.q.regression
                x, weights = regression.x(), self.weights(regression)
                score += regression.loading @ (x @ (weights * (step.response - step.q())))
                slopes = [slope for _, slope in Prediction(step.q).derivatives(x, weights)]
                slopes += [-slope for _, slope in later.derivatives(x, weights)] if later else []
                information += regression.loading @ sum(slopes)
                later = step.under_regime
            return score, information

        if (is_held := regressions[0].stage.is_held).any():
            if not self.is_logistic:
                return solve_with_offsets(equations, is_held, partial(solve_linear, width=width - is_held.sum()))
            blocks = [Block(r.loading, r.x(), np.zeros(r.node.size), self.weights(r)) for r in regressions]
            cold = fit_with_offsets(blocks, is_held, least_squares).params[~is_held]
            return solve_with_offsets(equations, is_held, partial(solve_from, cold=cold, warm=None))
        if self.is_logistic:
            return to_keep(solve_from(equations, np.zeros(width), self._start(regressions[0].stage)))
        return to_keep(solve_linear(equations, width))
