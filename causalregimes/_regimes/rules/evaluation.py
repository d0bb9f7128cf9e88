"""What the user's rules for one treatment give, on the rows that hold a decision."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, Rows, length, numbers, rows_where
from causalregimes._core.errors import DataError, FormulaError, OptionError, first_few
from causalregimes._formula.evaluate import as_numbers, complete
from causalregimes._formula.functions import State
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._formula.values import Invalid, Value
from causalregimes._panel.coverage import disjoint_masks, place, refuse_uncovered
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.view import View
from causalregimes._regimes.rules.grace import periods_in
from causalregimes._regimes.rules.levels import (
    USUAL,
    BadLevel,
    Probabilities,
    RuleReader,
    calls,
    initial_rule,
    of_frame,
    of_levels,
)
from causalregimes._regimes.rules.options import Choice, RegimeList, Rule

if TYPE_CHECKING:
    from causalregimes._regimes.rules.functions import FunctionRule
Earlier = Mapping[str, Array]
"""Earlier treatments of the row as the regime set them, on every row."""


@dataclass(frozen=True, eq=False)
class Task:
    """Rows of one stage, and what gives their treatment: an expression, values, or a frame of probabilities."""

    rows: Rows
    step: int
    source: Any


class Rules:
    """`rules` has one for each regime, or None where it leaves this treatment natural.

    `real` holds the same rules on the real data, when these are on simulated lives.
    """

    def __init__(
        self,
        regimes: RegimeList,
        rules: list[Rule | None],
        decisions: Decisions,
        scope: Scope,
        real: "Rules | None" = None,
    ) -> None:
        self.regimes, self.rules, self.scope = regimes, rules, scope
        self.decisions, self.panel = decisions, decisions.panel
        self._real = real
        self.states: dict[tuple[int, object], State] | None = real.states if real else None
        """What each regime's expressions learnt from the real data. It is kept only if it will be needed."""
        self._functions: dict[Rule, FunctionRule] = {}
        self._fixed: dict[Rule, list[Task]] = {}
        self._reads_natural: dict[int, bool] = {}
        kinds = {self.panel.treatments[name].coding is None for name in self.panel.treatment_columns}
        if len(kinds) > 1:
            raise DataError("Regimes need every stage's treatment to have levels, or all to be doses. Write ordinal().")
        self.is_dose = kinds.pop()

    @property
    def real(self) -> "Rules":
        """The same rules on the real data."""
        return self._real or self

    def remember(self) -> None:
        self.states = defaultdict(dict)

    def state(self, regime: int, key: object) -> State:
        return {} if self.states is None else self.states[regime, key]

    def rule(self, regime: int) -> Rule:
        rule = self.rules[regime]
        assert rule is not None
        return rule

    def calls(self, regime: int, name: str) -> bool:
        """Whether a rule calls this built-in function, and not one of the user's own."""
        return not callable(self.scope.get(name)) and any(calls(e, name) for e in self.rule(regime).expressions())

    def reads_natural(self, regime: int) -> bool:
        """Whether the rule reads the natural treatment. A function does if its answer changes with the row's own."""
        if regime not in self._reads_natural:
            self._reads_natural[regime] = (
                self._probe(regime)
                if self.rule(regime).function
                else self.calls(regime, "natural") or (self.is_dose and self.calls(regime, "initially"))
            )
        return self._reads_natural[regime]

    def releases(self, regime: int) -> bool:
        """Whether it leaves treatment natural on some rows, as initially() does, and a grace period unless uniform."""
        periods = (period for expression in self.rule(regime).expressions() for period in periods_in(expression))
        return self.calls(regime, "initially") or (
            self.calls(regime, "grace") and not all(p.is_uniform for p in periods)
        )

    def _probe(self, regime: int) -> bool:
        natural, layout = self._function(self.rule(regime)).probe(), self.panel.layout
        is_untouched = layout.spread(layout.reduce(np.logical_and, np.isnan(natural)))
        usual = self._values(regime, None, None)
        rows = self.decisions.made & (is_untouched | ~np.isnan(natural))
        try:
            changed = (self._values(regime, natural, rows) != usual).any(axis=0) & rows
        except OptionError:  # it refuses a history that nobody has, as a table of histories would
            return False
        # If it changes for other subjects too, it merely uses a summary of the whole sample.
        return bool(changed.any() and not changed[is_untouched].any())

    def under(self, regime: int, natural: Array | float, earlier: Earlier | None = None) -> Array:
        """The probability of each level, or the dose as 1 by rows, had the natural treatment been this.

        A function is asked one time after another, so that a lag which it makes for itself stays as received.
        """
        layout, made = self.panel.layout, self.decisions.made
        natural = np.broadcast_to(natural, layout.n_rows)
        if not self.rule(regime).function:
            return self._values(regime, natural, None, earlier)
        assigned = np.zeros((max(self.decisions.n_levels, 1), layout.n_rows))
        for step, rows in enumerate(layout.at):
            if (is_now := made & (layout.step == step) & ~np.isnan(natural)).any():
                assigned[:, rows] = self._values(regime, np.where(is_now, natural, np.nan), is_now)[:, rows]
        return assigned

    def _values(
        self, regime: int, natural: Array | None, within: Array | None, earlier: Earlier | None = None
    ) -> Array:
        if self.is_dose:
            return self.doses(regime, earlier, natural, within)[None]
        return self.probabilities(regime, earlier, natural, within).fixed

    def doses(
        self, regime: int, earlier: Earlier | None, natural: Array | None = None, within: Array | None = None
    ) -> Array:
        """The dose that the regime gives on each row; NaN on the rows without a decision."""
        doses = np.full(self.panel.layout.n_rows, np.nan)
        for task, view in self._tasks(regime, earlier, natural, within):
            if isinstance(source := task.source, Expression):
                if calls(source, "bernoulli", "mix") or self.calls(regime, "incremental"):
                    raise source.error(
                        "A dose takes a rule that gives a number, such as natural(A) + 1. It cannot be random."
                    )
                if self.calls(regime, "grace"):
                    raise source.error("grace() starts a treatment with two levels, off and on. Recode it so.")
                state = self.state(regime, (source, task.step))
                if self.calls(regime, "initially") and calls(source, "initially"):
                    doses[task.rows] = view.natural_value(self.panel.treatment_at(task.step).name).data
                    source, view = initial_rule(source), view.among(np.flatnonzero(view.is_entry))
                if view.size:
                    doses[view.rows] = as_numbers(source, view, self.scope, "the regime", state)
            elif isinstance(source, Value) and not source.is_text:
                doses[task.rows] = complete(source, view, "the regime").numeric()
            else:
                raise OptionError(
                    f"The treatment is a dose, so {self.regimes.label(regime)} must give numbers. Change it."
                )
        return doses

    def probabilities(
        self, regime: int, earlier: Earlier | None, natural: Array | None = None, within: Array | None = None
    ) -> Probabilities:
        probabilities = self.decisions.indicators
        optional_parts: dict[str, Array] = {}
        for task, view in self._tasks(regime, earlier, natural, within):
            assigned = self._read(task, view, regime)
            if assigned.fixed.dtype == bool and assigned.fixed.shape == probabilities.shape:  # one rule for all rows
                return assigned
            probabilities = probabilities.copy() if probabilities is self.decisions.indicators else probabilities
            probabilities = probabilities if assigned.fixed.dtype == bool else probabilities.astype(float, copy=False)
            probabilities[:, task.rows] = 0
            probabilities[: len(assigned.fixed), task.rows] = assigned.fixed
            for part, (name, fill) in zip(assigned[1:], USUAL.items(), strict=True):
                if part is not None:
                    optional_parts.setdefault(name, np.full(probabilities.shape[1], fill))[task.rows] = part
        return Probabilities(probabilities, **optional_parts)

    def _read(self, task: Task, view: View, regime: int) -> Probabilities:
        treatment, label = self.panel.treatment_at(task.step), self.regimes.labels[regime]
        coding, source = treatment.coding, task.source
        assert coding is not None
        try:
            if isinstance(source, Expression):
                state = self.state(regime, (source, task.step))
                assigned = RuleReader(view, treatment, self.scope, state, label).read(source)
            elif isinstance(source, Value):
                assigned = Probabilities(of_levels(source, view, coding))
            else:
                assigned = Probabilities(of_frame(source, view, coding, label))
            is_open = self.real.decisions.open_levels(treatment.name)
            if not is_open.all() and (is_closed := assigned.fixed[~is_open].any(axis=0)).any():
                taken = first_few(label for label, seen in zip(coding.labels, is_open, strict=True) if seen)
                raise BadLevel(f"it is taken only on rows without a decision. Use {taken}.", is_closed)
            return assigned
        except Invalid as error:
            rows = error.args[1] if isinstance(error, BadLevel) else np.ones(view.size, bool)
            message = f"At {view.when(rows)}, {label} assigns a level that '{treatment.name}' lacks: {error.args[0]}"
            raise (source.error if isinstance(source, Expression) else FormulaError)(message) from None

    def _function(self, rule: Rule) -> "FunctionRule":
        from causalregimes._regimes.rules.functions import FunctionRule

        assert rule.function is not None
        if rule not in self._functions:
            self._functions[rule] = FunctionRule(rule.function, self.decisions)
        return self._functions[rule]

    def _tasks(
        self, regime: int, earlier: Earlier | None, natural: Array | None, within: Array | None
    ) -> Iterator[tuple[Task, View]]:
        """Where `natural` is None or NaN, the natural treatment is the one observed."""
        rule, index, extras = self.rule(regime), self.regimes.index_of(regime), self.regimes.extras(regime)
        if rule.function:
            result = self._function(rule)(index, self.regimes.labels[regime], natural)
            tasks = [replace(task, source=_on_rows(result, task.rows)) for task in self._stages(Choice(0), within)]
        elif any(clause.condition for clause in rule.clauses):  # its rows may change with the index
            tasks = list(self._written(rule, extras))
        else:
            tasks = self._fixed.get(rule) or self._fixed.setdefault(rule, list(self._written(rule, extras)))
        for task in tasks:
            task_natural = np.nan if natural is None else natural[task.rows]
            setting = {name: values[task.rows] for name, values in (earlier or {}).items()}
            yield (
                task,
                View(self.panel, task.rows, undecided=True, extras=extras, setting=setting, natural=task_natural),
            )

    def _written(self, rule: Rule, extras: Mapping[str, Value]) -> Iterator[Task]:
        panel, made = self.panel, self.decisions.made
        if rule.always:
            yield from self._stages(rule.always)
        elif rule.clauses:
            placed = place(rule.clauses, panel)
            masks = disjoint_masks(placed, panel, self.scope, made, undecided=True, extras=extras)
            refuse_uncovered(placed, masks, made, panel)
            for item, mask in zip(placed, masks, strict=True):
                if mask.any():
                    yield Task(rows_where(mask), item.stage or 0, item.clause.rule)
        else:
            for k, choice in zip(self.real.steps_for(len(rule.by_time)), rule.by_time, strict=True):
                if k < panel.layout.n_steps and length(
                    rows := rows_where(made[panel.layout.at[k]], panel.layout.at[k].start)
                ):
                    yield self._task(rows, k, choice)

    def steps_for(self, count: int) -> list[int]:
        """The steps that a sequence of this many levels is for: all, or those with a decision."""
        self.panel.common_times("A sequence of levels")
        layout = self.panel.layout
        steps = [k for k, rows in enumerate(layout.at) if count == layout.n_steps or self.decisions.made[rows].any()]
        if len(steps) != count:
            raise DataError(
                f"A sequence in regimes= has {count} levels, but treatment is decided at {len(steps)} times. "
                "Give one level for each; for several regimes, use a dict."
            )
        return steps

    def _stages(self, choice: Choice, within: Array | None = None) -> Iterator[Task]:
        for stage, name in enumerate(self.panel.treatment_columns):
            span = self.panel.rows_of(name)
            if length(rows := rows_where((self.decisions.made if within is None else within)[span], span.start)):
                yield self._task(rows, stage, choice)

    def _task(self, rows: Rows, step: int, choice: Choice) -> Task:
        coding = self.panel.treatment_at(step).coding
        if not isinstance(choice.written, str) or (coding and choice.written in coding.labels):
            return Task(rows, step, Value(choice.written, per_row=False))
        expression = choice.expression or expression_from(repr(choice.written))
        known = (None, *self.panel.names, *self.regimes.grid_names, *self.scope)
        if coding and coding.is_text and expression.name not in known:
            expression = expression_from(repr(choice.written))  # a misspelt label, not a misspelt column
        return Task(rows, step, expression)


def _on_rows(result: Value | pd.DataFrame, rows: Rows) -> Value | pd.DataFrame:
    if isinstance(result, Value):
        return result.take(rows) if result.per_row else result
    return result.iloc[numbers(rows)]
