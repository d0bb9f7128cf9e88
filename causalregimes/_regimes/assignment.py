"""What each regime assigns: the probability of every level on every row.

This is the one thing that estimators know of a regime. A row without a decision keeps its own level.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._arrays import BUDGET, Array, Recomputed, Rows, length, rows_where
from causalregimes._errors import DataError, FormulaError, OptionError, first_few
from causalregimes._formula.evaluate import complete, evaluate
from causalregimes._formula.expression import Expression, expression_from
from causalregimes._formula.names import Scope
from causalregimes._formula.values import Coding, Invalid, Value, never_taken
from causalregimes._panel.coverage import disjoint_masks, place, refuse_uncovered
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.view import View
from causalregimes._regimes.functions import FunctionRule
from causalregimes._regimes.options import Choice, RegimeList, Rule


class Followers(NamedTuple):
    """The subjects who follow a regime to the end, and the regime's probability of their treatments."""

    subjects: Array
    chance: Array


class Assigner:
    """A list of regimes. A subclass says what each assigns."""

    def __init__(self, decisions: Decisions, finished: Array, labels: list[str]) -> None:
        self.decisions, self.finished, self.labels = decisions, finished, labels
        self.chances = Recomputed(self._chances, lambda chances: chances.size // 8)
        budget = max(BUDGET, len(decisions.made))
        self.followers = Recomputed(self._followers, lambda found: len(found.subjects), budget)

    def __len__(self) -> int:
        return len(self.labels)

    def _chances(self, regime: int) -> Array:
        """Levels by rows; true and false for a rule that leaves nothing to chance."""
        raise NotImplementedError

    def of_observed(self, chances: Array) -> Array:
        """The regime's probability of each row's own treatment."""
        own = chances * self.decisions.indicators
        return np.add.reduce(own, axis=0, dtype=own.dtype)

    def so_far(self, chances: Array) -> Array:
        """The regime's probability of each row's treatment and the subject's earlier ones."""
        return self.decisions.panel.layout.accumulate(np.multiply, self.of_observed(chances))

    def _followers(self, regime: int) -> Followers:
        chance = self.decisions.panel.layout.reduce(np.multiply, self.of_observed(self.chances(regime)))
        subjects = np.flatnonzero(chance * self.finished)
        return Followers(subjects, chance[subjects])


@dataclass(frozen=True, eq=False)
class _Task:
    """Rows of one stage, and what gives their level: an expression, or the level itself."""

    rows: Rows
    coding: Coding
    source: Expression | Value


class RuleAssigner(Assigner):
    """The regimes that the user wrote."""

    def __init__(self, regimes: RegimeList, decisions: Decisions, finished: Array, scope: Scope) -> None:
        super().__init__(decisions, finished, [regimes.label(d) for d in range(len(regimes))])
        self.regimes, self.scope, self.panel = regimes, scope, decisions.panel
        self.values = [regimes.values(d) for d in range(len(regimes))]
        rules = regimes.distinct_rules()
        self._functions = {id(rule): FunctionRule(rule.function, decisions) for rule in rules if rule.function}
        self._fixed = {id(rule): list(self._tasks(rule, {})) for rule in rules if _has_fixed_rows(rule)}
        self._keys = [id(rule) for rule in regimes.rules]

    def _chances(self, regime: int) -> Array:
        key, label = self._keys[regime], self.labels[regime]
        index = {name: self.values[regime][name] for name in self.regimes.grid_names}
        extras = {name: Value(value, per_row=False) for name, value in index.items()}
        chances = self.decisions.indicators.copy()
        if key in self._functions:
            result = self._functions[key](index, label)
            if isinstance(result, pd.DataFrame):
                raise OptionError(f"The function for {label} must return one level for each row.")
            tasks = [_Task(t.rows, t.coding, result.take(t.rows) if result.per_row else result) for t in self._stages()]
        else:
            tasks = self._fixed.get(key) or list(self._tasks(self.regimes.rules[regime], extras))
        for task in tasks:
            view = View(self.panel, task.rows, undecided=True, extras=extras)
            value = task.source if isinstance(task.source, Value) else evaluate(task.source, view, self.scope)
            try:
                codes = _codes(complete(value, view, "the regime"), task.coding)
            except Invalid as error:
                message = f"The rule for {label} assigns a level that '{self._treatment(task)}' lacks: {error}"
                raise (FormulaError if isinstance(task.source, Value) else task.source.error)(message) from None
            for code, line in enumerate(chances):
                line[task.rows] = codes == code
        return chances

    def _treatment(self, task: _Task) -> str:
        return next(name for name, known in self.panel.treatments.items() if known.coding is task.coding)

    def _task(self, rows: Rows, step: int, source: Expression | Choice) -> _Task:
        coding = self.panel.treatment_at(step).coding
        assert coding is not None
        if isinstance(source, Expression):
            return _Task(rows, coding, source)
        if not isinstance(source.written, str) or source.written in coding.labels:
            return _Task(rows, coding, Value(source.written, per_row=False))
        expression = source.expression or expression_from(repr(source.written))
        if coding.is_text and expression.name not in (None, *self.panel.names, *self.regimes.grid_names, *self.scope):
            expression = expression_from(repr(source.written))  # a misspelt label, not a misspelt column
        return _Task(rows, coding, expression)

    def _stages(self, choice: Choice = Choice(0)) -> Iterator[_Task]:  # noqa: B008
        for stage, name in enumerate(self.panel.stages):
            span = self.panel.rows_of(name)
            yield self._task(rows_where(self.decisions.made[span], span.start), stage, choice)

    def _tasks(self, rule: Rule, extras: Mapping[str, Value]) -> Iterator[_Task]:
        panel, made = self.panel, self.decisions.made
        if rule.always:
            yield from self._stages(rule.always)
        elif rule.clauses:
            placed = place(rule.clauses, panel)
            masks = disjoint_masks(placed, panel, self.scope, made, undecided=True, extras=extras)
            refuse_uncovered(placed, masks, made, panel)
            for item, mask in zip(placed, masks, strict=True):
                if mask.any() and item.clause.rule:
                    yield self._task(rows_where(mask), item.stage or 0, item.clause.rule)
        else:
            panel.common_times("A sequence of levels")
            rows = {k: rows_where(made[step], step.start) for k, step in enumerate(panel.layout.at)}
            steps = list(rows) if len(rule.by_time) == len(rows) else [k for k in rows if length(rows[k])]
            if len(steps) != len(rule.by_time):
                raise DataError(
                    f"A sequence in regimes= has {len(rule.by_time)} levels, but treatment is decided at "
                    f"{len(steps)} times. Give one level for each; for several regimes, use a dict."
                )
            for k, choice in zip(steps, rule.by_time, strict=True):
                if length(rows[k]):
                    yield self._task(rows[k], k, choice)


def _has_fixed_rows(rule: Rule) -> bool:
    """Whether the rows of each of the rule's parts are the same for every value of the index."""
    return rule.function is None and not any(clause.condition for clause in rule.clauses)


def _codes(value: Value, coding: Coding) -> Any:
    """The position of each assigned level."""
    if not value.per_row:
        if np.ndim(value.data):
            raise Invalid("it gives a list, where one level is needed.")
        return coding.code(value.data)
    if isinstance(value.data, pd.Categorical):
        used = value.data.remove_unused_categories()
        return np.array([coding.code(label) for label in used.categories])[used.codes]
    if value.data.dtype == bool:
        if len(coding.labels) != 2:
            raise Invalid(f"true or false cannot pick among {first_few(coding.labels)}. Use where().")
        return value.data.view(np.int8)
    codes = coding.codes(value.numeric())
    if (codes < 0).any():
        raise never_taken(value.data[codes < 0][0], coding.labels)
    return codes
