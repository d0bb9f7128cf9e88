"""Whether removing rows for their gaps selects on treatment or outcome, which biases even if the gaps are random.

A gap counts only where a model needs the column, so those who need it more often are removed more often.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._panel.panel import Panel
from causalregimes._panel.subsample import NEGLIGIBLE_SHARE
from causalregimes._panel.usage import columns_of
from causalregimes._panel.view import MissingValues


def _row_keys(panel: Panel, rows: Array) -> Array:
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
        self.needed.append(_row_keys(gap.panel, gap.needed))
        self.subjects.append(subjects)
        self.steps.update(np.unique(steps).tolist())

    def check(self, panel: Panel, lost: Array, has_events: bool, findings: Findings) -> None:
        """Finds censoring or dropping for gaps that selects on treatment or outcome.

        `panel` is the repaired one, and `lost` marks its rows that are censored before their outcome.
        """
        layout, subjects = panel.layout, np.unique(np.concatenate(self.subjects))
        needed = np.isin(_row_keys(panel, np.arange(layout.n_rows)), np.concatenate(self.needed))
        at_gap_steps = np.isin(layout.step, list(self.steps))
        is_minor = len(subjects) <= NEGLIGIBLE_SHARE * len(panel.cohort.ids)
        if np.isin(subjects, panel.subjects).any():
            if (at_gap_steps & ~needed & ~lost).any():
                findings.add("selection-by-censoring", is_minor=is_minor, column=self.column)
        elif all(np.ptp(layout.totals(rows.astype(float))) for rows in (needed, needed & at_gap_steps)):
            findings.add(
                "selection-by-dropping",
                is_minor=is_minor,
                column=self.column,
                of_survivors=has_events and max(self.steps) > 0,
                can_carry=not (0 in self.steps and has_events),  # nothing can be carried forward to a first row
            )


def check_first_rows(given: Panel, fitted: Panel, columns: list[str], findings: Findings) -> None:
    """Finds subjects who are removed for a gap at baseline, and differ from the rest.

    A gap on the first row leaves no row to be censored on, so no weight makes up for those whom it removes.
    """
    layout, removed = given.layout, fitted.cohort.lengths[given.subjects] == 0
    if removed.mean() <= NEGLIGIBLE_SHARE:
        return
    outcomes, differing = columns_of(given.usage.outcomes, given.names), []
    for name in sorted((given.usage.read | columns_of(given.usage.expressions, given.names)) - {str(given.id)}):
        if (value := given.if_readable(name)) is None:
            continue
        if value.is_text:
            codes = value.data.codes[layout.at[0]]
            features = [
                np.where(codes < 0, np.nan, codes == code) for code in pd.Series(codes).value_counts().index[:10]
            ]
        else:
            data = value.numeric()
            features = [layout.reduce(np.fmax, data) if name in outcomes else data[layout.at[0]]]
        if any(_differs(feature, removed) for feature in features):
            differing.append(name)
    if differing:
        findings.add("missing-at-baseline", columns=columns, subjects=given.name_subjects(removed), differing=differing)


def _differs(values: Array, group: Array) -> bool:
    """Whether a group's total is beyond chance. The margin of two extreme values allows for skewed and rare ones."""
    known = np.isfinite(values)
    values, group = values[known], group[known]
    if group.all() or not group.any():
        return False
    values = np.clip(values, *np.quantile(values, [0.01, 0.99]))
    centred = values - values.mean()
    spread = centred.std() * np.sqrt(group.sum() * (1 - group.mean()))
    return bool(abs(centred[group].sum()) > 3.3 * spread + 2 * np.abs(centred).max())
