"""A two-arm trial with switching: who switched, and whether the data say when."""

from dataclasses import dataclass

import numpy as np

from causalregimes._aft.structure.arms import FEW_COLUMNS, Arms, covariates_of, is_single_decision
from causalregimes._aft.structure.exposure import Exposure
from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.panel import Panel

_FEW_TIMES = 5


@dataclass(frozen=True, eq=False)
class SwitchingTrial:
    """The arrays mark subjects. `is_simple` is whether the arms compare as they stand, at least within strata."""

    panel: Panel
    arms: Arms
    is_simple: bool
    is_control: Array
    ever_on: Array
    ever_off: Array
    changes: Array

    @classmethod
    def of(
        cls, decisions: Decisions, exposure: Exposure, durations: Array, strata: str | None
    ) -> "SwitchingTrial | None":
        panel, layout, treatment = decisions.panel, decisions.panel.layout, exposure.treatment
        if not is_single_decision(decisions) or len(panel.treatment_at(0).levels) != 2:
            return None
        taken = panel.column(treatment.name).data
        changes = layout.reduce(np.minimum, taken) < layout.reduce(np.maximum, taken)
        is_simple = covariates_of(decisions) <= {strata}
        if not (panel.taken or (is_simple and changes.any())):
            return None
        arms, is_on = Arms.of(decisions, "A trial"), taken != treatment.reference
        ever_on, ever_off = (layout.reduce(np.logical_or, state) for state in (is_on, ~is_on))
        return cls(panel, arms, is_simple, ~arms.experimental(exposure, durations), ever_on, ever_off, changes)

    @property
    def has_untreated_controls(self) -> bool:
        return bool((self.is_control & self.ever_off).any())

    @property
    def switched(self) -> Array:
        return np.asarray(self.is_control & self.ever_on)

    @property
    def is_all_or_nothing(self) -> bool:
        """Whether some controls are treated, and all of those throughout."""
        return bool(self.has_untreated_controls and self.switched.any() and not self.changes.any())

    def check_spells(self, durations: Array, findings: Findings) -> None:
        """A flag for "ever took the drug" looks like non-compliance from the start, unless the data hold its time."""
        if not self.is_all_or_nothing:
            return
        column = self._switch_times(self.panel.layout.totals(durations))
        count = self.switched.sum()
        findings.add(
            "undated-switches", is_minor=not column, treatment=self.panel.taken, count=count, switch_time=column
        )

    def _switch_times(self, followed: Array) -> str | None:
        """A column with a date, or a time within follow-up, for the treated controls and for nobody else."""
        panel = self.panel
        first = panel.frame.iloc[panel.source[panel.layout.at[0]], :FEW_COLUMNS]
        for name, column in first.items():
            if column.dtype.kind in "iuf":
                times = column.to_numpy(float, na_value=np.nan)
                has_time = (times > 0) & (times <= followed)
            elif column.dtype.kind in "mM":
                has_time = column.notna().to_numpy()
            else:
                continue
            if np.array_equal(has_time, self.switched) and column[has_time].nunique() >= _FEW_TIMES:
                return str(name)
        return None
