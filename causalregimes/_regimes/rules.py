"""The regimes that the user wrote, applied to the rows that hold a decision."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._arrays import Array, Rows, length, numbers, rows_where
from causalregimes._errors import DataError, FormulaError, OptionError, first_few
from causalregimes._formula.expression import Expression, expression_from
from causalregimes._formula.functions import State
from causalregimes._formula.names import Scope
from causalregimes._formula.values import Invalid, Value
from causalregimes._models.propensity import Propensities
from causalregimes._panel.coverage import disjoint_masks, place, refuse_uncovered
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.outcome import FollowUp
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View
from causalregimes._regimes.allowed import Allowed
from causalregimes._regimes.assignment import Assignment
from causalregimes._regimes.fallback import with_fallback
from causalregimes._regimes.functions import FunctionRule
from causalregimes._regimes.levels import BadLevel, Probabilities, RuleReader, of_frame, of_levels
from causalregimes._regimes.options import Choice, RegimeList, Rule


@dataclass(frozen=True, eq=False)
class _Task:
    """Rows of one stage, and what gives their level: an expression, levels, or a frame of probabilities."""

    rows: Rows
    step: int
    source: Any


class Rules:
    """`model` holds the same rules on the real data, when these are on simulated lives."""

    def __init__(self, regimes: RegimeList, decisions: Decisions, scope: Scope, model: "Rules | None" = None) -> None:
        self.regimes, self.decisions, self.scope, self.panel = regimes, decisions, scope, decisions.panel
        self.model: Rules = model or self
        self.labels: list[str] = model.labels if model else list(map(regimes.label, range(len(regimes))))
        self.allowed = Allowed(regimes.allowed, decisions, scope) if regimes.allowed else None
        self.states: dict[tuple[int, object], State] | None = model.states if model else None
        """What each regime's expressions learnt from the real data. It is kept only if it will be needed."""
        self._functions: dict[Rule, FunctionRule] = {}
        self._is_modified: dict[int, bool] = {}
        self._fixed: dict[Rule, list[_Task]] = {}
        for name, treatment in self.panel.treatments.items():
            if treatment.coding is None:
                raise DataError(
                    f"'{name}' is continuous, so nobody takes exactly the dose that {regimes.label(0)} assigns at "
                    f"{View(self.panel, self.panel.rows_of(name)).when(decisions.made[self.panel.rows_of(name)])}. "
                    f"If it has a few levels, write 'treat: ordinal({name})'. "
                    f"Else model its history, as in 'Y ~ cum({name})'."
                )

    def remember(self) -> None:
        self.states = defaultdict(dict)

    def state(self, regime: int, key: object) -> State:
        return {} if self.states is None else self.states[regime, key]

    def last_step(self, regime: int, follow_up: FollowUp) -> int:
        return follow_up.n_steps - 1

    def policy(self, regime: int, panel: Panel, decisions: Decisions) -> Array:
        """The probability of each level, on the last rows of simulated lives."""
        return Rules(self.regimes, decisions, self.scope, self).assign(regime).probabilities[:, panel.layout.at[-1]]

    def assign(self, regime: int, *consulted: Propensities) -> Assignment:
        """`consulted` are the fitted treatment models and numerators, if mix(), prob() or ratio() need them."""
        values, label = self.regimes.values[regime], self.labels[regime]
        index = {name: values[name] for name in self.regimes.grid_names}
        extras = {name: Value(value, per_row=False) for name, value in index.items()}
        rule = self.regimes.rules[regime]
        probabilities, drawn = self._probabilities(self._tasks(rule, index, extras, label), extras, regime)
        if drawn is not None:
            probabilities += drawn * consulted[1].probabilities
        assignment = Assignment(probabilities, self.decisions.indicators, drawn=drawn)
        if rule.function and self.model is self and self._reads_natural(regime, index, probabilities):
            return replace(assignment, given_natural=self._given_natural(regime, index))
        if self.allowed is None:
            return assignment
        is_allowed = self.allowed.options(extras, consulted, label, lambda key: self.state(regime, key))
        return with_fallback(assignment, is_allowed, self.regimes.fallback, self.decisions, label)

    def _probabilities(self, tasks: list[_Task], extras: Mapping[str, Value], regime: int) -> Probabilities:
        probabilities, drawn = self.decisions.indicators.copy(), None
        for task in tasks:
            found = self._read(
                task, View(self.panel, task.rows, undecided=True, extras=extras), regime, self.labels[regime]
            )
            probabilities = probabilities if found.fixed.dtype == bool else probabilities.astype(float, copy=False)
            probabilities[:, task.rows] = 0
            probabilities[: len(found.fixed), task.rows] = found.fixed
            if found.drawn is not None:
                drawn = np.zeros(probabilities.shape[1]) if drawn is None else drawn
                drawn[task.rows] = found.drawn
        return Probabilities(probabilities, drawn)

    def _under(self, regime: int, index: Mapping[str, Any], natural: Array) -> Array:
        """What a function assigns on the rows whose treatment `natural` replaces, and to subjects who have none."""
        layout = self.panel.layout
        rows = (natural >= 0) | (self.decisions.made & layout.spread(layout.reduce(np.maximum, natural) < 0))
        result = self._functions[self.regimes.rules[regime]](index, self.labels[regime], natural)
        tasks = [replace(task, source=_on_rows(result, task.rows)) for task in self._stages(Choice(0), rows)]
        return self._probabilities(tasks, {}, regime).fixed

    def _reads_natural(self, regime: int, index: Mapping[str, Any], probabilities: Array) -> bool:
        """Whether a function's answer on a row changes with that row's own treatment."""
        if regime not in self._is_modified:
            natural = self._functions[self.regimes.rules[regime]].probe()
            try:
                changed = (self._under(regime, index, natural) != probabilities).any(axis=0)
            except OptionError:  # it refuses a history that nobody has, as a table of histories would
                changed = np.zeros(len(natural), bool)
            # If it changes for other subjects too, it merely uses a summary of the whole sample.
            is_untouched = self.panel.layout.spread(self.panel.layout.reduce(np.maximum, natural) < 0)
            self._is_modified[regime] = changed[natural >= 0].any() and not changed[is_untouched].any()
        if self._is_modified[regime] and (self.allowed or self.states is not None):
            raise OptionError(
                f"The function for {self.labels[regime]} reads the current treatment, so it modifies the natural one. "
                "That takes neither allowed: nor forward simulation. Remove those, or read the treatment's lag."
            )
        return self._is_modified[regime]

    def _given_natural(self, regime: int, index: Mapping[str, Any]) -> Array:
        """One time after another, so that a lag which the function makes for itself stays as received."""
        decisions, layout = self.decisions, self.panel.layout
        found = np.zeros((decisions.n_levels, *decisions.indicators.shape))
        for step, rows in enumerate(layout.at):
            is_now = decisions.made & (layout.step == step)
            for level in (
                np.flatnonzero(decisions.open_levels(self.panel.treatment_at(step).name)) if is_now.any() else ()
            ):
                found[level, :, rows] = self._under(regime, index, np.where(is_now, level, -1))[:, rows]
        return found * decisions.made

    def _read(self, task: _Task, view: View, regime: int, label: str) -> Probabilities:
        treatment = self.panel.treatment_at(task.step)
        coding, source = treatment.coding, task.source
        assert coding is not None
        try:
            if isinstance(source, Expression):
                found = RuleReader(view, coding, self.scope, self.state(regime, (source, task.step)), label).read(
                    source
                )
            elif isinstance(source, Value):
                found = Probabilities(of_levels(source, view, coding))
            else:
                found = Probabilities(of_frame(source, view, coding, label))
            is_open = self.model.decisions.open_levels(treatment.name)
            if not is_open.all() and (odd := found.fixed[~is_open].any(axis=0)).any():
                taken = first_few(label for label, seen in zip(coding.labels, is_open, strict=True) if seen)
                raise BadLevel(f"it is taken only on rows without a decision. Use {taken}.", odd)
            return found
        except Invalid as error:
            rows = error.args[1] if isinstance(error, BadLevel) else np.ones(view.size, bool)
            message = f"At {view.when(rows)}, {label} assigns a level that '{treatment.name}' lacks: {error.args[0]}"
            raise (source.error if isinstance(source, Expression) else FormulaError)(message) from None

    def _tasks(self, rule: Rule, index: Mapping[str, Any], extras: Mapping[str, Value], label: str) -> list[_Task]:
        if rule.function:
            if rule not in self._functions:
                self._functions[rule] = FunctionRule(rule.function, self.decisions)
            result = self._functions[rule](index, label)
            return [replace(task, source=_on_rows(result, task.rows)) for task in self._stages(Choice(0))]
        if any(clause.condition for clause in rule.clauses):  # its rows may change with the index
            return list(self._written(rule, extras))
        if rule not in self._fixed:
            self._fixed[rule] = list(self._written(rule, extras))
        return self._fixed[rule]

    def _written(self, rule: Rule, extras: Mapping[str, Value]) -> Iterator[_Task]:
        panel, made = self.panel, self.decisions.made
        if rule.always:
            yield from self._stages(rule.always)
        elif rule.clauses:
            placed = place(rule.clauses, panel)
            masks = disjoint_masks(placed, panel, self.scope, made, undecided=True, extras=extras)
            refuse_uncovered(placed, masks, made, panel)
            for item, mask in zip(placed, masks, strict=True):
                if mask.any():
                    yield _Task(rows_where(mask), item.stage or 0, item.clause.rule)
        else:
            for k, choice in zip(self.model.steps_for(len(rule.by_time)), rule.by_time, strict=True):
                if k < panel.layout.n_steps and length(
                    rows := rows_where(made[panel.layout.at[k]], panel.layout.at[k].start)
                ):
                    yield self._task(rows, k, choice)

    def steps_for(self, count: int) -> list[int]:
        """The steps that a sequence of this many levels is for: all, or those with a decision."""
        self.panel.common_times("A sequence of levels")
        steps = [
            k
            for k, rows in enumerate(self.panel.layout.at)
            if count == self.panel.layout.n_steps or self.decisions.made[rows].any()
        ]
        if len(steps) != count:
            raise DataError(
                f"A sequence in regimes= has {count} levels, but treatment is decided at {len(steps)} times. "
                "Give one level for each; for several regimes, use a dict."
            )
        return steps

    def _stages(self, choice: Choice, within: Array | None = None) -> Iterator[_Task]:
        for stage, name in enumerate(self.panel.stages):
            span = self.panel.rows_of(name)
            if length(rows := rows_where((self.decisions.made if within is None else within)[span], span.start)):
                yield self._task(rows, stage, choice)

    def _task(self, rows: Rows, step: int, choice: Choice) -> _Task:
        coding = self.panel.treatment_at(step).coding
        assert coding is not None
        if not isinstance(choice.written, str) or choice.written in coding.labels:
            return _Task(rows, step, Value(choice.written, per_row=False))
        expression = choice.expression or expression_from(repr(choice.written))
        if coding.is_text and expression.name not in (None, *self.panel.names, *self.regimes.grid_names, *self.scope):
            expression = expression_from(repr(choice.written))  # a misspelt label, not a misspelt column
        return _Task(rows, step, expression)


def _on_rows(result: Value | pd.DataFrame, rows: Rows) -> Value | pd.DataFrame:
    if isinstance(result, Value):
        return result.take(rows) if result.per_row else result
    return result.iloc[numbers(rows)]
