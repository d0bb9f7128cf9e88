"""Iterated regression by cross-fitted learners.

Each fold runs the whole recursion on the other folds, so no subject's data reach their own predictions, not even
through a later time's pseudo-outcomes.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from causalregimes._arrays import Array, Rows, numbers
from causalregimes._errors import OptionError
from causalregimes._inference.newton import Root
from causalregimes._models.learning import CrossFitting, features_of
from causalregimes._models.outcome import Constant, OutcomeModel, Predicted
from causalregimes._models.outcome_design import Stage

_EDGE = 1e-4  # keeps a predicted risk from 0 and 1, where no tilt could move it


def learnt_roots(
    model: OutcomeModel, cross: CrossFitting, probabilities: Callable[[int], Array], wanted: Sequence[Sequence[int]]
) -> dict[tuple[int, int], list[Root]]:
    """Each stage's predictions for each regime and horizon. `wanted` lists the regimes of each horizon."""
    for stage in model.stages:
        if stage.links:
            raise OptionError(f"A learner cannot fit {stage.purpose} pooled over time. Remove 'pooled'.")
    features = [
        [
            [(rows, features_of(piece.names, x)) for rows, x in terms()]
            for piece, terms in zip(s.pieces, s.terms, strict=True)
        ]
        for s in model.stages
    ]

    def job(horizon: int, fold: int) -> list[list[Array]]:
        stages, terminal = model.until(horizon), model.follow_up.terminal(horizon)
        last, found = _predict(model, stages[-1], features[len(stages) - 1], terminal, None, cross, fold), []
        for regime in wanted[horizon]:
            means = [last]
            for i in reversed(range(len(stages) - 1)):
                later = (probabilities(regime)[:, stages[i + 1].rows] * means[0]).sum(axis=0)
                means.insert(0, _predict(model, stages[i], features[i], terminal, later, cross, fold))
            found.append([q[:, cross.fold[: q.shape[1]] == fold] for q in means])
        return found

    roots: dict[tuple[int, int], list[Root]] = {}
    for horizon, folds in enumerate(cross.run(job, len(wanted), "outcomes")):
        for regime, by_fold in zip(wanted[horizon], zip(*folds, strict=True), strict=True):
            roots[regime, horizon] = [_joined(model, parts, cross.fold) for parts in zip(*by_fold, strict=True)]
    return roots


def _predict(
    model: OutcomeModel,
    stage: Stage,
    features: list[list[tuple[Rows, pd.DataFrame]]],
    terminal: Array,
    later: Array | None,
    cross: CrossFitting,
    fold: int,
) -> Array:
    """Q at each level on all the stage's rows, from the other folds."""
    targets, means = model.targets(stage, terminal, later), np.zeros((len(stage.x_at), stage.size))
    for piece, ((rows, x), *at_levels) in zip(stage.pieces, features, strict=True):
        subjects = numbers(stage.local(rows))
        train = cross.training(subjects, fold, piece.part.purpose, model.stays(stage)[subjects])
        predict = cross.means("outcome", piece.part.purpose, x[train], targets[subjects[train]], subjects[train])
        for line, (own, new) in zip(means, at_levels, strict=True):
            line[stage.local(own)] = predict(new)
    return model.settled(stage, np.clip(means, 0, 1) if model.is_logistic else means)


def _joined(model: OutcomeModel, parts: Sequence[Array], fold: Array) -> Root:
    means, nothing = np.zeros((len(parts[0]), sum(part.shape[1] for part in parts))), (np.zeros(0), np.zeros((0, 0)), 0)
    for number, part in enumerate(parts):
        means[:, fold[: means.shape[1]] == number] = part
    if model.is_logistic and np.ptp(means) == 0:
        return Constant(*nothing, float(means.flat[0]))
    return Predicted(*nothing, np.clip(means, _EDGE, 1 - _EDGE) if model.is_logistic else means)
