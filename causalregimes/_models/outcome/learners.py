"""Iterated regression by cross-fitted learners.

Each fold runs the whole recursion on the other folds, so no subject's data reach their own predictions, not even
through a later time's pseudo-outcomes.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, numbers
from causalregimes._core.errors import OptionError
from causalregimes._inference.newton import Root
from causalregimes._models.learning import CrossFitting, features_of
from causalregimes._models.outcome.design import OutcomeModel, Regression, Stage
from causalregimes._models.outcome.regressions import Predicted, Q, response
from causalregimes._panel.nodes import Expectation, Run, Setting

_EDGE = 1e-4  # keeps a predicted risk from 0 and 1, where no fluctuation could move it


class _Predictions(dict[Setting, Array]):
    """Q on all a node's subjects under each setting that is asked for, as learnt outside one fold."""

    def __init__(self, regression: Regression, y: Array, cross: CrossFitting, fold: int, is_risk: bool) -> None:
        self.regression, self.is_risk, self.learnt = regression, is_risk, []
        for submodel, (subjects, x) in zip(regression.stage.submodels, self._features(()), strict=True):
            train = cross.training(subjects, fold, submodel.part.purpose, regression.seen[subjects])
            self.learnt.append(
                cross.means("outcome", submodel.part.purpose, x[train], y[subjects[train]], subjects[train])
            )

    def _features(self, setting: Setting) -> list[tuple[Array, pd.DataFrame]]:
        stage = self.regression.stage
        parts = zip(stage.submodels, stage.written, stage.views(setting), strict=True)
        return [
            (numbers(stage.span.local(view.rows)), features_of(own.names, terms(view))) for own, terms, view in parts
        ]

    def __missing__(self, setting: Setting) -> Array:
        means = np.zeros(self.regression.node.size)
        for predict, (subjects, x) in zip(self.learnt, self._features(setting), strict=True):
            means[subjects] = predict(x)
        return self.setdefault(setting, np.clip(means, 0, 1) if self.is_risk else means)


def learnt_roots(
    model: OutcomeModel,
    cross: CrossFitting,
    regime: Callable[[int], tuple[Expectation, Sequence[Run]]],
    wanted: Mapping[int, Sequence[int]],
) -> dict[tuple[int, int], dict[Stage, Root]]:
    """Predictions by regime and horizon. `wanted` lists each horizon's regimes."""
    is_risk, horizons = model.follow_up.is_binary, list(wanted)
    regressions = {(d, horizon): model.until(horizon, regime(d)[1]) for horizon in horizons for d in wanted[horizon]}
    for stage in (r.stage for r in model.regressions.values() if r.stage.is_pooled):
        raise OptionError(f"A learner cannot fit {stage.purpose} pooled over time. Remove 'pooled'.")

    def job(number: int, fold: int) -> list[list[dict[Setting, Array]]]:
        horizon, found = horizons[number], []
        outcome = model.follow_up.outcome(horizon)
        of_outcome = cache(lambda last: _Predictions(last, response(last.node, None, outcome), cross, fold, is_risk))
        for d in wanted[horizon]:
            value, own = None, []
            for regression in reversed(regressions[d, horizon]):
                y = response(regression.node, value, outcome)
                means = of_outcome(regression) if value is None else _Predictions(regression, y, cross, fold, is_risk)
                q, asked = Q(regression, Predicted.of(means), outcome, is_risk), dict[Setting, None]({(): None})
                value = regime(d)[0](regression.run, lambda setting: (asked.setdefault(setting), q(setting))[1])  # noqa: B023
                own.append({setting: means[setting][cross.fold[: len(y)] == fold] for setting in asked})
            found.append(own[::-1])
        return found

    def joined(parts: Sequence[dict[Setting, Array]]) -> Root:
        means = np.zeros((len(parts[0]), sum(len(part[()]) for part in parts)))
        for number, part in enumerate(parts):
            means[:, cross.fold[: means.shape[1]] == number] = [part[setting] for setting in parts[0]]
        if is_risk and np.ptp(means) == 0:
            return Predicted.of(float(means.flat[0]))
        return Predicted.of(dict(zip(parts[0], np.clip(means, _EDGE, 1 - _EDGE) if is_risk else means, strict=True)))

    roots, by_horizon = {}, cross.run(job, len(horizons), "outcomes")
    for horizon in horizons:  # the folds' predictions are let go as they are joined
        for d, *by_fold in zip(wanted[horizon], *by_horizon.pop(0), strict=True):
            each = zip(regressions[d, horizon], *by_fold, strict=True)
            roots[d, horizon] = {regression.stage: joined(parts) for regression, *parts in each}
    return roots
