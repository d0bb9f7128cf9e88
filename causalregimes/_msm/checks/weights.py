"""What the reader of a fitted marginal structural model should be told or warned of."""

from collections.abc import Iterator
from functools import partial
from itertools import compress

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import (
    EstimationError,
)
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import anywhere, mention, together, total
from causalregimes._formula.names import uses_of
from causalregimes._models.probability.model import NEGLIGIBLE
from causalregimes._msm.checks.adherence import check_adherence_models
from causalregimes._msm.checks.policies import check_doses, check_heaps
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.nodes import Kind
from causalregimes._regimes.rules.allowed import Allowed
from causalregimes._regimes.rules.evaluation import Rules
from causalregimes._regimes.rules.joint import JointRules
from causalregimes._regimes.rules.levels import calls
from causalregimes._regimes.weights.regimes import RegimeWeights, Weighted, effective_size, moments

TINY_SAMPLE = 10
TINY_SHARE = 0.05
FLAT_SHARE = 0.5
CUT_SHARE, CUT_WEIGHT = 0.2, 0.1
"""A cap on this share of a group's subjects does harm if it also takes this share of their weight."""
LOST_WEIGHT = 0.25
"""A cap on fewer of them does harm if it takes this share."""
_HISTORIES_SHOWN = 8


def require_followers(weights: RegimeWeights) -> None:
    if not anywhere("whether anyone follows", lambda: any(map(weights.has_followers, range(len(weights.labels))))):
        raise EstimationError(
            "No subject follows any regime to the end, so the data say nothing of them. Check the rule and the "
            "grid against the data's values. If treatment cannot stop once started, add 'if A_lag == 0' to treat:."
        )


def followed_horizons(weights: RegimeWeights) -> int:
    """For how many of the first horizons every regime has a follower at risk."""
    counts = total(
        "the followers at risk", lambda: np.array([weights.at_risk(regime) for regime in range(len(weights.labels))])
    )
    return int(np.count_nonzero(counts, axis=1).min())


def check_weights(weights: FittedWeights, findings: Findings) -> None:
    model = weights.model
    checks = [
        partial(_check_models, weights),
        partial(_check_all_histories if model.has_realistic_histories else _check_followers, weights),
    ]
    if np.isfinite(weights.cap.value):
        checks += [partial(_note_truncation, weights), partial(_check_flattening, weights)]
    if isinstance(model.regimes, JointRules):
        checks.append(partial(check_doses, model.regimes, weights.assignment))
        if model.request.uses_weights:
            checks.append(partial(check_heaps, model.regimes, weights.assignment))
        for slot, rules in enumerate(model.regimes.parts):
            if allowed := model.regimes.allowed(slot):
                checks.append(partial(_note_fallbacks, weights, slot, rules.regimes.fallback))
                checks.append(partial(_check_allowed, rules, allowed))
            if not model.has_realistic_histories:
                checks.append(partial(_check_sequences, weights, rules, slot))
            checks.append(partial(_check_periods, weights, rules))
    if (
        model.follow_up.is_binary
        and not model.request.capabilities.rests_on_outcome_model
        and not model.has_realistic_histories
    ):
        checks.append(
            partial(
                _check_events, weights.reported, model.follow_up.kind == "hazard" and model.nodes.layout.n_steps > 1
            )
        )
    together(partial(own, findings) for own in checks)


def _check_models(weights: FittedWeights, findings: Findings) -> None:
    """Over regimes, a treatment that is impossible for some does no harm unless a regime assigns it to them."""
    regimes, slots = weights.model.request.regimes, range(len(weights.model.nodes.by_treatment))
    if weights.of_adherence:
        check_adherence_models(weights, findings)
        slots = range(0)
    is_harmless = bool(regimes) and not [
        slot for slot in slots if _check_impossible_assignments(weights, slot, findings)
    ]
    for fit in (*weights.propensities.fits, *weights.numerators.fits):
        fit.check(findings, may_be_certain=is_harmless or bool(regimes and regimes.allowed))


def _note_truncation(weights: FittedWeights, findings: Findings) -> None:
    nodes, cap = weights.model.nodes, weights.cap.value
    is_capped = np.zeros(nodes.layout.n_subjects, bool)
    for subjects, used in weights.reported.used():
        is_capped[subjects[used > cap]] = True
    for node, *_ in nodes.runs if weights.model.request.uses_outcome_model else ():
        if node.kind is Kind.LOSS:  # its own regression has a weight too
            is_capped[: node.size] |= (
                weights.reported.greatest[node.rows] * weights.reported.product(0).ratio(node) > cap
            )
    capped = mention((is_capped & weights.model.panel.is_own).sum(), "subject")
    findings.add("truncated-weights", cap=cap, subjects=capped)


def _check_flattening(weights: FittedWeights, findings: Findings) -> None:
    """Weights at the cap are all alike, so they adjust for nothing. Over histories, each last level is a group."""
    model, cap, groups = weights.model, weights.cap.value, dict(weights.reported.final())
    treatment, is_own = model.panel.treatment_at(model.nodes.layout.n_steps - 1), model.entries.is_own
    if model.request.regimes is None and treatment.coding:
        ((subjects, final),) = groups.values()
        last = model.decisions.codes[model.nodes.layout.last[subjects]]
        labels = enumerate(treatment.coding.labels)
        groups = {f"{treatment.name} = {label}": Weighted(subjects[last == k], final[last == k]) for k, label in labels}

    def sums(is_counted: Array, own: Array) -> Array:
        own = own[is_counted]
        return np.array([len(own), np.count_nonzero(own > cap), own.sum(), np.minimum(own, cap).sum()])

    flat, cut = [], []
    found = total(
        "the weights at the cap", lambda: {label: sums(is_own[at], own) for label, (at, own) in groups.items()}
    )
    for label, (size, capped, whole, kept) in found.items():
        if size >= TINY_SAMPLE and capped > FLAT_SHARE * size:
            flat.append({"case": "most", "label": label, "subjects": capped / size})
        elif capped > TINY_SAMPLE and kept < (1 - (CUT_WEIGHT if capped > CUT_SHARE * size else LOST_WEIGHT)) * whole:
            cut.append({"case": "many", "label": label, "subjects": capped / size, "weight": 1 - kept / whole})
    if cut:
        findings.add("heavy-truncation", case="many", groups=cut, cap=cap)
    if flat:
        findings.add("heavy-truncation", case="most", groups=flat, cap=cap)


def _follower_sums(weights: FittedWeights) -> Iterator[tuple[int, Array, Array, Array]]:
    """For each regime: its followers, the moments of their sampling weights and of their whole ones, and the counts
    at risk."""
    for regime, (_, (subjects, final)) in enumerate(weights.reported.final()):
        sampling, counts = weights.entry_sampling[subjects], np.array(weights.reported.at_risk(regime))
        whole = np.minimum(final, weights.cap.value) * sampling
        yield weights.model.entries.is_own[subjects].sum(), moments(sampling), moments(whole), counts


def _check_followers(weights: FittedWeights, findings: Findings) -> None:
    model, sums, tiny = weights.model, total("the followers' effective size", lambda: list(_follower_sums(weights))), []
    entries, horizons, labels = model.entries, model.entries.horizons, weights.reported.labels
    empty: dict[str, str | None] = {
        label: None for label, (_, sampling, *_) in zip(labels, sums, strict=True) if not sampling[0]
    }
    for label, (followers, sampling, whole, counts) in zip(labels, sums, strict=True):
        size = effective_size(whole)
        if 0 < size < max(TINY_SAMPLE, TINY_SHARE * effective_size(sampling)):
            tiny.append({"case": "uneven", "label": label, "size": size, "followers": followers})
        # With as many terms as times, each time may rest on its own followers.
        elif (
            size
            and entries.shares_times
            and 1 < len(horizons) <= len(model.structure.design.names)
            and 0 < counts.min() < TINY_SAMPLE
        ):
            thin = entries.horizon_name(horizons[int((counts < TINY_SAMPLE).argmax())])
            tiny.append({"case": "thin", "label": label, "least": TINY_SAMPLE, "time": thin})
        if model.follow_up.kind != "end" and label not in empty and not counts.all():
            empty[label] = entries.horizon_name(horizons[int(counts.argmin())]) if entries.shares_times else None
    if empty:
        has_grid = bool(model.request.regimes and model.request.regimes.grid_names)
        findings.add(
            "no-followers", regimes=[{"label": label, "time": time} for label, time in empty.items()], has_grid=has_grid
        )
    if tiny and not model.request.capabilities.rests_on_outcome_model:
        findings.add("few-followers", case="regimes", regimes=tiny)


def _check_all_histories(weights: FittedWeights, findings: Findings) -> None:
    """Few follow any one history, and the structural model borrows from the others. So their weights count together."""
    summed, last = np.zeros(len(weights.sampling)), weights.model.follow_up.horizons[-1]
    for regime in (regime for regime, horizon in weights.working.pairs if horizon == last):
        subjects, _, own = weights.of_regimes.followers(regime, last)
        _, h, cells = weights.working.at(regime, last, subjects)
        summed[subjects] += own * np.asarray(h)[cells] * weights.sampling[subjects]
    size, least = effective_size(moments(summed)), TINY_SHARE * effective_size(moments(weights.sampling[summed > 0]))
    if size < max(TINY_SAMPLE, least) and not weights.model.request.capabilities.rests_on_outcome_model:
        findings.add("few-followers", case="histories", size=size)


def _check_events(weights: RegimeWeights, is_timed: bool, findings: Findings) -> None:
    """If the outcome `is_timed`, followers who all have the event still differ in when."""
    counts = total(
        "the followers' outcomes",
        lambda: [np.bincount(weights.final_outcomes(d) == 1, minlength=2) for d in range(len(weights.labels))],
    )
    pairs = zip(weights.labels, counts, strict=True)
    if same := [label for label, own in pairs if np.count_nonzero(own) == 1 and not (is_timed and own[1])]:
        findings.add("followers-with-one-outcome", regimes=same)


def _check_sequences(weights: FittedWeights, rules: Rules, slot: int, findings: Findings) -> None:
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


def _check_periods(weights: FittedWeights, rules: Rules, findings: Findings) -> None:
    """What grace() and initially() need of the data and of an outcome model."""
    request, layout = weights.model.request, rules.panel.layout

    def any_calls(name: str) -> bool:
        return any(rule and rules.calls(regime, name) for regime, rule in enumerate(rules.rules))

    if any_calls("initially") and (idle := ~rules.decisions.made[layout.at[0]]).any():
        findings.add("regime-without-decision", case="initially", subjects=rules.panel.name_subjects(idle))
    outcome = [e for clause in request.formula.labelled("outcome") for e in clause.inputs()]
    is_regressed = request.uses_outcome_model and not request.simulates and layout.n_steps > 1
    if is_regressed and any_calls("grace") and not any(calls(expression, "since", "ever") for expression in outcome):
        findings.add(
            "outcome-lacks-grace-period",
            is_minor=not (request.capabilities.rests_on_outcome_model and _has_varying_start(rules)),
        )


def _has_varying_start(rules: Rules) -> bool:
    """Whether a grace period's rule reads more than the time."""
    expressions = (e for rule in filter(None, rules.rules) for e in rule.expressions() if calls(e, "grace"))
    return any(use.column != rules.panel.time for use in uses_of(expressions, rules.panel.names))


def _note_fallbacks(weights: FittedWeights, slot: int, fallback: str, findings: Findings) -> None:
    labels = weights.reported.labels[: _HISTORIES_SHOWN if weights.model.has_realistic_histories else None]

    def sums() -> Iterator[Array]:
        for regime in range(len(labels)):
            own = dict(weights.assignment(regime).of_levels).get(slot)
            if own is None or own.fell_back is None:
                yield np.zeros(2)
                continue
            ever = 1 - weights.model.nodes.layout.reduce(np.multiply, 1.0 - own.fell_back)
            yield np.array([ever @ weights.sampling, weights.sampling.sum()])

    shares = [
        {"case": "limited", "label": label, "share": acted / size} if size else {"case": "unset", "label": label}
        for label, (acted, size) in zip(labels, total("the fallbacks", lambda: list(sums())), strict=True)
    ]
    findings.add(
        "fallback-shares", fallback=fallback, regimes=shares, has_more=len(labels) < len(weights.reported.labels)
    )


def _check_allowed(rules: Rules, allowed: Allowed, findings: Findings) -> None:
    regimes = rules.regimes
    if regimes.uses_prob:
        findings.add("learnt-options")
    elif regimes.fallback != "resume" and not rules.decisions.made.all():
        rows = allowed.limited_without_decision(regimes.extras(0))
        if rows.any():
            findings.add(
                "regime-without-decision", case="allowed", rows=rules.panel.locate(rows), fallback=regimes.fallback
            )


def _check_impossible_assignments(weights: FittedWeights, slot: int, findings: Findings) -> bool:
    """Warns, and is true, where a regime asks a follower for a treatment that has no chance."""
    panel, fitted = weights.model.panel, weights.propensities.of_treatment(slot)
    rows, is_asked = np.zeros(panel.layout.n_rows, bool), np.zeros(len(weights.reported.labels), bool)
    if any(len(fit.certain_rows()) for fit in fitted.treatment):
        never = (fitted.probabilities < NEGLIGIBLE) & weights.model.nodes.by_treatment[slot].made
        for regime in range(len(is_asked)):
            assignment, asked = dict(weights.assignment(regime).of_levels).get(slot), np.zeros_like(rows)
            for own, before, _, levels in weights.reported.risk_sets(regime, slot):
                if levels is None and assignment:
                    levels = assignment.probabilities[:, own] > NEGLIGIBLE
                if levels is not None:
                    asked[own] |= (never[:, own] & levels).any(axis=0) & (before > 0)
            is_asked[regime], rows = asked.any(), rows | asked
    labels = list(compress(weights.reported.labels, total("the regimes that ask the impossible", lambda: is_asked)))
    if labels:
        findings.add("impossible-treatment", regimes=labels, rows=panel.locate(rows))
    return bool(labels)
