"""Conditional means by forward simulation: Yu and van der Laan (2003), sections 2.2 and 2.3.

Lives are simulated under each regime from every subject's first row. For the doubly robust estimator they also start
from each later row that has a weight, which gives the v_t and Q_t that iterated regression would.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from causalregimes._arrays import Array, Recomputed
from causalregimes._models.forward import COVARIATES, OUTCOME, TREATMENT, Simulator, Starts
from causalregimes._models.reduced import reduced_likelihood
from causalregimes._msm.histories_as_regimes import Histories
from causalregimes._msm.problem import Problem
from causalregimes._msm.standardising import Standardising
from causalregimes._msm.tally import Tally
from causalregimes._notes import Notes
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.panel import Panel
from causalregimes._regimes.rules import Rules
from causalregimes._regimes.weights import Weights

DEFAULT_LIVES = 20_000
_BUDGET = 10_000_000
_BOTH = np.array([0.5, 0.5])


@dataclass(frozen=True, eq=False)
class _Means:
    """For each half of the lives, horizon and row: v, Q, and R, the mean once the row's outcome is seen.

    `has_q` marks where Q is not just v. R is needed only where a loss can follow the outcome.
    """

    starts: Starts
    v: Array
    q: Array
    r: Array | None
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
            self.assigner.assignment(regime).probabilities.dtype != bool for regime in range(self.n_regimes)
        )

    def policy(self, regime: int, panel: Panel, decisions: Decisions) -> Array:
        """The regime's probability of each level, on the last rows of simulated lives."""
        regimes, step = self.problem.regimes, panel.layout.n_steps - 1
        if isinstance(regimes, Histories):
            level = regimes.structure.regimes[regime][step - regimes.structure.lead]
            return np.array(panel.treatment_at(step).levels)[:, None] == np.full(panel.layout.n_subjects, level)
        assert isinstance(regimes, Rules)
        return (
            Rules(regimes.regimes, decisions, regimes.scope, regimes)
            .assign(regime)
            .probabilities[:, panel.layout.at[-1]]
        )

    def _simulate(self, regime: int) -> _Means:
        layout, last = self.layout, self.follow_up.last_step(max(self.needed(regime)))
        has_v, (has_q, has_r) = layout.step == 0, np.zeros((2, layout.n_rows), bool)
        has_halves = self.is_robust and self.follow_up.censoring.left is not None
        if self.is_robust:
            is_weighted, in_time = self.row_weights(regime)[0].values > 0, layout.step <= last
            has_v = layout.previous(is_weighted, True) & in_time
            has_q = is_weighted & in_time & (self.assigner.of_observed(self.assigner.assignment(regime)) < 1)
            has_r = is_weighted & (layout.step < last) & self.follow_up.goes_on & has_halves
        elif isinstance(self.problem.regimes, Rules):
            self.assigner.assignment(regime)  # the rule learns from the real data first
        keeps, rows = np.nonzero([has_v, has_q, has_r])
        starts = Starts(rows, keeps, last)
        found = self.simulator.means(starts, partial(self.policy, regime))

        def filled(means: Array, part: int) -> Array:
            means[..., rows[keeps == part]] = found[..., keeps == part]
            return means

        v = filled(np.zeros((*found.shape[:2], layout.n_rows if self.is_robust else layout.n_subjects)), COVARIATES)
        q = filled(v.copy(), TREATMENT) if has_q.any() else v
        return _Means(starts, v, q, filled(np.zeros_like(v), OUTCOME) if has_halves else None, has_q)

    def _residuals(self, means: _Means, halves: Array, horizon: int) -> list[Array]:
        """v_{t+1} - Q_t up to the horizon, with the outcome past the last row. R splits that in two."""
        layout, last = self.layout, self.layout.at[self.follow_up.last_step(horizon)]
        terminal = halves.sum() * self.follow_up.terminal(horizon)
        targets = layout.following(halves @ means.v[:, horizon], terminal)[: last.stop]
        targets[last] = terminal[: last.stop - last.start]
        residuals = targets - halves @ means.q[:, horizon, : last.stop]
        if means.r is None or not last.start:
            return [residuals]
        before = slice(0, last.start)
        late = (targets[before] - halves @ means.r[:, horizon, before]) * self.follow_up.goes_on[before]
        residuals[before] -= late
        return [residuals, late]

    def _combined(self, regime: int, halves: Array) -> dict[int, Array]:
        """The outcomes from this mix of the two halves of the lives."""
        means, n = self._means(regime), len(self.sampling)
        first = {t: halves @ means.v[:, t, :n] for t in self.needed(regime)}
        if not self.is_robust:
            return first
        weights = self.row_weights(regime)
        return {t: self.corrected(v, self._residuals(means, halves, t), weights) for t, v in first.items()}

    def outcomes(self, regime: int) -> Mapping[int, Array]:
        return self._combined(regime, _BOTH)

    def noise(self, regime: int) -> Mapping[int, Array]:
        """Half the difference between the halves, which has the variance of the outcomes' Monte Carlo error."""
        return self._combined(regime, np.array([0.5, -0.5]))

    def chain_outcomes(self, regime: int, slopes: Mapping[int, Array], tally: Tally) -> None:
        means, layout = self._means(regime), self.layout
        shares = np.ones(len(means.starts.rows))
        if self.is_robust:
            weights = self.row_weights(regime)
            for t, on_outcome in slopes.items():
                self.chain_correction(regime, on_outcome, self._residuals(means, _BOTH, t), weights, tally)
            own, staying = weights[0].values, weights[-1].values
            on_parts = np.array([layout.previous(staying, 1) - own * ~means.has_q, -own, own - staying])
            shares = on_parts[means.starts.keeps, means.starts.rows]
        found = self.simulator.slopes(means.starts, partial(self.policy, regime), shares, slopes)
        tally.on_params(self.simulator.fits, found)
