"""Looks for slips that leave an analysis able to run, and its numbers wrong. Each check warns, and changes nothing."""

from collections.abc import Callable

from causalregimes._checks.analysis import Analysis
from causalregimes._checks.coding.categories import check_numbers_as_categories, check_stray_treatments
from causalregimes._checks.coding.reference_level import check_reference_level
from causalregimes._checks.coding.stacked_imputations import check_stacked_imputations
from causalregimes._checks.effect_modifiers import check_effect_modifiers
from causalregimes._checks.idle_rows import idle_rows_set
from causalregimes._checks.known_probabilities import check_known
from causalregimes._checks.rows.competing_events import check_competing_events
from causalregimes._checks.rows.cut_rows import check_cut_rows
from causalregimes._checks.rows.look_ahead import check_look_ahead
from causalregimes._checks.rows.row_lengths import check_rounded_events, check_rounded_failures, check_row_lengths
from causalregimes._checks.rows.subjects_and_times import check_subjects_and_times
from causalregimes._checks.rule_covariates import check_eligibility_covariates, check_rule_covariates
from causalregimes._checks.treatment_changes import check_changes, check_kept_treatment
from causalregimes._checks.treatment_derived import check_treatment_derived
from causalregimes._core.findings.finding import Findings


def check_slips(analysis: Analysis, findings: Findings) -> None:
    for check in CHECKS:
        check(analysis, findings)


def _look_ahead(analysis: Analysis, findings: Findings) -> None:
    check_look_ahead(analysis.formula, analysis.panel, findings)


def _reference_level(analysis: Analysis, findings: Findings) -> None:
    check_reference_level(analysis.formula, analysis.clauses, analysis.panel, analysis.options, findings)


def _treatment_changes(analysis: Analysis, findings: Findings) -> None:
    formula, regimes = analysis.formula, analysis.options["regimes"]
    for decisions in analysis.prepared.treatments:
        idle_rows = idle_rows_set(formula, decisions, regimes)
        check_changes(formula, decisions, analysis.scope, analysis.method, findings, idle_rows)


def _treatment_derived(analysis: Analysis, findings: Findings) -> None:
    """A later treatment of the row may read an earlier one."""
    for decisions in analysis.prepared.treatments:
        is_later = decisions.panel.is_later
        clauses = [c for c in analysis.clauses if c.label not in ("treat", "numer") or not is_later(c.variable)]
        check_treatment_derived(analysis.formula, clauses, decisions, analysis.options, findings)


def _known_probabilities(analysis: Analysis, findings: Findings) -> None:
    if analysis.uses("treat"):
        rows, is_aft = analysis.prepared.modelled_rows, analysis.formula.backend == "aft"
        for decisions in analysis.prepared.treatments:
            check_known(decisions, rows, analysis.sample, analysis.scope, is_aft, findings)


def _row_lengths(analysis: Analysis, findings: Findings) -> None:
    if analysis.formula.response.form == "hazard" and not analysis.panel.usage.has_trials:
        check_row_lengths(analysis.formula, analysis.panel, findings)


def _survival_times(analysis: Analysis, findings: Findings) -> None:
    formula, outcomes = analysis.formula, analysis.prepared.outcomes
    if formula.response.form != "Surv":
        return
    from causalregimes._checks.coding.time_on_treatment import check_time_on_treatment
    from causalregimes._panel.follow_up.intervals import Intervals
    from causalregimes._panel.follow_up.lifetimes import Lifetimes

    if isinstance(outcomes, Lifetimes):
        check_rounded_failures(formula, outcomes, findings)
    elif isinstance(outcomes, Intervals):
        check_rounded_events(formula, outcomes, outcomes.starts, outcomes.stops, findings)
    check_time_on_treatment(analysis, findings)


def _outcome_terms(analysis: Analysis, findings: Findings) -> None:
    """G-computation and Q-learning rest on their outcome models alone."""
    if (follow_up := analysis.follow_up) is None or not analysis.method.rests_on_outcome_model:
        return
    from causalregimes._checks.earlier_treatment import check_forgotten_treatment

    panel, clauses, sample, scope = analysis.panel, analysis.clauses, analysis.sample, analysis.scope
    regression_terms = analysis.prepared.regression_terms
    for decisions in analysis.prepared.treatments:
        if analysis.formula.backend == "msm":
            terms = regression_terms() if regression_terms else {}
            check_forgotten_treatment(clauses, decisions, follow_up, sample, scope, terms, findings)
            if regression_terms:
                check_kept_treatment(clauses, decisions, findings)
        elif decisions.made[panel.layout.at[-1]].all():
            blips = analysis.formula.structure[-1:] if panel.is_wide else analysis.formula.structure
            check_forgotten_treatment([*clauses, *blips], decisions, follow_up, sample, scope, {}, findings)


CHECKS: list[Callable[[Analysis, Findings], None]] = [
    check_subjects_and_times,
    check_stacked_imputations,
    check_stray_treatments,
    check_numbers_as_categories,
    _look_ahead,
    _reference_level,
    _treatment_changes,
    _treatment_derived,
    _known_probabilities,
    _row_lengths,
    _survival_times,
    check_cut_rows,
    _outcome_terms,
    check_effect_modifiers,
    check_competing_events,
    check_rule_covariates,
    check_eligibility_covariates,
]
"""Every fit runs these, in this order, before any model is fitted."""
