"""Prepares the structural model of an as-treated analysis, with the checks that only a sequence of trials needs."""

from causalregimes._core.errors import as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.names import Scope, lag_distances
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._msm.checks.trials import check_entry_rows, refuse_numerator_by_time
from causalregimes._msm.request import MSMRequest
from causalregimes._msm.structure.as_treated.conditions import AsTreatedConditions
from causalregimes._msm.structure.as_treated.structure import AsTreatedStructure
from causalregimes._panel.nodes import Nodes
from causalregimes._panel.trials import Trials
from causalregimes._panel.view import View


def as_treated_structure(
    request: MSMRequest, trials: Trials, nodes: Nodes, scope: Scope, findings: Findings
) -> tuple[AsTreatedStructure, AsTreatedConditions]:
    conditions = AsTreatedConditions(request, trials, scope)
    structure = AsTreatedStructure(conditions, trials, nodes.by_treatment, scope)
    check_entry_rows(request, trials, nodes.by_treatment, conditions, findings)
    _note_lags(conditions, trials, findings)
    if request.uses_weights:
        refuse_numerator_by_time(request, conditions)
        _note_left_out(request, conditions, findings)
    return structure, conditions


def _note_left_out(request: MSMRequest, conditions: AsTreatedConditions, findings: Findings) -> None:
    """The terms that a default numerator would keep in a cohort."""
    formula = request.formula
    written = {clause.variable for clause in formula.labelled("numer")}
    clauses = [c for c in (*formula.labelled("treat"), *formula.labelled("censor")) if c.variable not in written]
    if terms := list(dict.fromkeys(e.text for c in clauses for e in c.factors if conditions.reaches_back(e))):
        findings.add("numerator-without-earlier-treatment", terms=terms)


def _note_lags(conditions: AsTreatedConditions, trials: Trials, findings: Findings) -> None:
    """The structural model's lags and windows that pass over some treatment before a trial's start."""
    panel, starts = trials.panel, View(trials.panel, trials.rows)

    def was_given(name: str, steps: int) -> bool:
        supplied, treatment = f"{name}_lag{steps if steps > 1 else ''}", panel.treatments[name]
        code = as_code(supplied) if supplied in conditions.reads.lags else f"lag({as_code(name)}, {steps})"
        value = evaluate(expression_from(code), starts, conditions.scope)
        return bool((treatment.coded(value).data != treatment.reference)[~value.missing(starts.size)].any())

    def passes_over(factor: Expression, name: str) -> bool:
        read = (use for use in conditions.reads.of(factor) if use.column == name and "baseline" not in use.through)
        is_lagged = any(use.through == {"lag"} or use.windows for use in read)
        farthest = max(lag_distances(factor.tree, name, conditions.scope), default=0) if is_lagged else 0
        return any(was_given(name, steps) for steps in range(1, min(farthest, panel.layout.n_steps + 1) + 1))

    for name in panel.decided:
        if terms := [factor.text for factor in conditions.terms.factors if passes_over(factor, name)]:
            findings.add("lag-before-trial", terms=terms, treatment=name)
