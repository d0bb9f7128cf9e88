"""Iterated regression by cross-fitted learners.

Each fold runs the whole recursion on the other folds, so no subject's data reach their own predictions, not even
through a later time's pseudo-outcomes.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, numbers
from causalregimes._core.errors import OptionError
from causalregimes._inference.newton import Root
from causalregimes._models.learning import NO_OFFSET, CrossFitting, features_of
from causalregimes._models.outcome.design import OutcomeModel, Regression, Stage
from causalregimes._models.outcome.fitted import Predicted, Q
from causalregimes._models.outcome.recursion import Recursion
from causalregimes._panel.nodes import Setting

_EDGE = 1e-4  # keeps a predicted risk from 0 and 1, where no fluctuation could move it
HeldOut = dict[Setting, Array]
"""Q under each setting, on the subjects of one fold."""


class Predictions(dict[Setting, Array]):
    """Q on all a stage's rows under each setting that is asked for, as learnt from those `used` outside one fold."""

    def __init__(self, stage: Stage, y: Array, used: Array, cross: CrossFitting, fold: int, is_risk: bool) -> None:
        self.stage, self.is_risk, self.learnt = stage, is_risk, []
        subjects = stage.span.layout.subject[stage.span.rows]
        for matrix in stage.matrices:
            matrix.design.refuse_offsets(NO_OFFSET)
        for submodel, (rows, x) in zip(stage.submodels, self._features(()), strict=True):
            if stage.is_pooled and not used[rows].any():  # its times lie beyond this distance from the outcome
                self.learnt.append(lambda new: np.zeros(len(new)))
                continue
            train = cross.training(subjects[rows], fold, submodel.part.purpose, used[rows])
            self.learnt.append(
                cross.means("outcome", submodel.part.purpose, x[train], y[rows[train]], subjects[rows[train]])
            )

    def _features(self, setting: Setting) -> list[tuple[Array, pd.DataFrame]]:
        stage = self.stage
        parts = zip(stage.submodels, stage.matrices, stage.views(setting), strict=True)
        return [
            (numbers(stage.span.local(view.rows)), features_of(submodel.names, matrix.design.matrix(view)))
            for submodel, matrix, view in parts
        ]

    def __missing__(self, setting: Setting) -> Array:
        means = np.zeros(self.stage.span.size)
        for predict, (rows, x) in zip(self.learnt, self._features(setting), strict=True):
            means[rows] = predict(x)
        return self.setdefault(setting, np.clip(means, 0, 1) if self.is_risk else means)


def learnt_roots(
    model: OutcomeModel,
    cross: CrossFitting,
    recursion_of: Callable[[tuple[int, int]], Recursion],
    wanted: Mapping[int, Sequence[int]],
) -> dict[tuple[int, int], dict[Stage, Root]]:
    """Predictions by regime and horizon. `wanted` lists each horizon's regimes."""
    is_risk, horizons = model.follow_up.is_binary, list(wanted)
    keys = [(regime, horizon) for horizon in horizons for regime in wanted[horizon]]
    regressions = {key: recursion_of(key).regressions for key in keys}
    if pooled := [regression.stage for regression in model.regressions.values() if regression.stage.is_pooled]:
        raise OptionError(
            f"A learner cannot fit {pooled[0].purpose} pooled over time. Remove 'pooled', or write 'by steps ahead'."
        )

    def job(number: int, fold: int) -> list[list[HeldOut]]:
        of_outcome: dict[Regression, Predictions] = {}
        recursions = (recursion_of((regime, horizons[number])) for regime in wanted[horizons[number]])
        return [_held_out(recursion, cross, fold, is_risk, of_outcome) for recursion in recursions]

    roots, by_horizon = {}, cross.run(job, len(horizons), "outcomes")
    for horizon in horizons:  # the folds' predictions are let go as they are joined
        for regime, *by_fold in zip(wanted[horizon], *by_horizon.pop(0), strict=True):
            steps = zip(regressions[regime, horizon], *by_fold, strict=True)
            roots[regime, horizon] = {regression.stage: joined(parts, cross, is_risk) for regression, *parts in steps}
    return roots


def _held_out(
    recursion: Recursion, cross: CrossFitting, fold: int, is_risk: bool, of_outcome: dict[Regression, Predictions]
) -> list[HeldOut]:
    """For each regression, in order of time. The last is of the outcome itself, so regimes share it in `of_outcome`."""

    def regress(regression: Regression, response: Array) -> Q:
        shared = of_outcome if regression is recursion.regressions[-1] else {}
        if regression not in shared:
            shared[regression] = Predictions(regression.stage, response, regression.seen, cross, fold, is_risk)
        return Q(regression, Predicted.of(shared[regression]), recursion.outcome, is_risk)

    held_out = []
    for step in recursion.run(regress):
        size, predictions = len(step.value), cast(Predicted, step.q.root)  # the value asks for the regime's settings
        held_out.append(
            {setting: predictions.at(setting, size)[cross.fold[:size] == fold] for setting in step.q.settings}
        )
    return held_out[::-1]


def joined(folds: Sequence[HeldOut], cross: CrossFitting, is_risk: bool) -> Root:
    means = np.zeros((len(folds[0]), sum(len(held_out[()]) for held_out in folds)))
    for fold, held_out in enumerate(folds):
        means[:, cross.fold[: means.shape[1]] == fold] = [held_out[setting] for setting in folds[0]]
    if is_risk and np.ptp(means) == 0:
        return Predicted.of(float(means.flat[0]))
    return Predicted.of(dict(zip(folds[0], np.clip(means, _EDGE, 1 - _EDGE) if is_risk else means, strict=True)))
