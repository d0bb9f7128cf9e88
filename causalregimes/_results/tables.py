"""Estimates with tests and intervals, under the same column names everywhere. With a finite df they use t."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError

_NORMAL = 1e10  # degrees of freedom
COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def critical(alpha: float, df: Array | float = np.inf) -> Any:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise OptionError(f"alpha={alpha!r} must lie between 0 and 1: 0.05 gives a 95% interval.")
    if np.isinf(df).all():
        return float(-ndtri(alpha / 2))
    return -stdtrit(np.minimum(df, _NORMAL), alpha / 2)


def z_values(estimates: Array, errors: Array) -> Array:
    with np.errstate(all="ignore"):
        return estimates / errors


def p_values(z: Array, df: Array | float = np.inf) -> Array:
    return 2 * (ndtr(-np.abs(z)) if np.isinf(df).all() else stdtr(np.minimum(df, _NORMAL), -np.abs(z)))


def estimate_table(
    estimates: Array,
    errors: Array,
    alpha: float,
    index: Any = None,
    back: tuple[Callable[[Array], Array], Callable[[Array], Array]] | None = None,
    tests: bool = True,
    df: Array | float = np.inf,
) -> pd.DataFrame:
    """`back` is a transformation and its slope. Tests and intervals are made before it is applied."""
    z, margin = z_values(estimates, errors), critical(alpha, df) * errors
    low, high = estimates - margin, estimates + margin
    if back:
        with np.errstate(over="ignore"):
            low, high = np.sort([back[0](low), back[0](high)], axis=0)
        estimates, errors = back[0](estimates), np.abs(back[1](estimates)) * errors
    tested = {"statistic": z, "p_value": p_values(z, df)} if tests else {}
    columns = {"estimate": estimates, "std_error": errors, **tested, "conf_low": low, "conf_high": high}
    return pd.DataFrame(columns, index=index)


def probability_table(estimates: Array, errors: Array, z: float, index: Any) -> pd.DataFrame:
    """Intervals of z standard errors on the logit scale, so that they stay within [0, 1]."""
    inside = (estimates > 1e-9) & (estimates < 1 - 1e-9)
    safe = np.where(inside, estimates, 0.5)
    margin = z * errors / (safe * (1 - safe))
    low, high = (
        np.where(inside, expit(logit(safe) + s * margin), np.clip(estimates + s * z * errors, 0, 1)) for s in (-1, 1)
    )
    return pd.DataFrame({"estimate": estimates, "std_error": errors, "conf_low": low, "conf_high": high}, index=index)


def simultaneous(deviations: Array, alpha: float, df: float = np.inf) -> float:
    """The number of standard errors within which all of some estimates lie at once, from 20,000 draws."""
    covariance = deviations @ deviations.T
    if np.isnan(errors := np.sqrt(np.diag(covariance))).any():
        return np.nan
    varies = errors > 1e-9 * errors.max()
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(errors[varies], errors[varies]))
    draws = vectors * np.sqrt(np.maximum(values, 0)) @ np.random.default_rng(0).standard_normal((len(values), 20_000))
    if np.isfinite(df):
        draws /= np.sqrt(np.random.default_rng(1).chisquare(df, 20_000) / df)
    return max(float(critical(alpha, df)), float(np.quantile(np.abs(draws).max(axis=0, initial=0), 1 - alpha)))
