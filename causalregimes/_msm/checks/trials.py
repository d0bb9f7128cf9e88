"""Checks for confounding and immortal time in a sequence of trials, and for confounding under stabilised weights."""

from collections.abc import Sequence

import numpy as np

from causalregimes._checks.rows.row_lengths import unequal_rows
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import mention, must_agree
from causalregimes._formula.names import nearer_lags, uses_of
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._msm.checks.specification import check_numerator_terms
from causalregimes._msm.request import MSMRequest
from causalregimes._msm.structure.conditions import Conditions
from causalregimes._panel.coverage import Placed
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.entries import Entries
from causalregimes._panel.panel import Panel
from causalregimes._panel.trials import Trials
from causalregimes._panel.view import View

_EXPECTED = 12  # with this many events at the first follow-up that has any, none at entry is unlikely by chance


def check_entry_rows(
    request: MSMRequest, trials: Trials, treatments: Sequence[Decisions], conditions: Conditions, findings: Findings
) -> None:
    """The `treatments` are those whose effect is estimated."""
    for decisions in treatments:
        name = next(iter(decisions.panel.treatment_columns))
        if request.regimes and len(idle := trials.rows[~decisions.made[trials.rows]]):
            limits = [c.code for item in decisions.placed if (c := item.clause.condition)]
            findings.add("trial-without-decision", rows=trials.panel.locate(idle), treatment=name, conditions=limits)
        _note_prevalent_users(trials, decisions.panel, findings)
        if request.adjusts_entry and (lacking := _entry_confounders(trials, decisions, conditions)):
            has_first_value = any("baseline" in use.through for use in uses_of(lacking, trials.panel.names))
            findings.add("unadjusted-entry", terms=[e.code for e in lacking], has_first_value=has_first_value)
    _check_events(trials, findings)
    findings.extend(unequal_rows(trials.panel, "trials"))


def _entry_confounders(trials: Trials, decisions: Decisions, conditions: Conditions) -> list[Expression]:
    """The treatment model's terms and conditions that the structural model does not adjust for at a trial's entry."""
    confounders, time = [], expression_from(f"`{trials.panel.time}`")
    for item, mask in zip(decisions.placed, decisions.masks, strict=True):
        clause = item.clause
        factors = [*clause.factors, *clause.known, *([time] if clause.by_time else [])]
        confounders += conditions.unknown_at_entry(factors, trials.rows[mask[trials.rows]])
        confounders += conditions.unknown_at_entry(
            filter(None, [clause.condition]), trials.rows[decisions.made[trials.rows]]
        )
    return list(dict.fromkeys(confounders))


def _note_prevalent_users(trials: Trials, panel: Panel, findings: Findings) -> None:
    treatment = panel.treatment_at(0)
    before = View(panel, trials.rows).earlier(1)[0].column(treatment.name).data
    is_prevalent = before > treatment.reference
    must_agree(is_mixed := bool(treatment.coding and 0 < is_prevalent.sum() < len(before)))
    if is_mixed:
        count = mention((is_prevalent & trials.is_own).sum(), "person-trial")
        findings.add("prevalent-users-in-trials", entries=count, treatment=treatment.name)


def _check_events(trials: Trials, findings: Findings) -> None:
    """Warns of immortal time: an eligibility column may exclude those who are about to have the event or be lost."""
    follow_up, layout = trials.follow_up, trials.panel.layout
    is_event = (follow_up.values == 1) & follow_up.is_event
    followup = trials.since_latest
    for happens, of_events in ((is_event, True), (follow_up.censoring.gone, False)):
        waits = followup[happens & (followup >= 0)]
        if not len(waits) or not (first := waits.min()) or np.count_nonzero(waits == first) < _EXPECTED:
            continue
        if np.isin(layout.step[happens], layout.step[trials.rows]).any():  # else nobody can have one so early
            findings.add("immortal-time", of_events=of_events, followup=first, count=np.count_nonzero(waits == first))


def refuse_numerator_by_time(request: MSMRequest, conditions: Conditions) -> None:
    if (by_time := [c for c in request.formula.labelled("numer") if c.by_time]) and not conditions.hold_time:
        raise by_time[0].place.error(
            "A numerator that differs by time weighs the trials differently in each arm, so confounding by the time of "
            "the trial remains. Remove 'by time', or put trial in the structural model."
        )


def check_stabilised(
    request: MSMRequest,
    entries: Entries,
    is_fixed: Sequence[bool],
    numerators: Sequence[tuple[ProbabilityModel, list[Placed]]],
    conditions: Conditions,
    findings: Findings,
) -> None:
    assert request.regimes is not None
    if others := [label for label, fixed in zip(request.regimes.labels, is_fixed, strict=True) if not fixed]:
        findings.add("stabilised-by-followers", count=len(others), regimes=others)
    if not any(is_fixed):
        return
    written = [e for clause in request.formula.labelled("numer") for e in clause.inputs()]
    check_numerator_terms(written, conditions, entries.follow_up.kind == "risk", findings)
    if not isinstance(entries, Trials):
        return
    refuse_numerator_by_time(request, conditions)
    inputs = [e for model, _ in numerators for e in model.part.clause.inputs()]
    inputs += filter(None, (item.clause.condition for _, placed in numerators for item in placed))
    past = [e for e in inputs if conditions.reads_treatment(e) and conditions.hold(e)]
    reach = entries.panel.decided, conditions.scope, entries.panel.layout.n_steps
    past += [nearer for e in past for nearer in nearer_lags(e, *reach)]  # later rows read those
    if lacking := conditions.unknown_at_entry(dict.fromkeys(past), entries.rows):
        findings.add("confounded-numerator", case="before_trial", terms=[e.text for e in lacking])
