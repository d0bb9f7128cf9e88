"""`reduce=True`: a g-formula in few covariates. Yu and van der Laan (2003), section 2.3."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array, numbers
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope, is_offset, uses
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._models.gformula.likelihood import GFormula, prepare_likelihood
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._panel.decisions import read_decisions
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View


def reduced_likelihood(
    formula: Formula,
    follow_up: FollowUp,
    fits: Sequence[ProbabilityFit],
    fixed: Sequence[str],
    scope: Scope,
    findings: Findings,
) -> GFormula:
    """Section 2.3: the linear predictors of treatment and of each cause of censoring stand in for the covariates."""
    panel = follow_up.panel
    panel.require_long(
        needs := "reduce=True needs long data and one treatment, with two levels. Use covariate: clauses."
    )
    if panel.joint_treatments or panel.treatment_at(0).kind != "binary":
        raise OptionError(needs)
    if follow_up.censoring.left is not None:
        raise OptionError("reduce=True takes no loss 'after outcome'. Write covariate: clauses in its place.")
    frame, clauses = panel.frame.copy(deep=False), []
    names: list[str] = []
    lags = [
        f"lag(`{name}`)" for name in (*panel.treatment_columns, *(panel.late if follow_up.kind == "repeated" else ()))
    ]
    for variable in dict.fromkeys(fit.model.part.clause.variable for fit in fits if fit.model.matrix):
        variable_fits = [fit for fit in fits if fit.model.part.clause.variable == variable and fit.model.matrix]
        name = f"logit {variable or 'dropout'}"
        frame[name] = _predictor(variable_fits, panel)
        past = [f"lag(`{name}`)", *(f"`{earlier}`" for earlier in names), *lags, *(f"baseline(`{v}`)" for v in fixed)]
        for clause in dict.fromkeys(fit.model.part.clause for fit in variable_fits):
            suffixes = " by time" if clause.by_time else ""
            if clause.condition:
                suffixes += f" if {clause.condition.code}"
            clauses.append(f"covariate: gaussian(`{name}`) ~ {' + '.join(past)}{suffixes}")
        names.append(name)
    findings.add("reduced-covariates", covariates=names or "nothing")
    made = parse_formula(
        " | ".join(["Y ~ 1 | treat: A", *clauses, f"outcome: {' + '.join(['1', *(f'`{n}`' for n in names)])}"])
    )
    predictors = made.labelled("outcome")[0].terms
    assert predictors is not None
    others = [
        _with_predictors(c, predictors.factors, panel, scope) if c.label in ("outcome", "competing") else c
        for c in formula.clauses
        if c.label != "covariate"
    ]
    reduced, panel = replace(formula, clauses=(*others, *made.labelled("covariate"))), replace(panel, frame=frame)
    return prepare_likelihood(
        reduced, replace(follow_up, panel=panel), [read_decisions(formula, panel, scope)], scope, findings
    )


def _predictor(fits: Sequence[ProbabilityFit], panel: Panel) -> Array:
    """For each row of the frame, with the current treatment at its reference. Rows without a model keep the last."""
    layout, values = panel.layout, np.zeros(panel.layout.n_rows)
    donors = np.where(layout.step == 0, np.arange(layout.n_rows), 0)
    for fit in fits:
        rows = numbers(fit.model.part.rows)
        values[rows] = fit.root.params @ fit.model.inputs(View(panel, rows, current=panel.treatment_at(0).reference))
        donors[rows] = rows
    column = np.full(len(panel.frame), np.nan)
    column[panel.source] = values[layout.accumulate(np.maximum, donors)]
    return column


def _with_predictors(clause: Clause, predictors: Sequence[Expression], panel: Panel, scope: Scope) -> Clause:
    """Adds the predictors, and puts each of them in the place of any factor that holds a changing covariate."""

    def stays(factor: Expression) -> bool:
        kept = (*panel.treatment_columns, *panel.late, panel.time)
        return all(
            c in kept or "baseline" in through or panel.is_constant(c) for c, through in uses(factor, panel.names)
        )

    assert clause.terms is not None
    if lost := [factor for factor in clause.factors if is_offset(factor, scope) and not stays(factor)]:
        raise lost[0].error(
            "reduce=True replaces the covariates that change, so an offset cannot read them. Remove it."
        )
    terms = [term for term in clause.terms.terms if all(map(stays, term))]
    others = [tuple(filter(stays, term)) for term in clause.terms.terms if term not in terms]
    terms += [(*rest, predictor) for rest in ((), *others) for predictor in predictors]
    return replace(clause, terms=replace(clause.terms, terms=tuple(dict.fromkeys(terms))))
