"""The arms of a failure time model, and how their follow-up ended."""

from collections.abc import Sequence

import numpy as np

from causalregimes._aft.model import AFTModel
from causalregimes._aft.structure.trial import SwitchingTrial
from causalregimes._core.arrays import Array
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._panel.decisions import Decisions
from causalregimes._results.cohort.study import ASSIGNED, EVENTS, LOST, SWITCHING, ByFirstTreatment, Endings, RowEndings


class LifetimeStudy(ByFirstTreatment):
    """In a trial, the first treatment is the randomised arm. Maximum likelihood has no `decisions`."""

    def __init__(
        self,
        model: AFTModel,
        decisions: Decisions | None = None,
        fits: Sequence[ProbabilityFit] = (),
        trial: SwitchingTrial | None = None,
    ) -> None:
        panel, lifetimes = model.panel, model.lifetimes
        if decisions is None:
            taken = panel.column(panel.treatment_at(0).name).data
            decisions = Decisions(panel, [], [], np.ones(len(taken), bool), taken)
        ends = {LOST: panel.layout.spread(lifetimes.lost), EVENTS: panel.layout.spread(lifetimes.event)}
        super().__init__([decisions], model.exposure.scope, RowEndings(ends, lifetimes.durations), fits)
        self._trial = trial

    def endings(self, arm: int, entries: Array) -> Endings:
        endings, trial = super().endings(arm, entries), self._trial
        if trial is None or not trial.has_untreated_controls:
            return endings
        switches = np.where(trial.is_control, trial.ever_on, trial.ever_off)
        return endings._replace(others={SWITCHING: (ASSIGNED, entries[switches[entries]])})
