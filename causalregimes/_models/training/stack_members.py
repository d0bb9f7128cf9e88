"""The members of the built-in stack: a ridge regression, a ridge regression on splines, and boosted trees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import SplineTransformer

from causalregimes._core.arrays import Array

_PENALTIES = (300.0, 30.0, 3.0, 0.3)
_TREES = (10, 25, 50, 100, 200)
_LEAF = 20
_BINS = 63
_FEW_FEATURES = 10
"""Up to so many features, the splines have more knots and are joined by the product of each pair."""
_KNOTS = (0, 0.03, 0.15, 0.38, 0.62, 0.85, 0.97, 1)
_FEWER_KNOTS = (0, 0.2, 0.8, 1)
_WIDEST_FOR_NEWTON = 100


@dataclass(frozen=True)
class Member:
    """`expand` makes its columns from the features. `path` lists its settings, from the stiffest to the freest."""

    expand: Callable[[Array], Array]
    estimator: Any
    path: Sequence[dict[str, Any]]


def members(x: Array, n_rows: int, n_classes: int) -> list[Member]:
    """`x` holds the distinct rows among `n_rows`, with standardised features. `n_classes` is 0 for least squares."""
    return [_ridge(np.asarray, x, n_classes), _ridge(_Splines(x), x, n_classes), _trees(x, n_rows, n_classes)]


def _ridge(expand: Callable[[Array], Array], x: Array, n_classes: int) -> Member:
    if not n_classes:
        return Member(expand, Ridge(), [{"alpha": penalty} for penalty in _PENALTIES])
    is_small = n_classes == 2 and expand(x[:1]).shape[1] <= _WIDEST_FOR_NEWTON
    solver = "newton-cholesky" if is_small else "lbfgs"
    logistic = LogisticRegression(solver=solver, tol=1e-5, max_iter=5000, warm_start=True)
    return Member(expand, logistic, [{"C": 1 / penalty} for penalty in _PENALTIES])


def _trees(x: Array, n_rows: int, n_classes: int) -> Member:
    """Features are binned here, since scikit-learn would find the bins again at every step of the path."""
    cuts = [_cuts(column) for column in x.T]

    def binned(new: Array) -> Array:
        return np.column_stack([np.searchsorted(at, column) for at, column in zip(cuts, new.T, strict=True)])

    trees = (HistGradientBoostingClassifier if n_classes else HistGradientBoostingRegressor)(
        learning_rate=0.25,
        max_leaf_nodes=6,
        min_samples_leaf=-(-_LEAF * len(x) // n_rows),
        l2_regularization=5.0,
        early_stopping=False,
        warm_start=True,
        random_state=0,
    )
    return Member(binned, trees, [{"max_iter": count} for count in _TREES])


def _cuts(column: Array) -> Array:
    values = np.unique(column)
    return (values[1:] + values[:-1]) / 2 if len(values) <= _BINS else np.quantile(column, np.arange(1, _BINS) / _BINS)


class _Splines:
    """The features, cubic splines of those with more than two values, and products.

    The features themselves are scaled up, which lightens their penalty. Only they go on rising beyond the data.
    """

    def __init__(self, x: Array) -> None:
        self.low, self.high, are_few = x.min(axis=0), x.max(axis=0), x.shape[1] <= _FEW_FEATURES
        self.pairs = np.triu_indices(x.shape[1] if are_few else 0, 1)
        self.bases = {}
        for at, column in enumerate(x.T):
            if len(np.unique(column.round(6))) > 2:
                knots = np.unique(np.quantile(column, _KNOTS if are_few else _FEWER_KNOTS).round(6))
                self.bases[at] = SplineTransformer(knots=knots[:, None]).fit(x[:, [at]])

    def __call__(self, x: Array) -> Array:
        within = x.clip(self.low, self.high)
        curves = [2 * basis.transform(within[:, [at]]) for at, basis in self.bases.items()]
        return np.hstack([2 * x, *curves, within[:, self.pairs[0]] * within[:, self.pairs[1]] / 2])
