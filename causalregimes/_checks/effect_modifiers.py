"""G-computation finds an effect modifier only as far as the outcome model holds it."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from causalregimes._checks.analysis import Analysis
from causalregimes._core.errors import as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import uses_of
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._panel.panel import Panel
from causalregimes._panel.usage import columns_of

_FEW_VALUES = 50


def _outcome_factors(formula: Formula) -> list[list[Expression]]:
    """The factors of each term of the outcome and covariate models, with its clause's condition."""
    clauses = (c for label in ("outcome", "competing", "covariate") for c in formula.labelled(label))
    return [
        [*term, *filter(None, [clause.condition, clause.rule])]
        for clause in clauses
        for term in (clause.terms.terms if clause.terms else [()])
    ]


def _outcome_terms(formula: Formula, names: Collection[str]) -> list[set[str]]:
    """The columns that each of those terms reads."""
    return [columns_of(factors, names) for factors in _outcome_factors(formula)]


def check_effect_modifiers(analysis: Analysis, findings: Findings) -> None:
    """Finds a covariate that the structural model crosses with the treatment, and that no other model reads."""
    formula, panel = analysis.formula, analysis.panel
    if formula.backend != "msm" or not analysis.method.rests_on_outcome_model or analysis.options["reduce"]:
        return
    terms, grid = formula.structure[0].terms, analysis.options["grid"]
    acting = {*panel.decided, "regime", *(() if grid is None else map(str, grid))}
    by_term = [{use.column for use in uses_of(term, panel.names | acting)} for term in (terms.terms if terms else ())]
    modifiers = set[str]().union(*(columns for columns in by_term if columns & acting)) - acting - {panel.time}
    read = set[str]().union(*_outcome_terms(formula, panel.names))
    for column in sorted(modifiers - read - set(panel.supplied_lags(panel.decided))):
        if not any(_follows_from(column, other, panel) for other in read - acting):
            _add("absent", column, as_code(column), panel, findings)


def _follows_from(column: str, other: str, panel: Panel) -> bool:
    """Whether a column groups the values that another has on the first row, as an age group does."""
    values, source = (panel.raw(name, panel.layout.at[0]).sortable for name in (column, other))
    if (pd.Series(values).groupby(source).nunique() > 1).any():
        return False
    in_order = values[np.argsort(source, kind="stable")]
    return len(pd.unique(source)) <= _FEW_VALUES or (in_order[1:] != in_order[:-1]).sum() < len(pd.unique(values))


def check_subgroup_variable(
    formula: Formula, text: str, expression: Expression, panel: Panel, is_learnt: bool, findings: Findings
) -> None:
    """A test of interaction needs more: a regression must cross the variable with the treatment."""
    names = {*panel.names, *expression.names}
    columns, terms = columns_of([expression], names), _outcome_terms(formula, names)
    holding = [read for read in terms if read & columns]
    code = expression.code if expression.name or expression.operand == expression.code else f"I({expression.code})"
    if not holding:
        _add("absent", text, code, panel, findings)
    elif not is_learnt and all(read.isdisjoint(panel.decided) for read in holding):
        _add("additive", text, code, panel, findings)
    elif not is_learnt and _only_in_products(formula, columns, names, panel):
        _add("product", text, code, panel, findings)


def _only_in_products(formula: Formula, columns: set[str], names: Collection[str], panel: Panel) -> bool:
    """Whether the columns act only on the treated. A treatment of more than two levels gets a product for each."""
    numbers = {name for name, t in panel.treatments.items() if not t.coding or len(t.coding.numbers) <= 2}
    holding = (factors for factors in _outcome_factors(formula) if columns_of(factors, names) & columns)
    return all(any(factor.name in numbers for factor in factors) for factors in holding)


def _add(case: str, variable: str, code: str, panel: Panel, findings: Findings) -> None:
    treatment = as_code(next(iter(panel.decided)))
    findings.add("outcome-lacks-modifier", case=case, variable=variable, product=f"{treatment} * {code}")
