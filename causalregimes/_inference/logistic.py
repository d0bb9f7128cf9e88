"""Weighted logistic regression, for a response anywhere in [0, 1]."""

from typing import Any

import numpy as np

from causalregimes._arrays import Array
from causalregimes._inference.newton import Root, solve_from

_CHUNK = 16_384  # rows that stay in the processor's cache across the steps below
_SAMPLE = 20_000


def expit(eta: Array) -> Array:
    """Several times as fast as scipy's, through NumPy's vectorised exp."""
    odds = np.exp(-np.maximum(eta, -700.0))
    odds += 1.0
    return np.reciprocal(odds, out=odds)


def fit_logistic(x: Array, y: Array, weights: Array, start: Array | None = None, rough: bool = False) -> Root:
    y = y.astype(float, copy=False)
    chunks = [
        (x[:, at : at + _CHUNK], y[at : at + _CHUNK], weights[at : at + _CHUNK]) for at in range(0, len(y), _CHUNK)
    ]

    def equations(params: Array) -> tuple[Array, Array]:
        score: Any = 0.0
        information: Any = 0.0
        for x, y, weights in chunks:
            p = np.exp(-params @ x)  # the solver ignores overflow, which rightly gives 0 below
            p += 1.0
            np.reciprocal(p, out=p)
            score = score + x @ (weights * (y - p))
            information = information + (x * (weights * (p - p * p))) @ x.T
        return score, information

    if start is None and len(y) > 5 * _SAMPLE:
        few = slice(None, None, len(y) // _SAMPLE)
        start = fit_logistic(np.ascontiguousarray(x[:, few]), y[few], weights[few], rough=True).params
    return solve_from(equations, np.zeros(len(x)), start, rough)
