"""Checks that the data and the models give each regime what its rule needs."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from causalregimes._checks.coding.reference_level import has_no_closest_level
from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import total
from causalregimes._formula.names import uses_of
from causalregimes._models.probability.checks import NEGLIGIBLE, certain_rows
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.rules.allowed import Allowed
from causalregimes._regimes.rules.evaluation import Rules
from causalregimes._regimes.rules.levels import calls

_HISTORIES_SHOWN = 8


def check_impossible_assignments(weights: FittedWeights, slot: int, findings: Findings) -> bool:
    """Warns if a regime assigns a follower a treatment whose probability is about 0. Returns whether it warned."""
    panel, fitted = weights.model.panel, weights.propensities.of_treatment(slot)
    rows, is_asked = np.zeros(panel.layout.n_rows, bool), np.zeros(len(weights.reported.labels), bool)
    if any(len(certain_rows(fit, fit.model.target.is_open)) for fit in fitted.treatment):
        least = NEGLIGIBLE if weights.population else 0  # whoever has so small a tilt is not in the population
        never = (fitted.probabilities < NEGLIGIBLE) & weights.model.nodes.by_treatment[slot].made
        for regime in range(len(is_asked)):
            assignment, asked = dict(weights.assignment(regime).of_levels).get(slot), np.zeros_like(rows)
            for at_risk, before, _, levels in weights.reported.risk_sets(regime, slot):
                if levels is None and assignment:
                    levels = assignment.probabilities[:, at_risk] > NEGLIGIBLE
                if levels is not None:
                    asked[at_risk] |= (never[:, at_risk] & levels).any(axis=0) & (before > least)
            is_asked[regime], rows = asked.any(), rows | asked
    labels = list(compress(weights.reported.labels, total("the regimes that ask the impossible", lambda: is_asked)))
    if labels:
        findings.add("impossible-treatment", regimes=labels, rows=panel.locate(rows))
    return bool(labels)


def check_sequences(weights: FittedWeights, rules: Rules, slot: int, findings: Findings) -> None:
    """Warns where a list of levels asks for a change on rows that no longer hold a decision.

    That is no slip where covariates alone say who is decided on, or where the others have a level of their own, as
    in a trial that randomises non-responders again.
    """
    panel, layout = rules.panel, rules.panel.layout
    read = {
        use.column for use in uses_of(filter(None, (p.clause.condition for p in rules.decisions.placed)), panel.names)
    }
    if read.isdisjoint(panel.decided) and read - {panel.time}:
        return
    for regime, rule in enumerate(rules.rules):
        if not rule or not rule.by_time:
            continue
        made, ignored = rules.decisions.made, np.zeros(layout.n_rows, bool)
        idle = (
            layout.accumulate(np.logical_or, made)
            & ~made
            & (weights.of_regimes.product(regime).around_treatment(slot)[1] > 0)
        )
        for k, choice in zip(rules.steps_for(len(rule.by_time)), rule.by_time, strict=True):
            rows, coding = layout.at[k], panel.treatment_at(k).coding
            if coding and made[rows].any() and choice.written in (*coding.labels, *coding.numbers):
                codes = rules.decisions.codes[rows]
                is_option = rules.decisions.open_levels(panel.treatment_at(k).name)[codes]
                is_known = ~np.isnan(rules.decisions.taken[rows])
                ignored[rows] = idle[rows] & is_option & is_known & (codes != coding.code(choice.written))
        if ignored.any():
            findings.add(
                "regime-without-decision",
                case="levels",
                regime=rules.regimes.labels[regime],
                rows=panel.locate(ignored),
            )


def check_periods(weights: FittedWeights, rules: Rules, findings: Findings) -> None:
    """What grace() and initially() need of the data and of an outcome model."""
    request, layout = weights.model.request, rules.panel.layout

    def any_calls(name: str) -> bool:
        return any(rule and rules.calls(regime, name) for regime, rule in enumerate(rules.rules))

    if any_calls("initially") and (idle := ~rules.decisions.made[layout.at[0]]).any():
        findings.add("regime-without-decision", case="initially", subjects=rules.panel.name_subjects(idle))
    outcome = [e for clause in request.formula.labelled("outcome") for e in clause.inputs()]
    is_regressed = request.uses_outcome_model and not request.simulates and layout.n_steps > 1
    read = uses_of(outcome, rules.panel.names)
    has_clock = any("since" in use.through or ("ever" in use.through and not use.windows) for use in read)
    if is_regressed and any_calls("grace") and not has_clock:
        findings.add(
            "outcome-lacks-grace-period",
            is_minor=not (request.capabilities.rests_on_outcome_model and _has_varying_start(rules)),
        )


def _has_varying_start(rules: Rules) -> bool:
    """Whether a grace period's rule reads more than the time."""
    expressions = (e for rule in filter(None, rules.rules) for e in rule.expressions() if calls(e, "grace"))
    return any(use.column != rules.panel.time for use in uses_of(expressions, rules.panel.names))


def note_fallbacks(weights: FittedWeights, slot: int, fallback: str, findings: Findings) -> None:
    labels = weights.reported.labels[: _HISTORIES_SHOWN if weights.model.has_realistic_histories else None]

    def sums() -> Iterator[Array]:
        for regime in range(len(labels)):
            assignment = dict(weights.assignment(regime).of_levels).get(slot)
            if assignment is None or assignment.fell_back is None:
                yield np.zeros(2)
                continue
            ever = 1 - weights.model.nodes.layout.reduce(np.multiply, 1.0 - assignment.fell_back)
            yield np.array([ever @ weights.sampling, weights.sampling.sum()])

    shares = [
        {"case": "limited", "label": label, "share": acted / size} if size else {"case": "unset", "label": label}
        for label, (acted, size) in zip(labels, total("the fallbacks", lambda: list(sums())), strict=True)
    ]
    findings.add(
        "fallback-shares", fallback=fallback, regimes=shares, has_more=len(labels) < len(weights.reported.labels)
    )


def check_fallback_order(weights: FittedWeights, rules: Rules, slot: int, findings: Findings) -> None:
    """Warns where the closest allowed level is chosen among labels that have no order."""
    panel, fallback = rules.panel, rules.regimes.fallback
    for name in (
        name for name in panel.treatment_columns if fallback != "natural" and has_no_closest_level(panel, name)
    ):
        rows, is_affected = np.zeros(panel.layout.n_rows, bool), np.zeros(len(weights.reported.labels), bool)
        span, coding = panel.rows_of(name), panel.treatments[name].coding
        assert coding is not None
        for regime in range(len(is_affected)):
            assignment = dict(weights.assignment(regime).of_levels).get(slot)
            if assignment is not None and assignment.nearest is not None and assignment.fell_back is not None:
                nearest = assignment.nearest[: len(coding.labels), span]
                has_choice = (nearest != nearest[0]).any(axis=0) & (assignment.fell_back[span] > 0)
                rows[span] |= has_choice
                is_affected[regime] = has_choice.any()
        labels = list(compress(weights.reported.labels, total("the fallbacks with a choice", is_affected.copy)))
        if labels:
            findings.add(
                "unordered-fallback",
                regimes=labels,
                fallback=fallback,
                treatment=name,
                rows=panel.locate(rows),
                levels=list(coding.labels),
            )


def check_allowed(rules: Rules, allowed: Allowed, findings: Findings) -> None:
    regimes = rules.regimes
    if regimes.uses_prob:
        findings.add("learnt-options")
    elif regimes.fallback != "resume" and not rules.decisions.made.all():
        rows = allowed.limited_without_decision(regimes.extras(0))
        if rows.any():
            findings.add(
                "regime-without-decision", case="allowed", rows=rules.panel.locate(rows), fallback=regimes.fallback
            )
