"""Weighted logistic regression, for a response anywhere in [0, 1]."""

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


def fit_logistic(x: Array, y: Array, weights: Array, start: Array | None = None) -> Root:
    def equations(params: Array) -> tuple[Array, Array]:
        score, information = np.zeros(len(x)), np.zeros((len(x), len(x)))
        for at in range(0, len(y), _CHUNK):
            rows = slice(at, at + _CHUNK)
            chunk, p = x[:, rows], expit(params @ x[:, rows])
            score += chunk @ (weights[rows] * (y[rows] - p))
            information += (chunk * (weights[rows] * p * (1 - p))) @ chunk.T
        return score, information

    if start is None and len(y) > 5 * _SAMPLE:
        few = slice(None, None, len(y) // _SAMPLE)
        start = fit_logistic(np.ascontiguousarray(x[:, few]), y[few], weights[few]).params
    return solve_from(equations, np.zeros(len(x)), start)
