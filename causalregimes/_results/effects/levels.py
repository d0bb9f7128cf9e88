"""One contrast in each level of a variable, and the test that it is the same in all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from causalregimes._core.arrays import Array
from causalregimes._inference.variance.rubin import joint_test, rubin
from causalregimes._results.effects.effects import Time
from causalregimes._results.estimates import Estimates
from causalregimes._results.few_events import FEW_EVENTS
from causalregimes._results.tables import critical


@dataclass(frozen=True, eq=False)
class ByLevel:
    """`counts` has a row for each of the `levels`, and `is_compared` marks those that the test of interaction takes."""

    variable: str
    levels: list[Any]
    contrast: str
    measure: str
    time: Time
    estimates: Estimates
    covariance: Array
    counts: pd.DataFrame
    is_compared: Array

    @property
    def has_few_events(self) -> Array:
        """Marks the levels with the limits for few events, in which a regime has few events or few without one."""
        if not (are_few := self.estimates.has_few_events).any() or "reference_events" not in self.counts:
            return are_few
        both, reference = np.split(self.counts.to_numpy(), 2, axis=1)
        size, events = np.stack([both - reference, reference]).T
        return np.asarray(are_few & (np.minimum(events, size - events).min(axis=1) < FEW_EVENTS))

    def covariance_for_test(self, among: Array) -> Array:
        """With few events a standard error is too small, and may be 0. Such a level gets the variance that its
        interval implies, on the side that faces the other levels."""
        estimates, covariance = self.estimates, np.nan_to_num(self.covariance[np.ix_(among, among)])
        if not (are_few := self.has_few_events[among]).any():
            return covariance
        values, z = estimates.values[among], critical(0.05, estimates.df)
        down, up = np.abs(estimates.limits(0.05)[:, among] - values) / z
        common = np.average(values, weights=1 / np.maximum((down + up) ** 2, 1e-300))
        implied = np.where(common < values, down, up) ** 2
        return covariance + np.diag(np.where(are_few, np.maximum(implied - np.diag(covariance), 0), 0))


def p_interaction(copies: Sequence[ByLevel]) -> float:
    """Wald's test, of one fit or of several imputed copies. It is an F test where the degrees of freedom are finite."""
    among = np.logical_and.reduce([copy.is_compared for copy in copies])
    if (count := int(among.sum())) < 2:
        return np.nan
    against_first, df = np.eye(count)[1:] - np.eye(count)[0], float(copies[0].estimates.df)
    gaps = np.array([against_first @ copy.estimates.values[among] for copy in copies])
    within = against_first @ np.mean([copy.covariance_for_test(among) for copy in copies], axis=0) @ against_first.T
    errors = np.sqrt(np.abs(np.diag(within)))
    if not (errors > 1e-7 * np.sqrt(np.nanmax(np.diag(copies[0].covariance)))).all() or not np.isfinite(errors).all():
        return np.nan  # the models make the contrast the same in two levels
    correlations = within / np.outer(errors, errors)
    rank = int(np.linalg.matrix_rank(correlations, tol=1e-12))
    if len(copies) == 1:
        z = gaps[0] / errors
        statistic = z @ np.linalg.pinv(correlations, rcond=1e-12, hermitian=True) @ z / rank
    elif count == 2:
        pooled = rubin(gaps, errors[None], df)
        statistic, df = (pooled.estimates[0] / pooled.errors[0]) ** 2, float(pooled.df[0])
    else:
        statistic, pooled_df = joint_test(gaps, within)
        df = min(df, pooled_df)
    return float(scipy.special.fdtrc(rank, df, statistic) if df < 1e9 else scipy.special.chdtrc(rank, statistic * rank))
