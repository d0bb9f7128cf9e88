"""The pseudo-outcomes of a sequence of trials, of `by steps ahead` and of `sdr`, and their influence."""

from functools import partial

import numpy as np

from causalregimes._core.arrays import BUDGET, Array
from causalregimes._core.caching import cached_method
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.blocks import Factored
from causalregimes._inference.progress import Progress
from causalregimes._models.influence import Influence
from causalregimes._msm.estimators.ahead.learners import learnt_roots
from causalregimes._msm.estimators.ahead.plan import Plan
from causalregimes._msm.estimators.ahead.reach import Reach
from causalregimes._msm.estimators.ahead.recursion import Recursion
from causalregimes._msm.estimators.ahead.reports import check_regressions, reports_of
from causalregimes._msm.estimators.ahead.slopes import AtEntries, Backpropagation, OnRoots
from causalregimes._msm.estimators.ahead.solver import Roots, Solver
from causalregimes._msm.estimators.standardisation import ConditionalMeans, Instrument, Key
from causalregimes._msm.model import ByRegression
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.rules.trial_states import TrialStates
from causalregimes._regimes.weights.trial_slopes import few_equations
from causalregimes._results.fit import Reports

_EQUATIONS = 18
"""How many are taken through the rows at once."""


class MeansAhead(ConditionalMeans):
    """A fit keeps the coefficients. A pass over a regime's rows makes the pseudo-outcomes of all its horizons."""

    _least_budget = 25 * BUDGET

    def __init__(self, weights: FittedWeights) -> None:
        super().__init__(weights)
        means = weights.model.means
        assert isinstance(means, ByRegression)
        self._means, self._is_sequential = means, weights.model.request.capabilities.is_sequential
        self._reach = Reach(weights.model.entries)
        self._solver = Solver(means.design, weights.sampling, may_leave_range=self._is_sequential)
        self._one_state = TrialStates({}, 0, weights.model.entries, max(self.wanted))
        self._horizons: dict[int, list[int]] = {}
        for regime, horizon in self.needed:
            self._horizons.setdefault(regime, []).append(horizon)
        self._roots: dict[int, dict[int, Roots]] = {regime: {} for regime in self._horizons}
        if cross := means.cross_fitting:
            regimes = list(self._horizons)
            learnt = learnt_roots(lambda i: self._plan(regimes[i]), len(regimes), cross, self._solver.is_logistic)
            self._roots = dict(zip(regimes, learnt, strict=True))

    @cached_method(lambda plan: 2 * plan.follow_up.panel.layout.n_rows, lambda self: self._budget)
    def _plan(self, regime: int) -> Plan:
        states = self._means.states.get(regime, self._one_state)
        return Plan(self.weights, regime, self._means.design, states, self._reach, self._horizons[regime])

    def _recursion(self, regime: int) -> Recursion:
        return Recursion(self._plan(regime), self._roots[regime])

    @cached_method(lambda mask: 0 if mask is None else len(mask) // 8, lambda self: self._budget)
    def reaching(self, horizon: int) -> Array | None:
        return self._reach.entries(horizon)

    @property
    def _tilt(self) -> Array | float:
        return self.weights.population.tilt if self.weights.population else 1.0

    def pseudo_outcome(self, key: Key, is_corrected: bool) -> Array:
        return self._pseudo_outcomes((key[0], is_corrected))[key[1]]

    @cached_method(lambda by_horizon: sum(map(len, by_horizon.values())), lambda self: 2 * self._budget)
    def _pseudo_outcomes(self, key: tuple[int, bool]) -> dict[int, Array]:
        means = self._recursion(key[0]).run(self._solver.fit, corrects=key[1])
        return {k: value * self.weights.shares + correction * self._tilt for k, (value, correction) in means}

    def differentiate(self, instrument: Instrument, is_corrected: bool, into: Influence, progress: Progress) -> None:
        for regime in progress(self._horizons, len(self._horizons), "standard errors"):
            self._through_rows(regime, instrument, is_corrected, into)

    def _through_rows(self, regime: int, instrument: Instrument, is_corrected: bool, into: Influence) -> None:
        recursion, sampling = self._recursion(regime), self.weights.entry_sampling
        for horizon, (_, correction) in recursion.run(self._solver.fit, True, keeps=True) if is_corrected else ():
            if population := self.weights.population:  # a correction is its own slope in the log tilt
                loading, x = instrument(regime, horizon)
                population.differentiate(Factored(loading, x * (sampling * correction * population.tilt)), into)

        def at_entries(horizon: int, loading: Array) -> AtEntries:
            x, shares = instrument(regime, horizon).x * sampling, self.weights.shares
            if not is_corrected:
                return AtEntries(loading, None, x * shares)
            return AtEntries(
                loading, x * self._tilt, x * (shares - self._tilt) if np.any(shares != self._tilt) else None
            )

        loadings = {horizon: instrument(regime, horizon).loading for horizon in self._horizons[regime]}
        batches = list(few_equations(loadings, _EQUATIONS))
        together = Backpropagation(recursion, self._solver, into)
        for number, (back, batch) in enumerate(batches, 1):
            slopes = {horizon: partial(at_entries, horizon, loading) for horizon, loading in batch.items()}
            if self._is_sequential:
                Backpropagation(recursion, self._solver, few := into.narrow(back.shape[1])).run(slopes)
                into.add(back, few)
            else:
                together.run(slopes, back, is_last=number == len(batches))

    def _through_coefficients(self, regime: int, on_roots: OnRoots, into: Influence) -> None:
        """Adds the influence that some slopes in the coefficients of a regime's regressions have."""
        recursion, count = self._recursion(regime), _EQUATIONS if self._is_sequential else len(into.terms)
        for _ in recursion.run(self._solver.fit, True, keeps=True) if self._is_sequential else ():
            pass
        equations = np.flatnonzero(np.any([slope.any(axis=1) for slope in on_roots.values()], axis=0))
        for first in range(0, len(equations), count):
            batch = equations[first : first + count]
            few, slopes = into.narrow(len(batch)), {key: s[batch] for key, s in on_roots.items() if s[batch].any()}
            Backpropagation(recursion, self._solver, few, slopes).run({})
            into.add(np.eye(len(into.terms))[:, batch], few)

    def check(self, findings: Findings) -> None:
        check_regressions(map(self._recursion, self._horizons), findings)

    def reports(self) -> Reports:
        return reports_of(self._recursion, list(self._horizons), self._through_coefficients)
