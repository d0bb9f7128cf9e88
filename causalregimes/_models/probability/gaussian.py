"""A continuous treatment: normal given the covariates, with a constant variance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import total
from causalregimes._inference.blocks import Block, summed
from causalregimes._inference.newton import NoSolution, Root
from causalregimes._inference.regression import linear_equations, solve_linear
from causalregimes._models.probability.likelihoods import Likelihood


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """The last parameter is the standard deviation, by maximum likelihood. `centre` is a typical dose."""

    centre: float
    kind = "Linear regression"

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        blocks = [block._replace(loading=block.loading[:-1, :-1]) for block in blocks]
        root = solve_linear(summed(linear_equations, lambda: blocks), len(blocks[0].loading))
        sums = (
            (b.weights.sum(), b.weights @ (b.y - root.params @ b.loading @ b.x) ** 2, b.weights @ b.y**2)
            for b in blocks
        )
        size, errors, squares = total("the residuals of a dose", lambda: np.sum(list(sums), axis=0))
        if errors <= 1e-20 * squares:
            raise NoSolution
        variance = errors / size
        return Root(np.append(root.params, np.sqrt(variance)), block_diag(root.inverse, 0.5 / size) * variance, 1)

    def expand(self, loading: Array) -> Array:
        return block_diag(loading, 1.0)

    def draw(self, params: Array, x: Array, random: np.random.Generator, lives: Array, size: int) -> Array:
        return params[:-1] @ x + params[-1] * random.standard_normal(size)[lives]

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        """The density."""
        return np.exp(-0.5 * _standardised(params, x, y) ** 2) / (params[-1] * np.sqrt(2 * np.pi))

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        error = _standardised(params, x, y)
        return np.vstack([x * error, error**2 - 1]) / params[-1]

    def expected(self, params: Array, x: Array) -> Array:
        mean = params[:-1] @ x
        return np.array([mean, mean**2 + params[-1] ** 2])

    def expected_slopes(self, params: Array, x: Array) -> Array:
        mean = params[:-1] @ x
        return np.array([np.vstack([x, 0 * mean]), 2 * np.vstack([x * mean, np.full_like(mean, params[-1])])])

    def spread(self, params: Array, x: Array) -> Array:
        mean, variance = params[:-1] @ x, params[-1] ** 2
        return variance * np.array([[np.ones_like(mean), 2 * mean], [2 * mean, 4 * mean**2 + 2 * variance]])

    def log_normaliser(self, params: Array, x: Array, log_odds: Array) -> Array:
        mean, variance, (linear, square) = params[:-1] @ x, params[-1] ** 2, log_odds
        narrowing = 1 - 2 * square * variance
        return (linear * mean + square * mean**2 + linear**2 * variance / 2) / narrowing - np.log(narrowing) / 2

    def overlap(self, params: Array, x: Array, y: Array) -> Array:
        """g(A) / f(A | x), with g the same normal moved to `centre`, times the h(x) of least variance.

        That h is 1 over the integral of g^2 / f, as overlap weights for levels have 1 over the sum of 1 / f.
        """
        shift = -_standardised(params, x, self.centre)
        return np.exp(-shift * _standardised(params, x, y) - 1.5 * shift**2)

    def overlap_scores(self, params: Array, x: Array, y: Array) -> Array:
        shift, error = -_standardised(params, x, self.centre), _standardised(params, x, y)
        return np.vstack([-x * (error + 2 * shift), 2 * shift * error + 3 * shift**2]) / params[-1]

    def names(self, terms: list[str]) -> list[str]:
        return [*terms, "sigma"]


def _standardised(params: Array, x: Array, dose: Array | float) -> Array:
    return (dose - params[:-1] @ x) / params[-1]
