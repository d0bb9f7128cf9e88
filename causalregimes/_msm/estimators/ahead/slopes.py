"""The sandwich of the recursion: the chain rule, taken from the entries forwards to the outcome.

Each row holds the slopes of some equations in its v and its c. A regression gathers the slope in its coefficients from
all its rows, and its inverse information turns that into each subject's influence, and into a slope in each response.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array, crossed, dot
from causalregimes._inference.blocks import Factored
from causalregimes._inference.newton import Root
from causalregimes._models.influence import Influence
from causalregimes._models.outcome.fitted import Prediction
from causalregimes._models.probability.model import Score
from causalregimes._msm.estimators.ahead.plan import Branches, Mean
from causalregimes._msm.estimators.ahead.recursion import Recursion
from causalregimes._msm.estimators.ahead.solver import Solver, stages_of

OnRoots = dict[tuple[int, Root], Array]
"""The equations' slopes in the coefficients of some regressions, each with its number."""


class Slopes(NamedTuple):
    """Equations by the subjects of a step, with the sampling weights: the slopes in v + c, and further ones in v alone.

    The first are a product of ratios, and are changed in place. The others are made anew at each step, from few lines.
    """

    corrected: Array | None
    value: list[Factored]

    def among(self, size: int, mask: Array | None) -> "Slopes":
        """Those of the first subjects, times a mask."""

        def part(slopes: Array) -> Array:
            return slopes[:, :size] if mask is None else slopes[:, :size] * mask

        value = [Factored(loading, part(x)) for loading, x in self.value]
        return Slopes(None if self.corrected is None else part(self.corrected), value)

    def plus(self, other: "Slopes") -> "Slopes":
        return Slopes(_added(self.corrected, other.corrected), [*self.value, *other.value])


class AtEntries(NamedTuple):
    """The same on the entries, each to be multiplied by the `loading`."""

    loading: Array
    corrected: Array | None
    value: Array | None


def _added(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else np.add(first, second, out=first)


class Backpropagation:
    """Adds to an influence all that acts through one regime's regressions and corrections.

    It may start from some slopes in the coefficients, `on_roots`.
    """

    def __init__(self, recursion: Recursion, solver: Solver, into: Influence, on_roots: OnRoots | None = None) -> None:
        self._recursion, self._plan, self._solver, self._into = recursion, recursion.plan, solver, into
        self._layout, self._on_roots = recursion.plan.follow_up.panel.layout, dict(on_roots or {})
        self._pending: dict[tuple[Mean, int], Slopes] = {}
        self._back = np.eye(len(into.terms))

    def run(
        self, at_entry: Mapping[int, Callable[[], AtEntries]], back: Array | None = None, is_last: bool = True
    ) -> None:
        """From the slopes in the entries' means at some horizons, in a few equations that go `back` to all.

        Only the last run takes the slopes in the coefficients on to the responses, for all the runs at once. Under
        `sdr` those come back as slopes in c, so there every run is the last, and has no `back`.
        """
        horizons, self._back = dict(at_entry), np.eye(len(self._into.terms)) if back is None else back
        for number, ahead in reversed(self._plan.regressions.items()):
            self._recursion.keep(ahead.distance, ahead.distance - 1)
            if ahead.distance in horizons:
                self._enter(ahead.distance, horizons.pop(ahead.distance)())
            on_residuals = {step: self._through_means(number, step) for step in ahead.steps}
            for steps in stages_of(ahead).values():
                root, multiplier = self._recursion.roots[number][steps[0]], None
                if is_last and (slope := self._on_roots.pop((number, root), None)) is not None:
                    multiplier = slope @ self._solver.inverse(self._plan, ahead, steps, root)
                    self._add_subjects(number, steps, multiplier)
                for step in steps:
                    self._through_response(number, step, multiplier, on_residuals.pop(step))
        self._recursion.keep()

    def _enter(self, horizon: int, slopes: AtEntries) -> None:
        branches, subjects = self._plan.at_entry[horizon], self._plan.weights.model.entries.subjects
        steps, lines = self._plan.regressions[branches[0][1].number].steps, np.flatnonzero(slopes.loading.any(axis=1))
        for step, at in self._plan.reach.entries_at.items():
            for mask, mean in branches if step in steps else ():
                rows, size = self._layout.at[step], self._layout.sizes[step]
                corrected, value = self._pending.get((mean, step), Slopes(None, []))
                applies = 1.0 if mask is None else mask[rows].take(subjects[at])
                if slopes.value is not None:
                    value = [*value, Factored(self._back @ slopes.loading, np.zeros((len(slopes.value), size)))]
                    value[-1].x[:, subjects[at]] = slopes.value[:, at] * applies
                if slopes.corrected is not None:
                    corrected = np.zeros((len(slopes.loading), size)) if corrected is None else corrected
                    for line, entering in zip(
                        lines, np.dot(slopes.loading[lines], slopes.corrected[:, at]), strict=True
                    ):
                        corrected[line, subjects[at]] += entering * applies
                self._pending[mean, step] = Slopes(corrected, value)

    def _through_means(self, number: int, step: int) -> Array | None:
        """Passes on the slopes in a regression's means, and returns that in the residual which their c holds."""
        on_residual = None
        for mean in (mean for mean in self._plan.regressions[number].means if (mean, step) in self._pending):
            corrected, value = self._pending.pop((mean, step))
            under_regime = self._recursion.under_regime(mean, step)
            q, regression = under_regime.q, under_regime.q.regression
            regime, _, augmentation, _ = self._plan.at_run(mean.choices, regression.run)
            terms, scores = under_regime.slopes_in_terms(), regime.expect_scores(regression.run, q)
            for loading, x in value:
                self._add(number, step, Factored(loading, x), terms, scores)
            if corrected is None:
                continue
            ratio, correction = (
                self._plan.ratio(mean.choices, regression),
                self._recursion.corrections[number][mean, step],
            )
            terms = [*terms, *Prediction(q).slopes_in_terms(-ratio)]
            if augmentation and (further := self._recursion.further(mean, step)):
                terms += further.slopes_in_terms()
                scores += augmentation.expect_scores(regression.run, q)
                correction = correction - further.value
            scores += [score.times(correction) for node in regression.run for score in regime.ratio_scores(node)]
            self._add(number, step, Factored(self._back, corrected), terms, scores)
            on_residual = _added(on_residual, np.multiply(corrected, ratio, out=corrected))
        return on_residual

    def _add(self, number: int, step: int, slopes: Factored, terms: list[Array], scores: list[Score]) -> None:
        """From the slopes in a quantity whose derivatives are these `terms` of the regression and these `scores`."""
        if all(isinstance(part, np.ndarray) for part in terms) and terms:
            terms = [sum(terms[1:], terms[0])]
        products = [
            slopes.loading @ each for each in _crossed_with_each(slopes.x, [*terms, *(s.values for s in scores)])
        ]
        if terms:
            key, loading = (
                (number, self._recursion.roots[number][step]),
                self._plan.regressions[number].steps[step].loading,
            )
            self._on_roots[key] = self._on_roots.get(key, 0) + sum(products[: len(terms)]) @ loading.T
        for (fit, loading, _), product in zip(scores, products[len(terms) :], strict=True):
            self._into.jacobian[:, self._into.places[fit]] += product @ loading.T

    def _add_subjects(self, number: int, steps: list[int], multiplier: Array) -> None:
        """Each subject's score in a regression. Without terms in time, it is summed over their rows first."""
        ahead, summed = self._plan.regressions[number], None
        for step in steps:
            regression, q = ahead.steps[step], self._recursion.q(number, step)
            scores = regression.x() * ((self._recursion.response(ahead, step) - q()) * self._plan.counts(ahead, step))
            if regression.stage.is_factored or not isinstance(scores, np.ndarray):
                self._into.terms[:, : regression.node.size] += dot(multiplier @ regression.loading, scores)
            elif summed is None:
                summed = scores
            else:
                summed[:, : regression.node.size] += scores
        if summed is not None:
            self._into.terms[:, : summed.shape[1]] += dot(multiplier @ ahead.steps[steps[0]].loading, summed)

    def _through_response(self, number: int, step: int, multiplier: Array | None, on_residual: Array | None) -> None:
        """The response is the later v, or under `sdr` the later v + c."""
        ahead, slopes = self._plan.regressions[number], Slopes(on_residual, [])
        if multiplier is not None:
            regression = ahead.steps[step]
            loading, x = multiplier @ regression.loading, regression.x() * self._solver.weights(self._plan, ahead, step)
            if self._recursion.is_sequential:
                slopes = Slopes(_added(on_residual, dot(loading, x)), [])
            else:
                slopes.value.append(_in_fewest_lines(loading, x))
        if ahead.is_last_of_row and (scores := self._plan.weights.outcome_scores):
            last = slice([*self._layout.sizes, 0][step + 1], self._layout.sizes[step])  # their response is the outcome
            whole = [] if slopes.corrected is None else [self._back @ slopes.corrected[:, last]]
            for part in (*whole, *(loading @ x[:, last] for loading, x in slopes.value)):
                self._into.add_slopes(part, (score._replace(values=score.values[:, last]) for score in scores))
        if (slopes.corrected is not None or slopes.value) and self._recursion.goes_on(ahead, step):
            self._pass_on(ahead.later, step + ahead.is_last_of_row, slopes)

    def _pass_on(self, branches: Branches, step: int, slopes: Slopes) -> None:
        for mask, mean in branches:
            part = slopes.among(self._layout.sizes[step], None if mask is None else mask[self._layout.at[step]])
            self._pending[mean, step] = self._pending[mean, step].plus(part) if (mean, step) in self._pending else part


def _in_fewest_lines(loading: Array, x: Array) -> Factored:
    """`loading @ x`, with an array for its x."""
    if len(loading) <= len(x):
        return Factored(np.eye(len(loading)), dot(loading, x))
    return Factored(loading, x if isinstance(x, np.ndarray) else np.eye(len(x)) @ x)


def _crossed_with_each(first: Array, others: list[Array]) -> Iterable[Array]:
    """Many lines are read only once, for all the others."""
    if len(others) < 2 or len(first) < 8 or not all(isinstance(other, np.ndarray) for other in others):
        return [crossed(first, other) for other in others]
    return np.split(crossed(first, np.vstack(others)), np.cumsum([len(other) for other in others[:-1]]), axis=1)
