"""The tables as plain arrays, which is all that the core reads. `subject` is a position among the people."""

from dataclasses import dataclass
from typing import NamedTuple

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
    followup: Length | None = None


@dataclass(frozen=True)
class Records:
    """One table of dated records, such as diagnoses."""

    subject: Array
    time: Array
    lookback: Length | None = None


@dataclass(frozen=True)
class People:
    """In order of id. An `end` or an event that has not come is infinite.

    `event_tables` has all the records of the events that come from a table.
    """

    ids: pd.Index
    start: Array
    end: Array
    events: dict[str, Array]
    event_tables: dict[str, Records]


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


class Drug(NamedTuple):
    """A table of episodes, by the column that it fills. It has a `name` if the column has a level for each drug."""

    column: str
    name: str | None = None

    def __str__(self) -> str:
        return self.column if self.name is None else f"{self.column} = {self.name}"

    @property
    def label(self) -> str:
        return f"episodes['{self.column}']" + ("" if self.name is None else f"['{self.name}']")


@dataclass(frozen=True)
class Episodes:
    """One table. The `stop` of an open episode is infinite."""

    subject: Array
    start: Array
    stop: Array
    gap: Length | None
