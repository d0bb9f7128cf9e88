"""What a numerator may read, if the structural model holds only the treatments since a trial's start.

The numerators are models of the data's rows, where a lag or a sum of the treatment reaches back past that start. What
it finds there is a confounder like any other, unless all the eligible share it or the structural model adjusts for it.
"""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import as_code
from causalregimes._formula.history import holds
from causalregimes._formula.names import (
    RUNNING,
    Scope,
    as_lag,
    lag_distances,
    quoted_name,
    uses,
    window_length,
    window_of,
)
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._msm.request import MSMRequest
from causalregimes._msm.structure.as_treated.terms import Reads, history_function
from causalregimes._msm.structure.conditions import Conditions
from causalregimes._panel.imposed import entry_lags
from causalregimes._panel.trials import Trials
from causalregimes._panel.view import View


class AsTreatedConditions(Conditions):
    def __init__(self, request: MSMRequest, entries: Trials, scope: Scope) -> None:
        super().__init__(request, entries, scope)
        self._trials = entries
        self.reads = reads = Reads(self.panel)
        for factor in self.terms.factors:
            reads.refuse_nesting(factor)
        self.treatments = {*self.panel.decided, *reads.lags}
        untreated = (term for term in self.terms.terms if not any(map(reads.treatments, term)))
        self._at_start = Conditions(request, entries, scope)
        """Of the covariates that are known at a trial's start, and have a term without the treatment."""
        self._at_start.terms = replace(self.terms, terms=tuple((e,) for t in untreated for e in t if reads.is_fixed(e)))
        self._at_start.treatments = self.treatments
        self._is_known: dict[str, bool] = {}

    @cached_property
    def hold_time(self) -> bool:
        """At irregular times, a trial's start and the follow-up do not tell a row's time."""
        is_start_known = self._trials.starts.nunique() == 1 or self._at_start.hold_time
        return self.panel.calendar is not None and is_start_known

    def unknown_at_entry(self, factors: Iterable[Expression], rows: Array) -> list[Expression]:
        return self._at_start.unknown_at_entry(factors, rows)

    def hold(self, expression: Expression) -> bool:
        return (super().hold(expression) and not self.reaches_back(expression)) or self._is_always_met(expression)

    def _is_always_met(self, expression: Expression) -> bool:
        """Whether it is a condition that holds on every row of every trial, and so tells nothing."""
        if not isinstance(expression.tree, ast.Compare | ast.BoolOp):
            return False
        view = View(self.panel, np.flatnonzero(self._trials.covered))
        return bool(holds(self._value(expression, view), view.size).all())

    def reaches_back(self, expression: Expression) -> bool:
        """Whether it would be held, but for what it knows of the rows before a trial's start."""
        return super().hold(expression) and not all(map(self._knows, self._carried(expression, expression.tree, 0)))

    def _knows(self, code: str) -> bool:
        if code not in self._is_known:
            self._is_known[code] = not self.unknown_at_entry([expression_from(code)], self._entries.rows)
        return self._is_known[code]

    def _carried(self, expression: Expression, node: ast.AST, back: int) -> Iterator[str]:
        """What earlier rows pass on to a node that is read so many rows `back`, as code for a trial's first row."""
        if name := node.id if isinstance(node, ast.Name) else quoted_name(node):
            yield from self._lags_of(name, back)
        elif (function := history_function(node)) and isinstance(node, ast.Call):
            call = expression.part(node)
            if window := window_of(node):
                n_steps = self.panel.layout.n_steps
                back += min(window_length(node, self.scope) or n_steps, n_steps) - 1
                yield from [f"cum(1, {expression.part(window).code})"] if function == "cummean" else []
            elif function in RUNNING:
                yield from (f"lag({call.code}, {steps})" for steps in range(1, max(back, 1) + 1))
                yield from ["cum(1)"] if function == "cummean" else []
                back = 0
            elif function == "lag":
                back += next(lag_distances(ast.Call(node.func, [ast.Name("x"), *node.args[1:]], node.keywords), "x"))
                yield from [call.code] if any("filled lag" in u.through for u in uses(call, self.panel.names)) else []
            yield from self._carried(expression, node.args[0], back)
        else:
            for child in ast.iter_child_nodes(node):
                yield from self._carried(expression, child, back)

    def _lags_of(self, name: str, back: int) -> Iterator[str]:
        """A lag of the data's own may also know of treatment before the subject's first row."""
        column, steps = as_lag(name, self.panel.names - self.reads.lags) or (name, 0)
        if column in self.panel.decided:
            yield from (f"lag({as_code(column)}, {k})" for k in range(1, back + steps + 1))
        if name in self.reads.lags:
            yield from map(as_code, entry_lags(self.panel).get(name, [])[1:])
