"""Rubin's rules for multiply imputed data. The first axis runs over the imputations."""

from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array


class Pooled(NamedTuple):
    estimates: Array
    errors: Array
    df: Array
    fmi: Array
    """The fraction of missing information."""


def rubin(estimates: Array, errors: Array, complete_df: float) -> Pooled:
    """If each fit has few degrees of freedom of its own, the pooled ones are Barnard and Rubin's (1999)."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + between
    share = np.divide(between, total, np.zeros(len(total)), where=total != 0)
    with np.errstate(divide="ignore"):
        df = (m - 1) / share**2
        if np.isfinite(complete_df):
            df = 1 / (1 / df + (complete_df + 3) / ((complete_df + 1) * complete_df * (1 - share)))
    return Pooled(estimates.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def joint_test(estimates: Array, within: Array) -> tuple[float, float]:
    """The F statistic that some estimates are 0, and its second degrees of freedom: Li, Raghunathan and Rubin (1991).

    A few imputations cannot estimate a whole covariance between them, so it takes that as a multiple of the one within.
    """
    scale = np.sqrt(np.diag(within))
    estimates, within, m = estimates / scale, within / np.outer(scale, scale), len(estimates)
    inverse, rank = np.linalg.pinv(within, rcond=1e-12, hermitian=True), np.linalg.matrix_rank(within, tol=1e-12)
    increase, mean = (1 + 1 / m) * np.trace(np.cov(estimates.T) @ inverse) / rank, estimates.mean(axis=0)
    with np.errstate(divide="ignore"):
        t, ratio = rank * (m - 1), 1 / np.float64(increase)
    df = 4 + (t - 4) * (1 + (1 - 2 / t) * ratio) ** 2 if t > 4 else t * (1 + 1 / rank) * (1 + ratio) ** 2 / 2
    return float(mean @ inverse @ mean / (rank * (1 + increase))), float(df)
