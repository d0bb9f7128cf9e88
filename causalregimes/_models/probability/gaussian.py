"""A continuous treatment: normal or log-normal given the covariates, with a spread that is constant or has a model."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.partitions import total
from causalregimes._inference.blocks import Block, summed
from causalregimes._inference.conditioning import Conditioner
from causalregimes._inference.newton import Equations, NoSolution, Root, solve
from causalregimes._inference.regression import linear_equations, solve_linear
from causalregimes._models.probability.likelihoods import Likelihood


class Normal(Likelihood):
    """A dose that is normal, or, if `is_log`, whose logarithm is."""

    is_log = False

    @abstractmethod
    def standardised(self, params: Array, x: Array, y: Array | float) -> Array:
        """The residuals, which are standard normal if the model is right."""


@dataclass(frozen=True)
class Gaussian(Normal):
    """The last parameter is the standard deviation, by maximum likelihood. `centre` is a typical dose."""

    centre: float
    kind = "Linear regression"
    takes_offsets = True

    def mean_and_sigma(self, params: Array, x: Array) -> tuple[Array, Array]:
        return params[:-1] @ x, params[-1]

    def slopes(self, params: Array, x: Array, in_mean: Array, in_log_sigma: Array) -> Array:
        """The derivative in the parameters of something with these derivatives on each row."""
        return np.vstack([x * in_mean, in_log_sigma / params[-1]])

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        blocks = [Block(b.loading[:-1, :-1], b.x, b.y - b.offset, b.weights) for b in blocks]
        root = solve_linear(summed(linear_equations, lambda: blocks), len(blocks[0].loading))
        sums = (
            (b.weights.sum(), b.weights @ (b.y - root.params @ b.loading @ b.x) ** 2, b.weights @ b.y**2)
            for b in blocks
        )
        size, errors, squares = total("the residuals of a dose", lambda: np.sum(list(sums), axis=0))
        if errors <= 1e-20 * squares:
            raise NoSolution
        variance = errors / size
        return Root(
            np.append(root.params, np.sqrt(variance)), scipy.linalg.block_diag(root.inverse, 0.5 / size) * variance, 1
        )

    def expand(self, loading: Array) -> Array:
        return scipy.linalg.block_diag(loading, 1.0)

    def standardised(self, params: Array, x: Array, y: Array | float) -> Array:
        mean, sigma = self.mean_and_sigma(params, x)
        return (y - mean) / sigma

    def draw(self, params: Array, x: Array, random: np.random.Generator, lives: Array, size: int) -> Array:
        mean, sigma = self.mean_and_sigma(params, x)
        return mean + sigma * random.standard_normal(size)[lives]

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        """The density."""
        mean, sigma = self.mean_and_sigma(params, x)
        return np.exp(-0.5 * ((y - mean) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        mean, sigma = self.mean_and_sigma(params, x)
        error = (y - mean) / sigma
        return self.slopes(params, x, error / sigma, error**2 - 1)

    def expected(self, params: Array, x: Array) -> Array:
        mean, sigma = self.mean_and_sigma(params, x)
        return np.array([mean, mean**2 + sigma**2])

    def expected_slopes(self, params: Array, x: Array, gains: Array) -> Array:
        mean, sigma = self.mean_and_sigma(params, x)
        return self.slopes(params, x, gains[0] + 2 * mean * gains[1], 2 * sigma**2 * gains[1])

    def spread(self, params: Array, x: Array) -> Array:
        mean, sigma = self.mean_and_sigma(params, x)
        return sigma**2 * np.array([[np.ones_like(mean), 2 * mean], [2 * mean, 4 * mean**2 + 2 * sigma**2]])

    def log_normaliser(self, params: Array, x: Array, log_odds: Array) -> Array:
        (mean, sigma), (linear, square) = self.mean_and_sigma(params, x), log_odds
        narrowing = 1 - 2 * square * sigma**2
        return (linear * mean + square * mean**2 + (linear * sigma) ** 2 / 2) / narrowing - np.log(narrowing) / 2

    def overlap(self, params: Array, x: Array, y: Array) -> Array:
        """g(A) / f(A | x), with g the same normal moved to `centre`, times the h(x) of least variance.

        That h is 1 over the integral of g^2 / f, as overlap weights for levels have 1 over the sum of 1 / f.
        """
        shift = -self.standardised(params, x, self.centre)
        return np.exp(-shift * self.standardised(params, x, y) - 1.5 * shift**2)

    def overlap_scores(self, params: Array, x: Array, y: Array) -> Array:
        shift, error = -self.standardised(params, x, self.centre), self.standardised(params, x, y)
        return np.vstack([-x * (error + 2 * shift), 2 * shift * error + 3 * shift**2]) / params[-1]

    def names(self, terms: list[str]) -> list[str]:
        return [*terms, "sigma"]


@dataclass(frozen=True, eq=False)
class VaryingGaussian(Gaussian):
    """The logarithm of the standard deviation is linear in `terms`, whose first is the intercept.

    In the coordinates of `conditioner` they are the last features of x, and their coefficients the last parameters.
    """

    terms: list[str]
    conditioner: Conditioner
    takes_offsets = False

    @property
    def width(self) -> int:
        return len(self.conditioner.transform)

    def mean_and_sigma(self, params: Array, x: Array) -> tuple[Array, Array]:
        cut = -self.width
        return params[:cut] @ x[:cut], np.exp(params[cut:] @ x[cut:])

    def slopes(self, params: Array, x: Array, in_mean: Array, in_log_sigma: Array) -> Array:
        return np.vstack([x[: -self.width] * in_mean, x[-self.width :] * in_log_sigma])

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        """The likelihood is concave in the mean and in the spread, but not in both. So each takes a turn first."""
        cut = -self.width
        of_mean = [b._replace(loading=scipy.linalg.block_diag(b.loading[:cut, :cut], 1.0), x=b.x[:cut]) for b in blocks]
        plain = Gaussian(self.centre).fit(of_mean, None).params
        unit = plain[-1]
        equations, params = self.equations(blocks, unit), np.pad(plain[:-1] / unit, (0, self.width))
        for free in (slice(cut, None), slice(cut)) * 2 if len(plain) > 1 else ():
            params = solved_for(free, equations, params)
        root = solve(equations, params)
        units = np.append(np.full(len(plain) - 1, unit), np.ones(self.width))
        params = root.params * units
        params[cut] += np.log(unit)
        return Root(params, root.inverse * np.outer(units, units), 1)

    def equations(self, blocks: Sequence[Block], unit: float) -> Equations:
        """The scores and the observed information, for the dose in this unit."""

        def of_block(params: Array, block: Block) -> tuple[Array, Array]:
            x, z, weights = block.x[: -self.width], block.x[-self.width :], block.weights
            mean, sigma = self.mean_and_sigma(params, block.x)
            error, x = (block.y / unit - mean) / sigma, x / sigma
            crossed = (x * (2 * weights * error)) @ z.T
            information = np.block([[(x * weights) @ x.T, crossed], [crossed.T, (z * (2 * weights * error**2)) @ z.T]])
            return np.append(x @ (weights * error), z @ (weights * (error**2 - 1))), information

        return summed(of_block, lambda: blocks)

    def expand(self, loading: Array) -> Array:
        return scipy.linalg.block_diag(loading, np.eye(self.width))

    def overlap(self, params: Array, x: Array, y: Array) -> Array:
        raise OptionError("dWOLS has weights for a dose only if its variance is constant. Use method='gest'.")

    def as_written(self, conditioner: Conditioner, terms: list[str]) -> tuple[list[str], Array]:
        parts = ((conditioner, terms), (self.conditioner, [f"{name}[log sigma]" for name in self.terms]))
        names = [name for part, written in parts for name, is_kept in zip(written, part.kept, strict=True) if is_kept]
        return names, scipy.linalg.block_diag(*(part.transform[:, part.kept] for part, _ in parts)).T


def solved_for(free: slice, equations: Equations, params: Array) -> Array:
    """The parameters, with the `free` ones changed so that they solve their own equations."""
    params = params.copy()

    def restricted(values: Array) -> tuple[Array, Array]:
        params[free] = values
        score, information = equations(params.copy())
        return score[free], information[free, free]

    params[free] = solve(restricted, params[free].copy(), rough=True).params
    return params


@dataclass(frozen=True)
class LogNormal(Normal):
    """A dose whose logarithm follows `of_log`. Its density, its mean and its draws are on the dose's own scale."""

    of_log: Gaussian
    kind = "Log-normal regression"
    is_log = True
    takes_offsets = True

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        return self.of_log.fit([block._replace(y=np.log(block.y)) for block in blocks], start)

    def expand(self, loading: Array) -> Array:
        return self.of_log.expand(loading)

    def as_written(self, conditioner: Conditioner, terms: list[str]) -> tuple[list[str], Array]:
        return self.of_log.as_written(conditioner, terms)

    def standardised(self, params: Array, x: Array, y: Array | float) -> Array:
        return self.of_log.standardised(params, x, np.log(y))

    def draw(self, params: Array, x: Array, random: np.random.Generator, lives: Array, size: int) -> Array:
        return np.exp(self.of_log.draw(params, x, random, lives, size))

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        """A policy may ask for the density of a dose of 0 or less, which is 0."""
        positive = np.where(y > 0, y, 1.0)
        return (y > 0) * self.of_log.observed(params, x, np.log(positive)) / positive

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        return self.of_log.scores(params, x, np.log(np.where(y > 0, y, 1.0)), observed)

    def _moments(self, params: Array, x: Array, count: int) -> Array:
        mean, sigma = self.of_log.mean_and_sigma(params, x)
        return np.array([np.exp(k * mean + (k * sigma) ** 2 / 2) for k in range(1, count + 1)])

    def expected(self, params: Array, x: Array) -> Array:
        return self._moments(params, x, 2)

    def expected_slopes(self, params: Array, x: Array, gains: Array) -> Array:
        sigma, (first, second) = self.of_log.mean_and_sigma(params, x)[1], gains[:2] * self.expected(params, x)
        return self.of_log.slopes(params, x, first + 2 * second, sigma**2 * (first + 4 * second))

    def spread(self, params: Array, x: Array) -> Array:
        moments = self._moments(params, x, 4)
        return moments[[[1, 2], [2, 3]]] - moments[:2, None] * moments[:2]

    def log_normaliser(self, params: Array, x: Array, log_odds: Array) -> Array:
        raise OptionError("The likelihood ratio does not exist for a log-normal dose. Use kind='score'.")

    def overlap(self, params: Array, x: Array, y: Array) -> Array:
        return self.of_log.overlap(params, x, np.log(y))

    def overlap_scores(self, params: Array, x: Array, y: Array) -> Array:
        return self.of_log.overlap_scores(params, x, np.log(y))
