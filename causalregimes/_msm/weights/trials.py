"""The fitted weights of a sequence of trials, and stabilised weights over regimes."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from causalregimes._core.arrays import Array, Cache
from causalregimes._core.errors import OptionError
from causalregimes._core.partitions import is_partitioned, together, within
from causalregimes._inference.progress import SILENT, Progress
from causalregimes._models.probability.model import ProbabilityFit, Score
from causalregimes._models.probability.propensity import Propensities
from causalregimes._msm.estimators.trial_ipw import TrialWeighting
from causalregimes._msm.model import Model
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._regimes.interventions import DensityRatio, Stabilised
from causalregimes._regimes.regime import Regime
from causalregimes._regimes.rules.assignment import Assignment
from causalregimes._regimes.rules.joint import JointRules
from causalregimes._regimes.weights.continued import Continuation, Continued
from causalregimes._regimes.weights.factors import Factor, StillFollowing, Unadjusted
from causalregimes._regimes.weights.product import Followers, ReportedWeights, RiskSet
from causalregimes._regimes.weights.trials import Course, PersonTrials, Step, Trial


class _Counted(NamedTuple):
    at_risk: list[int]
    final: Followers
    outcomes: Array


class TrialWeights(FittedWeights):
    def __init__(
        self, model: Model, sampling: Array, start: FittedWeights | None = None, progress: Progress = SILENT
    ) -> None:
        super().__init__(model, sampling, start, progress)
        self.course = Course(model.entries)
        self.trial = Cache(self._trial, lambda _: 2 * self.course.size, 4 * model.nodes.layout.budget)
        self.factor = Cache(self._factor, lambda _: self.course.size, 2 * model.nodes.layout.budget)
        self.reported = _Reported(self)
        if is_partitioned():  # all regimes share one pass
            together(partial(self._sum_factor, number) for number in range(len(self.reported.labels)))

    def _sum_factor(self, number: int) -> None:
        if self.model.request.stabilize and not (self.model.trials and self.model.trials.is_fixed[number]):
            self.factor(number)

    def with_outcome(self, follow_up: FollowUp, fits: Sequence[ProbabilityFit], scores: list[Score]) -> Self:
        other = super().with_outcome(follow_up, fits, scores)
        other.course = Course(other.model.entries)
        return other

    def _trial(self, number: int) -> Trial:
        model, at_entry = self.model, None
        assert model.trials is not None
        ratios: list[DensityRatio] = [self.regime(number)]
        if model.request.stabilize and model.trials.is_fixed[number]:
            ratios.append(Stabilised(self.numerators, Propensities()))
        if model.request.adjusts_entry:
            at_entry = [Regime.of(self.assignment(number), Propensities(), self.propensities, self.numerators)]
        trial = Trial(number, self.course, model.nodes, ratios, at_entry, model.trials.rules_of(number), self.applied)
        if at_entry and not self._is_certain_at_entry(trial):
            raise OptionError(
                f"entry='adjust' needs a regime that sets the treatment on a trial's first row, but "
                f"{self.reported.labels[number]} leaves it natural or to chance. Use entry='weight'."
            )
        return trial

    def _is_certain_at_entry(self, trial: Trial) -> bool:
        rows, first = self.course.entries.rows, next(trial.steps())
        for slot, own in enumerate(self.assignment(trial.number).each):
            if slot in trial.rules:
                probabilities, _, is_natural = first.assigned[slot]
            elif isinstance(own, Assignment) and own.given_natural is None and own.odds is None:
                probabilities, is_natural = own.probabilities[:, rows], np.zeros(len(rows), bool)
            else:
                return False
            if ((is_natural | (probabilities.max(axis=0) < 1)) & self.model.nodes.row[slot].made[rows]).any():
                return False
        return True

    def _factor(self, number: int) -> Factor | None:
        model, trials, is_risk = self.model, self.model.trials, self.model.follow_up.kind == "risk"
        assert trials is not None and isinstance(model.regimes, JointRules)
        if not model.request.stabilize:
            return Unadjusted(self.trial(number), self.sampling) if is_risk and not model.request.uses_weights else None
        if not trials.is_fixed[number]:
            with within((*self._key, number)):
                return StillFollowing(self.trial(number), self.sampling)
        if not is_risk:
            return None
        if number not in trials.continuations:
            trials.continuations[number] = Continuation(self.trial(number), model.regimes, trials.numerators)
        return Continued(own, self.numerators.fits) if (own := trials.continuations[number]).factors else None

    def steps(self, regime: int, last: int | None = None) -> Iterator[tuple[Step, PersonTrials]]:
        """Each with its followers' whole weights, before truncation."""
        factor = self.factor(regime)
        for step in self.trial(regime).steps(last):
            own = step.followers
            yield step, own._replace(weights=own.weights * factor.at(step.followup, own)) if factor else own

    def weighting(self) -> TrialWeighting:
        return TrialWeighting(self)


class _Reported(ReportedWeights):
    """The subjects of `final` are person-trials."""

    def __init__(self, weights: TrialWeights) -> None:
        self._weights, self._course, self.labels = weights, weights.course, weights.of_regimes.labels
        self._entries, self._nodes = weights.course.entries, weights.model.nodes
        self._counted = Cache(self._count, lambda found: 3 * len(found.outcomes), 4 * self._nodes.layout.budget)

    @cached_property
    def _is_last(self) -> Array:
        return self._course.extended(~self._entries.follow_up.goes_on, False)

    def _count(self, regime: int) -> _Counted:
        course, horizons, at_risk = self._course, self._entries.horizons, []
        (final, outcomes), is_own = np.zeros((2, len(self._entries.rows))), self._entries.is_own
        for step, followers in self._weights.steps(regime):
            is_open = followers.rows < course.n_rows
            at_risk.append(int(np.count_nonzero(is_open & is_own[followers.entries])))
            if step.followup == horizons[-1]:
                is_final = is_open | self._entries.is_chosen | (self._entries.follow_up.kind == "end")
            else:
                is_final = self._is_last.take(followers.rows) & (not self._entries.is_chosen)
            entries, rows, weights = followers.among(np.flatnonzero(is_final))
            final[entries], outcomes[entries] = weights, course.outcomes[rows]
        return _Counted([at_risk[k] for k in horizons], Followers.among(final), outcomes[final != 0])

    def final(self) -> Iterator[tuple[str, Followers]]:
        return ((label, self._counted(regime).final) for regime, label in enumerate(self.labels))

    def final_outcomes(self, regime: int) -> Array:
        return self._counted(regime).outcomes

    def at_risk(self, regime: int) -> list[int]:
        return self._counted(regime).at_risk

    def has_followers(self, regime: int) -> bool:
        return any(self.at_risk(regime)) or bool(len(self.final_outcomes(regime)))

    def used(self) -> Iterator[Followers]:
        entries, course, steps = self._entries, self._course, self._entries.measured
        has_outcome = course.extended(entries.follow_up.has_outcome, entries.follow_up.kind == "end")
        for regimes in zip(*(self._weights.steps(d, steps[-1]) for d in range(len(self.labels))), strict=True):
            greatest = np.zeros(len(entries.rows))
            for _, (own, rows, weights) in regimes if regimes[0][0].followup in steps else ():
                greatest[own] = np.maximum(greatest[own], weights * has_outcome[rows])
            found = Followers.among(greatest)
            yield found._replace(subjects=entries.subjects[found.subjects])

    def risk_sets(self, regime: int, slot: int) -> Iterator[RiskSet]:
        trial, n_rows = self._weights.trial(regime), self._course.n_rows
        ratios, factor = trial.ratios_before(slot), self._weights.factor(regime)
        for step, followers in self._weights.steps(regime):
            is_open, after = step.reached.rows < n_rows, np.zeros(len(step.reached.rows))
            reached, after[step.kept] = step.reached.among(np.flatnonzero(is_open)), followers.weights
            before = reached.weights * ratios[step.followup > 0][reached.rows]
            for earlier in (earlier for earlier in step.assigned if earlier < slot):
                before *= trial.own_ratio(earlier, step.assigned[earlier], reached.rows, step.followup)
            before *= factor.at(step.followup - 1, reached) if factor and step.followup else 1
            own = step.assigned.get(slot)
            yield RiskSet(reached.rows, before, after[is_open], own and (own.probabilities > 0) & ~own.is_natural)
