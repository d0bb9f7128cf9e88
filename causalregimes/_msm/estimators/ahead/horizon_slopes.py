"""The sandwich of one horizon: the chain rule along each entry's rows, from the entry to the horizon.

It gives the influence through the fluctuations and the weights, and the slopes in the coefficients of the regressions.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from itertools import groupby

import numpy as np

from causalregimes._core.arrays import Array, crossed
from causalregimes._inference.blocks import Factored
from causalregimes._inference.regression import bounded_inverse
from causalregimes._inference.staggered import widened
from causalregimes._models.influence import Influence
from causalregimes._models.outcome.fitted import Predicted
from causalregimes._msm.estimators.ahead.horizon import Horizon, Visit
from causalregimes._msm.estimators.ahead.slopes import OnRoots
from causalregimes._msm.estimators.fluctuation import Fluctuation
from causalregimes._panel.nodes import Node, Setting
from causalregimes._regimes.interventions import DensityRatio

OnLinks = dict[Setting, Array]
"""The equations' slopes in a visit's linear predictor under each setting."""


class _WeightSlopes:
    """Takes slopes in log W to the ratios of the rows. A ratio is a factor of its own weight and of all later ones, so
    its slope is the entry's total, less the sum so far."""

    def __init__(self, shape: tuple[int, int], ratio_of: Callable[[Visit], DensityRatio]) -> None:
        self.so_far, self._ratio_of = np.zeros(shape), ratio_of
        self._on_rows: dict[tuple[int, int], tuple[DensityRatio, Array]] = {}

    def add(self, visit: Visit, slopes: Array) -> None:
        for so_far, line in zip(self.so_far, slopes, strict=True):
            so_far[visit.entries] += line

    def pass_row(self, visit: Visit, sign: int) -> None:
        ratio = self._ratio_of(visit)
        if (key := (id(ratio), visit.stop.place)) not in self._on_rows:
            self._on_rows[key] = ratio, np.zeros((len(self.so_far), visit.on_rows.layout.n_rows))
        for on_rows, so_far in zip(self._on_rows[key][1], self.so_far, strict=True):
            on_rows[visit.rows] += sign * so_far.take(visit.entries)

    def finish(self, visit: Visit, into: Influence) -> None:
        for (_, place), (ratio, slopes) in self._on_rows.items():
            for regression in visit.on_rows.regressions(place):
                if (at_run := slopes[:, regression.node.rows]).any():
                    into.add_slopes(at_run, (score for node in regression.run for score in ratio.ratio_scores(node)))


class HorizonSlopes:
    """The equations multiply a regime's pseudo-outcomes by its `instruments`, which hold the sampling weights."""

    def __init__(self, horizon: Horizon, instruments: Mapping[int, Array], is_corrected: bool, into: Influence) -> None:
        self._horizon, self._instruments, self._is_corrected, self._into = horizon, instruments, is_corrected, into
        self._weights, shape = horizon.weights, (len(into.terms), len(horizon.weights.model.entries.rows))
        self._on_values = {regime: instrument * self._weights.shares for regime, instrument in instruments.items()}
        self._terms = {regime: np.zeros(shape) for regime in instruments}
        """Each entry's terms in the equations of the fluctuations."""
        scale = self._weights.cap.scale
        ratios = [lambda visit: visit.plan.regime(visit.mean.choices), *([lambda _: scale] if scale else [])]
        self._of_weights = {regime: [_WeightSlopes(shape, ratio) for ratio in ratios] for regime in instruments}
        self.on_roots: dict[int, OnRoots] = {regime: {} for regime in instruments}

    def run(self) -> None:
        horizon, latest = self._horizon, dict[int, Visit]()
        horizon.run(keeps_responses=True)
        for moment, stops in horizon.moments:
            visits, fluctuation = horizon.visits(stops), horizon.fluctuations.get(moment)
            for visit in visits:
                visit.fluctuation = fluctuation
            on_links = list(map(self._through_means, visits))
            multiplier = self._multiplier(fluctuation, visits, on_links) if fluctuation else None
            for visit, links in zip(visits, on_links, strict=True):
                self._through_residual(visit, links, multiplier)
                self._to_coefficients(visit, links)
        for _, stops in horizon.moments:
            for visit in horizon.visits(stops):
                latest[visit.plan.number] = visit
                for slopes_of in self._of_weights[visit.plan.number]:
                    slopes_of.pass_row(visit, 1)
        for regime, visit in latest.items():
            self._finish(regime, visit)

    def _multiplier(self, fluctuation: Fluctuation, visits: list[Visit], on_links: list[OnLinks]) -> Array:
        """The equations' slopes in the fluctuation's coefficients, times its inverse information."""
        root, loadings = fluctuation
        slopes, information = np.zeros((len(self._into.terms), len(root.params))), np.zeros(root.inverse.shape)
        for visit, links in zip(visits, on_links, strict=True):
            ((_, x), h), loading = visit.covariates, loadings[visit.plan.number]
            slopes += crossed(reduce(np.add, links.values()), x) @ loading.T
            if root.likely_separated:
                weights = visit.weights[0] * h * visit.fitted().slope * self._horizon.sampling.take(visit.entries)
                information += loading @ crossed(x * weights, x) @ loading.T
        return slopes @ (bounded_inverse(information) if root.likely_separated else root.inverse)

    def _through_means(self, visit: Visit) -> OnLinks:
        """The slopes in the links, through the value, the further term and the correction."""
        regime, (under_regime, under_further) = visit.plan.number, visit.shares
        on_links: OnLinks = {}

        def add(slopes: Array, shares: Mapping[Setting, Array]) -> None:
            for setting, share in shares.items():
                on_links[setting] = on_links.get(setting, 0) + slopes * (share * visit.fitted(setting).slope)

        add(on_value := self._on_values[regime].take(visit.entries, axis=1), under_regime)
        if (regimes := self._weights.model.request.regimes) and regimes.may_depend_on_models:
            self._through_shares(visit, on_value, is_further=False)
        if under_further:
            weights, is_capped = visit.weights_before
            add(on_further := self._instruments[regime].take(visit.entries, axis=1) * weights, under_further)
            self._through_shares(visit, on_further, is_further=True)
            self._to_weights(visit, on_further * visit.mean_under(under_further), is_capped)
        if self._is_corrected:
            add(self._instruments[regime].take(visit.entries, axis=1), {(): -visit.weights[0]})
        return on_links

    def _through_shares(self, visit: Visit, slopes: Array, is_further: bool) -> None:
        """For a regime that consults a fitted model."""
        for step, at in _by_step(visit):
            node, run = visit.ahead.steps[step].node, visit.ahead.steps[step].run
            at_run, spread = visit.plan.at_run(visit.mean.choices, run), partial(_on_node, visit, node, at)
            regime = at_run.augmentation if is_further else at_run.regime
            if regime and (scores := regime.expect_scores(run, partial(_mean_on_node, visit, node, at))):
                self._into.add_slopes(spread(slopes), scores)

    def _through_residual(self, visit: Visit, on_links: OnLinks, multiplier: Array | None) -> None:
        """The residual stands in the correction and in the fluctuation's equations, in both with the weight W."""
        regime, (weights, is_capped), fitted = visit.plan.number, visit.weights, visit.fitted()
        residual = self._horizon.responses.pop(id(visit.stop)) - fitted.mean
        on_response = np.zeros((len(self._into.terms), len(visit.rows)))
        if multiplier is not None and visit.fluctuation:
            (_, x), h = visit.covariates
            on_response = np.dot(multiplier @ visit.fluctuation.loadings[regime], x * (h * weights))
            for terms, line in zip(self._terms[regime], on_response * residual, strict=True):
                terms[visit.entries] += line
            on_response *= self._horizon.sampling.take(visit.entries)
            on_links[()] = on_links.get((), 0) - on_response * fitted.slope
        if self._is_corrected:
            on_response += self._instruments[regime].take(visit.entries, axis=1) * weights
        for slopes_of in self._of_weights[regime]:
            slopes_of.pass_row(visit, -1)
        self._to_weights(visit, on_response * residual, is_capped)
        if scores := self._weights.outcome_scores:
            on_outcome = on_response * np.logical_not(visit.goes_on)
            self._into.add_slopes(on_outcome, (s._replace(values=s.values[:, visit.entries]) for s in scores))
        for on_value, line in zip(self._on_values[regime], on_response * visit.goes_on, strict=True):
            on_value[visit.entries] = line

    def _to_weights(self, visit: Visit, slopes: Array, is_capped: Array | None) -> None:
        """A weight at the cap moves only with the cap."""
        of_weights, *of_cap = self._of_weights[visit.plan.number]
        of_weights.add(visit, slopes if is_capped is None else slopes * ~is_capped)
        for slopes_of in of_cap:
            slopes_of.add(visit, slopes * is_capped)

    def _to_coefficients(self, visit: Visit, on_links: OnLinks) -> None:
        number, on_roots = visit.mean.number, self.on_roots[visit.plan.number]
        roots = visit.on_rows.recursion.roots[number]

        def alike(pair: tuple[int, slice]) -> object:
            """Steps that share their coefficients and their loading."""
            stage = visit.ahead.steps[pair[0]].stage
            return pair[0] if stage.is_factored else stage

        for _, group in groupby(_by_step(visit), alike):
            steps = list(group)
            regression, root = visit.ahead.steps[steps[0][0]], roots[steps[0][0]]
            at = slice(steps[0][1].start, steps[-1][1].stop)
            for setting, slopes in () if isinstance(root, Predicted) else on_links.items():
                if slopes[:, at].any():
                    x = regression.stage.under(setting)[0][:, regression.stage.span.local(visit.rows[at])]
                    on_roots[number, root] = (
                        on_roots.get((number, root), 0) + crossed(slopes[:, at], x) @ regression.loading.T
                    )

    def _finish(self, regime: int, visit: Visit) -> None:
        terms, identity = self._terms[regime], np.eye(len(self._into.terms))
        for slopes_of in self._of_weights[regime]:
            slopes_of.finish(visit, self._into)
        if population := self._weights.population:  # the tilt is a factor of all an entry's weights
            population.differentiate(Factored(identity, self._of_weights[regime][0].so_far), self._into)
        self._into.add_terms(identity, *self._weights.model.entries.by_subject(terms, slice(None)))
        slopes = Factored(identity, terms * self._horizon.sampling)
        self._weights.working.differentiate_h(regime, self._horizon.horizon, slice(None), slopes, self._into)


def _on_node(visit: Visit, node: Node, at: slice, values: Array) -> Array:
    """The values of those of a visit who are `at` one node, among all its subjects."""
    return widened(np.atleast_2d(values)[:, at], visit.rows[at] - node.rows.start, node.size)


def _mean_on_node(visit: Visit, node: Node, at: slice, setting: Setting) -> Array:
    return _on_node(visit, node, at, visit.fitted(setting).mean)[0]


def _by_step(visit: Visit) -> Iterator[tuple[int, slice]]:
    ends = np.searchsorted(visit.rows, visit.on_rows.layout.offsets).tolist()
    return ((step, slice(ends[step], ends[step + 1])) for step in visit.ahead.steps if ends[step] < ends[step + 1])
