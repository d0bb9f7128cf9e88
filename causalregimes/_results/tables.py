"""The critical values and p-values of every table. With a finite df they use t."""

from numbers import Real
from typing import Any

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError

_NORMAL = 1e10  # degrees of freedom
COLUMNS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def critical(alpha: float, df: Array | float = np.inf) -> Any:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise OptionError(f"alpha={alpha!r} must lie between 0 and 1: 0.05 gives a 95% interval.")
    if np.isinf(df).all():
        return float(-scipy.special.ndtri(alpha / 2))
    return -scipy.special.stdtrit(np.minimum(df, _NORMAL), alpha / 2)


def z_values(estimates: Array, errors: Array) -> Array:
    with np.errstate(all="ignore"):
        return estimates / errors


def p_values(z: Array, df: Array | float = np.inf) -> Array:
    return 2 * (
        scipy.special.ndtr(-np.abs(z))
        if np.isinf(df).all()
        else scipy.special.stdtr(np.minimum(df, _NORMAL), -np.abs(z))
    )


def simultaneous(deviations: Array, alpha: float, df: float = np.inf) -> float:
    """The number of standard errors within which all of some estimates lie at once, from 20,000 draws."""
    covariance = deviations @ deviations.T
    if np.isnan(errors := np.sqrt(np.diag(covariance))).any():
        return np.nan
    varies = errors > 1e-9 * errors.max()
    correlation = covariance[np.ix_(varies, varies)] / np.outer(errors[varies], errors[varies])
    values, vectors = np.linalg.eigh(correlation.round(9) + 0.0)  # else their signs would turn on the last digit
    draws = vectors * np.sqrt(np.maximum(values, 0)) @ np.random.default_rng(0).standard_normal((len(values), 20_000))
    if np.isfinite(df):
        draws /= np.sqrt(np.random.default_rng(1).chisquare(df, 20_000) / df)
    return max(float(critical(alpha, df)), float(np.quantile(np.abs(draws).max(axis=0, initial=0), 1 - alpha)))
