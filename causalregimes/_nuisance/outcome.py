"""Iterated outcome regressions for one regime: Murphy et al. (2001), equations 5.4 and 5.6.

Going backwards, Q_t regresses v_{t+1} on the outcome: terms, and v_t averages Q_t over the regime's
choice of the current treatment. Past a subject's last row, v is the outcome.
"""

from dataclasses import dataclass

import numpy as np

from causalregimes._arrays import Array
from causalregimes._errors import EstimationError
from causalregimes._inference.logistic import expit, fit_logistic
from causalregimes._inference.newton import NoSolution, Root, invert, solve_from
from causalregimes._nuisance.outcome_design import Stage
from causalregimes._panel.layout import Layout


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """`indicators` marks each row's own level, and `stays` the rows that are not censored."""

    layout: Layout
    stages: list[Stage]
    indicators: Array
    stays: Array
    outcome: Array
    is_logistic: bool

    def mean(self, eta: Array) -> Array:
        return expit(eta) if self.is_logistic else eta

    def slope(self, mean: Array) -> Array | float:
        return mean * (1 - mean) if self.is_logistic else 1.0


@dataclass(frozen=True, eq=False)
class StageFit:
    """On the stage's rows: Q at each level, Q as observed, v, and v_{t+1} - Q_t (0 where censored)."""

    stage: Stage
    root: Root
    means: Array
    fitted: Array
    under_regime: Array
    residuals: Array


class Regressions:
    """An outcome model with subject weights. It holds what all regimes share."""

    def __init__(self, model: OutcomeModel, weights: Array) -> None:
        self.model = model
        self.weights = model.layout.spread(weights) * model.stays
        self._inverses: dict[Stage, Array] = {}
        self._last: Root | None = None

    def run(self, chances: Array, roots: list[Root] | None = None, near: list[Root] | None = None) -> list[StageFit]:
        """Each stage's fit under a regime. Given `roots` it only predicts; `near` are starting values."""
        model, fits = self.model, []
        later = np.zeros(0)
        for i, stage in reversed(list(enumerate(model.stages))):
            targets = np.concatenate([model.outcome[: model.layout.sizes[k]] for k in stage.steps])
            targets[stage.exits] = later[: stage.exits.stop - stage.exits.start]
            own = chances[:, stage.rows]
            root = roots[i] if roots else self._solve(stage, own, targets, near[i].params if near else None)
            fits.append(self._predict(stage, root, own, targets))
            later = fits[-1].under_regime
        return fits[::-1]

    def _predict(self, stage: Stage, root: Root, chances: Array, targets: Array) -> StageFit:
        means = self.model.mean(root.params @ stage.x_at)
        under_regime = (chances * means).sum(axis=0)
        fitted = (self.model.indicators[:, stage.rows] * means).sum(axis=0)
        for rows, following in stage.links:
            targets[rows] = under_regime[following]
        return StageFit(stage, root, means, fitted, under_regime, (targets - fitted) * self.model.stays[stage.rows])

    def _solve(self, stage: Stage, chances: Array, targets: Array, start: Array | None) -> Root:
        try:
            if stage.links:
                return self._solve_pooled(stage, chances, targets, start)
            if stage is not self.model.stages[-1]:
                return self._regress(stage, targets, start)
            self._last = self._last or self._regress(stage, targets, start)  # the same for every regime
            return self._last
        except NoSolution:
            raise EstimationError(f"The fit of {stage.purpose} did not converge. Use fewer terms.") from None

    def _regress(self, stage: Stage, targets: Array, start: Array | None) -> Root:
        weights = self.weights[stage.rows]
        if self.model.is_logistic:
            return fit_logistic(stage.x, targets, weights, start)
        if stage not in self._inverses:
            self._inverses[stage] = invert((stage.x * weights) @ stage.x.T)
        return Root(self._inverses[stage] @ (stage.x @ (weights * targets)), self._inverses[stage], 1)

    def _solve_pooled(self, stage: Stage, chances: Array, targets: Array, start: Array | None) -> Root:
        """Equation 5.6, in which the parameters stand in the responses too."""
        model, weighted = self.model, stage.x * self.weights[stage.rows]

        def equations(params: Array) -> tuple[Array, Array]:
            fit = self._predict(stage, Root(params, params, 0), chances, targets)
            change = stage.x * model.slope(fit.fitted)
            regime_change = np.einsum("ar,aqr->qr", chances * model.slope(fit.means), stage.x_at)
            for rows, following in stage.links:
                change[:, rows] -= regime_change[:, following]
            return weighted @ fit.residuals, weighted @ change.T

        origin = np.zeros(len(stage.x))
        if model.is_logistic:
            return solve_from(equations, origin, start)
        score, information = equations(origin)
        return Root(invert(information) @ score, invert(information), 1)

    def chain(
        self,
        fits: list[StageFit],
        chances: Array,
        first: Array,
        residual: Array | None = None,
        direct: dict[Stage, Array] | None = None,
    ) -> Array:
        """Each subject's influence, through these regressions, on some quantities.

        They are given by their slopes: in each subject's v_0 (`first`), in each row's residual, and in
        a stage's parameters (`direct`). Slopes travel forwards in time, as the fits travelled backwards.
        """
        model, influence = self.model, np.zeros_like(first)
        carried = first
        for fit in fits:
            stage = fit.stage
            on_v = carried
            if stage.links:
                on_v = np.zeros((len(first), len(fit.fitted)))
                on_v[:, : carried.shape[1]] = carried
            pull = None if residual is None else residual[:, stage.rows]
            if pull is not None:
                for rows, following in stage.links:
                    on_v[:, following] = pull[:, rows]
            shares = chances[:, stage.rows] * model.slope(fit.means)
            slopes = sum((on_v * share) @ x.T for share, x in zip(shares, stage.x_at, strict=True))
            if pull is not None:
                slopes = slopes - (pull * model.slope(fit.fitted)) @ stage.x.T
            on_target = (slopes + (direct or {}).get(stage, 0.0)) @ fit.root.inverse @ stage.x
            model.layout.totals(on_target * fit.residuals, stage.rows, into=influence)
            carried = on_target[:, stage.exits] * self.weights[stage.rows][stage.exits]
            if pull is not None:
                carried += pull[:, stage.exits]
        return influence
