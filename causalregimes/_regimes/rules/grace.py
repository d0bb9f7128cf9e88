"""Grace periods: Cain and others (2010). Treatment starts within m rows of the first row on which a rule holds."""

import ast
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, first_few
from causalregimes._formula.evaluate import as_numbers, evaluate
from causalregimes._formula.functions import State
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Invalid
from causalregimes._panel.treatment import Treatment
from causalregimes._panel.view import View

_PURPOSE = "the regime"


@dataclass(frozen=True)
class Grace:
    """If it `is_uniform`, the start is spread evenly over the period. Otherwise treatment is natural until its end."""

    rule: Expression
    length: Expression
    is_uniform: bool

    @classmethod
    def read(cls, call: Expression) -> "Grace":
        node = call.tree
        assert isinstance(node, ast.Call)
        given = dict(zip(("rule", "m", "kind"), node.args, strict=False)) | {k.arg: k.value for k in node.keywords}
        kind = given.pop("kind", ast.Constant("natural"))
        is_valid = set(given) == {"rule", "m"} and len(node.args) + len(node.keywords) <= 3
        if not is_valid or not isinstance(kind, ast.Constant) or kind.value not in ("natural", "uniform"):
            raise call.error(
                "Write grace(rule, m) or grace(rule, m, 'uniform'), as in grace(cd4 < 350, 3); or grace(True, 3), for "
                "a period that starts at once."
            )
        return cls(call.part(given["rule"]), call.part(given["m"]), kind.value == "uniform")

    def on(self, view: View, treatment: Treatment, scope: Scope, state: State) -> tuple[Array, Array]:
        """The probability of treatment on each row, and the rows on which treatment is natural in its place."""
        m = as_numbers(self.length, view, scope, _PURPOSE, state)
        if (is_invalid := (m < 0) | (m % 1 != 0)).any():
            raise DataError(
                f"A grace period lasts a whole number of rows, 0 or more, but '{self.length.text}' is "
                f"{first_few(m[is_invalid], 1)}. Count it in rows, not in days or years."
            )
        has_started = _was_treated(view, treatment)
        condition = partial(evaluate, self.rule, scope=scope, state=state)
        j = view.since_first(condition, self.rule, ~has_started, _PURPOSE)
        is_within = ~has_started & (j >= 0) & (j < m)
        probability = (has_started | (j >= m)) + is_within * self.is_uniform / np.maximum(m + 1 - j, 1)
        return probability, is_within & (not self.is_uniform)


def _was_treated(view: View, treatment: Treatment) -> Array:
    """Whether the subject was treated on the row before. For a first row, the data's own column of lags may say."""
    earlier, is_first = view.earlier(1)
    before = earlier.column(treatment.name)
    if is_first.any() and view.panel.supplied_lag(f"{treatment.name}_lag"):
        with suppress(DataError, Invalid):
            given_lag = treatment.coded(view.panel.raw(f"{treatment.name}_lag", view.rows))
            before = replace(
                before, data=np.where(is_first & ~given_lag.missing(view.size), given_lag.data, before.data)
            )
    if before.gaps:
        column, gap = next(iter(before.gaps.items()))
        raise view.gap_error(column, gap, _PURPOSE)
    return before.data == treatment.levels[1]


def periods_in(expression: Expression) -> list[Grace]:
    calls = (node for node in ast.walk(expression.tree) if isinstance(node, ast.Call))
    graces = (node for node in calls if isinstance(node.func, ast.Name) and node.func.id == "grace")
    return [Grace.read(expression.part(node)) for node in graces]
