"""Counts, zero-inflated amounts and truncated normals, for a covariate or a dose."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, first_few
from causalregimes._inference.blocks import Block, summed
from causalregimes._inference.newton import Root, solve_from
from causalregimes._inference.regression import expit
from causalregimes._models.probability.gaussian import Gaussian
from causalregimes._models.probability.likelihoods import Likelihood, Logistic
from causalregimes._panel.treatment import Treatment

_NORMAL = Gaussian(0.0)
_HEAPED = 0.1


class Poisson(Likelihood):
    kind = "Poisson regression"
    takes_offsets = True

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        def equations(params: Array, block: Block) -> tuple[Array, Array]:
            mean = np.exp(params @ block.x + block.offset)
            return block.x @ (block.weights * (block.y - mean)), (block.x * (block.weights * mean)) @ block.x.T

        rough = _NORMAL.fit([b._replace(loading=_NORMAL.expand(b.loading), y=np.log(b.y + 0.5)) for b in blocks], None)
        return solve_from(summed(equations, lambda: blocks), rough.params[:-1], start)

    def mean(self, params: Array, x: Array) -> Array:
        return np.exp(params @ x)

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        return np.exp(y * (eta := params @ x) - np.exp(eta) - scipy.special.gammaln(y + 1))

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        return x * (y - np.exp(params @ x))

    def draw(self, params: Array, x: Array, random: np.random.Generator, lives: Array, size: int) -> Array:
        from scipy.stats import poisson

        return np.asarray(poisson.ppf(1 - random.random(size)[lives] * (1 - 1e-15) - 1e-16, np.exp(params @ x)))


class ZeroInflated(Likelihood):
    """Logistic for being above 0, and then normal in the logarithm. The parameters come in that order."""

    kind = "Zero-inflated log-normal regression"

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        width, n_features = len(blocks[0].loading) // 2, len(blocks[0].x)
        occurs = [Block(b.loading[:width, :n_features], b.x, b.y > 0, b.weights) for b in blocks]
        amounts = [Block(b.loading[width:, n_features:], b.x, _log(b.y), b.weights * (b.y > 0)) for b in blocks]
        first, second = Logistic().fit(occurs, None), _NORMAL.fit(amounts, None)
        return Root(
            np.append(first.params, second.params), scipy.linalg.block_diag(first.inverse, second.inverse), first.steps
        )

    def expand(self, loading: Array) -> Array:
        return scipy.linalg.block_diag(loading, loading, 1.0)

    def names(self, terms: list[str]) -> list[str]:
        return [*(f"{name}[{part}]" for part in ("above 0", "log") for name in terms), "sigma"]

    def mean(self, params: Array, x: Array) -> Array:
        return expit(params[: len(x)] @ x) * np.exp(params[len(x) : -1] @ x + params[-1] ** 2 / 2)

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        p = expit(params[: len(x)] @ x)
        return np.where(y > 0, p * _NORMAL.observed(params[len(x) :], x, _log(y)) / np.exp(_log(y)), 1 - p)

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        amount = _NORMAL.scores(params[len(x) :], x, _log(y), observed) * (y > 0)
        return np.vstack([x * ((y > 0) - expit(params[: len(x)] @ x)), amount])

    def draw(self, params: Array, x: Array, random: np.random.Generator, lives: Array, size: int) -> Array:
        occurs = random.random(size)[lives] < expit(params[: len(x)] @ x)
        return occurs * np.exp(_NORMAL.draw(params[len(x) :], x, random, lives, size))


def _log(y: Array) -> Array:
    return np.log(np.where(y > 0, y, 1.0))


@dataclass(frozen=True)
class TruncatedNormal(Likelihood):
    """The last parameter is the standard deviation before truncation."""

    low: float
    high: float
    kind = "Truncated normal regression"

    def _limits(self, params: Array, x: Array) -> tuple[Array, Array, Array]:
        """The limits in standard deviations from the mean, and the logarithm of the probability between them."""
        low, high = (np.clip((limit - params[:-1] @ x) / params[-1], -1e6, 1e6) for limit in (self.low, self.high))
        near, far = np.where(low > 0, [-low, -high], [high, low])  # the lower tail keeps its precision
        return (
            low,
            high,
            scipy.special.log_ndtr(near)
            + np.log1p(-np.exp(scipy.special.log_ndtr(far) - scipy.special.log_ndtr(near))),
        )

    def _moments(self, params: Array, x: Array) -> list[Array]:
        """The first four moments of the standardised value."""
        low, high, log_mass = self._limits(params, x)
        edges = [np.exp(-0.5 * z**2 - log_mass) / np.sqrt(2 * np.pi) for z in (low, high)]
        moments = [np.zeros(1), np.ones(1)]
        for k in range(4):
            moments.append(k * moments[-2] + low**k * edges[0] - high**k * edges[1])
        return moments[2:]

    def mean(self, params: Array, x: Array) -> Array:
        return params[:-1] @ x + params[-1] * self._moments(params, x)[0]

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        plain = _NORMAL.fit(blocks, None).params

        def equations(scaled: Array, block: Block) -> tuple[Array, Array]:
            """In units of the plain standard deviation, with the observed information."""
            _, x, y, weights, _ = block
            params = scaled * plain[-1]
            m1, m2, m3, m4 = self._moments(params, x)
            z = (y - params[:-1] @ x) / params[-1]
            first, second = z - m1, z**2 - m2
            spread = scaled[-1] if scaled[-1] > 0 else np.nan
            crossed = x @ (weights * (m3 - m1 * m2 + 2 * first))[:, None]
            information = np.block(
                [[(x * (weights * (m2 - m1**2))) @ x.T, crossed], [crossed.T, weights @ (m4 - m2**2 + 3 * second)]]
            )
            return np.vstack([x * first, second]) @ weights / spread, information / spread**2

        root = solve_from(summed(equations, lambda: blocks), self._climbed(blocks, plain) / plain[-1], None)
        return Root(root.params * plain[-1], root.inverse * plain[-1] ** 2, 1)

    def _climbed(self, blocks: Sequence[Block], params: Array) -> Array:
        """A start for Newton's method, which needs one near the maximum."""
        from scipy.optimize import minimize

        unit, total = params[-1], sum(block.weights.sum() for block in blocks)

        def loss(scaled: Array) -> tuple[float, Array]:
            block_params = [(b, scaled * unit @ b.loading) for b in blocks]
            value = sum(b.weights @ self._log_density(p, b.x, b.y) for b, p in block_params)
            return -value / total, -unit / total * np.sum(
                [b.loading @ self.scores(p, b.x, b.y, b.y) @ b.weights for b, p in block_params], axis=0
            )

        bounds = [(None, None)] * (len(params) - 1) + [(0.5, None)]
        return np.asarray(minimize(loss, params / unit, jac=True, bounds=bounds).x * unit)

    def expand(self, loading: Array) -> Array:
        return _NORMAL.expand(loading)

    def names(self, terms: list[str]) -> list[str]:
        return _NORMAL.names(terms)

    def _log_density(self, params: Array, x: Array, y: Array) -> Array:
        z = (y - params[:-1] @ x) / params[-1]
        return -0.5 * z**2 - np.log(params[-1] * np.sqrt(2 * np.pi)) - self._limits(params, x)[2]

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        return np.exp(self._log_density(params, x, y))

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        m1, m2, *_ = self._moments(params, x)
        z = (y - params[:-1] @ x) / params[-1]
        return np.vstack([x * (z - m1), z**2 - m2]) / params[-1]

    def draw(self, params: Array, x: Array, random: np.random.Generator, lives: Array, size: int) -> Array:
        low, high, log_mass = self._limits(params, x)
        sign, share = np.where(low > 0, -1, 1), np.log1p(-random.random(size)[lives])
        z = sign * scipy.special.ndtri_exp(
            np.logaddexp(scipy.special.log_ndtr(np.where(low > 0, -high, low)), share + log_mass).clip(max=-1e-300)
        )
        return np.clip(params[:-1] @ x + params[-1] * z, self.low, self.high)


def distribution_for(variable: Treatment, limits: tuple[float, float], y: Array) -> Likelihood:
    """Refuses values that the distribution cannot give."""
    distribution, is_valid, wanted = {
        "poisson": (Poisson(), (y >= 0) & (y == np.round(y)), "whole numbers of 0 or more"),
        "zero_inflated": (ZeroInflated(), y >= 0, "numbers of 0 or more"),
        "truncated": (TruncatedNormal(*limits), (limits[0] <= y) & (y <= limits[1]), "numbers within its limits"),
    }[variable.kind]
    written = f"{variable.kind}({variable.name})"
    if not is_valid.all():
        raise DataError(f"{written} takes {wanted}, not {first_few(np.unique(y[~is_valid]), 3)}. Choose another model.")
    if variable.kind == "zero_inflated" and y.all():
        raise DataError(f"{written} needs some values of 0. Use lognormal().")
    if variable.kind == "truncated" and np.isin(y, limits).mean() > _HEAPED:
        raise DataError(
            f"{np.isin(y, limits).mean():.0%} of the values of {written} lie exactly at a limit, where a truncated "
            "normal has none. Use zero_inflated() or ordinal()."
        )
    return distribution
