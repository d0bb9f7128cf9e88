"""How subjects were sampled, and so how influences add up to a variance and how to resample."""

from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import OptionError
from causalregimes._inference.structured.implicit import Implicit

_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Sample:
    """`units` numbers each subject's cluster, or the subject if there are none, in order of id."""

    weights: Array
    units: Array
    clustered: bool

    @cached_property
    def n_units(self) -> int:
        return int(self.units.max()) + 1

    def shares(self, influence: Array) -> Array:
        """Each independent unit's share of an estimate's error.

        An influence is the derivative of the estimate with respect to a subject's weight.
        """
        weighted = np.asarray(influence) if (self.weights == 1).all() else influence * self.weights
        if not self.clustered:
            return weighted
        return np.array([np.bincount(self.units, of_estimate) for of_estimate in weighted]).reshape(
            len(weighted), self.n_units
        )

    def covariance(self, influence: Array) -> Array:
        if isinstance(influence, Implicit):  # as large as subjects times sites, so it is formed a few units at a time
            groups = self.units // max(_AT_ONCE * self.n_units // (len(influence) * len(self.units)), 1)
            pieces = (np.flatnonzero(groups == group) for group in np.unique(groups))
            return np.asarray(sum(self._among(at).covariance(np.asarray(influence[:, at])) for at in pieces))
        shares = self.shares(influence)
        return shares @ shares.T

    def _among(self, subjects: Array) -> "Sample":
        return Sample(self.weights[subjects], self.units[subjects] - self.units[subjects].min(), self.clustered)

    def resampled(self, entropy: int, number: int, size: int | None = None) -> Array:
        """The subjects' weights in one resample. Each has its own random stream, so order does not matter."""
        n_units = self.n_units
        random = np.random.default_rng([entropy, number])
        counts = np.bincount(random.integers(0, n_units, size or n_units), minlength=n_units)
        return self.weights * counts[self.units]

    def folds(self, count: int, entropy: int) -> Array:
        """Each subject's fold. A cluster stays in one."""
        if count > self.n_units:
            units = "clusters" if self.clustered else "subjects"
            raise OptionError(f"folds={count} is more than the {self.n_units} {units} there are to split. Lower it.")
        return (np.random.default_rng(entropy).permutation(self.n_units) % count)[self.units]
