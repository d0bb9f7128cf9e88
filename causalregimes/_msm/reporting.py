"""What a fitted marginal structural model says of itself: words for the summary, and its models."""

from collections.abc import Callable
from functools import partial

import numpy as np

from causalregimes._arrays import Array
from causalregimes._errors import counted
from causalregimes._models.outcome import Constant
from causalregimes._models.outcome_design import Piece
from causalregimes._models.report import Report
from causalregimes._msm.caveats import final_weights
from causalregimes._msm.estimator import Estimator
from causalregimes._msm.gcomp import GComputation
from causalregimes._msm.problem import Problem
from causalregimes._msm.request import METHODS
from causalregimes._msm.simulated import Simulated
from causalregimes._panel.coverage import tagged
from causalregimes._results.fit import Description, Reports


def _estimand(problem: Problem) -> str:
    request, response, regimes = problem.request, problem.request.formula.response, problem.request.regimes
    name = response.arguments[0].text
    text = {
        "end": f"Mean of {response.place.text}",
        "repeated": f"Mean of {name} at each time",
        "hazard": f"Hazard of {name} at each time, among those still without it,",
        "risk": f"Risk of {name} by each time",
    }[problem.follow_up.kind]
    if regimes is None:
        text += " if everyone took a given treatment history"
    else:
        text += f" if everyone followed {f'each of {len(regimes)} regimes' if len(regimes) > 1 else 'the regime'}"
        rules = regimes.distinct_rules()
        if len(rules) == 1 and len(texts := [e.text for e in rules[0].expressions()]) == 1:
            text += f" ({texts[0]})"
        if regimes.allowed:
            text += (
                " until it is not allowed (intention to treat)"
                if regimes.fallback == "natural"
                else " as far as allowed"
            )
    if problem.follow_up.censoring.causes:
        text += " and nobody were censored"
    if problem.structure.covariates:
        text += f", given {', '.join(problem.structure.covariates)} at baseline"
    if competing := dict(request.formula.response.keywords).get("competing"):
        text += (
            f". {competing.text} competes: those who have it first count as never having {name}, so a treatment can "
            f"lower this risk by causing {competing.text}"
        )
    return text


def describe(estimator: Estimator, monte_carlo_error: Array | None) -> Description:
    problem, request, follow_up = estimator.problem, estimator.problem.request, estimator.follow_up
    facts = {"Family": f"{request.family.name}, {request.family.link_name} link"}
    if follow_up.is_event:
        facts["Events"] = f"{int(follow_up.values.sum()):,}"
        if follow_up.competing is not None:
            facts["Events"] += f", and {follow_up.competing.sum():,} competing"
    if follow_up.censoring.causes:
        facts["Censored"] = counted((~follow_up.finished).sum(), "subject")
    if request.regimes is not None:
        counts = [len(subjects) for _, subjects, _ in final_weights(estimator)]
        facts["Followers"] = (
            f"{min(counts):,} to {max(counts):,} a regime" if len(set(counts)) > 1 else f"{counts[0]:,}"
        )
    if request.uses_weights:
        weights = np.minimum(estimator.used_weights[estimator.used_weights > 0], estimator.cap)
        kind = "stabilised, " if problem.is_stabilised else ""
        facts["Weights"] = f"{kind}{weights.min():.3g} to {weights.max():.4g}, mean {weights.mean():.3g}"
    how = " by iterated regression" if request.method == "gcomp" else ""
    if isinstance(estimator, Simulated) and monte_carlo_error is not None:
        how = " by forward simulation" + " of reduced covariates" * request.reduce
        errors = f"up to {monte_carlo_error.max().round(12):.2g} (see mc_error)"
        facts["Simulation"] = f"{estimator.simulator.copies:,} lives for each subject; Monte Carlo errors {errors}"
    estimator_words = f"{METHODS[request.method]}{how} ({request.method})"
    return Description("Marginal structural model", _estimand(problem), estimator_words, facts)


def reports(estimator: Estimator) -> Reports:
    fits = [*estimator.weights.denominators, *estimator.weights.numerators]
    fits += estimator.simulator.fits if isinstance(estimator, Simulated) else []
    found: dict[str, Callable[[], Report]] = {fit.model.part.name: fit.report for fit in fits}
    if isinstance(estimator, GComputation) and not estimator.problem.cross_fitting:
        labels, stages = estimator.assigner.labels, estimator.regressions.model.stages
        for (regime, horizon), roots in estimator.roots.items():
            tags = [labels[regime]] if len(labels) > 1 else []
            tags += [f"for {estimator.problem.panel.step_name(horizon)}"] if estimator.follow_up.kind != "end" else []
            for i, stage in enumerate(stages[: len(roots)]):
                for piece in stage.pieces:
                    name = tagged("outcome", (*piece.part.tags, *tags))
                    found[name] = partial(_outcome_report, estimator, (regime, horizon), i, piece)
    return found


def _outcome_report(estimator: GComputation, key: tuple[int, int], stage: int, piece: Piece) -> Report:
    root = estimator.roots[key][stage]
    if isinstance(root, Constant):
        return Report.unfitted(piece.part.clause.place.text, piece.n_rows, len(estimator.sampling))
    kind = "Logistic regression" if estimator.regressions.model.is_logistic else "Linear regression"
    return piece.report(kind, root.params, partial(estimator.stage_influence, key, stage))
