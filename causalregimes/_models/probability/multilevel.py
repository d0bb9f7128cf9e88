"""Treatments with more than two levels: the multinomial and the proportional odds model."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import total
from causalregimes._inference.blocks import Block, summed
from causalregimes._inference.newton import Root, solve_from
from causalregimes._inference.regression import expit
from causalregimes._models.probability.likelihoods import Likelihood, Logistic


@dataclass(frozen=True, eq=False)
class _Multilevel(Likelihood):
    """The model is over the levels that were `seen` on its rows. The others have no chance."""

    labels: tuple[Any, ...]
    seen: Array
    name: ClassVar[str]

    @property
    def kind(self) -> str:  # type: ignore[override]
        """Between two levels, either model is the logistic one."""
        return self.name if len(self.seen) > 2 else Logistic.kind

    def _among_all(self, probabilities: Array) -> Array:
        if len(self.seen) == len(self.labels):
            return probabilities
        all_levels = np.zeros((len(self.labels), probabilities.shape[1]))
        all_levels[self.seen] = probabilities
        return all_levels

    def expected_slopes(self, params: Array, x: Array, gains: Array) -> Array:
        return self.mean_slopes(params, x, np.pad(gains, ((1, 0), (0, 0))))


class Multinomial(_Multilevel):
    """The parameters are each level's coefficients in turn, against the first level."""

    name = "Multinomial logistic regression"

    def _seen_probabilities(self, params: Array, x: Array) -> Array:
        eta = np.vstack([np.zeros(x.shape[1]), params.reshape(len(self.seen) - 1, len(x)) @ x])
        odds = np.exp(eta - eta.max(axis=0))
        return odds / odds.sum(axis=0)

    def _equations(self, params: Array, block: Block) -> tuple[Array, Array]:
        _, x, y, weights, _ = block
        shares = self._seen_probabilities(params, x)[1:]
        information = [
            [(x * (weights * p_j * ((j == k) - p_k))) @ x.T for k, p_k in enumerate(shares)]
            for j, p_j in enumerate(shares)
        ]
        return ((weights * ((y == self.seen[1:, None]) - shares)) @ x.T).ravel(), np.block(information)

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        return solve_from(summed(self._equations, lambda: blocks), np.zeros(len(blocks[0].loading)), start)

    def expand(self, loading: Array) -> Array:
        return np.kron(np.eye(len(self.seen) - 1), loading)

    def probabilities(self, params: Array, x: Array) -> Array:
        return self._among_all(self._seen_probabilities(params, x))

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        residuals = (y == self.seen[1:, None]) - self._seen_probabilities(params, x)[1:]
        return _each_times(residuals, x)

    def mean_slopes(self, params: Array, x: Array, values: Array) -> Array:
        probabilities, values = self._seen_probabilities(params, x), values[self.seen]
        centred = probabilities[1:] * (values[1:] - np.einsum("ln,ln->n", probabilities, values))
        return _each_times(centred, x)

    def names(self, terms: list[str]) -> list[str]:
        return [f"{name}[{self.labels[code]}]" for code in self.seen[1:] for name in terms]


def _each_times(lines: Array, x: Array) -> Array:
    return np.vstack([x * line for line in lines])


class Ordinal(_Multilevel):
    """P(A <= k) = expit(cut_k - x'beta). The first term of x is the intercept, whose place the cuts take."""

    name = "Proportional odds regression"

    def _below(self, params: Array, x: Array) -> Array:
        """The probability of lying below each cut, with 0 and 1 at the ends."""
        slopes, cuts = params[: len(x) - 1], params[len(x) - 1 :]
        return np.pad(expit(cuts[:, None] - slopes @ x[1:]), ((1, 1), (0, 0)), constant_values=(0, 1))

    def _edges(self, params: Array, x: Array, y: Array) -> list[tuple[Array, Array]]:
        """For the cut above and the one below each row's level: that probability, and which cut it is."""
        rank, below = np.minimum(np.searchsorted(self.seen, y), len(self.seen) - 1), self._below(params, x)
        cuts = np.arange(1, len(self.seen))[:, None]
        return [(below[edge, np.arange(len(y))], edge == cuts) for edge in (rank + 1, rank)]

    def _equations(self, params: Array, block: Block) -> tuple[Array, Array]:
        weights = block.weights
        (high, up), (low, down) = self._edges(params, block.x, block.y)
        observed = np.where(weights == 0, 1.0, np.where(high > low, high - low, np.nan))
        scores = _in_params(block.x, (high * (1 - high) / observed, up), (-low * (1 - low) / observed, down))
        information = (scores * weights) @ scores.T
        for sign, p, cut in ((1, high, up), (-1, low, down)):
            slope = np.vstack([-block.x[1:], cut])
            information -= (slope * (sign * weights * p * (1 - p) * (1 - 2 * p) / observed)) @ slope.T
        return scores @ weights, information

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        counts = total(
            "the rows at each level",
            lambda: np.sum([np.bincount(b.y, minlength=len(self.labels)) for b in blocks], axis=0),
        )
        below, cold = np.cumsum(counts)[self.seen[:-1]], np.zeros(len(blocks[0].loading))
        cold[-len(below) :] = np.log(below / (counts.sum() - below))
        return solve_from(summed(self._equations, lambda: blocks), cold, start)

    def expand(self, loading: Array) -> Array:
        """What a term takes from the intercept moves every cut."""
        n_cuts = len(self.seen) - 1
        cuts = np.zeros((n_cuts, loading.shape[1] - 1)), np.eye(n_cuts)
        return np.block([[loading[1:, 1:], -np.tile(loading[1:, :1], n_cuts)], [*cuts]])

    def probabilities(self, params: Array, x: Array) -> Array:
        return self._among_all(np.diff(self._below(params, x), axis=0))

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        (high, up), (low, down) = self._edges(params, x, y)
        observed = np.maximum(high - low, 1e-300)
        return _in_params(x, (high * (1 - high) / observed, up), (-low * (1 - low) / observed, down))

    def mean_slopes(self, params: Array, x: Array, values: Array) -> Array:
        below = self._below(params, x)[1:-1]
        in_cuts = -np.diff(values[self.seen], axis=0) * below * (1 - below)
        return np.vstack([x[1:] * -in_cuts.sum(axis=0), in_cuts])

    def names(self, terms: list[str]) -> list[str]:
        return [*terms[1:], *(f"{self.labels[low]}/{self.labels[high]}" for low, high in pairwise(self.seen))]


def _in_params(x: Array, *slopes: tuple[Array, Array]) -> Array:
    """The derivative in an ordinal model's parameters, from those in the log odds of lying below some marked cuts."""
    return np.vstack([x[1:] * -sum(slope for slope, _ in slopes), sum(slope * cut for slope, cut in slopes)])
