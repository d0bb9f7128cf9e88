"""What a rule remembers of its trial, so that an outcome regression can take the rule on any row.

A rule may read the follow-up, the trial's start and the clock of a grace period. Those make its state. Given a state,
the rule is one of the history alone, and can be read on every row, whether or not a trial comes there in that state.
"""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from hashlib import blake2b
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._formula.evaluate import as_numbers, evaluate
from causalregimes._formula.history import Argument, holds
from causalregimes._formula.names import FOLLOWUP, TRIAL, Use, uses, uses_of
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Invalid, Value
from causalregimes._panel.entries import Entries
from causalregimes._panel.trials import TrialView
from causalregimes._panel.view import View
from causalregimes._regimes.rules.assignment import Assignment
from causalregimes._regimes.rules.grace import Grace, periods_in
from causalregimes._regimes.rules.trials import TrialRules, trial_names

T = TypeVar("T")
_MOST_STARTS = 12
_WHOLE_RULES = frozenset({"grace", "initially", "bernoulli", "natural"})


class State(NamedTuple):
    """`start` is a row that stands for all the starts that the rule takes alike, or None for each row's own.

    `clocks` holds, for each grace period, the rows since its rule first held, and -1 before that.
    """

    followup: int
    start: int | None
    clocks: tuple[int, ...]


Arrivals = tuple[tuple[Array | None, State], ...]
"""The states in which one may come to a row, each with the rows on which one does. None stands for all."""

Choices = tuple[tuple[int, Assignment | None], ...]
"""For each treatment whose rule reads the trial: its place in the row, and its assignment unless it is natural."""


@dataclass(frozen=True, eq=False)
class _InState(TrialView):
    """Rows as if their trials `began` at these steps, and the grace periods stood at the clocks that have `elapsed`."""

    began: Array | None = None
    elapsed: Mapping[Expression, int] = field(default_factory=dict)

    @property
    def followup(self) -> Array:
        return np.asarray(self.panel.layout.step[self.rows] - self.began)

    @property
    def is_entry(self) -> Array:
        return self.followup == 0

    def _within_trials(self, view: View, start: Array | None) -> TrialView:
        if start is None:
            return super()._within_trials(view, start)
        return _InState(**vars(view), start=start, began=self.began, elapsed=self.elapsed)

    def since_first(self, condition: Argument, rule: Expression, needed: Array, purpose: str) -> Array:
        if self.elapsed[rule] < 0:
            for column, gap in condition(self).gaps.items():
                if (gap & needed).any():
                    raise self.gap_error(column, gap & needed, purpose)
        return np.full(self.size, self.elapsed[rule])


class _Clock(NamedTuple):
    """That of the grace periods with one rule. Beyond the `longest`, it makes no difference."""

    rules: TrialRules
    source: Expression
    longest: int


class TrialStates:
    """Those of one regime, as far as the `last` follow-up. One that does not read the trial has a single state.

    `first_seen` gives each state's earliest follow-up. Equal assignments, and equal sets of rows, are one object.
    """

    def __init__(self, rules: Mapping[int, TrialRules], regime: int, entries: Entries, last: int) -> None:
        self._rules, self._regime, self._entries, self._layout = rules, regime, entries, entries.panel.layout
        self._distinct: dict[bytes, object] = {}
        self._is_entry = np.zeros(self._layout.n_rows, bool)
        self._is_entry[entries.rows] = True
        for of_treatment in rules.values():  # a term learns its centre from the entries, as it does for the weights
            of_treatment.assign(regime, TrialView(of_treatment.panel, entries.rows, start=entries.rows), 0)
        self._clocks = self._read_clocks(last)
        self.remembered = [part for r in rules.values() for e in self._expressions(r) for part in _of_start(e, r)]
        """The parts of the rule that read only the trial's start."""
        starts = self._kinds_of_start()
        self.has_own_starts = starts is None
        """Whether the starts are of too many kinds to tell apart, so that each row takes its own."""
        self._counts_to = last if self.has_own_starts or any(map(self._counts_rows, rules.values())) else len(rules) > 0
        not_yet = (-1,) * len(self._clocks)
        self.at_entry: Arrivals = tuple(
            arrival for rows, start in starts or [(None, None)] for arrival in self._arrivals(0, start, not_yet, rows)
        )
        self.after: dict[State, Arrivals] = {}
        self.first_seen = {state: 0 for _, state in self.at_entry}
        for followup in range(1, last + 1):
            for state in [state for state in self.first_seen if state not in self.after]:
                self.after[state] = tuple(self._arrivals(state.followup + 1, state.start, state.clocks, None))
                self.first_seen |= {s: followup for _, s in self.after[state] if s not in self.first_seen}
        self.choices: dict[State, Choices] = {
            state: tuple((slot, self._assignment(of_treatment, state)) for slot, of_treatment in rules.items())
            for state in self.first_seen
        }

    def _expressions(self, rules: TrialRules) -> list[Expression]:
        return list(rules.rule(self._regime).expressions())

    def _counts_rows(self, rules: TrialRules) -> bool:
        read = {use.column for use in uses_of(self._expressions(rules), trial_names(rules))}
        return bool(rules.rule(self._regime).by_time) or FOLLOWUP in read

    def _view(self, rules: TrialRules, rows: Array, state: State) -> _InState:
        layout, elapsed = self._layout, dict(zip(self._clocks, state.clocks, strict=False))
        began = layout.step[rows] - state.followup
        start = layout.offsets[np.maximum(began, 0)] + layout.subject[rows]
        start = start if state.start is None else np.full(len(rows), state.start)
        extras = rules.regimes.extras(self._regime)
        return _InState(rules.panel, rows, undecided=True, extras=extras, start=start, began=began, elapsed=elapsed)

    def _read_clocks(self, last: int) -> dict[Expression, _Clock]:
        clocks: dict[Expression, _Clock] = {}
        for rules in (rules for rules in self._rules.values() if rules.calls(self._regime, "grace")):
            for source in self._expressions(rules):
                for period in periods_in(source):
                    before = clocks[period.rule].longest if period.rule in clocks else 0
                    clocks[period.rule] = _Clock(rules, source, max(before, self._length(rules, period, last)))
        return clocks

    def _length(self, rules: TrialRules, period: Grace, last: int) -> int:
        if uses(period.length, {*rules.panel.names, *trial_names(rules)}):
            return last
        view = View(rules.panel, self._entries.rows[:1], extras=rules.regimes.extras(self._regime))
        return int(as_numbers(period.length, view, rules.scope, "the regime")[0])

    def _kinds_of_start(self) -> list[tuple[Array | None, int | None]] | None:
        """For each kind, the entries' rows and one of them. A rule that reads the first treatment has none."""
        if not self.remembered:
            return [(None, None)]
        rows, kinds = self._entries.rows, np.zeros(len(self._entries.rows), int)
        for part, rules in self.remembered:
            if any(use.column in rules.panel.decided and "lag" not in use.through for use in _uses(part, rules)):
                return None
            view = self._view(rules, rows, State(0, None, ()))
            value: Value = evaluate(part, view, rules.scope)
            codes, levels = pd.factorize(np.where(value.missing(len(rows)), np.nan, value.sortable), True, False)
            kinds = pd.factorize(kinds * len(levels) + codes)[0]
        if kinds.max() >= _MOST_STARTS:
            return None
        members = [rows[kinds == kind] for kind in range(kinds.max() + 1)]
        return [(np.isin(np.arange(self._layout.n_rows), at), int(at[0])) for at in members]

    def _arrivals(
        self, followup: int, start: int | None, before: tuple[int, ...], rows: Array | None
    ) -> Iterator[tuple[Array | None, State]]:
        """On some `rows`, from the clocks of the row `before`."""
        needed = self._is_entry if followup == 0 else np.ones(self._layout.n_rows, bool)
        state, options = State(min(followup, int(self._counts_to)), start, before), []
        for (rule, clock), elapsed in zip(self._clocks.items(), before, strict=True):
            if elapsed >= 0:
                options.append([(needed, min(elapsed + 1, clock.longest))])
            else:
                starts_now = self._holds(rule, clock, state)
                options.append([(starts_now, 0), (~starts_now, -1)])
        for chosen in product(*options):
            mask = np.logical_and.reduce([needed if rows is None else rows, *(where for where, _ in chosen)])
            if mask.any():
                arrived = state._replace(clocks=tuple(elapsed for _, elapsed in chosen))
                yield None if mask[needed].all() else self._once(mask, mask), arrived

    def _holds(self, rule: Expression, clock: _Clock, state: State) -> Array:
        rules, view = clock.rules, self._view(clock.rules, np.arange(self._layout.n_rows), state)
        try:
            return holds(evaluate(rule, view, rules.scope, rules.state(self._regime, (clock.source, 0))), view.size)
        except Invalid as error:
            raise rule.error(f"In '{rule.text}': {error}") from None

    def _assignment(self, rules: TrialRules, state: State) -> Assignment | None:
        """It is read on the rows to which someone may come in that state."""
        taken, reached = rules.decisions.indicators, np.zeros(self._layout.n_rows, bool)
        for arrivals in self.after.values() if state.followup else [self.at_entry]:
            for mask, arrived in arrivals:
                if arrived == state:
                    reached |= mask if mask is not None else True if state.followup else self._is_entry
        rows = np.flatnonzero(reached)
        assigned = rules.assign_anew(self._regime, self._view(rules, rows, state), state.followup)
        if assigned.is_natural.all():
            return None
        probabilities, released = taken.astype(float), np.ones(self._layout.n_rows, bool)
        probabilities[:, rows], released[rows] = assigned.probabilities, assigned.is_natural
        if np.isin(probabilities, (0, 1)).all():
            probabilities = probabilities.astype(bool)
        assignment = Assignment(probabilities, taken, released if released[rules.decisions.made].any() else None)
        return self._once(assignment, probabilities, taken, released)

    def _once(self, item: T, *arrays: Array) -> T:
        key = blake2b(b"".join(array.tobytes() for array in arrays)).digest()
        return self._distinct.setdefault(key, item)  # type: ignore[return-value]


def _uses(expression: Expression, rules: TrialRules) -> set[Use]:
    return uses(expression, {*rules.panel.names, *trial_names(rules)})


def _of_start(expression: Expression, rules: TrialRules) -> Iterator[tuple[Expression, TrialRules]]:
    """The largest parts that read the trial's start, and nothing later. initially() reads nothing after it."""
    read, node = _uses(expression, rules), expression.tree
    of_start = ["baseline" in use.through or (use.column == TRIAL and TRIAL in trial_names(rules)) for use in read]
    if not any(of_start):
        return
    if all(of_start) and expression.called.isdisjoint(_WHOLE_RULES):
        yield expression, rules
        return
    for child in ast.iter_child_nodes(node):
        child = child.value if isinstance(child, ast.keyword) else child
        if isinstance(child, ast.expr) and child is not getattr(node, "func", None):
            yield from _of_start(expression.part(child), rules)
