"""Confidence limits for risks that rest on few events or few followers, and for contrasts of two such risks.

A standard error is 0 before the first event, and too small as long as no subject with a large weight has had one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import scipy

from causalregimes._core.arrays import Array

FEW_EVENTS = 10
NO_RISK = 1e-7
"""A fitted risk below this is that of a regime without events."""
_SHARED = 0.9
"""Above this correlation two risks rest on the same events, and the errors of their limits would not cancel."""
_GREATEST_Z = 37.0


def is_at_edge(risks: Array) -> Array:
    return (risks < NO_RISK) | (risks > 1 - NO_RISK)


@dataclass(frozen=True, eq=False)
class Risks:
    """Some proportions of a `whole`. `sizes` holds the effective numbers of subjects for the lower and for the upper
    limit, which are infinite where the standard error says all."""

    values: Array
    errors: Array
    sizes: Array
    whole: Array | float = 1.0

    def combined(self, others: list[Self], combine: Callable[[list[Array]], Array]) -> Self:
        """With each array made from its own and those of the others. The last axis runs over the risks."""
        parts = [(r.values, r.errors, r.sizes, np.broadcast_to(r.whole, r.values.shape)) for r in (self, *others)]
        return type(self)(*(combine(list(arrays)) for arrays in zip(*parts, strict=True)))

    def complement(self) -> "Risks":
        return Risks(1 - self.values, self.errors, self.sizes[::-1], self.whole)

    @property
    def _binomial(self) -> tuple[Array, Array, Array]:
        """The proportion, the sample size that gives it this standard error, and the `sizes`, which that bounds."""
        p, errors = np.clip(self.values, 0, 1), np.clip(self.errors, 1e-14, 0.5)
        n = np.maximum(p * (1 - p), errors * (1 - errors)) / errors**2  # a dr estimate may be 0, and yet vary
        return p, n, np.clip(self.sizes, 1e-3, n)

    @property
    def are_few(self) -> Array:
        """Whether one more event, or one fewer, would move the risk as far as it moves a count of `FEW_EVENTS`."""
        p, _, (below, above) = self._binomial
        return np.asarray(np.maximum(p / below, (1 - p) / above) * np.sqrt(FEW_EVENTS) > np.maximum(self.errors, 1e-12))

    def proportion_limits(self, z: Array | float) -> Array:
        """With equal weights and no censoring they are Clopper and Pearson's."""
        (p, n, (below, above)), tail = self._binomial, scipy.special.ndtr(-np.asarray(z))
        low, high = _lower_limit(p, n, below, tail), 1 - _lower_limit(1 - p, n, above, tail)
        # A linear model may give a risk beyond 0 or 1.
        return np.array([np.minimum(low, self.values), np.maximum(high, self.values)])

    def limits(self, z: Array | float) -> Array:
        return self.whole * self.proportion_limits(z)


def _lower_limit(p: Array, n: Array, size: Array, tail: Array) -> Array:
    """A quantile of Beta(np, n - np) times Beta(size, 1), from the beta distribution with that mean and variance."""
    kept = size / (size + 1)
    mean = p * kept
    variance = p * (1 - p) / (n + 1) * size / (size + 2) + mean**2 / (size * (size + 2))
    with np.errstate(all="ignore"):
        count = mean * (1 - mean) / variance - 1
        return np.where(p < 1e-12, 0.0, scipy.special.betaincinv(mean * count, (1 - mean) * count, tail))


@dataclass(frozen=True, eq=False)
class RiskContrasts:
    """The limits combine those of the two risks, by the method of variance estimates recovery: Zou and Donner (2008).

    Those of a ratio are given as logarithms.
    """

    first: Risks
    second: Risks
    covariance: Array
    kind: Literal["difference", "ratio", "odds_ratio"]

    def combined(self, others: list[Self], combine: Callable[[list[Array]], Array]) -> Self:
        return replace(
            self,
            first=self.first.combined([other.first for other in others], combine),
            second=self.second.combined([other.second for other in others], combine),
            covariance=combine([part.covariance for part in (self, *others)]),
        )

    @property
    def _correlation(self) -> Array:
        product = self.first.errors * self.second.errors
        varies = ~is_at_edge(self.first.values) & ~is_at_edge(self.second.values) & (product > 0)
        return np.clip(np.divide(self.covariance, product, np.zeros(len(product)), where=varies), -1, 1)

    @property
    def are_few(self) -> Array:
        return np.asarray((self.first.are_few | self.second.are_few) & (self._correlation < _SHARED))

    def limits(self, z: Array | float) -> Array:
        first, second = (np.array([risks.values, *risks.proportion_limits(z)]) for risks in (self.first, self.second))
        correlation = self._correlation
        if self.kind == "difference":
            low, high = _least_difference(first, second, correlation), -_least_difference(second, first, correlation)
            return self.first.whole * np.array([low, high])
        first, second = (np.clip(risks, 0, 1 - 1e-15) for risks in (first, second))
        if self.kind == "odds_ratio":
            first, second = first / (1 - first), second / (1 - second)
        return np.array([_least_log_ratio(first, second, correlation), -_least_log_ratio(second, first, correlation)])

    def z_values(self) -> Array:
        """The critical value at which a limit is 0, so that a test agrees with its interval."""
        sign = np.sign(self.first.values - self.second.values)
        excluding, step = np.zeros(len(sign)), _GREATEST_Z
        for _ in range(36):
            low, high = self.limits(excluding + (step := step / 2))
            excluding += step * ((low > 0) | (high < 0))
        return np.asarray(sign * excluding) + 0.0


def _least_difference(first: Array, second: Array, correlation: Array) -> Array:
    """Each of the two holds an estimate, its lower limit and its upper limit."""
    down, up = first[0] - first[1], second[2] - second[0]
    return np.asarray(first[0] - second[0] - np.sqrt(np.maximum(down**2 + up**2 - 2 * correlation * down * up, 0)))


def _least_log_ratio(first: Array, second: Array, correlation: Array) -> Array:
    """The ratio r at which the least difference of the first and r times the second is 0, a root of a quadratic."""
    down, up = first[0] - first[1], second[2] - second[0]
    square, half = second[0] ** 2 - up**2, first[0] * second[0] - correlation * down * up
    constant = first[1] * (first[0] + down)
    with np.errstate(all="ignore"):
        ratio = constant / (half + np.sqrt(np.maximum(half**2 - square * constant, 0)))
        return np.log(np.where(constant <= 0, 0, ratio))
