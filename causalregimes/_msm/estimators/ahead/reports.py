"""What a user is told of the regressions: their warnings, and their tables of coefficients."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import counted
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.conditioning import Conditioner
from causalregimes._models.influence import Influence
from causalregimes._models.matrix import Submodel
from causalregimes._models.outcome.checks import check_determined, check_outcome_separation
from causalregimes._models.outcome.design import Regression
from causalregimes._models.outcome.fitted import Predicted
from causalregimes._models.outcome.predictions import outcome_predictor
from causalregimes._models.report import CROSS_FITTED, UNFITTED, Report
from causalregimes._msm.estimators.ahead.plan import Ahead, Plan
from causalregimes._msm.estimators.ahead.recursion import Recursion
from causalregimes._msm.estimators.ahead.slopes import OnRoots
from causalregimes._msm.estimators.ahead.solver import LeastSquares, stages_of
from causalregimes._panel.coverage import tagged
from causalregimes._panel.nodes import Setting
from causalregimes._results.fit import Reports

Through = Callable[[int, OnRoots, Influence], None]
_NOTHING = 1e-11
"""Of the greatest eigenvalue of a design's cross-products, the share below which a direction has no rows."""
_BEYOND = 1e-3
"""How far a row must lie along such a direction for its prediction to be undetermined."""


def _unseen(plan: Plan, ahead: Ahead, steps: list[int], grams: dict[Regression, Array]) -> Array:
    """The combinations of the terms that are 0 on all the rows of this distance, though not on all rows."""
    gram = np.zeros((len(ahead.steps[steps[0]].loading),) * 2)
    for step in steps:
        regression, is_whole = ahead.steps[step], plan.reach.subjects(ahead.distance, step) is None
        if not is_whole or regression not in grams:
            loading, x = regression.loading, regression.x()
            grams[regression] = loading @ ((x * plan.counts(ahead, step)) @ x.T) @ loading.T
        gram += grams[regression]
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values <= _NOTHING * values[-1]].T


def check_regressions(recursions: Iterable[Recursion], findings: Findings) -> None:
    fits, undetermined, grams = [], [], dict[Regression, Array]()
    for recursion in recursions:
        plan = recursion.plan
        undetermined += [pair for pair in _undetermined(recursion, grams) if pair[1].any()]
        for number, ahead in plan.regressions.items():
            roots = recursion.roots[number]
            fits += [
                (regression, roots[step]) for step, regression in ahead.steps.items() if roots[step].likely_separated
            ]
        if plan.states.has_own_starts:
            findings.add(
                "outcome-lacks-trial-start",
                regime=plan.weights.of_regimes.labels[plan.number],
                terms=list(dict.fromkeys(part.text for part, _ in plan.states.remembered)),
                is_minor=plan.weights.model.request.uses_weights,
            )
    check_determined(undetermined, plan.follow_up.panel, findings)
    check_outcome_separation(fits, plan.follow_up, findings)


def _undetermined(recursion: Recursion, grams: dict[Regression, Array]) -> Iterator[tuple[Regression, Array]]:
    """Marks the subjects whose prediction rests on a term that all rows leave open, or the rows of one distance."""
    plan, checked = recursion.plan, set()
    for number, ahead in plan.regressions.items():
        for stage, steps in stages_of(ahead).items():
            is_solved = stage.is_pooled and not isinstance(recursion.roots[number][steps[0]], Predicted)
            unseen = _unseen(plan, ahead, steps, grams) if is_solved else ()
            for step, choices in ((step, mean.choices) for step in steps for mean in ahead.means):
                regression = ahead.steps[step]
                mixture = plan.at_run(choices, regression.run).mixture
                if any(submodel.aliased for submodel in stage.submodels) and (regression, choices) not in checked:
                    checked.add((regression, choices))
                    yield regression, mixture.mean(regression.unknown)
                if len(unseen):
                    beyond = partial(_is_beyond, unseen @ regression.loading, regression)
                    yield regression, mixture.mean(beyond) * plan.counts(ahead, step)


def _is_beyond(relations: Array, regression: Regression, setting: Setting) -> Array:
    return np.asarray((np.abs(relations @ regression.x(setting)) > _BEYOND).any(axis=0))


def _followups(plan: Plan) -> dict[int, int]:
    """Where a rule has several regressions for one distance, the first follow-up that each serves."""
    counts = Counter((ahead.distance, ahead.place) for ahead in plan.regressions.values())
    followups: dict[int, int] = {}
    for (state, distance, place), mean in plan.mean_of.items():
        if counts[distance, place] > 1:
            followups.setdefault(mean.number, plan.states.first_seen[state])
    return followups


def reports_of(recursion_of: Callable[[int], Recursion], regimes: Sequence[int], through: Through) -> Reports:
    reports = {}
    for regime in regimes:
        plan = recursion_of(regime).plan
        labels, panel = plan.weights.of_regimes.labels, plan.follow_up.panel
        followups = _followups(plan)
        for number, ahead in plan.regressions.items():
            for stage, steps in stages_of(ahead).items():
                tags = [labels[regime]] if len(labels) > 1 else []
                tags += [f"from followup={followups[number]}"] if number in followups else []
                if stage.is_pooled:
                    tags.append(f"{counted(ahead.distance, 'step')} ahead")
                elif plan.follow_up.kind != "end":
                    tags.append(f"for {panel.step_name(steps[0] + ahead.distance)}")
                for submodel in stage.submodels:
                    name = first = tagged("outcome", (*submodel.part.tags, *tags))
                    count = 1
                    while name in reports:  # for the kinds of start, or the rows of a grace period
                        name = f"{first} {(count := count + 1)}"
                    reports[name] = partial(_report, recursion_of, regime, number, steps, submodel, through)
    return reports


def _report(
    recursion_of: Callable[[int], Recursion],
    regime: int,
    number: int,
    steps: list[int],
    submodel: Submodel,
    through: Through,
) -> Report:
    recursion = recursion_of(regime)
    plan, root, weights = recursion.plan, recursion.roots[number][steps[0]], recursion.plan.weights
    ahead, is_used = plan.regressions[number], np.zeros(plan.follow_up.panel.layout.n_rows, bool)
    for step in steps:
        is_used[ahead.steps[step].node.rows] = plan.counts(ahead, step)
    submodel = replace(submodel, n_rows=int(is_used[submodel.part.rows].sum()))
    roots = {ahead.steps[step]: recursion.roots[number][step] for step in steps}
    is_logistic = plan.is_binary and not isinstance(root, LeastSquares)
    if isinstance(root, Predicted):
        kind = CROSS_FITTED if weights.model.has_outcome_learner else UNFITTED
        report = Report.unfitted(submodel.part.clause.place.text, submodel.n_rows, len(weights.sampling), kind)
        return replace(report, predictor=partial(outcome_predictor, roots, submodel, is_logistic))

    def influence(matrix: Array) -> Array:
        into = Influence(weights.fits, len(matrix), len(weights.sampling))
        through(regime, {(number, root): matrix}, into)
        return into.total()

    transform, unseen = submodel.conditioner.transform, _unseen(plan, ahead, steps, {})[:, submodel.params]
    is_known = np.linalg.norm(unseen @ transform, axis=0) <= 1e-6 * np.linalg.norm(transform, axis=0)
    before = submodel.conditioner
    relations = np.vstack([before.relations, unseen @ transform])
    tolerance = np.append(before.tolerance, [_BEYOND] * len(unseen))
    submodel = replace(submodel, conditioner=Conditioner(transform, before.kept & is_known, relations, tolerance))
    report = submodel.report(f"{'Logistic' if is_logistic else 'Linear'} regression", root.params, influence)
    return replace(report, predictor=partial(outcome_predictor, roots, submodel, is_logistic))
