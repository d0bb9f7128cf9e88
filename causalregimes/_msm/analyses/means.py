"""A marginal structural model's means under any regime, with what is needed for their standard errors."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import alone, is_partitioned, together, total
from causalregimes._inference.blocks import Factored, pieces
from causalregimes._msm.fit import MSMFit
from causalregimes._results.inference import Inference

_NUMBERS = 1_000_000
"""How many means are made at once."""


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

    def _slopes(self, terms: Factored) -> tuple[Array, Array]:
        """For a hazard, the gradient at a horizon is the first of these there, times the sum so far of the second times
        the terms. Otherwise it is the second times the terms at that horizon. Both are horizons by people."""
        family, eta = self.fit.family, terms.predict(self.fit.params)
        if not self._is_hazard:
            return np.ones_like(eta), family.slope(eta)
        survival = np.maximum(1 - family.mean(eta), 1e-300)
        return np.cumprod(survival, axis=0), family.slope(eta) / survival

    def gradients(self, terms: Factored, horizon: int) -> Array:
        """Parameters by people."""
        (reached, slopes), needed = self._slopes(terms), range(horizon + 1) if self._is_hazard else [horizon]
        terms = terms.free(len(self.fit.params))
        return sum((terms.loading[at] @ (terms.x[at] * slopes[at]) for at in needed), np.zeros(1)) * reached[horizon]

    def at(self, regime: Any, people: pd.DataFrame, horizon: int) -> tuple[Array, Array]:
        """The mean for each of some people, and its gradient."""
        x = self.fit.model.structure.x(regime, people)
        return self.values(self.fit.params, x)[horizon], self.gradients(x, horizon)

    def _summed_gradients(self, terms: Factored, horizons: list[int], counts: Array) -> Array:
        """Horizons by parameters."""
        (reached, slopes), wanted = self._slopes(terms), np.array(horizons)[:, None]
        terms = terms.free(len(self.fit.params))
        if not self._is_hazard:
            return np.array([terms.loading[at] @ (terms.x[at] @ (slopes[at] * counts)) for at in horizons])
        reached, total = reached[horizons] * counts, np.zeros((len(horizons), len(self.fit.params)))
        for at in range(wanted.max() + 1):
            total += (wanted >= at) * (reached @ (terms.x[at] * slopes[at]).T @ terms.loading[at].T)
        return total

    def averages(
        self, regimes: Sequence[Any], horizons: Sequence[int], people: pd.DataFrame | None = None
    ) -> tuple[Array, Array]:
        """Means for each regime and then each horizon, and their deviations.

        They are over the covariates of the fit's population, or over those of `people`, which count as fixed.
        """
        structure, inference, params, kept = self.fit.model.structure, self.inference, self.fit.params, list(horizons)
        designs, n_subjects = [structure.x(regime, people) for regime in regimes], len(inference.sample.weights)
        members, population = None, self.fit.weights.population
        if people is None and len(cells := structure.cells) > 1:
            shares = np.ones(len(subjects := structure.entries.subjects)) * self.fit.weights.shares
            members = scipy.sparse.csr_array((shares, (cells.of, subjects)), (len(cells), n_subjects))
        parts = pieces(designs[0].x.shape[-1], 1 + _NUMBERS // len(designs[0].x))

        def summed(of_part: Callable[[slice, Array], Array], sampling: Array) -> tuple[Array, float]:
            """Over the cells, each of which counts as its subjects do; and their total count."""
            counts = np.ones(designs[0].x.shape[-1]) if members is None else members @ sampling
            if members is not None and population and sampling is not inference.sample.weights:
                counts = np.bincount(cells.of, sampling[subjects] * population.resampled_shares(sampling), len(cells))
            with alone() if members is None else nullcontext():
                return total(
                    "the standardised means",
                    lambda: (sum((of_part(at, counts[at]) for at in parts), np.zeros(1)), counts.sum()),
                )

        def among(part: slice) -> list[Factored]:
            return [Factored(terms.loading, terms.x[..., part]) for terms in designs]

        def values(params: Array, part: slice) -> Array:
            return np.vstack([self.values(params, terms)[kept] for terms in among(part)])

        def gradients(part: slice, counts: Array) -> Array:
            return np.vstack([self._summed_gradients(design, kept, counts) for design in among(part)])

        def averaged(sampling: Array, params: Array) -> Array:
            return np.divide(*summed(lambda part, counts: values(params, part) @ counts, sampling))

        def influence() -> Array:
            assert members is not None
            slopes, count = summed(gradients, inference.sample.weights)
            spread = sum(members[part].T @ (values(params, part) - means[:, None]).T for part in parts)
            if population and population.shares_move and inference.include_nuisance:
                by_cell = np.hstack([values(params, part) for part in parts]) - means[:, None]
                by_entry = by_cell[:, cells.of] * (shares * self.fit.weights.entry_sampling)
                spread = spread + population.through_shares(by_entry).T
            return (slopes @ inference.influence + np.transpose(spread)) / count

        means = averaged(inference.sample.weights, params)
        if members is None:
            return means, inference.through_params(lambda: np.divide(*summed(gradients, np.ones(1))), averaged)
        return means, inference.deviations(influence, averaged)

    def in_groups(self, regimes: Sequence[Any], horizon: int) -> list[tuple[Array, Array]]:
        """As `averages`, with standard errors, in groups whose influences fit in a few megabytes."""
        size = 16 if is_partitioned() else max(1, 1_000_000 // len(self.inference.sample.weights))

        def group(at: int) -> tuple[Array, Array]:
            means, deviations = self.averages(regimes[at : at + size], [horizon])
            return means, np.linalg.norm(deviations, axis=1)

        return together(partial(group, at) for at in range(0, len(regimes), size))
