"""Puts a table's times into days, weeks, months or years of follow-up, for a plot."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from causalregimes._core.errors import OptionError
from causalregimes._core.lengths import DAY, read_length
from causalregimes._panel.entries import Entries
from causalregimes._panel.follow_up.row_length import row_days
from causalregimes._results.display.plotting import days_in


@dataclass(frozen=True)
class TimeAxis:
    """`labels` are the times of all the rows since entry. `row_days` is None unless dates give the rows' length."""

    name: str | None
    labels: list[Any]
    row_days: float | None
    has_late_entry: bool = False

    @classmethod
    def of(cls, entries: Entries) -> Self:
        enter_late = entries.has_results and not entries.shares_times
        labels = entries.times if enter_late else list(entries.step_labels) if entries.panel.time else []
        has_axis = enter_late or entries.step_labels.name == entries.axis
        return cls(entries.axis if has_axis else None, labels, row_days(entries.panel), enter_late)

    def row_length(self, unit: Any, every: Any) -> float | None:
        """In the unit. None if the plot keeps the data's own times."""
        if unit is None:
            if every is not None:
                raise OptionError("every= says how long a row lasts, for unit=. Add a unit, as in unit='months'.")
            return None
        in_days = days_in(unit)
        if self.name is None:
            raise OptionError("unit= needs long data in which the subjects share their times. Remove it.")
        if not self._are_even:
            raise OptionError(
                f"The rows differ in length, so the plot must keep the times in '{self.name}'. Remove unit=."
            )
        if every is None:
            if self.row_days is None:
                raise OptionError(
                    f"unit={unit!r} needs to know how long a row lasts, and no dates in the data say so. Pass that as "
                    "in person_time, such as every='30D'."
                )
            return self.row_days / in_days
        if not (days := read_length(every, "every", True).typical / DAY):
            raise OptionError(f"every={every!r} must be more than 0.")
        if self.row_days and abs(days / self.row_days - 1) > 0.04:
            raise OptionError(f"By the dates in the data a row lasts {self.row_days:g} days. Remove every={every!r}.")
        return days / in_days

    @property
    def _are_even(self) -> bool:
        times = pd.Index(self.labels)
        if self.row_days or len(times) < 3 or times.dtype.kind not in "iufmM":
            return True
        return times.dtype.kind in "iuf" and bool(np.allclose(steps := np.diff(times), steps[0], rtol=0.1))

    def elapsed(self, table: pd.DataFrame, unit: str, row_length: float, rows_more: int = 0) -> pd.DataFrame:
        """With the time from entry to the start of each row in place of the row's own, or to `rows_more` later."""
        since = f"since {self.name} = {self.labels[0]}" if self.has_late_entry else "of follow-up"
        if self.name not in table.index.names:
            raise OptionError("unit= needs times that all the subjects share, and this plot has none. Remove it.")
        levels = table.index.to_frame(index=False)
        levels[self.name] = (pd.Index(self.labels).get_indexer(levels[self.name]) + rows_more) * row_length
        levels = levels.rename(columns={self.name: f"{unit.capitalize().removesuffix('s')}s {since}"})
        return table.set_axis(pd.MultiIndex.from_frame(levels) if levels.shape[1] > 1 else pd.Index(levels.iloc[:, 0]))
