"""Which rows lie far enough from the end of the data to have an outcome so many rows ahead."""

from collections.abc import Collection

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._models.matrix import positions_by_step
from causalregimes._panel.entries import Entries


class Reach:
    """It depends only on a row's time. So a subject who dies or is lost counts as far as a survivor would."""

    def __init__(self, entries: Entries) -> None:
        self._entries, self._follow_up, self._layout = entries, entries.follow_up, entries.panel.layout
        self.entries_at: dict[int, slice] = positions_by_step(entries.rows, self._layout)
        """Where each step's entries stand among all."""

    @cached_property
    def _rows_left(self) -> Array | None:
        """Where subjects enter at different times, how many times of the data come after each row's."""
        calendar = self._entries.panel.calendar
        if calendar is None or not calendar.entry.any():
            return None
        return np.asarray(calendar.position[self._follow_up.measured_rows].max() - calendar.position)

    def steps(self, distance: int, outcomes: Collection[int]) -> list[int]:
        """Those that lie this far before one of the steps of the `outcomes`."""
        steps = [step - distance for step in sorted(outcomes) if step >= distance]
        if (left := self._rows_left) is None:
            return steps
        return [step for step in steps if left[self._layout.at[step]].max() >= distance]

    def subjects(self, distance: int, step: int) -> Array | None:
        """Marks those of one such step who reach that far, unless all do."""
        return None if self._rows_left is None else self._rows_left[self._layout.at[step]] >= distance

    def entries(self, horizon: int) -> Array | None:
        """Marks the entries that reach the horizon, unless all do."""
        rows, is_measured = self._entries.rows, np.zeros(self._layout.n_steps + horizon, bool)
        is_measured[list(self._follow_up.measured)] = True
        reaches = is_measured[horizon:].take(self._layout.step.take(rows))
        if self._rows_left is not None:
            reaches &= self._rows_left.take(rows) >= horizon
        return None if reaches.all() else reaches
