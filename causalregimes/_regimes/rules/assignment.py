"""What a regime assigns to one treatment, on every row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._panel.nodes import Dose, Run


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
    """If the policy reads the natural treatment: `of_observed` under each level of it; 0 without a decision."""
    odds: Array | None = None
    """What incremental() multiplies the odds by, in place of `probabilities`; NaN on the other rows."""

    @cached_property
    def of_observed(self) -> Array:
        """The probability of each row's own treatment."""
        by_level = self.probabilities * self.taken
        return np.add.reduce(by_level, axis=0, dtype=by_level.dtype)

    @property
    def keeps_observed(self) -> Array:
        return (self.of_observed == 1) & (self.odds is None or np.isnan(self.odds))

    @property
    def is_fixed(self) -> bool:
        """Whether the history alone decides the treatment."""
        return self.probabilities.dtype == bool and all(
            a is None for a in (self.released, self.given_natural, self.odds)
        )

    @property
    def size(self) -> int:
        parts = (self.probabilities, self.of_observed, self.fell_back, self.given_natural, self.odds)
        return sum(part.nbytes for part in parts if part is not None) // 8


class Dependence(NamedTuple):
    """If a dose is a + b * natural on every row, with b never 0, `line` holds a and b.

    `is_flat` is whether the dose stays the same somewhere as the natural one changes.
    """

    line: tuple[Array, Array] | None
    is_flat: bool


@dataclass(frozen=True, eq=False)
class DoseAssignment:
    """`dose` is what each row gets, given that its natural dose is the one `taken`. Only weights need to `probe` it."""

    dose: Dose
    taken: Array
    is_fixed: bool
    probe: Callable[[], Dependence]

    @cached_property
    def on_natural(self) -> Dependence:
        return Dependence(None, True) if self.is_fixed else self.probe()

    @cached_property
    def keeps_observed(self) -> Array:
        return np.isnan(self.dose.values) | (self.dose.values == self.taken)

    @property
    def size(self) -> int:
        return len(self.taken)


class Assignments(NamedTuple):
    """One for each treatment of a row, or None if it runs its natural course; and the runs that they make."""

    by_treatment: tuple[Assignment | DoseAssignment | None, ...]
    runs: tuple[Run, ...]

    @property
    def size(self) -> int:
        return sum(assignment.size for assignment in self.by_treatment if assignment)

    @property
    def of_levels(self) -> list[tuple[int, Assignment]]:
        """The assignments of the treatments with levels, each with its place in the row."""
        return [
            (slot, assignment)
            for slot, assignment in enumerate(self.by_treatment)
            if isinstance(assignment, Assignment)
        ]
