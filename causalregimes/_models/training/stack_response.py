"""The response of the built-in stack: how a member is fitted to it, and how predictions of it are judged."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from causalregimes._core.arrays import Array

Predict = Callable[[Array], Array]
_FEW_CELLS, _PRIOR_ROWS = 64, 8
"""Few cells share so many imagined rows at the mean, up to one each.

Cross-validation cannot tell that a small cell holds one class by chance, and would give the others no probability.
"""


@dataclass(frozen=True)
class Response:
    """`y` has one column for least squares, and otherwise each class's share of the row.

    Rows with equal features form a `cell`. A fit needs only each cell's totals, so discrete features are quick.
    """

    y: Array
    weights: Array
    cell: Array

    @property
    def has_classes(self) -> bool:
        return bool(self.y.shape[1] > 1)

    @property
    def mean(self) -> Array:
        return np.asarray(np.average(self.y, axis=0, weights=self.weights))

    def among(self, rows: Array) -> "Response":
        return Response(self.y[rows], self.weights[rows], self.cell[rows])

    def fit(self, estimator: Any, columns: Array) -> Predict:
        """`columns` has a row for each cell."""
        totals, mean = np.column_stack([np.bincount(self.cell, self.weights * y) for y in self.y.T]), self.mean
        if not self.has_classes:
            cells = np.flatnonzero(weights := np.bincount(self.cell, self.weights))
            estimator.fit(columns[cells], totals[cells, 0] / weights[cells], sample_weight=weights[cells])
            return lambda new: estimator.predict(new)[:, None]
        if len(columns) <= _FEW_CELLS:
            totals = totals + totals.any(axis=1, keepdims=True) * min(1, _PRIOR_ROWS / len(columns)) * mean
        cells, classes = np.nonzero(totals)
        if np.ptp(classes) == 0:
            return lambda new: np.tile(mean, (len(new), 1))
        estimator.fit(columns[cells], classes, sample_weight=totals[cells, classes])
        return lambda new: estimator.predict_proba(new) @ np.eye(len(mean))[estimator.classes_]

    def inside(self, predictions: Array) -> Array:
        """Keeps probabilities off 0 and 1, by adding one row's worth of the mean."""
        return predictions + (self.mean - predictions) / (len(self.y) + 1) if self.has_classes else predictions

    def loss(self, predictions: Array) -> float:
        """Minus the log likelihood, up to a constant."""
        if self.has_classes:
            return float(-self.weights @ scipy.special.xlogy(self.y, predictions).sum(axis=1))
        return float(len(self.y) / 2 * np.log(1e-12 + self.weights @ (self.y - predictions)[:, 0] ** 2))

    def best_weights(self, predictions: Array) -> Array:
        """The non-negative weights, summing to 1, whose average of the members' predictions has the least loss.

        Each of the two problems below has a multiple of those weights as its solution, and needs only the bounds.
        """
        count, shares = len(predictions), self.weights / self.weights.sum()
        if not self.has_classes:
            errors = (predictions - self.y)[:, :, 0] * np.sqrt(shares)
            system = np.vstack([np.linalg.qr(errors.T, mode="r"), np.ones(count)])
            weights = scipy.optimize.lsq_linear(system, np.eye(len(system))[-1], (0, np.inf), method="bvls").x
            return np.asarray(weights / weights.sum())
        is_seen = self.y > 0
        seen, mass = predictions[:, is_seen], (self.y * shares[:, None])[is_seen]

        def objective(weights: Array) -> tuple[float, Array]:
            mixed = weights @ seen + 1e-30
            return weights.sum() - mass @ np.log(mixed), 1 - seen @ (mass / mixed)

        start, limits = np.full(count, 1 / count), {"ftol": 1e-13, "gtol": 1e-9}
        weights = scipy.optimize.minimize(objective, start, jac=True, bounds=[(1e-9, 1)] * count, options=limits).x
        return np.asarray(weights / weights.sum())
