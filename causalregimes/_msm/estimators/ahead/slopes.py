"""The sandwich of the recursion: the chain rule, taken from the entries forwards to the outcome.

Each row holds the slopes of some equations in its v and its c. A regression gathers the slope in its coefficients from
all its rows, and its inverse information turns that into each subject's influence, and into a slope in each response.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array, dot
from causalregimes._inference.newton import Root
from causalregimes._models.influence import Influence
from causalregimes._models.outcome.fitted import Predicted, Prediction
from causalregimes._msm.estimators.ahead.plan import Ahead, Branches, Mean
from causalregimes._msm.estimators.ahead.recursion import Recursion
from causalregimes._msm.estimators.ahead.solver import Solver, stages_of

OnRoots = dict[tuple[int, Root], Array]
"""The equations' slopes in the coefficients of some regressions, each with its number."""


class Slopes(NamedTuple):
    """Equations by the subjects of a step, with the sampling weights: the slopes in v, and those in c if any."""

    value: Array
    correction: Array | None

    def map(self, change: Callable[[Array], Array]) -> "Slopes":
        value = change(self.value)
        if self.correction is None or self.correction is self.value:
            return Slopes(value, None if self.correction is None else value)
        return Slopes(value, change(self.correction))

    def plus(self, other: "Slopes") -> "Slopes":
        corrections = [part for part in (self.correction, other.correction) if part is not None]
        return Slopes(self.value + other.value, reduce(np.add, corrections) if corrections else None)


class AtEntries(NamedTuple):
    """The same on the entries, each as `loading @ slopes`."""

    loading: Array
    value: Array
    correction: Array | None


class Backpropagation:
    """Adds to an influence all that acts through one regime's regressions and corrections."""

    def __init__(self, recursion: Recursion, solver: Solver, into: Influence) -> None:
        self._recursion, self._plan, self._solver, self._into = recursion, recursion.plan, solver, into
        self._layout = recursion.plan.follow_up.panel.layout
        self._pending: dict[tuple[Mean, int], Slopes] = {}

    def run(self, at_entry: Mapping[int, Callable[[], AtEntries]], on_roots: OnRoots) -> None:
        """From the equations' slopes in the entries' means at some horizons, and from any in the coefficients."""
        horizons, on_roots = dict(at_entry), dict(on_roots)
        for number, ahead in reversed(self._plan.regressions.items()):
            self._recursion.keep(ahead.distance, ahead.distance - 1)
            if ahead.distance in horizons:
                self._enter(ahead.distance, horizons.pop(ahead.distance)())
            through_residuals = {step: self._through_means(number, step, on_roots) for step in ahead.steps}
            for steps in stages_of(ahead).values():
                root = self._recursion.roots[number][steps[0]]
                multiplier = None
                if (slope := on_roots.pop((number, root), None)) is not None and not isinstance(root, Predicted):
                    multiplier = slope @ self._solver.inverse(self._plan, ahead, steps, root)
                for step in steps:
                    self._through_response(number, step, multiplier, through_residuals.pop(step))
        self._recursion.keep()

    def _enter(self, horizon: int, slopes: AtEntries) -> None:
        branches, subjects = self._plan.at_entry[horizon], self._plan.weights.model.entries.subjects
        steps, lines = self._plan.regressions[branches[0][1].number].steps, np.flatnonzero(slopes.loading.any(axis=1))

        def on_subjects(step: int, at: slice, of_entries: Array) -> Array:
            spread = np.zeros((len(slopes.loading), self._layout.sizes[step]))
            for line, values in zip(lines, np.dot(slopes.loading[lines], of_entries[:, at]), strict=True):
                spread[line, subjects[at]] = values
            return spread

        for step, at in self._plan.reach.entries_at.items():
            if step in steps:
                self._pass_on(branches, step, Slopes(*slopes[1:]).map(partial(on_subjects, step, at)))

    def _pass_on(self, branches: Branches, step: int, slopes: Slopes) -> None:
        for mask, mean in branches:
            part = slopes if mask is None else slopes.map(mask[self._layout.at[step]].__mul__)
            self._pending[mean, step] = self._pending[mean, step].plus(part) if (mean, step) in self._pending else part

    def _through_means(self, number: int, step: int, on_roots: OnRoots) -> Array | None:
        """Passes on the slopes in a regression's means, and returns that in the residual which their c holds."""
        recursion, into, ahead, on_residual = self._recursion, self._into, self._plan.regressions[number], None

        def add(derivatives: Iterable[tuple[Root, Array]]) -> None:
            for root, slope in derivatives:
                on_roots[number, root] = on_roots.get((number, root), 0) + slope

        for mean in (mean for mean in ahead.means if (mean, step) in self._pending):
            (on_value, on_correction), q = self._pending.pop((mean, step)), recursion.q(number, step)
            regression, ones = q.regression, np.ones(q.regression.node.size)
            regime, _, augmentation, _ = self._plan.at_run(mean.choices, regression.run)
            add(recursion.under_regime(mean, step).derivatives(on_value, ones))
            into.add_slopes(on_value, regime.expect_scores(regression.run, q))
            if on_correction is None:
                continue
            weighted_residual, ratio = (
                recursion.corrections[number][mean, step],
                self._plan.ratio(mean.choices, regression),
            )
            if augmentation and (further := recursion.further(mean, step)):
                add(further.derivatives(on_correction, ones))
                into.add_slopes(on_correction, augmentation.expect_scores(regression.run, q))
                weighted_residual = weighted_residual - further.value
            scores = (score for node in regression.run for score in regime.ratio_scores(node))
            into.add_slopes(on_correction, (score.times(weighted_residual) for score in scores))
            add(Prediction(q).derivatives(on_correction, -ratio))
            on_residual = on_correction * ratio if on_residual is None else on_residual + on_correction * ratio
        return on_residual

    def _through_response(self, number: int, step: int, multiplier: Array | None, on_residual: Array | None) -> None:
        ahead, on_response = self._plan.regressions[number], on_residual
        if multiplier is not None:
            q, regression = self._recursion.q(number, step), ahead.steps[step]
            loading, x = multiplier @ regression.loading, regression.x()
            residual = (self._recursion.response(ahead, step) - q()) * self._plan.counts(ahead, step)
            self._into.terms[:, : len(residual)] += dot(loading, x * residual)
            on_response = dot(loading, x * self._solver.weights(self._plan, ahead, step))
            if on_residual is not None:
                on_response += on_residual
        if on_response is not None and ahead.is_last_of_row and (scores := self._plan.weights.outcome_scores):
            last = slice([*self._layout.sizes, 0][step + 1], self._layout.sizes[step])  # their response is the outcome
            self._into.add_slopes(on_response[:, last], (s._replace(values=s.values[:, last]) for s in scores))
        if on_response is not None and ahead.later:
            self._to_later(
                ahead, step, Slopes(on_response, on_response if self._recursion.is_sequential else on_residual)
            )

    def _to_later(self, ahead: Ahead, step: int, slopes: Slopes) -> None:
        if (later := step + ahead.is_last_of_row) in self._plan.regressions[ahead.later[0][1].number].steps:
            size = self._layout.sizes[later]
            self._pass_on(ahead.later, later, slopes.map(lambda values: values[:, :size]))
