"""What the reader of a fitted marginal structural model should be told or warned of."""

from collections.abc import Iterator

import numpy as np

from causalregimes._arrays import Array
from causalregimes._errors import (
    ConvergenceWarning,
    DataWarning,
    EstimationError,
    PositivityWarning,
    counted,
    first_few,
)
from causalregimes._formula.values import Value
from causalregimes._models.outcome_design import check_determined
from causalregimes._models.probability import NEGLIGIBLE
from causalregimes._msm.estimator import Estimator
from causalregimes._msm.gcomp import GComputation
from causalregimes._msm.simulated import Simulated
from causalregimes._notes import Notes
from causalregimes._regimes.assignment import Assigner
from causalregimes._regimes.rules import Rules

TINY_SAMPLE = 10
TINY_SHARE = 0.05


def labels_of(estimator: Estimator) -> list[str]:
    if estimator.assigner is None or estimator.problem.is_stabilised:
        return ["the treatment histories"]
    return estimator.assigner.labels


def final_weights(estimator: Estimator) -> Iterator[tuple[str, Array, Array]]:
    """For each regime, or for all histories together: a label, the followers, and their untruncated weights."""
    for regime, label in enumerate(labels_of(estimator)):
        subjects, rows, probability, _ = estimator.followed(regime)[-1]
        yield label, subjects, probability * estimator.shared[rows]


def effective_size(weights: Array) -> float:
    """Kish's: the number of equally weighted subjects that would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def unfollowed(estimator: Estimator) -> list[str]:
    return [label for label, subjects, _ in final_weights(estimator) if not estimator.sampling[subjects].any()]


def require_followers(estimator: Estimator) -> None:
    if not any(len(f.subjects) for d in range(len(labels_of(estimator))) for f in estimator.followed(d)):
        raise EstimationError(
            "No subject follows any regime to the end, so the data say nothing of them. Check the rule and the "
            "grid against the data's values. If treatment cannot stop once started, add 'if A_lag == 0' to treat:."
        )


def _at_risk(estimator: Estimator, regime: int) -> list[int]:
    """The followers who are still at risk, at each horizon."""
    layout, followed = estimator.layout, estimator.followed(regime)
    return [int((followed[t].rows >= layout.at[t].start).sum()) for t in range(estimator.follow_up.n_horizons)]


def followed_horizons(estimator: Estimator) -> int:
    """For how many of the first horizons every regime has a follower at risk."""
    return min(int(np.count_nonzero(_at_risk(estimator, d))) for d in range(len(labels_of(estimator))))


def check(estimator: Estimator, notes: Notes) -> None:
    regimes = estimator.problem.request.regimes
    for fit in (*estimator.weights.denominators, *estimator.weights.numerators):
        fit.check(notes, may_be_certain=bool(regimes and regimes.allowed))
    _check_followers(estimator, notes)
    if np.isfinite(estimator.cap):
        weights = estimator.used_weights
        if estimator.follow_up.censoring.left is not None and estimator.problem.request.uses_outcome_model:
            weights = weights * np.maximum(estimator.weights.staying(estimator.problem.is_stabilised), 1)
        capped = estimator.layout.reduce(np.logical_or, weights > estimator.cap).sum()
        notes.remark(f"Weights are truncated at {estimator.cap:.4g}, which caps those of {counted(capped, 'subject')}.")
    if estimator.assigner and regimes:
        _check_impossible_assignments(estimator, estimator.assigner, notes)
        if regimes.allowed:
            _note_fallbacks(estimator, estimator.assigner, regimes.fallback, notes)
            _check_allowed(estimator, notes)
        _check_sequences(estimator, estimator.assigner, notes)
    if estimator.follow_up.is_binary and estimator.problem.request.method != "gcomp":
        _check_events(estimator, notes)
    if isinstance(estimator, GComputation):
        _check_regressions(estimator, notes)
    if isinstance(estimator, Simulated):
        notes.absorb(estimator.notes)
        for fit in estimator.simulator.fits:
            fit.check(notes)


def _check_followers(estimator: Estimator, notes: Notes) -> None:
    empty, tiny = unfollowed(estimator), []
    for regime, (label, subjects, weights) in enumerate(final_weights(estimator)):
        sampling = estimator.sampling[subjects]
        size = effective_size(np.minimum(weights, estimator.cap) * sampling)
        if 0 < size < max(TINY_SAMPLE, TINY_SHARE * effective_size(sampling)):
            tiny.append(f"{label} ({size:.1f} of {counted(len(subjects), 'follower')})")
        elif size and 1 < estimator.follow_up.n_horizons <= len(estimator.problem.structure.design.names):
            # With so many terms, each time may rest on its own followers.
            counts, panel = np.array(_at_risk(estimator, regime)), estimator.problem.panel
            if panel.times and (thin := counts < TINY_SAMPLE).any() and counts.all():
                tiny.append(f"{label} (under {TINY_SAMPLE} at risk from {panel.step_name(int(thin.argmax()))})")
        if estimator.follow_up.kind != "end" and label not in empty and 0 in (left := _at_risk(estimator, regime)):
            panel = estimator.problem.panel
            empty.append(f"{label} (from {panel.step_name(left.index(0))})" if panel.times else label)
    if empty:
        notes.warn(
            f"Nobody follows {first_few(empty)} to the end, so the results there rest on the models alone. "
            "Narrow the grid, or change the rule.",
            PositivityWarning,
        )
    if tiny and estimator.problem.request.method != "gcomp":
        notes.warn(
            f"The effective sample size is tiny for {first_few(tiny, 3)}, so intervals may be too narrow. "
            "Choose regimes that more people follow, simplify the models, or pass truncate=.",
            PositivityWarning,
        )


def _check_events(estimator: Estimator, notes: Notes) -> None:
    outcomes = ((label, estimator.followed(d)[-1].outcome) for d, label in enumerate(labels_of(estimator)))
    if same := [label for label, y in outcomes if len(y) and np.ptp(y) == 0]:
        notes.warn(
            f"All followers of {first_few(same)} have the same outcome, so the intervals there may be far too narrow. "
            "Choose regimes that more people follow.",
            PositivityWarning,
        )


def _check_sequences(estimator: Estimator, assigner: Assigner, notes: Notes) -> None:
    """Warns where a list of levels asks for a change on rows that no longer hold a decision."""
    rules, panel, layout = estimator.problem.regimes, estimator.problem.panel, estimator.layout
    assert isinstance(rules, Rules)
    for regime, rule in enumerate(rules.regimes.rules):
        if not rule.by_time:
            continue
        made, ignored = rules.decisions.made, np.zeros(layout.n_rows, bool)
        idle = layout.accumulate(np.logical_or, made) & ~made & (assigner.so_far(assigner.assignment(regime)) > 0)
        for k, choice in zip(rules.steps_for(len(rule.by_time)), rule.by_time, strict=True):
            rows, coding = layout.at[k], panel.treatment_at(k).coding
            if coding and made[rows].any() and choice.written in (*coding.labels, *coding.numbers):
                ignored[rows] = idle[rows] & (rules.decisions.codes[rows] != coding.code(choice.written))
        if ignored.any():
            notes.warn(
                f"{assigner.labels[regime]} asks for a level on {panel.locate(ignored)} that hold no decision, so "
                "it is not imposed there. List levels that the condition on treat: permits.",
                DataWarning,
            )


def _note_fallbacks(estimator: Estimator, assigner: Assigner, fallback: str, notes: Notes) -> None:
    shares = []
    for regime, label in enumerate(assigner.labels):
        fell_back = assigner.assignment(regime).fell_back
        assert fell_back is not None
        ever = 1 - estimator.layout.reduce(np.multiply, 1.0 - fell_back)
        shares.append(f"{label}: {np.average(ever, weights=estimator.sampling):.1%}")
    notes.remark(f"Share of subjects on whose own history the fallback ('{fallback}') acted: {'; '.join(shares)}.")


def _check_allowed(estimator: Estimator, notes: Notes) -> None:
    rules = estimator.problem.regimes
    assert isinstance(rules, Rules) and rules.allowed is not None
    regimes = rules.regimes
    if regimes.uses_prob:
        notes.remark(
            "The allowed options are learnt from these data. The sandwich is for the regime so defined, and leaves out "
            "that other data would define another; the bootstrap learns them again in each resample."
        )
    elif regimes.fallback != "resume" and not rules.decisions.made.all():
        extras = {name: Value(regimes.values[0][name], per_row=False) for name in regimes.grid_names}
        if (rows := rules.allowed.limited_without_decision(extras)).any():
            notes.warn(
                f"allowed: rules out a level on {rules.panel.locate(rows)} that treat: does not cover. They hold no "
                f"decision, so fallback='{regimes.fallback}' does not act on them. If it should, remove the condition "
                "from treat: and make it a term; if not, put the same condition on allowed:.",
                DataWarning,
            )


def _check_regressions(estimator: GComputation, notes: Notes) -> None:
    stages = estimator.regressions.model.stages
    for regime in range(estimator.n_regimes) if any(stage.unknown.any() for stage in stages) else ():
        check_determined(
            stages, estimator.assigner.assignment(regime).probabilities, estimator.problem.decisions, notes
        )
    slow = sorted({i for roots in estimator.roots.values() for i, root in enumerate(roots) if root.was_slow})
    if slow:
        notes.warn(
            f"Separation: {first_few((stages[i].purpose for i in slow), 3)} predicts some outcomes perfectly, so its "
            "coefficients diverge and the standard errors may be too small. Use fewer terms.",
            ConvergenceWarning,
        )


def _check_impossible_assignments(estimator: Estimator, assigner: Assigner, notes: Notes) -> None:
    """Warns where a regime asks a follower for a treatment that has no chance."""
    panel = estimator.problem.panel
    if not any(len(fit.certain_rows()) for fit in estimator.weights.denominators if fit.model.target.is_treatment):
        return
    never = (estimator.weights.treatment_probabilities < NEGLIGIBLE) & assigner.decisions.made
    labels: list[str] = []
    rows = np.zeros(panel.layout.n_rows, bool)
    for regime, label in enumerate(assigner.labels):
        assignment = assigner.assignment(regime)
        follows = panel.layout.previous(assigner.so_far(assignment), 1) > 0
        if (asked := (never & (assignment.probabilities > NEGLIGIBLE)).any(axis=0) & follows).any():
            labels.append(label)
            rows |= asked
    if labels:
        notes.warn(
            f"Positivity fails: {first_few(labels)} assigns a treatment with probability 0 on {panel.locate(rows)}. "
            "Change the rule there, say what is possible with allowed:, or put a condition on treat:.",
            PositivityWarning,
        )
