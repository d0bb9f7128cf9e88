"""What would leave a sequence of trials, or stabilised weights, with a wrong number."""

from collections.abc import Iterable, Sequence

import numpy as np

from causalregimes._checks.row_lengths import check_trial_rows
from causalregimes._core.errors import DataWarning, counted, first_few
from causalregimes._core.notes import Notes
from causalregimes._core.partitions import mention, must_agree
from causalregimes._formula.names import nearer_lags
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._msm.checks.specification import check_numerator_terms
from causalregimes._msm.request import Request
from causalregimes._msm.structure.conditions import Conditions
from causalregimes._panel.coverage import Placed
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.entries import Entries
from causalregimes._panel.panel import Panel
from causalregimes._panel.trials import Trials
from causalregimes._panel.view import View
from causalregimes._regimes.rules.joint import JointRules

_EXPECTED = 12  # events that entry rows must be due, for the lack of any to be no accident


def check_entry_rows(request: Request, trials: Trials, rules: JointRules, conditions: Conditions, notes: Notes) -> None:
    for part in (part for part in rules.parts if any(part.rules)):
        decisions, name = part.decisions, next(iter(part.panel.stages))
        if len(idle := trials.rows[~decisions.made[trials.rows]]):
            limits = " or ".join(c.text for item in decisions.placed if (c := item.clause.condition))
            notes.warn(
                f"Trials start on {trials.panel.locate(idle)} that hold no decision on '{name}', so they count in "
                f"every arm, whatever treatment is taken. To leave them out, add '{limits}' to trials:.",
                DataWarning,
            )
        _note_prevalent_users(trials, part.panel, notes)
        if request.adjusts_entry and (lacking := _entry_confounders(trials, decisions, conditions)):
            notes.warn(
                "With entry='adjust', the structural model must hold the confounders of a trial's first row, and it "
                f"lacks {_quoted(lacking)}. Add each as baseline(...), or time as trial; or use entry='weight'.",
                DataWarning,
            )
    _check_events(trials, notes)
    check_trial_rows(trials.panel, notes)


def _entry_confounders(trials: Trials, decisions: Decisions, conditions: Conditions) -> list[Expression]:
    """Those that the structural model lacks: the treatment model's terms, and whatever chooses among its parts."""
    found, time = [], expression_from(f"`{trials.panel.time}`")
    for item, mask in zip(decisions.placed, decisions.masks, strict=True):
        clause = item.clause
        factors = [*(clause.terms.factors if clause.terms else clause.known), *([time] if clause.by_time else [])]
        found += conditions.unknown_at_entry(factors, trials.rows[mask[trials.rows]])
        found += conditions.unknown_at_entry(filter(None, [clause.condition]), trials.rows[decisions.made[trials.rows]])
    return list(dict.fromkeys(found))


def _note_prevalent_users(trials: Trials, panel: Panel, notes: Notes) -> None:
    treatment = panel.treatment_at(0)
    before = View(panel, trials.rows).earlier(1)[0].column(treatment.name).data
    is_prevalent = before > treatment.reference
    must_agree(is_mixed := bool(treatment.coding and 0 < is_prevalent.sum() < len(before)))
    if is_mixed:
        count = mention((is_prevalent & trials.is_own).sum(), "person-trial")
        notes.remark(
            f"{count} start with '{treatment.name}' already under way, so the trials mix "
            f"prevalent users with new ones. For new users alone, put a condition on {treatment.name}_lag in trials:."
        )


def _check_events(trials: Trials, notes: Notes) -> None:
    """A ready-made column for eligibility may leave out those whose event or loss is about to come."""
    follow_up, layout = trials.follow_up, trials.panel.layout
    is_event = (follow_up.values == 1) & follow_up.is_event
    followup = trials.since_latest
    for happens, what in ((is_event, "an event"), (follow_up.censoring.gone, "a loss")):
        waits = followup[happens & (followup >= 0)]
        if not len(waits) or not (first := waits.min()) or np.count_nonzero(waits == first) < _EXPECTED:
            continue
        if np.isin(layout.step[happens], layout.step[trials.rows]).any():  # else nobody can have one so early
            notes.warn(
                f"No trial has {what} before followup={first}, though {np.count_nonzero(waits == first):,} have one "
                "there. So eligibility seems to depend on what happens later, which is immortal time. Make the "
                "condition of trials: from what is known at the row's start.",
                DataWarning,
            )


def check_stabilised(
    request: Request,
    entries: Entries,
    is_fixed: Sequence[bool],
    numerators: Sequence[tuple[ProbabilityModel, list[Placed]]],
    conditions: Conditions,
    notes: Notes,
) -> None:
    assert request.regimes is not None
    if others := [label for label, fixed in zip(request.regimes.labels, is_fixed, strict=True) if not fixed]:
        notes.remark(
            f"The treatments of {counted(len(others), 'regime')} ({first_few(others, 3)}) are not fixed in advance, so "
            "those weights are stabilised by the share who still follow, and not by numerator models."
        )
    if not any(is_fixed):
        return
    written = [e for clause in request.formula.labelled("numer") for e in clause.inputs()]
    check_numerator_terms(written, conditions, entries.follow_up.kind == "risk", notes)
    if not isinstance(entries, Trials):
        return
    for clause in (c for c in request.formula.labelled("numer") if c.by_time and not conditions.hold_time):
        raise clause.place.error(
            "A numerator that differs by time weighs the trials differently in each arm, so confounding by the time of "
            "the trial remains. Remove 'by time', or put trial in the structural model."
        )
    inputs = [e for model, _ in numerators for e in model.part.clause.inputs()]
    inputs += filter(None, (item.clause.condition for _, placed in numerators for item in placed))
    past = [e for e in inputs if conditions.reads_treatment(e) and conditions.hold(e)]
    past += [nearer for e in past for nearer in nearer_lags(e, entries.panel.decided)]  # later rows read those
    if lacking := conditions.unknown_at_entry(dict.fromkeys(past), entries.rows):
        notes.warn(
            f"The numerator of the weights reads treatment before a trial's start, in {_quoted(lacking)}, which "
            "differs among the eligible, so confounding by it remains. Fix it in the condition of trials:, put it "
            "in the structural model inside baseline(), or leave it out with a numer: clause.",
            DataWarning,
        )


def _quoted(expressions: Iterable[Expression]) -> str:
    return first_few(repr(expression.text) for expression in expressions)
