"""The tables as plain arrays, which is all that the core reads. `subject` is a position among the people."""

from dataclasses import dataclass

import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.lengths import Length
from causalregimes._registry.rows.clock import Clock


@dataclass(frozen=True)
class Schedule:
    """What all subjects share. `until` is infinite if it was not given."""

    clock: Clock
    until: float
    origin: float | None
    round_losses: bool = False


@dataclass(frozen=True)
class People:
    """In order of id. An `end` or an event that has not come is infinite."""

    ids: pd.Index
    start: Array
    end: Array
    events: dict[str, Array]


@dataclass(frozen=True)
class Measurements:
    """One table. `values` has each column as floats, with NaN for a missing value.

    A column of another type holds positions among its `labels`.
    """

    subject: Array
    time: Array
    values: dict[str, Array]
    max_age: dict[str, Length]
    labels: dict[str, Array]


@dataclass(frozen=True)
class Episodes:
    """One table. The `stop` of an open episode is infinite."""

    subject: Array
    start: Array
    stop: Array
    gap: Length | None
