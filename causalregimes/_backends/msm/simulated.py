"""Conditional means by forward simulation: Yu and van der Laan (2003), sections 2.2 and 2.3.

Lives are simulated under each regime from every subject's first row. For the doubly robust estimator they also start
from each later row that has a weight, which gives the v_t and Q_t that iterated regression would.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from causalregimes._arrays import Array, Recomputed
from causalregimes._backends.msm.histories_as_regimes import Histories
from causalregimes._backends.msm.problem import Problem
from causalregimes._backends.msm.standardising import Standardising
from causalregimes._backends.msm.tally import Tally
from causalregimes._notes import Notes
from causalregimes._nuisance.forward import Simulator, Starts
from causalregimes._nuisance.reduced import reduced_likelihood
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.panel import Panel
from causalregimes._regimes.rules import Rules
from causalregimes._regimes.weights import Weights

DEFAULT_LIVES = 20_000
_BUDGET = 10_000_000


@dataclass(frozen=True, eq=False)
class _Means:
    """v and Q for each horizon and row, from each half of the lives. `has_q` marks where Q is not just v."""

    starts: Starts
    v: Array
    q: Array
    has_q: Array


class Simulated(Standardising):
    def __init__(self, problem: Problem, sampling: Array, weights: Weights) -> None:
        super().__init__(problem, sampling, weights)
        request, regimes = problem.request, problem.regimes
        self.is_robust, self.notes = request.method == "dr", Notes()
        self.likelihood = problem.likelihood or reduced_likelihood(
            request.formula,
            self.follow_up,
            weights.denominators,
            problem.structure.covariates,
            problem.scope,
            self.notes,
        )
        if isinstance(regimes, Rules):
            self.likelihood.check_simulated(regimes.regimes.expressions())
        pairs = -(-(request.simulating.count or DEFAULT_LIVES) // (2 * len(sampling)))
        plan = request.simulating
        self.simulator = Simulator(
            self.likelihood, sampling, 2 * pairs, self._lives_differ(), plan.entropy, plan.n_jobs, plan.progress
        )
        self._means = Recomputed(self._simulate, lambda means: 2 * means.v.size, _BUDGET)

    def _lives_differ(self) -> bool:
        """Whether anything is drawn: a covariate, an outcome or a random regime's treatment."""
        return not self.likelihood.is_certain or any(
            self.assigner.assignment(regime).chances.dtype != bool for regime in range(self.n_regimes)
        )

    def policy(self, regime: int, panel: Panel, decisions: Decisions) -> Array:
        """The regime's probability of each level, on the last rows of simulated lives."""
        regimes, step = self.problem.regimes, panel.layout.n_steps - 1
        if isinstance(regimes, Histories):
            level = regimes.structure.regimes[regime][step - regimes.structure.lead]
            return np.array(panel.treatment_at(step).levels)[:, None] == np.full(panel.layout.n_subjects, level)
        assert isinstance(regimes, Rules)
        return Rules(regimes.regimes, decisions, regimes.scope, regimes).assign(regime).chances[:, panel.layout.at[-1]]

    def _simulate(self, regime: int) -> _Means:
        layout, last = self.layout, self.follow_up.last_step(max(self.needed(regime)))
        has_v, has_q = layout.step == 0, np.zeros(layout.n_rows, bool)
        if self.is_robust:
            is_weighted, in_time = self.row_weights(regime)[0] > 0, layout.step <= last
            has_v = layout.previous(is_weighted, True) & in_time
            has_q = is_weighted & in_time & (self.assigner.of_observed(self.assigner.assignment(regime)) < 1)
        elif isinstance(self.problem.regimes, Rules):
            self.assigner.assignment(regime)  # the rule learns from the real data first
        rows = np.concatenate([np.flatnonzero(has_v), np.flatnonzero(has_q)])
        starts = Starts(rows, np.arange(len(rows)) >= has_v.sum(), last)
        found = self.simulator.means(starts, partial(self.policy, regime))
        v = np.zeros((*found.shape[:2], layout.n_rows if self.is_robust else layout.n_subjects))
        v[..., rows[~starts.keeps_treatment]] = found[..., ~starts.keeps_treatment]
        q = v.copy() if has_q.any() else v
        q[..., rows[starts.keeps_treatment]] = found[..., starts.keeps_treatment]
        return _Means(starts, v, q, has_q)

    def _residuals(self, v: Array, q: Array, horizon: int, observed: float = 1.0) -> Array:
        """v_{t+1} - Q_t up to the horizon, with the outcome past the last row, times `observed`."""
        layout, last = self.layout, self.follow_up.last_step(horizon)
        terminal = observed * self.follow_up.terminal(horizon)
        targets = layout.following(v, terminal)
        targets[layout.at[last]] = terminal[: layout.sizes[last]]
        return (targets - q)[: layout.at[last].stop]

    def _combined(self, regime: int, halves: Array) -> dict[int, Array]:
        """The outcomes from this mix of the two halves of the lives."""
        means, n = self._means(regime), len(self.sampling)
        v, q = np.tensordot(halves, means.v, 1), np.tensordot(halves, means.q, 1)
        if not self.is_robust:
            return {t: v[t] for t in self.needed(regime)}
        weights = self.row_weights(regime)[0]
        return {
            t: self.corrected(v[t, :n], self._residuals(v[t], q[t], t, halves.sum()), weights)
            for t in self.needed(regime)
        }

    def outcomes(self, regime: int) -> Mapping[int, Array]:
        return self._combined(regime, np.array([0.5, 0.5]))

    def noise(self, regime: int) -> Mapping[int, Array]:
        """Half the difference between the halves, which has the variance of the outcomes' Monte Carlo error."""
        return self._combined(regime, np.array([0.5, -0.5]))

    def chain_outcomes(self, regime: int, slopes: Mapping[int, Array], tally: Tally) -> None:
        means, layout = self._means(regime), self.layout
        shares = np.ones(len(means.starts.rows))
        if self.is_robust:
            weights, v, q = self.row_weights(regime), means.v.mean(axis=0), means.q.mean(axis=0)
            for t, on_outcome in slopes.items():
                self.chain_correction(regime, on_outcome, self._residuals(v[t], q[t], t), weights, tally)
            on_v, rows = layout.previous(weights[0], 1) - weights[0] * ~means.has_q, means.starts.rows
            shares = np.where(means.starts.keeps_treatment, -weights[0][rows], on_v[rows])
        found = self.simulator.slopes(means.starts, partial(self.policy, regime), shares, slopes)
        tally.on_params(self.simulator.fits, found)
