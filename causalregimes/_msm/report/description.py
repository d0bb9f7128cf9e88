"""What a fitted marginal structural model says of itself: words for the summary, and its models."""

from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import counted
from causalregimes._core.partitions import add, elementwise, together, total
from causalregimes._msm.model import Model
from causalregimes._msm.request import METHODS
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.trials import Trials
from causalregimes._results.fit import Description, EventCounts, Figures, LossCounts, TrialCounts, WeightRange

if TYPE_CHECKING:
    from causalregimes._models.gformula.forward import Simulator


def estimand(weights: FittedWeights) -> str:
    model = weights.model
    request, response, regimes = model.request, model.request.formula.response, model.request.regimes
    name = response.arguments[-1].text
    text = {
        "end": f"Mean of {response.place.text}",
        "repeated": f"Mean of {name} at each time",
        "hazard": f"Hazard of {name} at each time, among those still without it,",
        "risk": f"Risk of {name} by each time",
    }[model.follow_up.kind]
    is_naive = not request.capabilities.adjusts
    who = "in subjects who" if is_naive else "if everyone"
    if regimes is None:
        text += f" {who} took a given treatment history" + " from the trial's start" * model.has_trials
    else:
        followed = f"each of {len(regimes)} regimes" if len(regimes) > 1 else "the regime"
        text += (
            f" {who} took a given treatment history" if model.has_realistic_histories else f" {who} followed {followed}"
        )
        rules = regimes.distinct_rules()
        if len(rules) == 1 and not rules[0].by_name() and len(texts := [e.text for e in rules[0].expressions()]) == 1:
            text += f" ({texts[0]})"
        if regimes.allowed:
            text += (
                " until it is not allowed (intention to treat)"
                if regimes.fallback == "natural"
                else " as far as allowed"
            )
    if model.follow_up.censoring.causes:
        text += " and were not censored" if is_naive else " and nobody were censored"
    for clause in request.formula.labelled("trials"):
        assert clause.rule is not None
        text += f", in trials that start on each row where {clause.rule.text}"
    if weights.population:
        from causalregimes._msm.report.population import among

        text += among(weights)
    if model.structure.covariates:
        start = "the trial's start" if isinstance(model.entries, Trials) else "baseline"
        text += f", given {', '.join(model.structure.covariates)} at {start}"
    return text


def _competition(model: Model) -> str:
    response = model.request.formula.response
    if not (competing := dict(response.keywords).get("competing")):
        return ""
    return (
        f". {competing.text} competes: those who have it first count as never having {response.arguments[-1].text}, "
        f"so a treatment can lower this risk by causing {competing.text}"
    )


def _losses(follow_up: FollowUp, rows: Any) -> dict[str, int]:
    """By cause. Clauses that share an indicator and differ in their conditions are one cause."""
    causes, losses = follow_up.censoring.causes, Counter[str]()
    timings = {cause.placed.timing for cause in causes if not cause.placed.clause.left}
    for cause in causes:
        name, timing = cause.placed.clause.variable, cause.placed.timing
        when = ""
        if len(timings) > 1:
            when = " after an outcome" if timing else " before an outcome"
        losses[f"the indicator {name}" if name else f"the end of their data{when}"] += int(cause.lost[rows].sum())
    return dict(losses)


def _unweighted_ends(model: Model) -> Array:
    """The subjects who are censored only because their rows stop: early, or in a Cox model at all."""
    follow_up = model.follow_up
    if follow_up.kind not in ("hazard", "repeated"):
        return np.zeros(len(follow_up.finished), bool)
    return np.asarray(follow_up.finished & (model.is_cox | model.panel.stops_early) & ~follow_up.ends_in_event)


def _events(follow_up: FollowUp, rows: Array) -> tuple[int, int]:
    competing = 0 if follow_up.competing is None else follow_up.competing[rows].sum()
    return int(follow_up.values[rows].sum()), int(competing)


def _event_counts(follow_up: FollowUp, events: int, competing: int) -> EventCounts | None:
    return EventCounts(events, None if follow_up.competing is None else competing) if follow_up.is_event else None


def _in_words(counts: EventCounts) -> str:
    return f"{counts.events:,}" + ("" if counts.competing is None else f", and {counts.competing:,} competing")


def _counts(weights: FittedWeights) -> Any:
    def partition_counts() -> dict[str, Any]:
        entries, follow_up, panel = weights.model.entries, weights.model.follow_up, weights.model.panel
        rows, final = panel.owns(panel.layout.all), weights.reported.final() if weights.model.request.regimes else ()
        return {
            "events": _events(follow_up, rows),
            "in trials": _events(follow_up, rows & entries.covered) if isinstance(entries, Trials) else (0, 0),
            "censored": (~follow_up.finished & panel.is_own).sum(),
            "losses": _losses(follow_up, rows),
            "stopped": (_unweighted_ends(weights.model) & panel.is_own).sum(),
            "starts": dict.fromkeys(entries.starts.unique(), 1) if isinstance(entries, Trials) else {},
            "entries": entries.is_own.sum(),
            "entering": np.count_nonzero(np.bincount(entries.subjects, entries.is_own)),
            "followers": [entries.is_own[subjects].sum() for _, (subjects, _) in final],
        }

    return total("the counts of a summary", partition_counts)


def _weights(weights: FittedWeights) -> Any:
    """The least, the greatest, their sum and their number."""

    def partition_range() -> tuple[float, float, float, int]:
        summary, is_own = (np.inf, -np.inf, 0.0, 0), weights.model.panel.is_own
        for subjects, used in weights.reported.used() if weights.model.request.uses_weights else ():
            if len(used := np.minimum(used[is_own[subjects]], weights.cap.value)):
                summary = merge(summary, (used.min(), used.max(), used.sum(), len(used)))
        return summary

    merge = elementwise(min, max, add, add)
    return total("the range of the weights", partition_range, merge)


def describe(weights: FittedWeights, simulator: "Simulator | None", monte_carlo_error: Array | None) -> Description:
    model, request, follow_up = weights.model, weights.model.request, weights.model.follow_up
    facts = {"Family": f"{request.family.name}, {request.family.link_name} link"}
    counts, (least, greatest, weight, size) = together([partial(_counts, weights), partial(_weights, weights)])
    trials = losses = weight_range = None
    if events := _event_counts(follow_up, *counts["events"]):
        facts["Events"] = _in_words(events)
    if (stopped := int(counts["stopped"])) or follow_up.censoring.causes:
        by_cause = counts["losses"] | ({"the end of their data, without weights": stopped} if stopped else {})
        facts["Censored"] = str(losses := LossCounts(int(counts["censored"]) + stopped, by_cause))
    if isinstance(model.entries, Trials):
        sizes = len(counts["starts"]), int(counts["entries"]), int(counts["entering"]), model.entries.measured[-1] + 1
        trials = TrialCounts(*sizes, _event_counts(follow_up, *counts["in trials"]), request.regimes is not None)
        facts["Trials"] = (
            f"{trials.trials:,}, with {counted(trials.person_trials, 'person-trial')} of "
            f"{counted(trials.subjects, 'subject')}, for up to {counted(trials.length, 'row')}"
        )
        if trials.events:
            facts["Events in trials"] = _in_words(trials.events)
    if weights.population:
        from causalregimes._msm.report.population import in_summary

        facts["Population"] = in_summary(weights)
    if request.regimes is not None:
        fewest, most = min(counts["followers"]), max(counts["followers"])
        facts["Followers"] = f"{fewest:,} to {most:,} a regime" if fewest < most else f"{most:,}"
    if request.uses_weights:
        kind = "stabilised, " if request.regimes is None or request.stabilize else ""
        weight_range = WeightRange(least, greatest, weight / size)
        facts["Weights"] = f"{kind}{least:.3g} to {greatest:.4g}, mean {weight_range.mean:.3g}"
    how = " by iterated regression" if request.capabilities.rests_on_outcome_model else ""
    if simulator and monte_carlo_error is not None:
        how = " by forward simulation of reduced covariates" if request.reduce else " by forward simulation"
        errors = f"up to {monte_carlo_error.max().round(12):.2g} (see mc_error)"
        facts["Simulation"] = f"{simulator.copies:,} lives for each subject; Monte Carlo errors {errors}"
    estimator_words = f"{METHODS[request.method]}{how} ({request.method})"
    figures = Figures(events, losses, trials, weight_range)
    return Description(
        "Marginal structural model", estimand(weights) + _competition(model), estimator_words, facts, figures
    )
