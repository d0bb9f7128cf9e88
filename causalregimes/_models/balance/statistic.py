"""A score test of giving each group of rows its own intercept, and its own slope in the model's prediction.

For a binary treatment the score of a group is the sum of A - p. That is the difference between its treated and its
untreated rows under overlap weights, which a right model makes 0 in every group. The variance takes the model as known,
and so errs on the large side.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._models.balance.rows import ClauseRows

_TINY = 1e-9


class Residual(NamedTuple):
    """Under the model, `values` have a mean of 0 and this `variance`, given the past."""

    values: Array
    variance: Array | float
    prediction: Array


class Imbalance(NamedTuple):
    """`size` is a standardised difference: the root mean square of the error in the log odds, or in a dose's
    standard deviations, less what chance would give."""

    statistic: float
    p_value: float
    size: float


def imbalances(
    residuals: Sequence[Residual], groups: Sequence[Array], rows: ClauseRows, clusters: Array | None = None
) -> list[Imbalance]:
    """One for each way to group the rows. The residuals must be uncorrelated with each other."""
    moments = np.array([_moments(residual, rows) for residual in residuals])
    counts = [int(codes.max()) + 1 for codes in groups]
    flat = moments.reshape(-1, moments.shape[-1])
    sums = np.hstack([_sums(flat, *pair) for pair in zip(groups, counts, strict=True)]).reshape(*moments.shape[:2], -1)
    score, score_x, mass, mass_x, mass_xx, noise, noise_x, noise_xx = sums.swapaxes(0, 1)
    centre = mass_x / np.maximum(mass, 1e-300)
    scores = np.array([score, score_x - centre * score])
    information = np.array([mass, mass_xx - centre * mass_x])
    variances = np.array([noise, noise_xx - 2 * centre * noise_x + centre**2 * noise])
    if clusters is not None:
        variances = np.maximum(variances, _between_clusters(moments, groups, counts, centre, clusters))
    is_tested = (information > _TINY * np.array([mass, mass_xx + mass])) & (variances > 0)
    information, variances = np.where(is_tested, [information, variances], 1.0)
    terms = np.array([scores**2 / variances, np.ones_like(scores), (scores**2 - variances) / information]) * is_tested
    starts = np.cumsum([0, *counts[:-1]])
    statistics, df, excess = np.add.reduceat(terms.sum(axis=(1, 2)), starts, axis=1)
    sizes = np.sqrt(np.maximum(excess, 0) / max(moments[:, 2].sum() / len(residuals), 1e-300))
    return list(
        map(
            Imbalance, statistics.tolist(), scipy.special.chdtrc(np.maximum(df, 1), statistics).tolist(), sizes.tolist()
        )
    )


def _sums(values: Array, codes: Array, count: int) -> Array:
    if count > len(values):
        return np.array([np.bincount(codes, line, count) for line in values])
    return values @ (codes == np.arange(count, dtype=codes.dtype)[:, None]).T.astype(float)


def _moments(residual: Residual, rows: ClauseRows) -> list[Array]:
    """A third of the variance is the observed one, which offsets the skewness of a small count."""
    score, mass, x = rows.weights * residual.values, rows.weights * residual.variance, residual.prediction
    noise = (score**2 + 2 * mass * rows.sampling * rows.inflation) / 3
    return [score, score * x, mass, mass * x, mass * x**2, noise, noise * x, noise * x**2]


def _between_clusters(
    moments: Array, groups: Sequence[Array], counts: Sequence[int], centre: Array, clusters: Array
) -> Array:
    """The scores' variances if a cluster's subjects are treated alike."""
    size, variances = int(clusters.max()) + 1, []
    for codes, count, centres in zip(groups, counts, np.split(centre, np.cumsum(counts)[:-1], axis=1), strict=True):
        cells, scores = codes.astype(int) * size + clusters, moments[:, 0]
        both = np.vstack([scores, moments[:, 1] - centres[:, codes] * scores])
        totals = np.array([np.bincount(cells, values, count * size) for values in both]).reshape(2, -1, count, size)
        variances.append(totals.var(axis=-1) * size**2 / max(size - 1, 1))
    return np.concatenate(variances, axis=-1)


def regression_step(residual: Residual, codes: Array, weights: Array) -> Array:
    """Newton's step in each group's intercept and slope, as the change in each row's prediction."""
    score, mass = weights * residual.values, weights * residual.variance
    ridge = 0.01 * weights.mean()  # so that a group in which all are treated alike stays finite
    total = np.bincount(codes, mass) + ridge
    x = residual.prediction - (np.bincount(codes, mass * residual.prediction) / total)[codes]
    slope = np.bincount(codes, score * x) / (np.bincount(codes, mass * x**2) + ridge)
    return np.asarray((np.bincount(codes, score) / total)[codes] + slope[codes] * x)
