"""Iterated outcome regressions for one regime: Murphy et al. (2001), equations 5.4 and 5.6.

Going backwards, Q_t regresses v_{t+1} on the outcome: terms, and v_t averages Q_t over the regime's
choice of the current treatment. Past a subject's last row, v is the outcome.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalregimes._arrays import Array
from causalregimes._errors import EstimationError
from causalregimes._inference.logistic import expit, fit_logistic
from causalregimes._inference.newton import NoSolution, Root, invert, solve_from
from causalregimes._models.outcome_design import Stage
from causalregimes._panel.layout import Layout
from causalregimes._panel.outcome import FollowUp


@dataclass(frozen=True, eq=False)
class Constant(Root):
    """In place of a logistic regression whose response is always `level`, as at a time without events."""

    level: float


@dataclass(frozen=True, eq=False)
class Predicted(Root):
    """In place of a regression: a learner's Q at each level."""

    means: Array


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """`indicators` marks each row's own level."""

    follow_up: FollowUp
    stages: list[Stage]
    indicators: Array

    @property
    def layout(self) -> Layout:
        return self.follow_up.panel.layout

    @property
    def is_logistic(self) -> bool:
        return self.follow_up.is_binary

    @cached_property
    def seen(self) -> list[Array]:
        """For each half of a time, the rows whose response is seen."""
        follow_up, censoring = self.follow_up, self.follow_up.censoring
        return [~censoring.lost] if censoring.left is None else [~censoring.lost, follow_up.continues]

    def stays(self, stage: Stage) -> Array:
        return self.seen[stage.is_late][stage.rows]

    def settled(self, stage: Stage, means: Array) -> Array:
        """After a row with an event, there is nothing left to predict."""
        if not stage.is_late:
            return means
        return np.where(self.follow_up.goes_on[stage.rows], means, self.follow_up.values[stage.rows])

    def until(self, horizon: int) -> list[Stage]:
        last = self.follow_up.last_step(horizon)
        return [stage.until(last) for stage in self.stages if stage.steps.start + stage.is_late <= last]

    def targets(self, stage: Stage, terminal: Array, later: Array | None) -> Array:
        """Each row's v_{t+1}, so far as it lies beyond the stage."""
        targets = np.concatenate([terminal[: self.layout.sizes[k]] for k in stage.steps])
        if later is not None:
            targets[stage.exits] = later[: stage.exits.stop - stage.exits.start]
        return targets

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
        self._weights = [model.layout.spread(weights) * seen for seen in model.seen]
        self._inverses: dict[tuple[range, bool], Array] = {}
        self._last: dict[int, Root] = {}

    def weights(self, stage: Stage) -> Array:
        return self._weights[stage.is_late][stage.rows]

    def run(
        self, probabilities: Array, horizon: int, roots: list[Root] | None = None, near: list[Root] | None = None
    ) -> list[StageFit]:
        """Each stage's fit under a regime. Given `roots` it only predicts; `near` are starting values."""
        model, terminal = self.model, self.model.follow_up.terminal(horizon)
        fits: list[StageFit] = []
        for i, stage in reversed(list(enumerate(model.until(horizon)))):
            targets, own = (
                model.targets(stage, terminal, fits[-1].under_regime if fits else None),
                probabilities[:, stage.rows],
            )
            root = (
                roots[i]
                if roots
                else self.solve(stage, own, targets, near[i] if near else None, None if fits else horizon)
            )
            fits.append(self.predict(stage, root, own, targets))
        return fits[::-1]

    def means(self, stage: Stage, root: Root) -> Array:
        """Q at each level."""
        if isinstance(root, Predicted):
            return root.means
        if isinstance(root, Constant):
            return np.full((len(stage.x_at), stage.size), root.level)
        return self.model.mean(root.params @ stage.x_at)

    def predict(self, stage: Stage, root: Root, probabilities: Array, targets: Array) -> StageFit:
        means = self.model.settled(stage, self.means(stage, root))
        under_regime = np.einsum("ar,ar->r", probabilities, means)
        fitted = np.einsum("ar,ar->r", self.model.indicators[:, stage.rows], means)
        for rows, following in stage.links:
            targets[rows] = under_regime[following]
        return StageFit(stage, root, means, fitted, under_regime, (targets - fitted) * self.model.stays(stage))

    def solve(self, stage: Stage, probabilities: Array, targets: Array, near: Root | None, last_of: int | None) -> Root:
        """`last_of` is the horizon whose last stage this is, if any. That regression is the same for every regime."""
        start = near.params if near else None
        try:
            if stage.links:
                return self._solve_pooled(stage, probabilities, targets, start)
            if last_of is None:
                return self._regress(stage, targets, start)
            if last_of not in self._last:
                self._last[last_of] = self._regress(stage, targets, start)
            return self._last[last_of]
        except NoSolution:
            raise EstimationError(f"The fit of {stage.purpose} did not converge. Use fewer terms.") from None

    def _regress(self, stage: Stage, targets: Array, start: Array | None) -> Root:
        weights, width = self.weights(stage), len(stage.x)
        if self.model.is_logistic:
            share = weights @ targets / weights.sum() if weights.any() else 0.0
            if not 1e-13 < share < 1 - 1e-13:
                return Constant(np.zeros(width), np.zeros((width, width)), 0, float(round(share)))
            return fit_logistic(stage.x, targets, weights, start)
        if (key := (stage.steps, stage.is_late)) not in self._inverses:
            self._inverses[key] = invert((stage.x * weights) @ stage.x.T)
        return Root(self._inverses[key] @ (stage.x @ (weights * targets)), self._inverses[key], 1)

    def _solve_pooled(self, stage: Stage, probabilities: Array, targets: Array, start: Array | None) -> Root:
        """Equation 5.6, in which the parameters stand in the responses too."""
        model, weighted = self.model, stage.x * self.weights(stage)

        def equations(params: Array) -> tuple[Array, Array]:
            fit = self.predict(stage, Root(params, params, 0), probabilities, targets)
            change = stage.x * model.slope(fit.fitted)
            regime_change = np.einsum("ar,aqr->qr", probabilities * model.slope(fit.means), stage.x_at)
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
        probabilities: Array,
        first: Array,
        residual: Sequence[Array] = (),
        direct: dict[int, Array] | None = None,
        on_probabilities: Callable[[slice, Array], None] | None = None,
    ) -> Array:
        """Each subject's influence, through these regressions, on some quantities.

        They are given by their slopes: in each subject's v_0 (`first`), in each row's residuals, and in
        a stage's parameters (`direct`). Slopes travel forwards in time, as the fits travelled backwards.
        `on_probabilities` is handed those in the regime's probability of each level.
        """
        model, influence = self.model, np.zeros_like(first)
        carried = first
        for i, fit in enumerate(fits):
            stage = fit.stage
            on_v = carried
            if stage.links:
                on_v = np.zeros((len(first), len(fit.fitted)))
                on_v[:, : carried.shape[1]] = carried
            pull = residual[stage.is_late][:, stage.rows] if residual else None
            if pull is not None:
                for rows, following in stage.links:
                    on_v[:, following] = pull[:, rows]
            shares = probabilities[:, stage.rows] * model.slope(fit.means)
            slopes = sum((on_v * share) @ x.T for share, x in zip(shares, stage.x_at, strict=True))
            if pull is not None:
                slopes = slopes - (pull * model.slope(fit.fitted)) @ stage.x.T
            if on_probabilities:
                on_probabilities(stage.rows, fit.means[:, None] * on_v)
            carried = self.chain_stage(fit, np.add(slopes, (direct or {}).get(i, 0.0)), influence, on_probabilities)
            if pull is not None:
                carried += pull[:, stage.exits]
        return influence

    def chain_stage(
        self, fit: StageFit, slopes: Array, influence: Array, on_probabilities: Callable[[slice, Array], None] | None
    ) -> Array:
        """Given slopes in a stage's parameters, adds to `influence`, and returns the slopes in the next stage's v."""
        stage = fit.stage
        on_target = slopes @ fit.root.inverse @ stage.x
        self.model.layout.totals(on_target * fit.residuals, stage.rows, into=influence)
        if on_probabilities and stage.links:
            on_v = np.zeros_like(on_target)
            for rows, following in stage.links:
                on_v[:, following] = on_target[:, rows] * self.weights(stage)[rows]
            on_probabilities(stage.rows, fit.means[:, None] * on_v)
        return on_target[:, stage.exits] * self.weights(stage)[stage.exits]


def by_half(residuals: Iterable[tuple[Stage, Array]]) -> list[Array]:
    """Joins residuals along the rows: those up to each outcome, and then any from after it."""
    halves: dict[bool, list[Array]] = {}
    for stage, part in residuals:
        halves.setdefault(stage.is_late, []).append(part)
    return [np.concatenate(parts) for parts in halves.values()]
