"""Models for a treatment or a censoring indicator given a design matrix."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import alone, total
from causalregimes._inference.blocks import Block
from causalregimes._inference.conditioning import Conditioner
from causalregimes._inference.newton import NoSolution, Root
from causalregimes._inference.offsets import levelling
from causalregimes._inference.regression import expit, first_logistic_step, solve_logistic

_FEW_ROWS, _SAMPLE = 5_000, 20_000
_ROWS_A_TERM = 100


class Likelihood(ABC):
    """`y` holds each row's level by its position, or its dose.

    A treatment's basis is an indicator for each level but the first, or a dose and its square.
    """

    kind: str
    takes_offsets = False
    """Whether `fit` reads its blocks' offsets. Its first parameters are then the terms' coefficients."""

    @abstractmethod
    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        """A `start` marks a refit with other weights, whose influence nobody asks for."""

    def probabilities(self, params: Array, x: Array) -> Array:
        """Each level's probability on each row."""
        raise TypeError("A dose has no levels.")

    def draw(self, params: Array, x: Array, random: np.random.Generator, lives: Array, size: int) -> Array:
        """A dose for each of some `lives`. A number is drawn for all `size`, so regimes get the same ones."""
        raise TypeError("Levels are drawn from their probabilities.")

    @abstractmethod
    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        """The derivative of the logarithm of `observed`, for each parameter and row."""

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        """The probability of each row's own level."""
        return np.take_along_axis(self.probabilities(params, x), y[None].astype(int), axis=0)[0]

    def expand(self, loading: Array) -> Array:
        """The matrix E such that `params @ E` is to `x` what `params` is to `loading @ x`."""
        return loading

    def expected(self, params: Array, x: Array) -> Array:
        """The mean of the basis on each row."""
        return self.probabilities(params, x)[1:]

    def mean(self, params: Array, x: Array) -> Array:
        """That of a dose, or the probability of the second level."""
        return self.expected(params, x)[0]

    def expected_slopes(self, params: Array, x: Array, gains: Array) -> Array:
        """The derivative of the sum of `gains * expected`. The gains are basis by rows, and any surplus is ignored."""
        raise TypeError("This is no model of a treatment.")

    def mean_slopes(self, params: Array, x: Array, values: Array) -> Array:
        """The derivative of the mean of `values`, which is levels by rows."""
        return self.expected_slopes(params, x, values[1:] - values[0])  # what one level gains, the first loses

    def spread(self, params: Array, x: Array) -> Array:
        """The covariance of the basis: basis by basis by rows."""
        probabilities = self.expected(params, x)
        return np.eye(len(probabilities))[..., None] * probabilities - probabilities[:, None] * probabilities

    def log_normaliser(self, params: Array, x: Array, log_odds: Array) -> Array:
        """The logarithm of the mean of exp(log_odds' basis) on each row."""
        probabilities = self.probabilities(params, x)
        return scipy.special.logsumexp(
            np.pad(log_odds[: len(probabilities) - 1], ((1, 0), (0, 0))), axis=0, b=probabilities
        )

    def overlap(self, params: Array, x: Array, y: Array) -> Array:
        """Weights under which treatment is independent of the covariates. For two levels, |A - P(A = 1)|."""
        return self.overlap_among(slice(None), params, x, y)

    def overlap_scores(self, params: Array, x: Array, y: Array) -> Array:
        """The derivative of the logarithm of the overlap weights."""
        return self.overlap_scores_among(slice(None), params, x, y)

    def overlap_among(self, levels: Array | slice, params: Array, x: Array, y: Array) -> Array:
        """The overlap weights where only some levels are compared."""
        with np.errstate(divide="ignore"):
            return 1 / (self.observed(params, x, y) / self.probabilities(params, x)[levels]).sum(axis=0)

    def overlap_scores_among(self, levels: Array | slice, params: Array, x: Array, y: Array) -> Array:
        inverse = 1 / np.maximum(self.probabilities(params, x), 1e-300)
        shares = np.zeros_like(inverse)
        shares[levels] = inverse[levels] / inverse[levels].sum(axis=0)
        return self.mean_slopes(params, x, (shares - (y == np.arange(len(shares))[:, None])) * inverse)

    def names(self, terms: list[str]) -> list[str]:
        """The parameters' names."""
        return terms

    def as_written(self, conditioner: Conditioner, terms: list[str]) -> tuple[list[str], Array]:
        """The parameters' names, and the matrix that takes the parameters from the solver's coordinates."""
        kept = np.flatnonzero(conditioner.kept[: len(terms)])  # any offsets come after those
        names = self.names([terms[k] for k in kept])
        return names, self.expand(conditioner.transform[:, kept]).T


class Logistic(Likelihood):
    kind = "Logistic regression"
    takes_offsets = True

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        cold = np.zeros(len(blocks[0].loading))
        if isinstance(blocks[0].offset, np.ndarray):
            cold = levelling(blocks)
        elif start is None:
            starts, count = total("starting values", lambda: self._start(blocks))
            cold = starts / count if count else cold
        return solve_logistic(lambda: blocks, cold, start, rough=start is not None)

    def _start(self, blocks: Sequence[Block]) -> tuple[Array, int]:
        """Starting values and 1; or zeros and 0, if the rows are few or none are found. Very many rows are sampled."""
        cold, stride = np.zeros(len(blocks[0].loading)), (n_rows := sum(len(block.y) for block in blocks)) // _SAMPLE
        if stride > 5 and len(cold) * _ROWS_A_TERM <= _SAMPLE:
            few = list(_sampled(blocks, stride))
            with suppress(NoSolution), alone():
                if (root := solve_logistic(lambda: few, cold, rough=True)).steps < 12:
                    return root.params, 1
        elif n_rows >= _FEW_ROWS and (step := first_logistic_step(blocks)) is not None:
            return step, 1
        return cold, 0

    def probabilities(self, params: Array, x: Array) -> Array:
        return expit(np.outer([-1, 1], params @ x))

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        return expit((params @ x) * (2 * y - 1))

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        return x * ((1 - observed) * (2 * y - 1))

    def expected(self, params: Array, x: Array) -> Array:
        return expit(params @ x)[None]

    def expected_slopes(self, params: Array, x: Array, gains: Array) -> Array:
        probability = expit(params @ x)
        return x * (probability * (1 - probability) * gains[0])


def _sampled(blocks: Sequence[Block], stride: int) -> Iterator[Block]:
    """Every so many rows, and all those of a rare outcome, as in a case-control study. The pieces of one block are put
    together again, unless they are structured."""
    keeps_cases = sum(np.count_nonzero(block.y) for block in blocks) <= _SAMPLE

    def few(block: Block) -> tuple[Array, ...]:
        is_kept = (block.y > 0) if keeps_cases else np.zeros(len(block.y), bool)
        is_kept[::stride] = True
        y, weights = block.y[rows := np.flatnonzero(is_kept)], block.weights[rows]
        return block.loading, block.x.take(rows, axis=1), y, weights / np.where(keeps_cases & (y > 0), stride, 1)

    for _, pieces in groupby(blocks, lambda block: id(block.loading if isinstance(block.x, np.ndarray) else block)):
        loadings, *parts = zip(*map(few, pieces), strict=True)
        yield Block(loadings[0], *(np.hstack(part) if isinstance(part[0], np.ndarray) else part[0] for part in parts))


@dataclass(frozen=True)
class Given(Likelihood):
    """Probabilities that are not estimated. The design matrix holds them, as levels by rows."""

    kind = "Known probabilities"

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        return Root(np.zeros(0), np.zeros((0, 0)), 0)

    def probabilities(self, params: Array, x: Array) -> Array:
        return x

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        return x[:0]

    def expected_slopes(self, params: Array, x: Array, gains: Array) -> Array:
        return x[:0]
