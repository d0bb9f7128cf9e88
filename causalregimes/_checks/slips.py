"""Looks for slips that leave an analysis able to run, and its numbers wrong. Each check warns, and changes nothing."""

from collections.abc import Mapping
from typing import Any

from causalregimes._checks.earlier_treatment import check_forgotten_treatment
from causalregimes._checks.known_probabilities import check_known
from causalregimes._checks.look_ahead import check_look_ahead
from causalregimes._checks.reference_level import check_reference_level
from causalregimes._checks.row_lengths import check_rounded_events, check_rounded_failures, check_row_lengths
from causalregimes._checks.rule_inputs import rules_in
from causalregimes._checks.treatment_changes import check_changes, check_kept_treatment
from causalregimes._checks.treatment_derived import check_treatment_derived
from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._inference.variance.sample import Sample
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.panel import Panel

_UNUSED = {
    "ipw": ("outcome", "competing", "covariate"),
    "naive": ("treat", "censor", "numer", "outcome", "competing", "covariate"),
    "gcomp": ("treat", "censor"),
    "gest": ("covariate",),
    "imor": ("outcome",),
    "qlearning": ("treat",),
    "ml": ("treat", "censor", "outcome"),
}
"""The clauses whose terms a method leaves unused."""


def check_slips(
    formula: Formula,
    problem: Any,
    sample: Sample,
    scope: Scope,
    method: str,
    options: Mapping[str, Any],
    findings: Findings,
) -> None:
    """`problem` is what a backend has prepared. `options` holds those of the fit, and regimes=, grid= and optimal=."""
    panel: Panel = problem.panel
    row: list[Decisions] = problem.nodes.row if panel.row else list(filter(None, [getattr(problem, "decisions", None)]))
    follow_up: FollowUp | None = getattr(problem, "follow_up", None)
    unused = () if options["reduce"] or options["q"] == "optimal" else _UNUSED.get(method, ())
    clauses = [clause for clause in formula.clauses if clause.label not in unused]
    check_look_ahead(formula, panel, findings)
    check_reference_level(formula, clauses, panel, options, findings)
    for decisions in row:
        sets_idle_rows = not decisions.made.all() and _sets_later_rows(formula, panel, options["regimes"])
        check_changes(formula, decisions, scope, method, findings, sets_idle_rows)
        own = [c for c in clauses if c.label not in ("treat", "numer") or not decisions.panel.is_later(c.variable)]
        check_treatment_derived(formula, own, decisions, options, findings)
        if "treat" not in unused:
            rows = problem.entries.covered if panel.usage.has_trials else True
            check_known(decisions, rows, sample, scope, formula.backend == "aft", findings)
    if formula.backend == "aft":
        check_rounded_failures(formula, problem.model.lifetimes, findings)
    if follow_up is not None and formula.response.form == "Surv" and formula.backend == "msm":
        check_rounded_events(formula, follow_up, problem.intervals.starts, problem.intervals.stops, findings)
    if follow_up is not None and formula.response.form == "hazard" and not panel.usage.has_trials:
        check_row_lengths(formula, panel, findings)
    if follow_up is not None and method == "gcomp":
        for decisions in row:
            check_forgotten_treatment(clauses, decisions, follow_up, sample, scope, _built_terms(problem), findings)
            if problem.outcome:
                check_kept_treatment(clauses, decisions, findings)
    if follow_up is not None and method == "qlearning" and row[0].made[panel.layout.at[-1]].all():
        blips = formula.structure[-1:] if panel.is_wide else formula.structure
        check_forgotten_treatment([*clauses, *blips], row[0], follow_up, sample, scope, {}, findings)


def _built_terms(problem: Any) -> dict[int, Array]:
    """The terms of each step's outcome regression, where the fit has one for that step alone."""
    regressions = problem.outcome.regressions.values() if problem.outcome and not problem.panel.row else ()
    return {
        own.node.step: own.x()
        for own in regressions
        if own.node.settled is None and not own.stage.is_pooled and len(own.stage.submodels) == 1
    }


def _sets_later_rows(formula: Formula, panel: Panel, regimes: Any) -> bool:
    """False if every regime is an initially(), under which treatment may change as it will."""
    rules = [*(rule for rule, _ in rules_in(regimes, panel)), *(clause.rule for clause in formula.labelled("regime"))]
    count = len(regimes) if isinstance(regimes, Mapping) else 1
    return len(rules) < count or not all(getattr(rule, "text", "").startswith("initially(") for rule in rules)
