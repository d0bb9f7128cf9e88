"""The built-in super learner (van der Laan, Polley and Hubbard, 2007).

Inner folds choose each member's setting, and then the weights with which the members and the plain mean are averaged.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn import clone, config_context
from threadpoolctl import ThreadpoolController

from causalregimes._core.arrays import Array
from causalregimes._models.training.stack_members import Member, members
from causalregimes._models.training.stack_response import Predict, Response

_FOLDS = 3
_LEAST_GAIN = 0.25
"""A freer setting must add so much to the held-out log likelihood."""
_LEAST_WEIGHT = 0.01
_LEAST_DISPERSION = 1e-3
"""A fraction whose variance is below this share of a Bernoulli's is fitted by least squares."""


@dataclass(frozen=True)
class Rows:
    """A training set. The columns of `units` hold each row's cluster and its subject."""

    x: pd.DataFrame
    weights: Array
    units: Array


def stack_probabilities(rows: Rows, codes: Array, seed: int) -> Predict:
    """Gives a column for each class. The codes run from 0 without a gap."""
    return _train(rows, np.eye(codes.max() + 1)[codes], 1.0, seed)


def stack_means(rows: Rows, y: Array, seed: int) -> Predict:
    """A response within [0, 1] has the logistic link and quasi-likelihood. Any other is fitted by least squares."""
    mean = np.average(y, weights=rows.weights)
    variance = np.average((y - mean) ** 2, weights=rows.weights)
    if y.min() >= 0 and y.max() <= 1 and variance > _LEAST_DISPERSION * mean * (1 - mean) > 0:
        shares = _train(rows, np.column_stack([1 - y, y]), variance / (mean * (1 - mean)), seed)
        return lambda new: shares(new)[:, 1]
    scale = np.sqrt(variance) or 1.0
    standardised = _train(rows, (y[:, None] - mean) / scale, 1.0, seed)
    return lambda new: mean + scale * standardised(new)[:, 0]


def _train(rows: Rows, y: Array, dispersion: float, seed: int) -> Predict:
    cell = pd.factorize(pd.util.hash_pandas_object(rows.x, index=False))[0]
    distinct = np.asarray(rows.x, float)[np.unique(cell, return_index=True)[1]]
    varies = np.ptp(distinct, axis=0) > 1e-12 * np.abs(distinct).max(axis=0)
    centre, scale = distinct[:, varies].mean(axis=0), distinct[:, varies].std(axis=0)
    x = (distinct[:, varies] - centre) / scale
    response = Response(y, rows.weights / rows.weights.mean() / dispersion, cell)
    fold = inner_folds(y, rows.units, seed)
    if not (varies.any() and fold.any()):
        return lambda new: np.tile(response.mean, (len(new), 1))
    with _isolated():
        combined = _combined(members(x, len(y), y.shape[1] if response.has_classes else 0), x, response, fold)

    def predict(new: Array) -> Array:
        with _isolated():
            return combined((np.asarray(new, float)[:, varies] - centre) / scale)

    return predict


def inner_folds(y: Array, units: Array, seed: int) -> Array:
    """Each row's fold. Units are dealt out in the order of their response, so that the folds share a rare event.

    Subjects are the units where the clusters are fewer than the folds.
    """
    codes = [np.unique(column, return_inverse=True)[1] for column in units.T]
    unit = next((each for each in codes if each.max() + 1 >= _FOLDS), codes[-1])
    rarest_last = np.argsort(-y.sum(axis=0), kind="stable")
    totals = [np.bincount(unit, y[:, column]).round(6) for column in rarest_last]
    order = np.lexsort([np.random.default_rng(seed).random(unit.max() + 1), *totals])
    return np.asarray(np.argsort(order)[unit] % _FOLDS)


def _combined(library: list[Member], x: Array, response: Response, fold: Array) -> Predict:
    """The weighted average of the mean and the members, which are fitted again to all the rows."""
    means = np.array([response.among(fold != number).mean for number in range(fold.max() + 1)])
    settings, held_out = zip(*(_tuned(member, x, response, fold) for member in library), strict=True)
    weights = response.best_weights(np.array([response.inside(means[fold]), *held_out]))
    weights = np.where(weights < _LEAST_WEIGHT, 0, weights) / weights[weights >= _LEAST_WEIGHT].sum()
    fitted = [
        (weight, member.expand, response.fit(clone(member.estimator).set_params(**setting), member.expand(x)))
        for weight, member, setting in zip(weights[1:], library, settings, strict=True)
        if weight
    ]

    def predict(new: Array) -> Array:
        parts = (weight * predict(expand(new)) for weight, expand, predict in fitted)
        return response.inside(sum(parts, np.tile(weights[0] * response.mean, (len(new), 1))))

    return predict


def _tuned(member: Member, x: Array, response: Response, fold: Array) -> tuple[dict[str, Any], Array]:
    """Follows the member's path while the held-out loss falls. Gives the last such setting and its predictions."""
    columns, estimators = member.expand(x), [clone(member.estimator) for _ in range(fold.max() + 1)]
    least = np.inf
    for setting in member.path:
        held_out = np.zeros(response.y.shape)
        for number, estimator in enumerate(estimators):
            predict = response.among(fold != number).fit(estimator.set_params(**setting), columns)
            cells, of_rows = np.unique(response.cell[fold == number], return_inverse=True)
            held_out[fold == number] = predict(columns[cells])[of_rows]
        if (loss := response.loss(held_out := response.inside(held_out))) > least - _LEAST_GAIN:
            break
        least, best = loss, (setting, held_out)
    return best


@contextmanager
def _isolated() -> Iterator[None]:
    """One thread, so that sums do not depend on the number of cores, and none of the user's scikit-learn settings."""
    settings = {"transform_output": "default", "enable_metadata_routing": False, "skip_parameter_validation": True}
    with _thread_pools().limit(limits=1), config_context(**settings):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
