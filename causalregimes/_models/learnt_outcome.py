"""Iterated regression by cross-fitted learners.

Each fold runs the whole recursion on the other folds, so no subject's data reach their own predictions, not even
through a later time's pseudo-outcomes.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from causalregimes._arrays import Array, numbers
from causalregimes._errors import OptionError
from causalregimes._inference.newton import Root
from causalregimes._models.learning import CrossFitting, features_of
from causalregimes._models.outcome import Predicted, Q, response
from causalregimes._models.outcome_design import OutcomeModel, Regression, Stage
from causalregimes._panel.nodes import Expectation

_EDGE = 1e-4  # keeps a predicted risk from 0 and 1, where no fluctuation could move it


def learnt_roots(
    model: OutcomeModel,
    cross: CrossFitting,
    expect: Callable[[int], Expectation],
    wanted: Mapping[int, Sequence[int]],
    taken: Array,
) -> dict[tuple[int, int], dict[Stage, Root]]:
    """Predictions by regime and horizon. `wanted` lists each horizon's regimes, and `taken` each row's level."""
    is_logistic, horizons, features = model.follow_up.is_binary, list(wanted), {}
    for regression in model.regressions:
        stage, start = regression.stage, regression.node.rows.start
        if stage.is_pooled:
            raise OptionError(f"A learner cannot fit {stage.purpose} pooled over time. Remove 'pooled'.")
        features[regression] = [
            [(numbers(rows) - start, features_of(submodel.names, x)) for rows, x in terms()]
            for submodel, terms in zip(stage.submodels, stage.terms, strict=True)
        ]

    def held_out(regression: Regression, y: Array, fold: int) -> Array:
        """Q on all the node's subjects, as learnt on the other folds."""
        means = np.zeros((len(regression.x), len(y)))
        for submodel, ((subjects, x), *at_levels) in zip(regression.stage.submodels, features[regression], strict=True):
            train = cross.training(subjects, fold, submodel.part.purpose, regression.seen[subjects])
            predict = cross.means("outcome", submodel.part.purpose, x[train], y[subjects[train]], subjects[train])
            for line, (own, new) in zip(means[bool(at_levels) :], at_levels or [(subjects, x)], strict=True):
                line[own] = predict(new)
        if len(means) > 1:
            means[0] = means[taken[regression.node.rows] + 1, np.arange(len(y))]
        return np.clip(means, 0, 1) if is_logistic else means

    def job(number: int, fold: int) -> list[list[Array]]:
        (*earlier, last), outcome = model.until(horizons[number]), model.follow_up.outcome(horizons[number])
        of_outcome, found = held_out(last, response(last.node, None, outcome), fold), []
        for regime in wanted[horizons[number]]:
            means, later = [of_outcome], last
            for regression in reversed(earlier):
                value = expect(regime)(later.node, Q(later, Predicted.of(means[-1]), outcome, is_logistic))
                means.append(held_out(later := regression, response(regression.node, value, outcome), fold))
            found.append([q[:, cross.fold[: q.shape[1]] == fold] for q in reversed(means)])
        return found

    def joined(parts: Sequence[Array]) -> Root:
        means = np.zeros((len(parts[0]), sum(part.shape[1] for part in parts)))
        for number, part in enumerate(parts):
            means[:, cross.fold[: means.shape[1]] == number] = part
        if is_logistic and np.ptp(means) == 0:
            return Predicted.of(float(means.flat[0]))
        return Predicted.of(np.clip(means, _EDGE, 1 - _EDGE) if is_logistic else means)

    return {
        (regime, horizon): {r.stage: joined(parts) for r, *parts in zip(model.until(horizon), *by_fold, strict=True)}
        for horizon, folds in zip(horizons, cross.run(job, len(horizons), "outcomes"), strict=True)
        for regime, *by_fold in zip(wanted[horizon], *folds, strict=True)
    }
