"""The times of a panel whose subjects may enter late, but skip none once they have entered."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._panel.layout import Layout


@dataclass(frozen=True, eq=False)
class Calendar:
    """`rows` holds one row at each of the times, in order. `entry` is the position of each subject's first time."""

    layout: Layout
    rows: Array
    entry: Array

    @classmethod
    def shared(cls, layout: Layout) -> "Calendar":
        return cls(layout, layout.offsets[:-1], np.zeros(layout.n_subjects, int))

    @classmethod
    def of(cls, layout: Layout, times: Array) -> "Calendar | None":
        """None if someone skips a time that another has, or if some stretch of time has no row."""
        position, distinct = pd.factorize(times, sort=True)
        entry, rows = position[layout.at[0]], np.zeros(len(distinct), int)
        if (position != layout.spread(entry) + layout.step).any():
            return None
        if not np.bincount(position[layout.n_subjects :], minlength=len(distinct))[1:].all():
            return None
        rows[position] = np.arange(layout.n_rows)
        return cls(layout, rows, entry)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def position(self) -> Array:
        """That of each row's time."""
        return self.layout.spread(self.entry) + self.layout.step if self.entry.any() else self.layout.step

    @property
    def stops_early(self) -> Array:
        """The subjects whose rows end before the last time."""
        return self.entry + self.layout.lengths < len(self)
