"""The untreated time H(psi), the integral of the rate, and its artificial censoring (section 10)."""

from dataclasses import dataclass

import numpy as np

from causalregimes._aft.structure.exposure import Exposure
from causalregimes._aft.structure.rate import Rate, patterns
from causalregimes._core.arrays import Array, Rows
from causalregimes._panel.follow_up.lifetimes import Lifetimes

_FEW_RATES = 6


@dataclass(frozen=True, eq=False)
class RecensoredTime:
    """From some rows on: the untreated time that is seen, and the least that any treatment would show."""

    seen: Array
    bound: Array | None
    failed: Array

    @property
    def remaining(self) -> Array:
        """The untreated time that remains after artificial censoring: X_m less the time used up before m."""
        return self.seen if self.bound is None else np.minimum(self.seen, self.bound)

    @property
    def event(self) -> Array:
        """Whether the failure is still seen after artificial censoring: Delta_m."""
        return self.failed if self.bound is None else self.failed & (self.seen <= self.bound * (1 + 1e-12))


class UntreatedTime:
    """Only the subjects who are `recensored` are censored artificially; by default, all."""

    def __init__(self, exposure: Exposure, lifetimes: Lifetimes, rate: Rate, recensored: Array | None = None) -> None:
        self.z, self.lifetimes, self.layout = exposure.z, lifetimes, lifetimes.panel.layout
        self.rate, self.scale = rate, rate.scale
        self.noise = 3 / np.sqrt(self.layout.n_subjects)
        """A change in psi * scale that is wide enough to see past the steps of a score."""
        self._until_end = lifetimes.until_end
        if recensored is not None and self._until_end is not None:
            self._until_end = np.where(self.layout.spread(recensored), self._until_end, np.inf)
        self._failed = self.layout.spread(lifetimes.event)
        codes, members = patterns(self.z)
        self._rates, self._time_at = self.z[:, members], None
        if len(members) <= _FEW_RATES:  # the time left at each rate is then found once, for every psi
            self._time_at = self.layout.sum_onwards((codes == np.arange(len(members))[:, None]) * lifetimes.durations)

    def onwards(self, psi: Array, rows: Rows) -> Array:
        """The untreated time from the start of these rows to the end of follow-up."""
        if self._time_at is not None:
            return self.rate(psi, self._rates) @ self._time_at[:, rows]
        return self.layout.sum_onwards(self.lifetimes.durations * self.rate(psi, self.z))[rows]

    def read(self, psi: Array, rows: Rows) -> RecensoredTime:
        until_end = self._until_end
        bound = None if until_end is None else until_end[rows] * self.rate.slowest(psi)
        return RecensoredTime(self.onwards(psi, rows), bound, self._failed[rows])
