"""The recursion by cross-fitted learners: one model for each distance and fold, or for each time too.

Each fold runs the whole recursion on the other folds, as in a cohort.
"""

from collections.abc import Callable, Mapping
from typing import cast

import numpy as np

from causalregimes._core.arrays import Array, Rows
from causalregimes._inference.newton import Root
from causalregimes._models.learning import CrossFitting
from causalregimes._models.outcome.fitted import Predicted
from causalregimes._models.outcome.learners import HeldOut, Predictions, joined
from causalregimes._msm.estimators.ahead.plan import Ahead, Plan
from causalregimes._msm.estimators.ahead.recursion import Recursion
from causalregimes._msm.estimators.ahead.solver import Roots, stages_of
from causalregimes._panel.nodes import Setting


class _AtStep(dict[Setting, Array]):
    """One step's part of a stage's predictions."""

    def __init__(self, predictions: Predictions, rows: Rows) -> None:
        self._predictions, self._rows = predictions, rows

    def __missing__(self, setting: Setting) -> Array:
        return self.setdefault(setting, self._predictions[setting][self._rows])


def learnt_roots(
    plan_of: Callable[[int], Plan], n_regimes: int, cross: CrossFitting, is_risk: bool
) -> list[dict[int, Roots]]:
    """For each regime, the predictions of each of its regressions."""

    def job(regime: int, fold: int) -> dict[tuple[int, int], HeldOut]:
        return _held_out(plan_of(regime), cross, fold, is_risk)

    roots = []
    for by_fold in cross.run(job, n_regimes, "outcomes"):
        of_regime: dict[int, dict[int, Root]] = {}
        for number, step in list(by_fold[0]):  # the folds' predictions are let go as they are joined
            parts = [held_out.pop((number, step)) for held_out in by_fold]
            of_regime.setdefault(number, {})[step] = joined(parts, cross, is_risk)
        roots.append(cast(dict[int, Roots], of_regime))
    return roots


def _held_out(plan: Plan, cross: CrossFitting, fold: int, is_risk: bool) -> dict[tuple[int, int], HeldOut]:
    def regress(plan: Plan, ahead: Ahead, responses: Mapping[int, Array]) -> Roots:
        roots: dict[int, Root] = {}
        for stage, steps in stages_of(ahead).items():
            rows = {step: stage.span.local(ahead.steps[step].node.rows) for step in steps}
            y, is_used = np.zeros(stage.span.size), np.zeros(stage.span.size, bool)
            for step, at in rows.items():
                y[at], is_used[at] = responses[step], plan.counts(ahead, step)
            predictions = Predictions(stage, y, is_used, cross, fold, is_risk)
            roots |= {step: Predicted.of(_AtStep(predictions, at)) for step, at in rows.items()}
        return roots

    recursion, held_out = Recursion(plan, {}), dict[tuple[int, int], HeldOut]()
    for distance, _ in recursion.run(regress, corrects=False):
        for number in [n for n in recursion.roots if plan.regressions[n].distance < distance]:
            held_out |= _of_fold(plan, number, recursion.roots.pop(number), cross.fold == fold)
    for number, roots in recursion.roots.items():
        held_out |= _of_fold(plan, number, roots, cross.fold == fold)
    return held_out


def _of_fold(plan: Plan, number: int, roots: Roots, is_held_out: Array) -> dict[tuple[int, int], HeldOut]:
    """Q as observed, and under every setting that the regime needs."""
    ahead, held_out = plan.regressions[number], {}
    for step, regression in ahead.steps.items():
        at_runs = [plan.at_run(mean.choices, regression.run) for mean in ahead.means]
        mixtures = [mixture for at_run in at_runs for mixture in (at_run.mixture, at_run.further) if mixture]
        root, size = cast(Predicted, roots[step]), regression.node.size
        settings = dict.fromkeys([(), *(setting for mixture in mixtures for setting in mixture.shares)])
        held_out[number, step] = {setting: root.at(setting, size)[is_held_out[:size]] for setting in settings}
    return held_out
