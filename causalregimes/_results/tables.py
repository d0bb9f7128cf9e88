"""Estimates with normal tests and intervals, under the same column names everywhere."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

from causalregimes._arrays import Array
from causalregimes._errors import OptionError


def critical(alpha: float) -> float:
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise OptionError(f"alpha={alpha!r} must lie between 0 and 1: 0.05 gives a 95% interval.")
    return float(-ndtri(alpha / 2))


def z_values(estimates: Array, errors: Array) -> Array:
    with np.errstate(all="ignore"):
        return estimates / errors


def p_values(z: Array) -> Array:
    return 2 * ndtr(-np.abs(z))


def estimate_table(
    estimates: Array,
    errors: Array,
    alpha: float,
    index: Any = None,
    back: tuple[Callable[[Array], Array], Callable[[Array], Array]] | None = None,
    tests: bool = True,
) -> pd.DataFrame:
    """`back` is a transformation and its slope. Tests and intervals are made before it is applied."""
    z, margin = z_values(estimates, errors), critical(alpha) * errors
    low, high = estimates - margin, estimates + margin
    if back:
        with np.errstate(over="ignore"):
            low, high = np.sort([back[0](low), back[0](high)], axis=0)
        estimates, errors = back[0](estimates), np.abs(back[1](estimates)) * errors
    tested = {"statistic": z, "p_value": p_values(z)} if tests else {}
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


def simultaneous(deviations: Array, alpha: float) -> float:
    """The number of standard errors within which all of some normal estimates lie at once, from 20,000 draws."""
    covariance = deviations @ deviations.T
    if np.isnan(errors := np.sqrt(np.diag(covariance))).any():
        return np.nan
    varies = errors > 1e-9 * errors.max()
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(errors[varies], errors[varies]))
    draws = vectors * np.sqrt(np.maximum(values, 0)) @ np.random.default_rng(0).standard_normal((len(values), 20_000))
    return max(critical(alpha), float(np.quantile(np.abs(draws).max(axis=0, initial=0), 1 - alpha)))
