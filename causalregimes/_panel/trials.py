"""A sequence of trials: one starts on every row that meets a condition. Hernán and others (2008)."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, Rows
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import DataError, as_code, lag_as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import mention, must_agree, total
from causalregimes._formula.evaluate import as_mask
from causalregimes._formula.history import Argument, holds
from causalregimes._formula.names import FOLLOWUP, TRIAL, Scope, uses
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Invalid, Value
from causalregimes._panel.entries import Entries, position_of
from causalregimes._panel.usage import columns_of
from causalregimes._panel.view import View

_LEARNT_FROM = 100_000


@dataclass(frozen=True, eq=False)
class TrialView(View):
    """Rows within trials. `start` holds each one's entry row, and is None where they stand for no one trial.

    `clocks` keeps, for each grace period and entry row, how many rows of the trial came before its rule first held.
    """

    start: Array | None = None
    clocks: dict[Expression, Array] = field(default_factory=dict)

    @property
    def names(self) -> Collection[str]:
        return {*super().names, FOLLOWUP, TRIAL}

    @property
    def _start(self) -> Array:
        if self.start is None:
            raise Invalid(
                "cum(), ever() and since() read back past the trial's start, so they take no baseline(), followup or "
                "trial. To start treatment when a rule first holds within the trial, write grace(rule, 0)."
            )
        return self.start

    @property
    def followup(self) -> Array:
        return self.panel.layout.step[self.rows] - self.panel.layout.step[self._start]

    @property
    def is_entry(self) -> Array:
        return np.asarray(self.rows == self._start)

    def column(self, name: str) -> Value:
        if name in self.panel.names or name in self.extras:
            return super().column(name)
        return Value(self.followup) if name == FOLLOWUP else self.panel.raw(str(self.panel.time), self._start)

    def _within_trials(self, view: View, start: Array | None) -> "TrialView":
        return TrialView(**vars(view), start=start)

    def earlier(self, steps: int) -> tuple[View, Array]:
        view, before_start = super().earlier(steps)
        return self._within_trials(view, self.start), before_start

    def first(self) -> View:
        undecided = self.is_entry & self.undecided
        return TrialView(self.panel, self._start, undecided=undecided, extras=self.extras, start=self._start)

    def as_observed(self) -> View:
        return self._within_trials(super().as_observed(), self.start)

    def everything(self) -> View:
        return self._within_trials(super().everything(), None)

    def since_first(self, condition: Argument, rule: Expression, needed: Array, purpose: str) -> Array:
        """The clock starts no earlier than the trial. Each row is looked at once, however often it is asked for."""
        layout, start, now = self.panel.layout, self._start, self.followup
        if rule not in self.clocks:
            self.clocks[rule] = np.zeros((2, layout.n_rows), np.int32)
        waited, has_held = self.clocks[rule]
        while len(waiting := np.flatnonzero(needed & (has_held[start] == 0) & (waited[start] <= now))):
            entry = start[waiting]
            rows = layout.offsets[layout.step[entry] + waited[entry]] + layout.subject[entry]
            value = condition(view := replace(self.among(waiting), rows=rows, natural=None))
            if value.gaps:
                raise view.gap_error(*next(iter(value.gaps.items())), purpose)
            try:
                has_held[entry] = holds(value, len(waiting))
            except Invalid as error:
                raise rule.error(f"In '{rule.text}': {error}") from None
            waited[entry] += 1 - has_held[entry]
        return np.where(has_held[start], now - waited[start], -1)


@dataclass(frozen=True, eq=False)
class Trials(Entries):
    """Each person-trial is an entry, on one of the `eligible` rows. Time counts the rows since then."""

    eligible: Array
    followups: Sequence[int]
    chosen: Sequence[int] = ()

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero(self.eligible)

    @cached_property
    def subjects(self) -> Array:
        return self.panel.layout.subject[self.rows]

    def by_subject(self, terms: Array, entries: Rows) -> tuple[Array, Rows]:
        subjects, n_subjects = self.subjects[entries], self.panel.layout.n_subjects
        return np.array([np.bincount(subjects, equation, n_subjects) for equation in terms], float), slice(None)

    @property
    def since_latest(self) -> Array:
        """Each row's follow-up in the subject's latest trial; -1 before their first."""
        step, start = self.panel.layout.step, self.panel.layout.latest(self.eligible)
        return np.where(start >= 0, step - step[start], -1)

    @property
    def covered(self) -> Array:
        """The rows within the follow-up of any trial."""
        followup = self.since_latest
        return (followup >= 0) & (followup <= self.horizons[-1])

    @property
    def horizons(self) -> Sequence[int]:
        return self.chosen or self.followups

    @property
    def measured(self) -> Sequence[int]:
        return self.followups

    @property
    def is_chosen(self) -> bool:
        return bool(self.chosen)

    @property
    def time(self) -> str | None:
        return None if FOLLOWUP in self.panel.names else FOLLOWUP

    @property
    def axis(self) -> str:
        return FOLLOWUP

    @property
    def names(self) -> frozenset[str]:
        return self.panel.names | {FOLLOWUP, TRIAL}

    @property
    def shares_times(self) -> bool:
        return True

    @property
    def n_times(self) -> int:
        return len(self.horizons)

    @property
    def times(self) -> list[Any]:
        return list(self.horizons)

    @cached_property
    def starts(self) -> pd.Series:
        """The time of each person-trial's start."""
        return self.panel.frame[self.panel.time].iloc[self.panel.source[self.rows]].reset_index(drop=True)

    def time_values(self, repeats: int) -> dict[str, Value]:
        return {self.time: Value(np.repeat(self.horizons, repeats))} if self.time else {}

    def time_table(self) -> View:
        """Each follow-up counts about as often as there are person-trials that reach it."""
        lengths = total(
            "the trials' lengths",
            lambda: np.bincount(self.lengths, self.panel.owns(self.rows), self.panel.layout.n_steps + 1),
        )
        counts = np.cumsum(lengths[::-1])[::-1][1:][list(self.horizons)]
        followup = np.repeat(self.horizons, np.ceil(counts * min(1, _LEARNT_FROM / counts.sum())).astype(int))
        return self.view(np.zeros(len(followup), int), {FOLLOWUP: Value(followup)})

    @property
    def step_labels(self) -> pd.Index:
        return pd.RangeIndex(self.horizons[-1] + 1, name=FOLLOWUP)

    def horizon_name(self, horizon: int) -> str:
        return f"{FOLLOWUP}={horizon}"

    def view(self, entries: Array, extras: Mapping[str, Value]) -> View:
        rows = self.rows[entries]
        return TrialView(self.panel, rows, undecided=self.decisions.made[rows], extras=extras, start=rows)

    def choose(self, times: Sequence[Any]) -> Self:
        return replace(self, chosen=sorted({self.followups[position_of(k, self.followups, "times")] for k in times}))

    def before(self, horizon: int) -> Self:
        followups, chosen = ([k for k in steps if k < horizon] for steps in (self.followups, self.chosen))
        return replace(self, followups=followups, chosen=chosen)

    def frame(self, values: Array, columns: Any) -> pd.DataFrame:
        order = np.argsort(self.panel.subjects[self.subjects], kind="stable")
        index = pd.MultiIndex.from_arrays([self.panel.ids[self.subjects[order]], self.starts[order].rename(TRIAL)])
        return pd.DataFrame(values.T[order], index=index, columns=columns)


def read_trials(formula: Formula, entries: Entries, limit: int | None, scope: Scope, findings: Findings) -> Trials:
    """`limit` is the most rows of follow-up."""
    (clause,), panel, follow_up = formula.labelled("trials"), entries.panel, entries.follow_up
    condition = clause.rule
    assert condition is not None
    _refuse_later_columns(condition, entries)
    layout = panel.layout
    eligible = np.array(as_mask(condition, View(panel, layout.all, undecided=True), scope, "the trials: clause"))
    if not eligible.any():
        raise DataError(
            condition.place.mark(
                "Nobody is eligible: this condition holds on no row, so no trial starts. Check it against the values "
                "in the data, or loosen it."
            )
        )
    followups = _followups(eligible, follow_up.has_outcome, entries)
    if not (followups := [k for k in followups if limit is None or k < limit]):
        raise DataError("No eligible subject's outcome is seen within their trial. Loosen trials:, or follow longer.")
    if limit and limit > followups[-1] + 1:
        findings.add("unreached-max-followup", limit=limit, longest=followups[-1] + 1)
    must_agree((outside := ~layout.reduce(np.logical_or, eligible)).any())
    if outside.any():
        findings.add(
            "never-eligible",
            subjects=mention((outside & panel.is_own).sum(), "subject"),
            cohort=mention(panel.is_own.sum(), ""),
        )
    for name in (name for name in (FOLLOWUP, TRIAL) if name in columns_of(panel.usage.expressions, panel.names)):
        findings.add("column-hides-trial-variable", column=name, is_followup=name == FOLLOWUP)
    return Trials(follow_up, entries.decisions, eligible, followups)


def _followups(eligible: Array, has_outcome: Array, entries: Entries) -> list[int]:
    """Those at which some person-trial has an outcome."""
    layout = entries.panel.layout
    if len(entries.follow_up.measured) == entries.follow_up.n_steps:
        seen = layout.reduce(np.add, has_outcome.astype(np.int32)) - layout.first_step(eligible)
        return list(range(seen.max()))
    followups = set()
    for step in entries.follow_up.measured:
        seen = has_outcome[layout.at[step]]
        followups |= {step - k for k in range(step + 1) if (eligible[layout.at[k]][: len(seen)] & seen).any()}
    return sorted(followups)


def _refuse_later_columns(condition: Expression, entries: Entries) -> None:
    """Eligibility is settled at a row's start, before its treatment and loss."""
    panel = entries.panel
    later = [*panel.usage.outcomes, *panel.usage.losses]
    marks = set().union(*(read for e in later if len(read := columns_of([e], panel.names) - {panel.time}) == 1))
    for column, through in sorted(uses(condition, panel.names), key=str):
        if through.isdisjoint({"lag", "filled lag"}) and column in panel.decided:
            raise condition.error(
                f"Eligibility is settled before the row's treatment, so trials: cannot read the current '{column}'. "
                f"Use {lag_as_code(column)} or lag(ever({as_code(column)})), and name the arms in regimes=.",
                column,
            )
        if through.isdisjoint({"lag", "filled lag"}) and column in marks:
            raise condition.error(
                f"Eligibility is settled at the row's start, when '{column}' is not known yet. Remove it: a subject's "
                "rows end at their event or loss in any case.",
                column,
            )
