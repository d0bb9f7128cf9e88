"""Checks on a marginal structural model that need no fit."""

from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np

from causalregimes._core.errors import DataError, as_code, first_few
from causalregimes._core.findings.finding import Finding, Findings
from causalregimes._core.partitions import Example
from causalregimes._formula.names import Scope, is_offset, uses_of
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._models.probability.numerator_rows import NumeratorRows
from causalregimes._msm.request import MSMRequest
from causalregimes._msm.structure.conditions import Conditions
from causalregimes._panel.coverage import Placed
from causalregimes._panel.entries import Entries
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.panel import Panel
from causalregimes._regimes.rules.evaluation import Rules
from causalregimes._regimes.rules.grace import periods_in


def check_outcome(request: MSMRequest, follow_up: FollowUp, findings: Findings) -> None:
    (low, high), rows = request.family.bounds, follow_up.measured_rows
    outcome = follow_up.values[rows]
    if (outside := (outcome < low) | (outcome > high)).any():
        raise DataError(
            f"The {request.family.name} family needs an outcome {'from 0 to 1' if high == 1 else 'of 0 or more'}, "
            f"but it is {Example(first_few(outcome[outside], 3))} on {follow_up.panel.locate(rows[outside])}. "
            "Recode it, or choose another family."
        )
    if np.ptp(outcome) == 0 and request.formula.response.form != "Surv":  # all may fail, at different times
        findings.add("constant-outcome")


def check_time_term(request: MSMRequest, entries: Entries, findings: Findings) -> None:
    time, read = entries.axis, {use.column for use in uses_of(request.terms.factors, entries.names)}
    if entries.follow_up.kind == "risk" and len(entries.horizons) > 1 and time not in read:
        findings.add("risk-without-time", time=time, terms=request.terms.text)


def check_grace_lengths(rules: Rules, entries: Entries, findings: Findings) -> None:
    """Warns of a grace period that is longer than follow-up, as when it is given in days and not in rows."""
    count, too_long = entries.measured[-1] + 1, dict[Real, None]()
    for regime, rule in ((d, rule) for d, rule in enumerate(rules.rules) if rule and rules.calls(d, "grace")):
        for length in (period.length for expression in rule.expressions() for period in periods_in(expression)):
            known = {**rules.scope, **rules.regimes.index_of(regime)}
            m = known.get(length.name) if length.name else getattr(length.tree, "value", None)
            if isinstance(m, Real) and length.name not in rules.panel.names and float(m) > count:
                too_long[m] = None
    if too_long:
        findings.add("long-grace-period", lengths=list(too_long), count=count)


def check_numerators(
    formula: Formula,
    rows: NumeratorRows,
    numerators: Sequence[tuple[ProbabilityModel, list[Placed]]],
    conditions: Conditions,
    is_fatal: bool,
    findings: Findings,
) -> None:
    """Whatever a numerator depends on stays a confounder, unless the structural model holds it."""
    written = [e for clause in formula.labelled("numer") for e in clause.inputs()]
    check_numerator_terms([*rows.inherited, *written], conditions, is_fatal, findings, "histories")
    check_numerator_terms(rows.limiting, conditions, is_fatal, findings, "histories", "limiting")
    read = uses_of((e for model, _ in numerators for e in model.part.clause.inputs()), conditions.panel.names)
    held = {use.column for use in uses_of(conditions.estimated.factors, conditions.panel.names)}
    if absent := [name for name in conditions.panel.joint_treatments if name not in held]:
        raise conditions.terms.place.error(
            f"The structural model has no term in the treatment '{absent[0]}'. Add one, such as "
            f"cum({as_code(absent[0])}); or, to let it run its natural course, remove its treat: clause."
        )
    for column in sorted(conditions.without_main_effect() & {use.column for use in read}):
        findings.add("confounded-numerator", case="main_effect", term=column)


def check_numerator_terms(
    expressions: Iterable[Expression],
    conditions: Conditions,
    is_fatal: bool,
    findings: Findings,
    design: str = "regimes",
    case: str = "absent",
) -> None:
    if conditions.panel.usage.has_trials:
        design = "as_treated" if design == "histories" else "trials"
    for expression in (e for e in expressions if not conditions.hold(e)):
        finding = Finding.of("confounded-numerator", case=case, term=expression.text, design=design)
        if is_fatal:
            raise expression.error(finding.text)
        findings.extend([finding])


def check_outcome_offsets(request: MSMRequest, follow_up: FollowUp, scope: Scope) -> None:
    """An offset that was meant for the logarithm of a count would be added to the count itself."""
    factors = (factor for clause in request.formula.labelled("outcome") for factor in clause.factors)
    for offset in (factor for factor in factors if is_offset(factor, scope)):
        if request.family.link_name == "log" and not follow_up.is_binary:
            raise offset.error(
                "The outcome regression is linear whatever the family, so this offset would be added to the mean, and "
                "not to its logarithm. Keep it in the structural model, and cross the time at risk with the terms "
                "here, as in 'outcome: years * (L + A)'."
            )


def check_outcome_model(request: MSMRequest, panel: Panel, findings: Findings) -> None:
    clauses, regimes = request.formula.labelled("outcome"), request.regimes
    inputs = (e for clause in (*clauses, *request.formula.labelled("covariate")) for e in clause.inputs())
    read = {use.column for use in uses_of(inputs, panel.names)}
    if not request.uses_weights and read.isdisjoint(panel.decided):
        findings.add("outcome-lacks-treatment", case="any")
    elif not request.uses_weights:
        named = (
            {name for rule in regimes.distinct_rules() for name in rule.by_name() or ()}
            if regimes
            else panel.joint_treatments
        )
        for name in (name for name in panel.joint_treatments if name in named and name not in read):
            findings.add("outcome-lacks-treatment", case="one", treatment=name)
    if (
        regimes
        and regimes.allowed
        and regimes.fallback != "resume"
        and not request.simulates
        and panel.layout.n_steps > 1
    ):
        findings.add("fallback-with-memory")
