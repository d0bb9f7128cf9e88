"""What a regime assigns: the probability of every level on every row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalregimes._arrays import Array


@dataclass(frozen=True, eq=False)
class Assignment:
    """`probabilities` is levels by rows: true and false for a rule that leaves nothing to chance. `taken` is the same
    for the treatment observed.

    A row without a decision keeps its own level, and so does one that is `released` from the regime. `drawn` is how
    likely each row is to draw from the fitted q of mix(). Where an option is not allowed, its share goes to the
    `nearest` one, and `fell_back` is the probability that this happens.
    """

    probabilities: Array
    taken: Array
    released: Array | None = None
    drawn: Array | None = None
    nearest: Array | None = None
    fell_back: Array | None = None
    given_natural: Array | None = None
    """For a policy that reads the natural treatment, `probabilities` under each level of it; 0 without a decision."""

    @cached_property
    def of_observed(self) -> Array:
        """The probability of each row's own treatment."""
        own = self.probabilities * self.taken
        return np.add.reduce(own, axis=0, dtype=own.dtype)

    @property
    def size(self) -> int:
        return (
            sum(
                part.nbytes
                for part in (self.probabilities, self.of_observed, self.fell_back, self.given_natural)
                if part is not None
            )
            // 8
        )
