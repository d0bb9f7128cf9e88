"""The pseudo-outcomes of a sequence of trials, of `by steps ahead` and of `sdr`, and their influence."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from causalregimes._core.arrays import BUDGET, Array
from causalregimes._core.caching import Store, cached_method
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.blocks import Factored
from causalregimes._inference.progress import Progress
from causalregimes._models.influence import Influence
from causalregimes._msm.estimators.ahead.followers import OnRows
from causalregimes._msm.estimators.ahead.horizon import Horizon, Moment
from causalregimes._msm.estimators.ahead.horizon_slopes import HorizonSlopes
from causalregimes._msm.estimators.ahead.learners import learnt_roots
from causalregimes._msm.estimators.ahead.plan import Plan
from causalregimes._msm.estimators.ahead.reach import Reach
from causalregimes._msm.estimators.ahead.recursion import AtEntry, Recursion
from causalregimes._msm.estimators.ahead.reports import check_regressions, reports_of
from causalregimes._msm.estimators.ahead.slopes import Backpropagation, OnRoots, Slopes
from causalregimes._msm.estimators.ahead.solver import Roots, Solver
from causalregimes._msm.estimators.fluctuation import Coding, Fluctuation, codings_of
from causalregimes._msm.estimators.sandwich import narrow
from causalregimes._msm.estimators.standardisation import ConditionalMeans, Instrument, Key
from causalregimes._msm.model import ByRegression
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.rules.trial_states import TrialStates
from causalregimes._regimes.weights.trial_slopes import few_equations
from causalregimes._results.fit import Reports

_EQUATIONS = 12
"""How many are taken through the rows at once."""
Group = tuple[int, tuple[int, ...]]
"""A horizon, and the regimes that share their fluctuations at it."""


class MeansAhead(ConditionalMeans):
    """A fit keeps the coefficients. A pass over a regime's rows makes the pseudo-outcomes of all its horizons."""

    _least_budget = 25 * BUDGET

    def __init__(self, weights: FittedWeights, is_sequential: bool = False, is_targeted: bool = False) -> None:
        super().__init__(weights)
        means = weights.model.means
        assert isinstance(means, ByRegression)
        self._means, self._is_sequential, self.is_targeted = means, is_sequential, is_targeted
        self._reach, self.solver = Reach(weights.model.entries), Solver(means.design, weights.sampling, is_sequential)
        self._horizons: dict[int, list[int]] = {}
        for regime, horizon in self.needed:
            self._horizons.setdefault(regime, []).append(horizon)
        self._one_state = TrialStates({}, 0, weights.model.entries, max(self.wanted))
        self._follows_entries = is_targeted or bool(np.isfinite(weights.cap.value))
        """Whether each horizon needs a pass of its own, along the followers' rows."""
        self._fluctuations: dict[Group, dict[Moment, Fluctuation | None]] = {}
        self._at_entry = Store[dict[int, AtEntry]](2 * self._budget)
        self.roots: dict[int, dict[int, Roots]] = {regime: {} for regime in self._horizons}
        if cross := means.cross_fitting:
            regimes, is_risk = list(self._horizons), self.solver.is_logistic
            learnt = learnt_roots(lambda i: self.plan(regimes[i]), len(regimes), cross, is_risk, is_sequential)
            self.roots = dict(zip(regimes, learnt, strict=True))

    @cached_method(lambda plan: 2 * plan.follow_up.panel.layout.n_rows, lambda self: self._budget)
    def plan(self, regime: int) -> Plan:
        states = self._means.states.get(regime, self._one_state)
        return Plan(self.weights, regime, self._means.design, states, self._reach, self._horizons[regime])

    def recursion(self, regime: int) -> Recursion:
        return Recursion(self.plan(regime), self.roots[regime], self._is_sequential)

    @cached_method(lambda mask: 0 if mask is None else len(mask) // 8, lambda self: self._budget)
    def reaching(self, horizon: int) -> Array | None:
        return self._reach.entries(horizon)

    def pseudo_outcome(self, key: Key, is_corrected: bool) -> Array:
        regime, horizon = key
        if self._follows_entries:
            (value, correction), further = self._followed(self._group(key))[regime]
            return value * self.weights.shares + further + (correction if is_corrected else 0)
        return self._at_entry.get((regime, is_corrected), self._on_rows, lambda sums: sum(map(len, sums.values())))[
            horizon
        ]

    def before_weights(self, key: Key) -> Array:
        """Along the followers' rows, even the first further term goes with the weights."""
        if self._follows_entries:
            return self._followed(self._group(key))[key[0]][0].value * self.weights.shares
        return self.pseudo_outcome(key, False)

    def _on_rows(self, key: tuple[int, bool]) -> dict[int, Array]:
        means = self.recursion(key[0]).run(self.solver.fit, corrects=key[1])
        if population := self.weights.population:
            return {k: value * population.shares + correction * population.tilt for k, (value, correction) in means}
        return {horizon: value + correction for horizon, (value, correction) in means}

    @cached_method(lambda on_rows: on_rows.size, lambda self: 8 * self._budget)
    def _followers(self, regime: int) -> OnRows:
        recursion = self.recursion(regime)
        if len(recursion.roots) < len(recursion.plan.regressions):
            for _ in recursion.run(self.solver.fit, corrects=False):
                pass
        return OnRows(recursion, self._horizons[regime][-1], 8 * self._budget // len(self._horizons))

    @cached_method(lambda _: 0, lambda _: 0)
    def _codings(self, horizon: int) -> dict[tuple[int, ...], list[Coding] | None]:
        """By group of regimes. Where the structural model is saturated in them, each is fluctuated alone."""
        regimes, nobody = self.wanted[horizon], np.zeros(0, int)
        if not self.is_targeted:
            return {(regime,): None for regime in regimes}
        loadings = {regime: self.weights.working.at(regime, horizon, nobody).terms.loading for regime in regimes}
        if len(codings := codings_of(loadings)) == 1:
            return {tuple(regimes): codings}
        return {(regime,): codings_of({regime: loading}) for regime, loading in loadings.items()}

    def _group(self, key: Key) -> Group:
        return key[1], next(regimes for regimes in self._codings(key[1]) if key[0] in regimes)

    def _horizon(self, group: Group) -> Horizon:
        horizon, regimes = group
        followers, codings = {regime: self._followers(regime) for regime in regimes}, self._codings(horizon)[regimes]
        return Horizon(horizon, followers, self.reaching(horizon), codings, self._fluctuations.setdefault(group, {}))

    @cached_method(lambda sums: 3 * sum(len(further) for _, further in sums.values()), lambda self: 8 * self._budget)
    def _followed(self, group: Group) -> dict[int, tuple[AtEntry, Array]]:
        return self._horizon(group).run()

    def differentiate(self, instrument: Instrument, is_corrected: bool, into: Influence, progress: Progress) -> None:
        if not self._follows_entries:
            for regime in progress(self._horizons, len(self._horizons), "standard errors"):
                self._through_rows(regime, instrument, is_corrected, into)
            return
        groups = list(dict.fromkeys(map(self._group, self.needed)))
        on_roots: dict[int, OnRoots] = {regime: {} for regime in self._horizons}
        for group in progress(groups, len(groups), "standard errors"):
            for regime, key, slope in self._through_followers(group, instrument, is_corrected, into):
                on_roots[regime][key] = on_roots[regime].get(key, 0) + slope
        for regime, slopes in on_roots.items():
            self.through_coefficients(regime, slopes, into)

    def _through_rows(self, regime: int, instrument: Instrument, is_corrected: bool, into: Influence) -> None:
        recursion, sampling = self._with_corrections(regime, is_corrected), self.weights.entry_sampling
        population = self.weights.population

        def at_entry(horizon: int, loading: Array) -> Slopes:
            slopes = np.dot(loading, instrument(regime, horizon).x * sampling)
            if population:
                return Slopes(slopes * population.shares, slopes * population.tilt if is_corrected else None)
            return Slopes(slopes, slopes if is_corrected else None)

        loadings = {horizon: instrument(regime, horizon).loading for horizon in self._horizons[regime]}
        for back, batch in few_equations(loadings, _EQUATIONS):
            few = into.narrow(back.shape[1])
            slopes = {horizon: partial(at_entry, horizon, loading) for horizon, loading in batch.items()}
            Backpropagation(recursion, self.solver, few).run(slopes, {})
            into.add(back, few)
        if population and is_corrected:  # a correction is its own slope in the log tilt
            for key in ((regime, horizon) for horizon in loadings):
                (loading, x), correction = instrument(*key), self.pseudo_outcome(key, True) - self.before_weights(key)
                population.differentiate(Factored(loading, x * (sampling * correction)), into)

    def _with_corrections(self, regime: int, is_corrected: bool) -> Recursion:
        recursion = self.recursion(regime)
        if is_corrected or self._is_sequential:
            for _ in recursion.run(self.solver.fit, corrects=True, keeps_corrections=True):
                pass
        return recursion

    def _through_followers(
        self, group: Group, instrument: Instrument, is_corrected: bool, into: Influence
    ) -> Iterator[tuple[int, tuple, Array]]:
        """Yields what is left: the slopes of all the equations in the coefficients of each regime's regressions."""
        horizon, regimes = group
        back, narrowed = narrow(instrument, regimes, horizon)
        few, sampling = into.narrow(back.shape[1]), self.weights.entry_sampling
        factored: dict[int, Factored] = {regime: narrowed(regime) for regime in regimes}
        instruments = {regime: np.dot(loading, x * sampling) for regime, (loading, x) in factored.items()}
        slopes = HorizonSlopes(self._horizon(group), instruments, is_corrected, few)
        slopes.run()
        into.add(back, few)
        for regime, on_roots in slopes.on_roots.items():
            yield from ((regime, key, back @ slope) for key, slope in on_roots.items())

    def through_coefficients(self, regime: int, on_roots: OnRoots, into: Influence) -> None:
        """Adds the influence that some slopes in the coefficients of a regime's regressions have."""
        if not on_roots:
            return
        recursion = self._with_corrections(regime, False)
        equations = np.flatnonzero(np.logical_or.reduce([slope.any(axis=1) for slope in on_roots.values()]))
        for first in range(0, len(equations), _EQUATIONS):
            batch = equations[first : first + _EQUATIONS]
            few, slopes = into.narrow(len(batch)), {key: s[batch] for key, s in on_roots.items() if s[batch].any()}
            Backpropagation(recursion, self.solver, few).run({}, slopes)
            into.add(np.eye(len(into.terms))[:, batch], few)

    def check(self, findings: Findings) -> None:
        check_regressions(map(self.recursion, self._horizons), findings)

    def reports(self) -> Reports:
        if self._means.cross_fitting:
            return {}
        return reports_of(self.recursion, list(self._horizons), self.through_coefficients)
