"""A numeric treatment on rows that choose between only two of its values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._inference.blocks import Block
from causalregimes._inference.newton import Root
from causalregimes._models.probability.likelihoods import Likelihood


@dataclass(frozen=True)
class TwoDoses(Likelihood):
    """`choice` gives the probabilities of the `low` and the `high` dose. The basis stays the dose and its square.

    If the rows have just one dose, it is both.
    """

    low: float
    high: float
    choice: Likelihood
    takes_offsets = True

    @property
    def kind(self) -> str:  # type: ignore[override]
        return self.choice.kind

    def codes(self, y: Array) -> Array:
        return (y > (self.low + self.high) / 2).astype(np.int8) * (self.low < self.high)

    @property
    def _step(self) -> Array:
        """How much the basis gains from the low dose to the high one."""
        return np.array([self.high - self.low, self.high**2 - self.low**2])

    def fit(self, blocks: Sequence[Block], start: Array | None) -> Root:
        return self.choice.fit([block._replace(y=self.codes(block.y)) for block in blocks], start)

    def probabilities(self, params: Array, x: Array) -> Array:
        return self.choice.probabilities(params, x)

    def draw(self, params: Array, x: Array, random: np.random.Generator, lives: Array, size: int) -> Array:
        return np.where(random.random(size)[lives] < self.probabilities(params, x)[0], self.low, self.high)

    def observed(self, params: Array, x: Array, y: Array) -> Array:
        return self.choice.observed(params, x, self.codes(y))

    def scores(self, params: Array, x: Array, y: Array, observed: Array) -> Array:
        return self.choice.scores(params, x, self.codes(y), observed)

    def expected(self, params: Array, x: Array) -> Array:
        return np.array([[self.low], [self.low**2]]) + self._step[:, None] * self.choice.expected(params, x)

    def expected_slopes(self, params: Array, x: Array, gains: Array) -> Array:
        return self.choice.expected_slopes(params, x, self._step[None] @ gains[:2])

    def spread(self, params: Array, x: Array) -> Array:
        return np.outer(self._step, self._step)[..., None] * self.choice.spread(params, x)

    def log_normaliser(self, params: Array, x: Array, log_odds: Array) -> Array:
        at_low = np.array([self.low, self.low**2]) @ log_odds
        return at_low + self.choice.log_normaliser(params, x, (self._step @ log_odds)[None])

    def overlap(self, params: Array, x: Array, y: Array) -> Array:
        return self.choice.overlap(params, x, self.codes(y))

    def overlap_scores(self, params: Array, x: Array, y: Array) -> Array:
        return self.choice.overlap_scores(params, x, self.codes(y))
