"""What a fitted marginal structural model says of itself: caveats, words for the summary, and its models."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from causalregimes._arrays import Array
from causalregimes._backends.base import Description, Reports
from causalregimes._backends.msm.estimator import Estimator
from causalregimes._backends.msm.gcomp import GComputation
from causalregimes._backends.msm.problem import METHODS
from causalregimes._errors import ConvergenceWarning, PositivityWarning, counted, first_few
from causalregimes._notes import Notes
from causalregimes._nuisance.outcome_design import Piece
from causalregimes._nuisance.probability import NEGLIGIBLE
from causalregimes._nuisance.report import Report
from causalregimes._panel.coverage import tagged
from causalregimes._regimes.assignment import RuleAssigner

TINY_SAMPLE = 10
TINY_SHARE = 0.05


def final_weights(estimator: Estimator) -> Iterator[tuple[str, Array, Array]]:
    """For each regime, or for all histories together: a label, the followers, and their untruncated weights."""
    assigner = estimator.problem.assigner
    if not isinstance(assigner, RuleAssigner):
        subjects = np.flatnonzero(estimator.problem.follow_up.finished)
        yield "the treatment histories", subjects, estimator.final[subjects]
        return
    for regime, label in enumerate(assigner.labels):
        subjects, chance = assigner.followers(regime)
        yield label, subjects, chance * estimator.final[subjects]


def effective_size(weights: Array) -> float:
    """Kish's: the number of equally weighted subjects that would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def unfollowed(estimator: Estimator) -> list[str]:
    return [label for label, subjects, _ in final_weights(estimator) if not estimator.sampling[subjects].any()]


def check(estimator: Estimator, notes: Notes) -> None:
    for fit in (*estimator.weights.denominators, *estimator.weights.numerators):
        fit.check(notes)
    if empty := unfollowed(estimator):
        notes.warn(
            f"Nobody follows {first_few(empty)} to the end, so the results there rest on the models alone. "
            "Narrow the grid, or change the rule.",
            PositivityWarning,
        )
    if estimator.problem.request.method != "gcomp":
        _check_sizes(estimator, notes)
    _check_impossible_assignments(estimator, notes)
    if np.isfinite(estimator.cap):
        capped = (estimator.final * estimator.problem.reach > estimator.cap).sum()
        notes.remark(f"Weights are truncated at {estimator.cap:.4g}, which caps those of {counted(capped, 'subject')}.")
    if isinstance(estimator, GComputation):
        for i, stage in enumerate(estimator.regressions.model.stages):
            if any(roots[i].was_slow for roots in estimator.roots.values()):
                notes.warn(
                    f"Separation: {stage.purpose} predicts some outcomes perfectly, so its coefficients diverge and "
                    "the standard errors may be too small. Use fewer terms.",
                    ConvergenceWarning,
                )


def _check_sizes(estimator: Estimator, notes: Notes) -> None:
    tiny = []
    for label, subjects, weights in final_weights(estimator):
        sampling = estimator.sampling[subjects]
        size = effective_size(np.minimum(weights, estimator.cap) * sampling)
        if 0 < size < max(TINY_SAMPLE, TINY_SHARE * effective_size(sampling)):
            tiny.append(f"{label} ({size:.1f} of {counted(len(subjects), 'follower')})")
    if tiny:
        notes.warn(
            f"The effective sample size is tiny for {first_few(tiny, 3)}, so intervals may be too narrow. "
            "Choose regimes that more people follow, simplify the models, or pass truncate=.",
            PositivityWarning,
        )


def _check_impossible_assignments(estimator: Estimator, notes: Notes) -> None:
    """Where probabilities are known, or treatment is constant, a regime may ask for what never happens."""
    assigner, panel = estimator.problem.assigner, estimator.problem.panel
    fits = [fit for fit in estimator.weights.denominators if fit.model.target.is_treatment and not fit.model.fitted]
    if not isinstance(assigner, RuleAssigner) or not any(len(fit.certain_rows()) for fit in fits):
        return
    never = np.zeros_like(assigner.decisions.indicators)
    for fit in fits:
        never[: fit.model.n_levels, fit.model.part.rows] = fit.chances() < NEGLIGIBLE
    labels: list[str] = []
    rows = np.zeros(panel.layout.n_rows, bool)
    for regime, label in enumerate(assigner.labels):
        chances = assigner.chances(regime)
        if (asked := (never * chances).any(axis=0) & (panel.layout.previous(assigner.so_far(chances), 1) > 0)).any():
            labels.append(label)
            rows |= asked
    if labels:
        notes.warn(
            f"Positivity fails: {first_few(labels)} assigns a treatment with probability 0 on {panel.locate(rows)}. "
            "Change the rule there, or exclude rows without a decision by a condition on treat:.",
            PositivityWarning,
        )


def describe(estimator: Estimator) -> Description:
    problem = estimator.problem
    request, structure = problem.request, problem.structure
    outcome = request.formula.response.place.text
    if request.regimes is None:
        estimand = f"Mean of {outcome} if everyone took a given treatment history"
    else:
        several = f"each of {len(request.regimes)} regimes" if len(request.regimes) > 1 else "the regime"
        estimand = f"Mean of {outcome} if everyone followed {several}"
        rules = request.regimes.distinct_rules()
        if len(rules) == 1 and len(texts := [e.text for e in rules[0].expressions()]) == 1:
            estimand += f" ({texts[0]})"
    facts = {"Family": f"{request.family.name}, {request.family.link_name} link"}
    if problem.follow_up.censoring.causes:
        estimand += " and nobody were censored"
        facts["Censored"] = counted((~problem.follow_up.finished).sum(), "subject")
    if structure.covariates:
        estimand += f", given {', '.join(structure.covariates)} at baseline"
    if request.regimes is not None:
        counts = [len(subjects) for _, subjects, _ in final_weights(estimator)]
        facts["Followers"] = (
            f"{min(counts):,} to {max(counts):,} a regime" if len(set(counts)) > 1 else f"{counts[0]:,}"
        )
    if request.uses_weights:
        weights = np.minimum(estimator.final * problem.reach, estimator.cap)[problem.reach > 0]
        kind = "stabilised, " if request.regimes is None else ""
        facts["Weights"] = f"{kind}{weights.min():.3g} to {weights.max():.4g}, mean {weights.mean():.3g}"
    return Description("Marginal structural model", estimand, METHODS[request.method], facts)


def reports(estimator: Estimator) -> Reports:
    weights = estimator.weights
    found: dict[str, Callable[[], Report]] = {
        fit.model.part.name: fit.report for fit in (*weights.denominators, *weights.numerators)
    }
    if isinstance(estimator, GComputation):
        labels = estimator.assigner.labels
        for regime, label in enumerate(labels):
            for i, stage in enumerate(estimator.regressions.model.stages):
                for piece in stage.pieces:
                    name = tagged("outcome", (*piece.part.tags, *([label] if len(labels) > 1 else [])))
                    found[name] = partial(_outcome_report, estimator, regime, i, piece)
    return found


def _outcome_report(estimator: GComputation, regime: int, stage: int, piece: Piece) -> Report:
    model = estimator.regressions.model

    def influence(matrix: Array) -> Array:
        prediction, nothing = estimator.predictions(regime), np.zeros((len(matrix), model.layout.n_subjects))
        direct = {model.stages[stage]: matrix}
        return estimator.regressions.chain(prediction.fits, prediction.chances, nothing, direct=direct)

    kind = "Logistic regression" if model.is_logistic else "Linear regression"
    return piece.report(kind, estimator.roots[regime][stage].params, influence)
