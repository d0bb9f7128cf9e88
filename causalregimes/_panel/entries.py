"""Where follow-up starts, and the time scale on which results are given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, Rows
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import OptionError, first_few
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Value
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View


@dataclass(frozen=True, eq=False)
class Entries:
    """Each subject enters once, on their first row, and time is the data's own. A sequence of trials has more."""

    follow_up: FollowUp
    decisions: Decisions
    row_offsets: tuple[Expression, ...] = field(default=(), kw_only=True)
    """The structural model's offsets that differ among an entry's rows, so that no result holds for all."""

    @property
    def panel(self) -> Panel:
        return self.follow_up.panel

    @cached_property
    def rows(self) -> Array:
        """The row of each entry."""
        return np.arange(self.panel.layout.n_subjects)

    @cached_property
    def subjects(self) -> Array:
        return self.rows

    @cached_property
    def is_own(self) -> Array:
        return self.panel.is_own[self.subjects]

    @cached_property
    def lengths(self) -> Array:
        """How many rows each entry has, whatever treatment is taken."""
        return self.panel.layout.lengths[self.subjects] - self.panel.layout.step[self.rows]

    def by_subject(self, terms: Array, entries: Rows) -> tuple[Array, Rows]:
        """Adds up some entries' terms within their subjects, and says which subjects those are."""
        return terms, entries

    @property
    def horizons(self) -> Sequence[int]:
        """How many rows after entry the outcomes lie that the equations are summed over."""
        return self.follow_up.horizons

    @property
    def measured(self) -> Sequence[int]:
        """The horizons, were there no times=."""
        return self.follow_up.measured

    @property
    def is_chosen(self) -> bool:
        """Whether times= names the horizons."""
        return bool(self.follow_up.chosen)

    @property
    def time(self) -> str | None:
        """What a structural model calls time."""
        return self.panel.time if self.follow_up.kind != "end" else None

    @property
    def axis(self) -> str | None:
        """What results call it."""
        return self.panel.time

    @property
    def names(self) -> frozenset[str]:
        """The columns, and whatever else a structural model may read."""
        return self.panel.names

    @property
    def shares_times(self) -> bool:
        """Whether all are at the same time at each horizon."""
        return self.follow_up.kind == "end" or self.panel.times is not None

    @property
    def has_results(self) -> bool:
        """Whether there are times at which a result holds for all. For a hazard, some may enter late."""
        has_times = self.shares_times or (self.follow_up.kind == "hazard" and self.panel.calendar is not None)
        return has_times and not self.row_offsets

    @cached_property
    def _time_rows(self) -> Array:
        """A row at each of those times."""
        if not self.has_results:
            self.panel.common_times("A result at each time")
        if self.shares_times or not (calendar := self.panel.calendar):
            return self.panel.layout.offsets[list(self.horizons)]
        return calendar.rows[: calendar.position[self.follow_up.measured_rows].max() + 1]

    @property
    def n_times(self) -> int:
        return len(self._time_rows)

    @property
    def times(self) -> list[Any]:
        return list(self.panel.frame[self.panel.time].iloc[self.panel.source[self._time_rows]])

    def time_values(self, repeats: int) -> dict[str, Value]:
        """Each of the `times`, so many times over, as terms see it."""
        return {self.time: self.panel.raw(self.time, np.repeat(self._time_rows, repeats))} if self.time else {}

    def time_table(self) -> View:
        """Rows from which a term in time learns its knots and levels."""
        return View(self.panel, self.follow_up.horizon_rows)

    @property
    def step_labels(self) -> pd.Index:
        """The time of each row since entry."""
        return self.panel.step_labels

    def horizon_name(self, horizon: int) -> str:
        return self.panel.step_name(horizon)

    def view(self, entries: Array, extras: Mapping[str, Value]) -> View:
        """Some entries' own rows, before their treatment."""
        rows = self.rows[entries]
        return View(self.panel, rows, undecided=self.decisions.made[rows], extras=extras)

    def choose(self, times: Sequence[Any]) -> Self:
        known = [self.panel.common_times("A result at each time")[step] for step in self.measured]
        chosen = sorted({self.measured[position_of(time, known, "times")] for time in times})
        return replace(self, follow_up=replace(self.follow_up, chosen=chosen))

    def before(self, horizon: int) -> Self:
        measured, chosen = (
            [k for k in steps if k < horizon] for steps in (self.follow_up.measured, self.follow_up.chosen)
        )
        return replace(self, follow_up=replace(self.follow_up, measured=measured, chosen=chosen))

    def frame(self, values: Array, columns: Any) -> pd.DataFrame:
        """A row for each entry, in order of id."""
        return pd.DataFrame(values.T[self.panel.by_id], index=self.panel.ids[self.panel.by_id], columns=columns)


def position_of(time: Any, times: Sequence[Any], option: str) -> int:
    """The one of these times that the user names."""
    matches = [str(known) == str(time) for known in times]
    if isinstance(time, float) and isinstance(times[0], int | float):
        matches = np.isclose(times, time, rtol=1e-12, atol=0).tolist()
    position = matches.index(True) if any(matches) else int(pd.Index(times).get_indexer([time])[0])
    if position < 0:
        raise OptionError(f"{option}={time!r} is not one of the model's times: {first_few(times, 12)}.")
    return position
