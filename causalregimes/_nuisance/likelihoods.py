"""Models for a treatment or a censoring indicator given a design matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from causalregimes._arrays import Array
from causalregimes._inference.conditioning import Conditioner
from causalregimes._inference.logistic import expit, fit_logistic
from causalregimes._inference.newton import Root


class Likelihood(ABC):
    """`y` holds each row's level by its position."""

    kind: str

    @abstractmethod
    def fit(self, x: Array, y: Array, weights: Array, start: Array | None) -> Root: ...

    @abstractmethod
    def chances(self, params: Array, x: Array) -> Array:
        """Each level's probability on each row."""

    @abstractmethod
    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        """The derivative of the logarithm of `observed`, for each parameter and row."""

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        """The probability of each row's own level."""
        return np.take_along_axis(self.chances(params, x), y[None].astype(int), axis=0)[0]

    def as_written(self, conditioner: Conditioner, names: list[str]) -> tuple[list[str], Array]:
        """The parameters' names, and the matrix that takes them from the solver's coordinates."""
        kept = conditioner.kept
        return [name for name, keep in zip(names, kept, strict=True) if keep], conditioner.transform.T[kept]


class Logistic(Likelihood):
    kind = "Logistic regression"

    def fit(self, x: Array, y: Array, weights: Array, start: Array | None) -> Root:
        return fit_logistic(x, y, weights, start)

    def chances(self, params: Array, x: Array) -> Array:
        return expit(np.outer([-1, 1], params @ x))

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        return expit((params @ x) * (2 * y - 1))

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        return x * ((1 - observed) * (2 * y - 1))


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
