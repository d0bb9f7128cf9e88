"""Targeted maximum likelihood: iterated regression, with each Q_t tilted before the one ahead of it is fitted.

The tilt is a regression on the structural model's terms, with Q_t as its offset on the link's scale. It is weighted by
h W_t and pooled over regimes, so it makes the doubly robust correction add up to 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from causalregimes._arrays import Array, Recomputed
from causalregimes._errors import EstimationError
from causalregimes._inference.conditioning import Conditioner
from causalregimes._inference.newton import NoSolution, Root, invert, solve_from
from causalregimes._models.outcome import Constant, StageFit, by_half
from causalregimes._models.outcome_design import Stage
from causalregimes._msm.estimator import Response, Solved
from causalregimes._msm.gcomp import GComputation
from causalregimes._msm.histories_as_regimes import Histories
from causalregimes._msm.problem import Problem
from causalregimes._msm.standardising import RowWeights
from causalregimes._msm.tally import Tally
from causalregimes._regimes.weights import Weights


class _Arm(NamedTuple):
    """One regime at one horizon. `x` and `h` are for each subject, and the rest for each row."""

    regime: int
    x: Array
    h: Array
    probabilities: Array
    weights: list[RowWeights]


class _Tilt(NamedTuple):
    """One step. For each arm: the tilted Q at each level, and its residuals."""

    stage: Stage
    step: int
    transform: Array
    inverse: Array
    means: list[Array]
    residuals: list[Array]


@dataclass(frozen=True, eq=False)
class _Sweep:
    """One horizon. Each stage has its regressions before the tilt, one for each arm, and the tilts of its steps."""

    arms: list[_Arm]
    stages: list[tuple[list[StageFit], list[_Tilt]]]
    first: list[Array]

    def residuals(self, arm: int) -> list[Array]:
        return by_half((tilt.stage, tilt.residuals[arm]) for _, tilts in self.stages for tilt in tilts)


class Targeted(GComputation):
    """For a hazard, or a link that is not canonical, the equations weigh residuals by more than x. The tilt then leaves
    a remainder of the correction, which is added."""

    def __init__(self, problem: Problem, sampling: Array, weights: Weights) -> None:
        super().__init__(problem, sampling, weights)
        self.model = self.regressions.model
        self.adds_remainder = self.follow_up.kind == "hazard" or problem.request.family.other is not None
        self.sweep = Recomputed(self._sweep, lambda s: sum(a.x.size + 4 * a.probabilities.size for a in s.arms))
        self._plain: dict[tuple[int, int], Array] = {}
        self._corrected: dict[tuple[int, int], Array] = {}
        self._slopes: dict[int, dict[int, Array]] = {}
        for horizon in range(self.follow_up.n_horizons):
            sweep = self.sweep(horizon)
            for i, (arm, first) in enumerate(zip(sweep.arms, sweep.first, strict=True)):
                self._plain[arm.regime, horizon] = first
                self._corrected[arm.regime, horizon] = self.corrected(first, sweep.residuals(i), arm.weights)

    def outcomes(self, regime: int) -> Mapping[int, Array]:
        return {t: (self._corrected if self.adds_remainder else self._plain)[regime, t] for t in self.needed(regime)}

    def unchained_responses(self, regime: int) -> list[Response]:
        """The efficient influence function has the correction in it, though that adds up to 0."""
        return self.responses_to(regime, {t: self._corrected[regime, t] for t in self.needed(regime)})

    def _arm(self, regime: int, horizon: int) -> _Arm:
        (x, h), cells = self.designs(regime), self.problem.structure.cells
        terms, weight = x[horizon], np.broadcast_to(h[horizon], len(cells))
        probabilities = self.assigner.assignment(regime).probabilities
        return _Arm(regime, terms[:, cells.of], weight[cells.of], probabilities, self.row_weights(regime))

    def _sweep(self, horizon: int) -> _Sweep:
        arms = [self._arm(d, horizon) for d in range(self.n_regimes) if horizon in self.needed(d)]
        used = np.logical_or.reduce([arm.x.any(axis=1) for arm in arms])
        arms = [arm._replace(x=arm.x[used]) for arm in arms]
        model, terminal, stages = self.model, self.follow_up.terminal(horizon), []
        later: list[Array | None] = [None] * len(arms)
        for i, stage in reversed(list(enumerate(model.until(horizon)))):
            fits, tilts = [], []
            for arm, v in zip(arms, later, strict=True):
                targets, probabilities = model.targets(stage, terminal, v), arm.probabilities[:, stage.rows]
                known = self.roots.get((arm.regime, horizon))
                root = (
                    known[i]
                    if known
                    else self.regressions.solve(stage, probabilities, targets, None, horizon if v is None else None)
                )
                fits.append(self.regressions.predict(stage, root, probabilities, targets))
            for step in reversed(stage.steps):
                rows, responses = self.layout.at[step], [terminal[: self.layout.sizes[step]].copy() for _ in arms]
                for y, v in zip(responses, later, strict=True):
                    if v is not None:
                        y[: len(v)] = v
                tilts.append(self._tilt(step, arms, fits, responses))
                later = [
                    (arm.probabilities[:, rows] * q).sum(axis=0) for arm, q in zip(arms, tilts[-1].means, strict=True)
                ]
            stages.append((fits, tilts[::-1]))
        for i, arm in enumerate(arms):
            self.roots[arm.regime, horizon] = [fits[i].root for fits, _ in reversed(stages)]
        return _Sweep(arms, stages[::-1], [v for v in later if v is not None])

    def _tilt(self, step: int, arms: list[_Arm], fits: list[StageFit], responses: list[Array]) -> _Tilt:
        model, rows, size = self.model, self.layout.at[step], self.layout.sizes[step]
        own, means = model.indicators[:, rows], [fit.means[:, fit.stage.local(rows)] for fit in fits]
        offsets = [logit(np.clip(q, 1e-300, 1 - 1e-16)) for q in means] if model.is_logistic else means
        stage = fits[0].stage
        moves = [not isinstance(fit.root, Constant) for fit in fits]
        weights = np.concatenate(
            [
                a.h[:size] * a.weights[stage.is_late].values[rows] * self.sampling[:size] * free
                for a, free in zip(arms, moves, strict=True)
            ]
        )
        kept = np.flatnonzero(weights)
        x = np.hstack([arm.x[:, :size] for arm in arms])[:, kept]
        transform = Conditioner.of(x).transform if len(kept) else np.zeros((0, len(x)))
        offset = np.concatenate([(own * eta).sum(axis=0) for eta in offsets])[kept]
        root = self._regress(step, transform @ x, offset, np.concatenate(responses)[kept], weights[kept])
        means = [
            model.mean(eta + root.params @ transform @ arm.x[:, :size]) if free else q
            for arm, eta, q, free in zip(arms, offsets, means, moves, strict=True)
        ]
        stays = model.stays(stage)[stage.local(rows)]
        residuals = [(y - (own * q).sum(axis=0)) * stays for y, q in zip(responses, means, strict=True)]
        return _Tilt(stage, step, transform, root.inverse, means, residuals)

    def _regress(self, step: int, x: Array, offset: Array, y: Array, weights: Array) -> Root:
        def equations(params: Array) -> tuple[Array, Array]:
            mean = self.model.mean(offset + params @ x)
            return x @ (weights * (y - mean)), (x * (weights * self.model.slope(mean))) @ x.T

        if not len(x):
            return Root(np.zeros(0), np.zeros((0, 0)), 0)
        if not self.model.is_logistic:
            score, information = equations(np.zeros(len(x)))
            return Root(invert(information) @ score, invert(information), 1)
        try:
            return solve_from(equations, np.zeros(len(x)), None)
        except NoSolution:
            raise EstimationError(
                f"The tilt of the outcome model at {self.problem.panel.step_name(step)} did not converge. "
                "Use truncate=, fewer terms in the structural model, or method='dr'."
            ) from None

    def chain(self, regime: int, solved: list[Solved], tally: Tally) -> None:
        """The tilts join the regimes, so the slopes wait for `finish`."""
        for horizon, slope in self.slopes(solved).items():
            self._slopes.setdefault(horizon, {})[regime] = slope

    def finish(self, tally: Tally) -> None:
        while self._slopes:
            horizon, slopes = self._slopes.popitem()
            tally.chain_narrowly(slopes, partial(self._chain, horizon, direct={}))

    def stage_influence(self, key: tuple[int, int], stage: int, matrix: Array) -> Array:
        tally = Tally(self.problem, self.weights, self.assigner, len(matrix))
        self._chain(key[1], dict.fromkeys(range(self.n_regimes), tally.total.copy()), tally, {(key[0], stage): matrix})
        return tally.influence()

    def _chain(
        self, horizon: int, slopes: Mapping[int, Array], tally: Tally, direct: Mapping[tuple[int, int], Array]
    ) -> None:
        """Slopes travel forwards: from v_t into the tilt and the regression, and from their responses into v_{t+1}."""
        sweep = self.sweep(horizon)
        on_v, pulls = [slopes[arm.regime] for arm in sweep.arms], []
        for i, arm in enumerate(sweep.arms) if self.adds_remainder else ():
            pulls.append(self.chain_correction(arm.regime, on_v[i], sweep.residuals(i), arm.weights, tally))
        for number, (fits, tilts) in enumerate(sweep.stages):
            on_params = [
                np.zeros((len(tally.total), len(fit.stage.x))) + direct.get((arm.regime, number), 0.0)
                for arm, fit in zip(sweep.arms, fits, strict=True)
            ]
            for tilt in tilts:
                rows = self.layout.at[tilt.step]
                own = [halves[tilt.stage.is_late][:, rows] for halves in pulls]
                on_eta, on_v = self._chain_tilt(horizon, sweep.arms, tilt, on_v, own, tally)
                for total, fit, by_level in zip(on_params, fits, on_eta, strict=True):
                    total += (by_level @ fit.stage.x_at[..., fit.stage.local(rows)].swapaxes(1, 2)).sum(axis=0)
            for i, (arm, fit) in enumerate(zip(sweep.arms, fits, strict=True)):
                on_probabilities = (
                    partial(tally.on_probabilities, arm.regime) if tally.is_estimated(arm.regime) else None
                )
                carried = self.regressions.chain_stage(fit, on_params[i], tally.total, on_probabilities)
                on_v[i] = on_v[i][:, : carried.shape[1]] + carried

    def _chain_tilt(
        self, horizon: int, arms: list[_Arm], tilt: _Tilt, on_v: list[Array], pulls: list[Array], tally: Tally
    ) -> tuple[list[Array], list[Array]]:
        """For each arm, the slopes in the offsets (levels by equations by rows) and in the responses."""
        rows, size = self.layout.at[tilt.step], self.layout.sizes[tilt.step]
        own, on_eta, on_y = self.model.indicators[:, None, rows], [], []
        gains = [np.broadcast_to(self.model.slope(q), q.shape)[:, None] for q in tilt.means]
        for i, arm in enumerate(arms):
            on_eta.append(
                (arm.probabilities[:, None, rows] * on_v[i][:, :size] - (own * pulls[i] if pulls else 0)) * gains[i]
            )
            if tally.is_estimated(arm.regime):
                tally.on_probabilities(arm.regime, rows, tilt.means[i][:, None] * on_v[i][:, :size])
        on_tilt = np.sum([on.sum(axis=0) @ arm.x[:, :size].T for on, arm in zip(on_eta, arms, strict=True)], axis=0)
        on_score = on_tilt @ tilt.transform.T @ tilt.inverse @ tilt.transform
        for i, arm in enumerate(arms):
            weights = arm.weights[tilt.stage.is_late]
            loading = (on_score @ arm.x[:, :size]) * (arm.h[:size] * weights.values[rows])
            tally.total[:, :size] += loading * tilt.residuals[i]
            loading *= self.sampling[:size]
            on_log = loading * tilt.residuals[i]
            weights.chain(arm.regime, rows, on_log, tally)
            if isinstance(self.problem.regimes, Histories):
                tally.on_h(arm.regime, {horizon: (slice(0, size), on_log)})
            on_eta[i] -= own * loading * gains[i]
            on_y.append(loading + (pulls[i] if pulls else 0))
        return on_eta, on_y
