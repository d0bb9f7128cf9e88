"""Some estimates with their uncertainty. Every table of results is made from these, and pooling combines them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._results.few_events import RiskContrasts, Risks
from causalregimes._results.scales import IDENTITY, Scale
from causalregimes._results.tables import critical, p_values, simultaneous, z_values


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each of the `labels` has a value and its standard error. With finite `df`, tests and intervals use t."""

    values: Array
    errors: Array
    scale: Scale = IDENTITY
    labels: pd.Index | None = None
    df: Array | float = np.inf
    is_tested: bool = False
    """Whether a value of 0 means no effect, so that a table tests it."""
    deviations: Array | None = None
    """A root of the covariance, with a row for each value. It may have a column for each subject, so it is kept only
    where it is at hand and the values are few."""
    fmi: Array | None = None
    """After pooling, the fraction of missing information."""
    is_inside: Array | None = None
    """After pooling, whether every copy's value lay inside the scale's bounds."""
    risks: Risks | RiskContrasts | None = None
    """If the values are risks or their contrasts, what gives the limits of those that rest on few events."""

    @classmethod
    def of(cls, values: Array, deviations: Array, *args: Any, **fields: Any) -> Self:
        """From a root of the covariance, in place of the standard errors."""
        return replace(cls(values, np.linalg.norm(deviations, axis=1), *args, **fields), deviations=deviations)

    @classmethod
    def joined(cls, parts: Sequence[Self], labels: pd.Index) -> Self:
        """One after another. They are of one fit and one scale."""
        values, errors = np.hstack([(part.values, part.errors) for part in parts])
        first, *others = (cast(Any, part.risks) for part in parts)
        risks = first and first.combined(others, partial(np.concatenate, axis=-1))
        return replace(parts[0], values=values, errors=errors, labels=labels, deviations=None, risks=risks)

    @property
    def index(self) -> pd.Index:
        return pd.RangeIndex(len(self.values)) if self.labels is None else self.labels

    def without_deviations(self) -> Self:
        return replace(self, deviations=None)

    def at(self, labels: pd.Index) -> Self:
        """One fit's estimates with these labels."""
        rows = pd.Series(np.arange(len(self.values)), self.index).loc[labels].to_numpy()
        deviations = None if self.deviations is None else self.deviations[rows]
        risks = self.risks and self.risks.combined([], lambda arrays: arrays[0][..., rows])
        values, errors = self.values[rows], self.errors[rows]
        return replace(self, values=values, errors=errors, labels=labels, deviations=deviations, risks=risks)

    @property
    def has_few_events(self) -> Array:
        return self.risks.are_few & ~np.isnan(self.values) if self.risks else np.zeros(len(self.values), bool)

    def _within(self, z: Array | float) -> Array:
        """The limits for a critical value."""
        with np.errstate(over="ignore"):
            limits = self.scale.limits(self.values, z * self.errors, self.is_inside)
        if self.risks and (are_few := self.has_few_events).any():
            return np.where(are_few, self.risks.limits(z), limits)
        return limits

    def limits(self, alpha: float) -> Array:
        """The lower and the upper limits of intervals that each hold for one value."""
        return self._within(critical(alpha, self.df))

    def band(self, alpha: float) -> Array:
        """Those of intervals that hold for all the values at once."""
        assert self.deviations is not None, "A band needs the covariance."
        deviations = self.deviations[np.isfinite(self.values)]  # a ratio to a risk of 0 has limits of its own
        return self._within(simultaneous(deviations, alpha, float(self.df)) if len(deviations) else critical(alpha))

    def frame(self, alpha: float, limits: Array | None = None, *, has_band: bool = False) -> pd.DataFrame:
        """`limits` take the place of those from the standard errors, and are in the units of `values`."""
        scale = self.scale
        estimates = scale.shown(self.values)
        columns = {"estimate": estimates, "std_error": self.errors}
        if scale.is_exponentiated:
            columns["std_error"] = estimates * self.errors
        if self.is_tested:
            z = z_values(self.values, self.errors)
            if isinstance(self.risks, RiskContrasts) and (are_few := self.has_few_events).any():
                z = np.where(are_few, self.risks.z_values(), z)
            columns |= {"statistic": z, "p_value": p_values(z, self.df)}
        columns["conf_low"], columns["conf_high"] = scale.shown(self.limits(alpha) if limits is None else limits)
        if has_band:
            columns["band_low"], columns["band_high"] = scale.shown(self.band(alpha))
        table = pd.DataFrame(columns, self.index)
        return table if self.fmi is None else table.assign(df=self.df, fmi=self.fmi)
