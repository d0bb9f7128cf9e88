"""The variables of Table 1: which they are, and their values at entry."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError, as_code, lag_as_code
from causalregimes._core.partitions import aside, together
from causalregimes._formula.categories import reference_first
from causalregimes._formula.evaluate import converted, evaluate, within_breaks
from causalregimes._formula.names import check_names, uses
from causalregimes._formula.syntax.chains import Chain
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._formula.values import AsFactor, Basis, Invalid, Value
from causalregimes._panel.follow_up.baseline import clauses_at_entry, later_columns
from causalregimes._panel.panel import Panel
from causalregimes._panel.trials import TrialView
from causalregimes._panel.usage import columns_of
from causalregimes._panel.view import View
from causalregimes._results.cohort.study import Study

_FACTORS = ("C", "factor", "as.factor", "relevel")
_EXAMPLE = "table1(['age', 'sex', 'bmi >= 30', 'C(site)'])"


@dataclass(frozen=True, eq=False)
class Variable:
    """A number for each entry, which is NaN where it is missing. With `levels`, the position of the entry's level.

    `declared` are the levels that have a row in this order, whether or not anyone has them. A date counts in days.
    """

    label: str
    values: Array
    levels: pd.Index | None = None
    declared: tuple[Any, ...] = ()
    is_date: bool = False


def read_names(variables: Any, names: Iterable[str]) -> list[str] | None:
    """The text of each variable that the user asks for. One string may hold several, joined by +."""
    if variables is None:
        return None
    if isinstance(variables, str):
        return [variables] if variables in names else [part.code for part in _summands(expression_from(variables))]
    is_list = isinstance(variables, Iterable) and not isinstance(variables, Mapping | pd.DataFrame | bytes)
    items = list(variables) if is_list else []
    if not items or not all(isinstance(item, str | int | np.integer) and not isinstance(item, bool) for item in items):
        raise OptionError(f"variables takes a list of columns or expressions, as in {_EXAMPLE}.")
    texts = list(dict.fromkeys(map(str, items)))
    return sorted(texts) if isinstance(variables, set | frozenset) else texts


def _summands(expression: Expression) -> list[Expression]:
    tree = expression.tree
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add):
        return [expression.part(tree.left), expression.part(tree.right)]
    if isinstance(tree, Chain) and all(isinstance(op, ast.Add) for op in tree.ops):
        return list(map(expression.part, tree.operands))
    return [expression]


def expression_of(text: str, names: Iterable[str]) -> Expression:
    """A column's name needs no backticks, whatever it holds."""
    if text not in names:
        return expression_from(text)
    plain = expression_from("x")
    return Expression(text, ast.copy_location(ast.Name(text), plain.tree), plain.place, {})


def variables_of(study: Study, texts: list[str] | None) -> list[Variable]:
    panel = copy(study.panel)  # the fit's record of the columns that it has read stays as it is
    vars(panel).update(usage=replace(panel.usage, read=set()))
    view = TrialView(panel, study.rows, start=study.rows) if study.has_trials else View(panel, study.rows)
    texts = list(_in_models(panel)) if texts is None else texts
    expressions, variables = [expression_of(text, panel.names) for text in texts], dict[tuple[str, bool], Variable]()
    check_names(expressions, view.names, study.scope)
    for expression in expressions:
        _require_baseline(expression, panel)
    values = aside(lambda: together(partial(evaluate, e, view, study.scope) for e in expressions))
    for text, expression, value in zip(texts, expressions, values, strict=True):
        variable = _variable(text, expression, within_breaks(value, view, "table1()"), view)
        variables.setdefault((variable.label, variable.levels is None), variable)
    return list(variables.values())


def _require_baseline(expression: Expression, panel: Panel) -> None:
    for column, through in sorted(uses(expression, panel.names), key=str):
        if column == panel.id:
            raise OptionError(f"'{column}' is the subjects' id, and no table names a subject. Leave it out.")
        if column in later_columns(panel) and through.isdisjoint({"lag", "filled lag"}):
            raise OptionError(
                f"'{column}' is not known until the end of a row, so it is no characteristic at entry. Use flow() for "
                f"events and losses, or {lag_as_code(column)} for the value before entry."
            )


def _variable(text: str, expression: Expression, value: Value, view: View) -> Variable:
    if isinstance(value.data, Basis) or not value.per_row:
        raise expression.error(f"'{text}' must give one value for each subject. Name a column, as in {_EXAMPLE}.")
    is_missing, tree = value.missing(view.size), expression.tree
    if isinstance(tree, ast.Call) and getattr(tree.func, "id", "") in _FACTORS and tree.args and value.categorical:
        expression = expression.part(tree.args[0])
    label = expression.text if expression.name or expression.tree is not tree else text.strip()
    if not (value.categorical or isinstance(value.data, pd.Categorical) or (value.coding and value.coding.is_text)):
        numbers = converted(expression, value, Value.numeric, view.size)
        is_date = np.asarray(value.data).dtype.kind == "M"
        return Variable(label, np.where(is_missing | ~np.isfinite(numbers), np.nan, numbers), is_date=is_date)
    data, options = pd.Categorical(value.labelled()), value.categorical or AsFactor()
    dtypes = [view.panel.frame[name].dtype for name in columns_of([expression], view.panel.names)]
    is_declared = value.coding or data.ordered or options.is_arranged or "category" in map(str, dtypes)
    declared = list(options.levels or (data.categories if is_declared else ()))
    try:
        declared = reduce(reference_first, options.references, declared)
    except Invalid as error:
        raise expression.error(f"In '{text}': {error}") from None
    codes = np.where(is_missing | (data.codes < 0), np.nan, data.codes)
    return Variable(label, codes, data.categories, tuple(declared))


def _in_models(panel: Panel) -> Iterator[str]:
    """The covariates that the models read, in their order. One that stands in C() is a factor."""
    usage = panel.usage
    assert usage.formula is not None
    clauses = clauses_at_entry(panel)
    factors = [factor for clause in clauses for factor in clause.factors]
    factors += [clause.left for clause in clauses if clause.label == "covariate" and clause.left]
    others = {panel.id, panel.time, panel.taken, *panel.decided, *panel.supplied_lags(panel.decided)}
    others |= later_columns(panel) | usage.indicators
    coded = {
        call.args[0].id
        for factor in factors
        for call in ast.walk(factor.tree)
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") in _FACTORS and call.args
        if isinstance(call.args[0], ast.Name)
    }
    for name in dict.fromkeys(name for factor in factors for name in sorted(columns_of([factor], panel.names))):
        if name not in others:
            yield f"C({as_code(name)})" if name in coded else name
