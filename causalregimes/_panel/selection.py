"""Whether removing rows for their gaps selects on treatment or outcome, which biases even if the gaps are random.

A gap counts only where a model needs the column, so those who need it more often are removed more often.
"""

from dataclasses import dataclass, field

import numpy as np

from causalregimes._arrays import Array
from causalregimes._errors import DataWarning
from causalregimes._notes import Notes
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import MissingValues

NEGLIGIBLE_SHARE = 0.01
"""Of the subjects. Up to this many repaired get a note and no warning."""


def _keys(panel: Panel, rows: Array) -> Array:
    """A number for each row that stays the same when the panel is shortened."""
    return panel.layout.step[rows].astype(np.int64) * len(panel.cohort.ids) + panel.subjects[panel.layout.subject[rows]]


@dataclass
class Selection:
    """The repairs of one column: the rows that needed it, and each repaired subject's first gap."""

    column: str
    needed: list[Array] = field(default_factory=list)
    subjects: list[Array] = field(default_factory=list)
    steps: set[int] = field(default_factory=set)

    def add(self, gap: MissingValues, subjects: Array, steps: Array) -> None:
        self.needed.append(_keys(gap.panel, gap.needed))
        self.subjects.append(subjects)
        self.steps.update(np.unique(steps).tolist())

    def check(self, panel: Panel, lost: Array, has_events: bool, notes: Notes) -> None:
        """`panel` is the repaired one, and `lost` marks its rows that are censored before their outcome."""
        layout, subjects = panel.layout, np.unique(np.concatenate(self.subjects))
        needed = np.isin(_keys(panel, np.arange(layout.n_rows)), np.concatenate(self.needed))
        in_play = np.isin(layout.step, list(self.steps))
        if np.isin(subjects, panel.subjects).any():
            if not (in_play & ~needed & ~lost).any():
                return
            text = (
                f"'{self.column}' is needed on only some rows of a time, so censoring at its gaps selects on whatever "
                "decides that need. If that lies in earlier rows, the censoring model must hold it, as in "
                "'censor: ~ L + A by time'. If it is the row's own treatment or outcome, no model can: fill the gaps."
            )
        elif all(np.ptp(layout.totals(rows.astype(float))) for rows in (needed, needed & in_play)):
            text = (
                f"Survivors have more rows on which '{self.column}' can be missing, so dropping them overstates the "
                "risk, even if the gaps are random."
                if has_events and max(self.steps) > 0
                else f"Treatment, loss or outcome decides on which rows '{self.column}' is needed, so dropping those "
                "with a gap there selects on it, even if the gaps are random."
            ) + " Fill the values in, or pass missing='locf'."
        else:
            return
        if len(subjects) > NEGLIGIBLE_SHARE * len(panel.cohort.ids):
            notes.warn(text, DataWarning)
        else:
            notes.remark(text)
