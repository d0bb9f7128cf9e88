"""Rules whose choice on a row depends on the trial: on its start, or on the time since then."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import DataError, OptionError, as_code
from causalregimes._formula.evaluate import as_mask
from causalregimes._formula.names import FOLLOWUP, TRIAL
from causalregimes._panel.layout import Layout
from causalregimes._panel.trials import TrialView
from causalregimes._regimes.rules.evaluation import Rules, Task
from causalregimes._regimes.rules.levels import Probabilities


class Assigned(NamedTuple):
    """On some rows: the probability of each level, and of the level taken. Where treatment `is_natural`, as it is
    without a decision, the level taken is certain."""

    probabilities: Array
    of_observed: Array
    is_natural: Array

    def among(self, positions: Array) -> "Assigned":
        return Assigned(*(part.take(positions, axis=-1) for part in self))


class _Remembered:
    """What the rules assigned at each follow-up, as one byte for each row on which a trial starts.

    Reading a rule costs more than all else in a weight, and a fit and its resamples pass over the trials many times.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._bytes_left = layout, 32 * layout.budget
        self._kept: dict[tuple[int, int], tuple[Array, Assigned]] = {}

    def recall(self, regime: int, followup: int, starts: Array) -> Assigned | None:
        if (regime, followup) not in self._kept:
            return None
        codes, distinct = self._kept[regime, followup]
        return distinct.among(codes) if (codes := codes.take(starts)).min(initial=0) >= 0 else None

    def keep(self, regime: int, followup: int, starts: Array, assigned: Assigned) -> None:
        """Unless memory is short, or the probabilities take too many values."""
        size = int(self._layout.offsets[max(self._layout.n_steps - followup, 0)])
        if (regime, followup) in self._kept or size > self._bytes_left:
            return
        codes = assigned.is_natural.astype(np.int64)
        for values in (*assigned.probabilities, assigned.of_observed):
            value_codes, levels = pd.factorize(values, use_na_sentinel=False)
            codes = pd.factorize(codes * len(levels) + value_codes)[0]
        if (count := codes.max(initial=-1) + 1) <= np.iinfo(np.int8).max:
            by_start, members = np.full(size, -1, np.int8), np.empty(count, int)
            by_start[starts], members[codes] = codes, np.arange(len(codes))
            self._kept[regime, followup] = by_start, assigned.among(members)
            self._bytes_left -= size


def trial_names(rules: Rules) -> set[str]:
    """`followup` and `trial`, unless a column or the regimes' index has that name."""
    return {FOLLOWUP, TRIAL} - rules.panel.names - set(rules.regimes.grid_names)


def reads_trial(rules: Rules, regime: int) -> bool:
    """Whether the rule depends on the trial. A list of levels does, since it is indexed by the time since entry."""
    if (rule := rules.rules[regime]) is None:
        return False
    names = trial_names(rules)
    is_timed = bool(rule.by_time) or any(not names.isdisjoint(e.names) for e in rule.expressions())
    return is_timed or any(rules.calls(regime, name) for name in ("baseline", "grace", "initially"))


class TrialRules(Rules):
    """Evaluates rules at one follow-up time after another, on the person-trials that still follow them."""

    def check(self, n_followups: int) -> None:
        self.remember()
        for regime, rule in ((d, rule) for d, rule in enumerate(self.rules) if rule):
            if self.is_dose or self.regimes.allowed or self.calls(regime, "incremental"):
                raise self._unsupported(regime)
            if rule.by_time and len(rule.by_time) != n_followups:
                raise DataError(
                    f"A sequence in regimes= has {len(rule.by_time)} levels, but a trial has up to {n_followups} rows. "
                    "Give one level for each row of follow-up, or set max_followup=; for several regimes, use a dict."
                )

    def _unsupported(self, regime: int) -> OptionError:
        message = (
            f"For {self.regimes.labels[regime]}, the rule depends on the trial, through baseline(), followup, trial, "
            "grace(), initially() or a list. Such a rule may give a level, draw one, or leave treatment natural. It "
            "takes no dose, no allowed: clause, no incremental() and no change to the natural level. Simplify it."
        )
        if self.is_dose:
            message += (
                f" If the dose has a few levels, write 'treat: ordinal({as_code(self.panel.treatment_at(0).name)})'."
            )
        return OptionError(message)

    @cached_property
    def _remembered(self) -> _Remembered:
        return _Remembered(self.panel.layout)

    def assign(self, regime: int, view: TrialView, followup: int) -> Assigned:
        assert view.start is not None
        if (assigned := self._remembered.recall(regime, followup, view.start)) is None:
            self._remembered.keep(regime, followup, view.start, assigned := self.assign_anew(regime, view, followup))
        return assigned

    def assign_anew(self, regime: int, view: TrialView, followup: int) -> Assigned:
        taken = self.decisions.indicators[:, view.rows]
        probabilities, is_natural = taken.astype(float), ~self.decisions.made[view.rows]
        made = np.flatnonzero(~is_natural)
        for clause_rows, assigned in self.read(regime, view.among(made), followup):
            probabilities[:, made[clause_rows]] = assigned.fixed
            is_natural[made[clause_rows]] = assigned.released is not None and assigned.released
        return Assigned(probabilities, np.einsum("ln,ln->n", probabilities, taken), is_natural)

    def read(self, regime: int, view: TrialView, followup: int) -> Iterator[tuple[Array, Probabilities]]:
        """For each clause: its rows in the view, and the probabilities that it assigns. Every row holds a decision."""
        view = replace(view, undecided=True, extras=self.regimes.extras(regime), natural=np.nan)
        for clause_rows, task in self._parts(regime, view, followup):
            if len(clause_rows):
                assigned = self._read(task, part := view.among(clause_rows), regime)
                yield (
                    clause_rows,
                    self._with_released(assigned, task, part, regime) if self.reads_natural(regime) else assigned,
                )

    def _parts(self, regime: int, view: TrialView, followup: int) -> Iterator[tuple[Array, Task]]:
        rule, covered = self.rule(regime), np.zeros(view.size, bool)
        if not rule.clauses:
            yield np.arange(view.size), self._task(view.rows, 0, rule.always or rule.by_time[followup])
            return
        for clause in rule.clauses if view.size else ():
            mask = np.ones(view.size, bool)
            if condition := clause.condition:
                plain = replace(view, natural=None)
                mask = as_mask(condition, plain, self.scope, "the regime", self.state(regime, condition))
            if (covered & mask).any():
                raise clause.place.error(
                    f"This clause and an earlier one both cover {view.locate(covered & mask)}. "
                    "Give them conditions ('if ...') that exclude each other."
                )
            covered |= mask
            yield np.flatnonzero(mask), Task(view.rows, 0, clause.rule)
        if not covered.all():
            raise rule.clauses[-1].place.error(
                f"No regime clause covers {view.locate(~covered)}. Widen the condition, or add a clause."
            )

    def _with_released(self, assigned: Probabilities, task: Task, view: TrialView, regime: int) -> Probabilities:
        """On each row the rule must either give the natural level, or take no notice of it."""
        treatment = self.panel.treatment_at(0)
        is_natural, is_fixed = np.ones((2, view.size), bool)
        for code in np.flatnonzero(self.decisions.open_levels(treatment.name)):
            given = self._read(task, replace(view, natural=treatment.levels[code]), regime).fixed
            is_natural &= given[code] == 1
            is_fixed &= (given == assigned.fixed).all(axis=0)
        if not (is_natural | is_fixed).all():
            raise self._unsupported(regime)
        return assigned._replace(released=is_natural)
