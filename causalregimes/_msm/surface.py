"""A marginal structural model's means under any regime, with what is needed for their standard errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalregimes._arrays import Array
from causalregimes._msm.fit import MSMFit
from causalregimes._results.base import Inference


@dataclass(frozen=True, eq=False)
class Surface:
    """The mean at each horizon; for a hazard model, the risk so far. Designs are horizons by terms by people."""

    fit: MSMFit
    inference: Inference

    def values(self, params: Array, x: Array) -> Array:
        means = self.fit.family.mean(params @ x)
        return 1 - np.cumprod(1 - means, axis=-2) if self.fit.problem.follow_up.kind == "hazard" else means

    def gradients(self, x: Array) -> Array:
        family, eta = self.fit.family, self.fit.params @ x
        slopes = x * family.slope(eta)[..., None, :]
        if self.fit.problem.follow_up.kind != "hazard":
            return slopes
        survival = np.maximum(1 - family.mean(eta), 1e-300)[..., None, :]
        return np.cumprod(survival, axis=-3) * np.cumsum(slopes / survival, axis=-3)

    def averages(self, regimes: Sequence[Any], horizons: Sequence[int]) -> tuple[Array, Array]:
        """Means over all subjects' covariates, for each regime and then each horizon, and their deviations."""
        structure, inference, params = self.fit.problem.structure, self.inference, self.fit.params
        cell, sampling, kept = structure.cells.of, inference.sample.weights, list(horizons)
        x = np.array([structure.x(regime) for regime in regimes])

        def averages(weights: Array, params: Array) -> Array:
            return (self.values(params, x)[:, kept] @ np.bincount(cell, weights)).ravel() / weights.sum()

        def influence() -> Array:
            slopes = (self.gradients(x)[:, kept] @ np.bincount(cell, sampling)).reshape(len(means), -1)
            own = self.values(params, x)[:, kept].reshape(len(means), -1) - means[:, None]
            return (slopes @ inference.influence + own[:, cell]) / sampling.sum()

        means = averages(sampling, params)
        return means, inference.deviations(influence, averages)

    def in_groups(self, regimes: Sequence[Any], horizon: int) -> Iterator[tuple[Array, Array]]:
        """As `averages`, with standard errors, in groups whose influences fit in a few megabytes."""
        size = max(1, 1_000_000 // len(self.inference.sample.weights))
        for at in range(0, len(regimes), size):
            means, deviations = self.averages(regimes[at : at + size], [horizon])
            yield means, np.linalg.norm(deviations, axis=1)
