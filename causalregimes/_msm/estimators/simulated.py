"""Conditional means by forward simulation: Yu and van der Laan (2003), sections 2.2 and 2.3.

Lives are simulated under each regime from every subject's first row. For the doubly robust estimator they also start
from each later row that has a weight, which gives the v_t and Q_t that iterated regression would.
"""

from copy import copy
from itertools import groupby

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_method
from causalregimes._core.findings.finding import Findings
from causalregimes._fitting.capabilities.refusals import check_late_features
from causalregimes._inference.blocks import Factored
from causalregimes._inference.progress import Progress
from causalregimes._models.gformula.forward import COVARIATES, OUTCOME, TREATMENT, Policy, Simulator, Starts
from causalregimes._models.gformula.reduced import reduced_likelihood
from causalregimes._models.influence import Influence
from causalregimes._models.outcome.recursion import response_at
from causalregimes._models.probability.checks import check_probabilities
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._msm.estimators.dr import ConditionalMean
from causalregimes._msm.estimators.simulated_policy import policy_of
from causalregimes._msm.estimators.standardisation import CohortMeans, Instrument
from causalregimes._msm.model import BySimulation
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.nodes import Kind
from causalregimes._regimes.rules.joint import JointRules
from causalregimes._regimes.weights.runs import RunSlopes

DEFAULT_LIVES = 20_000
_BUDGET = 10_000_000


class SimulatedMeans(CohortMeans):
    """The lives come in two replicates, which `mix` combines. For `gcomp`, only v_0 is simulated."""

    simulator: Simulator

    def __init__(self, weights: FittedWeights, progress: Progress, findings: Findings) -> None:
        super().__init__(weights)
        model, request, plan = weights.model, weights.model.request, weights.model.request.simulating
        assert model.regimes is not None
        self.regimes, self.nodes = model.regimes, model.nodes
        self.is_robust = request.uses_weights
        self.mix = np.array([0.5, 0.5])
        assert isinstance(model.means, BySimulation)
        likelihood = model.means.likelihood or reduced_likelihood(
            request.formula,
            self.follow_up,
            weights.propensities.fits,
            model.structure.covariates,
            model.scope,
            findings,
        )
        likelihood.check_simulated(request.regimes.expressions() if request.regimes else ())
        drawn_from, is_random = self._drawn_from(), not likelihood.is_certain
        likelihood.check_simulated(e for fit in drawn_from for e in fit.model.part.clause.inputs())
        for assignments in map(weights.assignment, range(len(self.regimes.labels))):
            is_random |= bool(drawn_from) or not all(a and a.is_fixed for a in assignments.by_treatment)
            features = {
                "simulation": True,
                "weights": self.is_robust,
                "several treatments": len(assignments.by_treatment) > 1,
                "incremental()": any(assignment.odds is not None for _, assignment in assignments.of_levels),
            }
            check_late_features("msm", request.capabilities, features)
        copies = 2 * -(-(plan.count or DEFAULT_LIVES) // (2 * len(weights.sampling)))
        self.simulator = Simulator(
            likelihood, weights.sampling, copies, is_random, plan.entropy, plan.n_jobs, progress, drawn_from
        )

    def _drawn_from(self) -> list[ProbabilityFit]:
        """The treatment models that some regime draws from, and the numerators of mix()."""
        rules, weights = self.regimes, self.weights
        if not isinstance(rules, JointRules):
            return []
        fits = [
            fit
            for fit in weights.propensities.treatment
            if rules.needs_propensity(fit.model.target.nodes[0].slot, True)
        ]
        return [*fits, *weights.numerators.fits]

    def _policy(self, regime: int) -> Policy:
        return policy_of(self.regimes, regime, self.weights.propensities, self.weights.numerators)

    def check(self, findings: Findings) -> None:
        for fit in self.simulator.fit_of.values():
            check_probabilities(fit, findings)

    def noise(self) -> "SimulatedMeans":
        """Half the difference between the replicates, which has the variance of the Monte Carlo error."""
        difference = copy(self)
        difference.mix = np.array([0.5, -0.5])
        return difference

    @cached_method(lambda starts: 3 * len(starts[1]), lambda _: _BUDGET)
    def _starts(self, regime: int) -> tuple[Starts, Array]:
        return self._find_starts(regime, self.is_robust)

    def _find_starts(self, regime: int, is_corrected: bool) -> tuple[Starts, Array]:
        """Where lives start, and what the mean from each start is multiplied by in the pseudo-outcome.

        v_t keeps a row's covariates. Q_t keeps its treatment too, and differs from v_t only if the regime is random.
        Before a loss that follows the outcome, both keep the whole row.
        """
        layout, last = self.nodes.layout, self.follow_up.n_steps - 1
        if not isinstance(self.regimes, JointRules):  # a history may be shorter
            last = self.regimes.horizons(regime)[-1]
        assignment = self.weights.assignment(regime).by_treatment[0]
        is_random = ~assignment.keeps_observed if assignment else np.zeros(layout.n_rows, bool)
        shares, is_needed = np.zeros((3, layout.n_rows)), np.zeros((3, layout.n_rows), bool)
        before, follows = np.ones(layout.n_subjects) * self.weights.shares, np.ones(layout.n_subjects, bool)
        for run in self.nodes.runs if is_corrected else self.nodes.runs[:1]:
            if (node := run[0]).first_outcome > last:
                break
            rows, before, follows = node.rows, before[: node.size], follows[: node.size]
            after = self.through_runs(regime)[run] if is_corrected else np.zeros(node.size)
            if node.kind is Kind.TREATMENT:
                has_q = (after > 0) & is_random[rows]
                is_needed[COVARIATES, rows], shares[COVARIATES, rows] = follows, before - after * ~has_q
                is_needed[TREATMENT, rows], shares[TREATMENT, rows] = has_q, -after
                follows = after > 0
            else:
                is_needed[OUTCOME, rows], shares[OUTCOME, rows] = follows & self.follow_up.goes_on[rows], before - after
            before = after
        keeps, origins = np.nonzero(is_needed)
        return Starts(origins, keeps, last), shares[is_needed]

    def _group_of(self, regime: int, horizon: int) -> tuple[int, ...]:
        """As many horizons are simulated at once as the budget allows."""
        starts, horizons = self._starts(regime)[0], self.follow_up.horizons
        size = max(1, _BUDGET // (2 * len(starts.rows)))
        first = horizons.index(horizon) // size * size
        return tuple(step for step in horizons[first : first + size] if step <= starts.last)

    @cached_method(np.size, lambda _: _BUDGET)
    def _simulated(self, key: tuple[int, tuple[int, ...]]) -> Array:
        return self.simulator.means(self._starts(key[0])[0], self._policy(key[0]), key[1])

    def means(self, key: tuple[int, int]) -> list[ConditionalMean]:
        regime, horizon = key
        group, starts = self._group_of(regime, horizon), self._starts(regime)[0]
        start_means = self.mix @ self._simulated((regime, group))[:, group.index(horizon)]
        if not self.is_robust:
            return [ConditionalMean(self.nodes.runs[0], start_means, start_means[:0])]
        outcome = self.mix.sum() * self.follow_up.outcome(horizon)
        on_rows = np.zeros((3, self.nodes.layout.n_rows))
        on_rows[starts.keeps, starts.rows] = start_means
        kept = starts.rows[starts.keeps == TREATMENT]
        fitted = on_rows[COVARIATES].copy()
        fitted[kept] = on_rows[TREATMENT, kept]
        value, means = None, []
        for run in reversed([run for run in self.nodes.runs if run[0].first_outcome <= horizon]):
            node = run[0]
            pseudo_outcome = response_at(node, value, outcome)
            value, q = on_rows[COVARIATES, node.rows], fitted[node.rows]
            if node.settled is not None:
                value = q = np.where(node.settled, outcome[: node.size], on_rows[OUTCOME, node.rows])
            means.append(ConditionalMean(run, value, pseudo_outcome - q))
        return means[::-1]

    def differentiate(self, instrument: Instrument, is_corrected: bool, into: Influence, progress: Progress) -> None:
        """Adds the slopes in the weights and in the simulated models."""
        for regime, pairs in groupby(self.needed, lambda pair: pair[0]):
            slopes = {}
            for _, horizon in pairs:
                loading, x = instrument(regime, horizon)
                slopes[horizon] = Factored(loading, x := x * self.weights.sampling)
                if is_corrected:
                    weights, narrow = self.through_runs(regime), into.narrow(len(x))
                    through_weights = RunSlopes(weights, narrow)
                    for mean in reversed(self.means((regime, horizon))):
                        through_weights.add(mean.run, x[:, : len(mean.residual)] * (weights[mean.run] * mean.residual))
                    through_weights.finish()
                    into.jacobian += loading @ narrow.jacobian
            total = self.simulator.slopes(*self._find_starts(regime, is_corrected), self._policy(regime), slopes)
            for fit, place in self.simulator.places.items():
                into.jacobian[:, into.places[fit]] += total[:, place]
