"""A small logistic regression, fitted again with other weights."""

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._inference.newton import Root, invert_often

_MOST_NUMBERS = 2_000_000
_PRECISE = 1e-9
"""The square of a last step, which is about the error that it leaves."""


class LogisticRefits:
    """Keeps the products of each pair of terms, and the probabilities at `params`, which solve for other weights.

    The equations are then one product with the weights, and the first step of Newton's method needs no exponential.
    """

    def __init__(self, x: Array, y: Array, params: Array) -> None:
        first, second = np.triu_indices(len(x))
        self._pair = np.empty((len(x), len(x)), int)
        self._pair[first, second] = self._pair[second, first] = np.arange(len(first))
        self._x, self._products, self._y, self._params = x, x[first] * x[second], y * 1.0, params
        with np.errstate(over="ignore"):
            self._fitted = self._residuals_and_variances(params)

    @staticmethod
    def suit(n_terms: int, n_rows: int) -> bool:
        return 0 < n_terms * (n_terms + 3) // 2 * n_rows <= _MOST_NUMBERS

    def _residuals_and_variances(self, params: Array) -> tuple[Array, Array]:
        p = (-params).dot(self._x)
        np.exp(p, out=p)
        p += 1.0
        np.reciprocal(p, out=p)
        return self._y - p, p - p * p

    def solve(self, weights: Array) -> Root | None:
        """None unless every step is far shorter than the one before, for then a more careful solver is needed."""
        params, (residuals, variances), limit, steps = self._params, self._fitted, 4.0, 1
        with np.errstate(over="ignore"):
            while True:
                information = self._products.dot(weights * variances)[self._pair]
                _, step, failed = scipy.linalg.lapack.dposv(information, self._x.dot(weights * residuals))
                if failed or not (size := step.dot(step)) < limit:
                    return None
                params = params + step
                if size < _PRECISE:
                    return Root(params, invert_often(information), steps)
                (residuals, variances), limit, steps = self._residuals_and_variances(params), size / 4, steps + 1
