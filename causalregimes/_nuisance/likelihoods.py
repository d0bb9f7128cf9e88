"""Models for a treatment or a censoring indicator given a design matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from causalregimes._arrays import Array
from causalregimes._inference.conditioning import Conditioner
from causalregimes._inference.logistic import expit, fit_logistic
from causalregimes._inference.newton import Root


class Likelihood(ABC):
    """`y` holds each row's level by its position, or its dose.

    A treatment's basis is an indicator for each level but the first, or a dose and its square.
    """

    kind: str

    @abstractmethod
    def fit(self, x: Array, y: Array, weights: Array, start: Array | None) -> Root:
        """A `start` marks a refit with other weights, whose influence nobody asks for."""

    @abstractmethod
    def chances(self, params: Array, x: Array) -> Array:
        """Each level's probability on each row."""

    @abstractmethod
    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        """The derivative of the logarithm of `observed`, for each parameter and row."""

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        """The probability of each row's own level."""
        return np.take_along_axis(self.chances(params, x), y[None].astype(int), axis=0)[0]

    def _level_scores(self, params: Array, x: Array, chances: Array) -> Array:
        levels = (np.full(x.shape[1], code, np.int8) for code in range(len(chances)))
        return np.array([self.scores(params, x, y, chance) for y, chance in zip(levels, chances, strict=True)])

    def expected(self, params: Array, x: Array) -> Array:
        """The mean of the basis on each row."""
        return self.chances(params, x)[1:]

    def expected_slopes(self, params: Array, x: Array) -> Array:
        """Its derivative: basis by parameters by rows."""
        chances = self.chances(params, x)
        return self._level_scores(params, x, chances)[1:] * chances[1:, None]

    def spread(self, params: Array, x: Array) -> Array:
        """The covariance of the basis: basis by basis by rows."""
        chances = self.expected(params, x)
        return np.eye(len(chances))[..., None] * chances - chances[:, None] * chances

    def log_tilt(self, params: Array, x: Array, tilt: Array) -> Array:
        """The logarithm of the mean of exp(tilt' basis) on each row."""
        chances = self.chances(params, x)
        return logsumexp(np.pad(tilt[: len(chances) - 1], ((1, 0), (0, 0))), axis=0, b=chances)

    def overlap(self, params: Array, x: Array, y: Array) -> Array:
        """Weights under which treatment is independent of the covariates. For two levels, |A - P(A = 1)|."""
        with np.errstate(divide="ignore"):
            return 1 / (self.observed(params, x, y) / self.chances(params, x)).sum(axis=0)

    def overlap_scores(self, params: Array, x: Array, y: Array) -> Array:
        """The derivative of their logarithm."""
        chances = self.chances(params, x)
        inverse = 1 / np.maximum(chances, 1e-300)
        mixed = np.einsum("ar,aqr->qr", inverse / inverse.sum(axis=0), self._level_scores(params, x, chances))
        return mixed - self.scores(params, x, y, self.observed(params, x, y))

    def as_written(self, conditioner: Conditioner, names: list[str]) -> tuple[list[str], Array]:
        """The parameters' names, and the matrix that takes them from the solver's coordinates."""
        kept = conditioner.kept
        return [name for name, keep in zip(names, kept, strict=True) if keep], conditioner.transform.T[kept]


class Logistic(Likelihood):
    kind = "Logistic regression"

    def fit(self, x: Array, y: Array, weights: Array, start: Array | None) -> Root:
        return fit_logistic(x, y, weights, start, rough=start is not None)

    def chances(self, params: Array, x: Array) -> Array:
        return expit(np.outer([-1, 1], params @ x))

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        return expit((params @ x) * (2 * y - 1))

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        return x * ((1 - observed) * (2 * y - 1))

    def expected(self, params: Array, x: Array) -> Array:
        return expit(params @ x)[None]

    def expected_slopes(self, params: Array, x: Array) -> Array:
        chance = expit(params @ x)
        return (x * (chance * (1 - chance)))[None]


@dataclass(frozen=True)
class Given(Likelihood):
    """Probabilities that are not estimated. The design matrix holds them, a line for each level."""

    kind = "Known probabilities"

    def fit(self, x: Array, y: Array, weights: Array, start: Array | None) -> Root:
        return Root(np.zeros(0), np.zeros((0, 0)), 0)

    def chances(self, params: Array, x: Array) -> Array:
        return x

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        return x[:0]
