"""A marginal structural model's means under any regime, with what is needed for their standard errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalregimes._arrays import Array
from causalregimes._inference.blocks import Factored
from causalregimes._msm.fit import MSMFit
from causalregimes._results.base import Inference


@dataclass(frozen=True, eq=False)
class MarginalMeans:
    """The mean at each horizon; for a hazard model, the risk so far. Horizons are given by their positions."""

    fit: MSMFit
    inference: Inference

    @property
    def _is_hazard(self) -> bool:
        return self.fit.model.follow_up.kind == "hazard"

    def values(self, params: Array, terms: Factored) -> Array:
        """Horizons by people."""
        means = self.fit.family.mean(terms.predict(params))
        return 1 - np.cumprod(1 - means, axis=0) if self._is_hazard else means

    def _slopes(self, terms: Factored, horizons: list[int]) -> Iterator[tuple[Factored, Array]]:
        """The gradient at the horizons is the sum of these: something for each person, times horizons by people."""
        family, eta, wanted = self.fit.family, terms.predict(self.fit.params), np.array(horizons)[:, None]
        survival = np.maximum(1 - family.mean(eta), 1e-300) if self._is_hazard else np.ones_like(eta)
        reached = np.cumprod(survival, axis=0)[horizons]
        for at in range(wanted.max() + 1) if self._is_hazard else horizons:
            own = Factored(terms.loading[at], terms.x[at] * (family.slope(eta[at]) / survival[at]))
            yield own, reached * (wanted >= at if self._is_hazard else wanted == at)

    def gradients(self, terms: Factored, horizon: int) -> Array:
        """Parameters by people."""
        return sum((own.loading @ (own.x * factor) for own, factor in self._slopes(terms, [horizon])), np.zeros(1))

    def averages(self, regimes: Sequence[Any], horizons: Sequence[int]) -> tuple[Array, Array]:
        """Means over all subjects' covariates, for each regime and then each horizon, and their deviations."""
        structure, inference, params = self.fit.model.structure, self.inference, self.fit.params
        cell, sampling, kept = structure.cells.of, inference.sample.weights, list(horizons)
        designs, counts = [structure.x(regime) for regime in regimes], np.bincount(cell, sampling)

        def values(params: Array) -> Array:
            return np.vstack([self.values(params, terms)[kept] for terms in designs])

        def influence() -> Array:
            slopes = [
                sum(f @ (own.x * counts).T @ own.loading.T for own, f in self._slopes(terms, kept)) for terms in designs
            ]
            return (np.vstack(slopes) @ inference.influence + (values(params) - means[:, None])[:, cell]) / counts.sum()

        means = values(params) @ counts / counts.sum()
        return means, inference.deviations(influence, lambda w, draw: values(draw) @ np.bincount(cell, w) / w.sum())

    def in_groups(self, regimes: Sequence[Any], horizon: int) -> Iterator[tuple[Array, Array]]:
        """As `averages`, with standard errors, in groups whose influences fit in a few megabytes."""
        size = max(1, 1_000_000 // len(self.inference.sample.weights))
        for at in range(0, len(regimes), size):
            means, deviations = self.averages(regimes[at : at + size], [horizon])
            yield means, np.linalg.norm(deviations, axis=1)
