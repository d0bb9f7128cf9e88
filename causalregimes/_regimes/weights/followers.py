"""The entries that still follow a regime, and the rows that they pass through."""

from copy import copy
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._panel.entries import Entries
from causalregimes._panel.trials import Trials


class Followers(NamedTuple):
    """Subjects, or person-trials, at one follow-up. Each has its row, as `NextRow` numbers them, and its weight."""

    entries: Array
    rows: Array
    weights: Array

    def among(self, positions: Array) -> "Followers":
        return Followers(self.entries.take(positions), self.rows.take(positions), self.weights.take(positions))


class NextRow:
    """Where each row leads. Beyond the data's rows lies one for each subject, in which they rest once their outcome is
    final, and then one for all whose rows have stopped."""

    def __init__(self, entries: Entries) -> None:
        self.entries, self._follow_up, self._layout = entries, entries.follow_up, entries.panel.layout
        self.n_rows = self._layout.n_rows
        self.size = self.n_rows + self._layout.n_subjects + 1
        self.starting = np.arange(len(entries.rows))
        """The entries that are followed."""

    def without_weightless(self, sampling: Array) -> "NextRow":
        """The same rows, on which only the subjects who have a sampling weight are followed."""
        fewer = copy(self)
        fewer.starting = np.flatnonzero(sampling[self.entries.subjects] > 0)
        return fewer

    @cached_property
    def _after_last(self) -> Array:
        """Where each subject's last row leads."""
        follow_up, is_final = self._follow_up, self._follow_up.finished
        if follow_up.kind != "end":
            is_final = follow_up.ends_in_event & (follow_up.kind == "risk")
        return np.where(is_final, self.n_rows + np.arange(self._layout.n_subjects), self.size - 1)

    @cached_property
    def _following(self) -> Array:
        following = self._layout.following(np.arange(self.n_rows), self._after_last)
        return np.concatenate([following, np.arange(self.n_rows, self.size)])

    def moved(self, followers: Followers, followup: int) -> Followers:
        """Those of the follow-up before, on their rows at this one. In a cohort, those rows lie in one step."""
        if isinstance(self.entries, Trials):
            return followers._replace(rows=self._following.take(followers.rows))
        rows = followers.entries + self._layout.offsets[followup]
        gone = slice(followers.entries.searchsorted(self._layout.sizes[followup]), None)
        rows[gone] = self._after_last.take(followers.entries[gone])
        return followers._replace(rows=rows)

    @cached_property
    def leads_to_rest(self) -> Array:
        leads_to_rest = self.extended(np.zeros(self.n_rows, bool), True)
        leads_to_rest[self._layout.last] = self._after_last < self.size - 1
        return leads_to_rest

    def extended(self, values: Array, resting: Array | float) -> Array:
        """A value for each of the data's rows, followed by those for the resting rows and a 0."""
        extended = np.zeros(self.size, values.dtype)
        extended[: self.n_rows], extended[self.n_rows : -1] = values, resting
        return extended

    def in_data(self, rows: Array) -> Array:
        """Each resting row as its subject's last."""
        rows, is_resting = rows.copy(), rows >= self.n_rows
        rows[is_resting] = self._layout.last[rows[is_resting] - self.n_rows]
        return rows

    @cached_property
    def is_last(self) -> Array:
        """The rows on which follow-up ends, other than by a loss after the outcome."""
        return self.extended(~self._follow_up.goes_on, False)

    @cached_property
    def reach(self) -> Array | None:
        """For a risk in a sequence of trials, the longest follow-up that the data's last time leaves each entry."""
        panel = self.entries.panel
        if self._follow_up.kind != "risk" or panel.calendar is None or not isinstance(self.entries, Trials):
            return None
        position = panel.calendar.position
        return np.asarray(position[self._follow_up.measured_rows].max() - position[self.entries.rows])
