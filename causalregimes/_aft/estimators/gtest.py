"""The G-test of one value of psi: sections 5, 7 and 9.

It asks whether Q = g(psi) z(A) adds to the treatment model. Its score is the sum of g (z(A) - E[z(A) | history]).
"""

from dataclasses import replace
from itertools import cycle

import numpy as np

from causalregimes._aft.model import AFTProblem
from causalregimes._core.arrays import Array, Rows, rows_where
from causalregimes._core.caching import cached_property
from causalregimes._inference.newton import invert
from causalregimes._inference.survival import log_rank_variance
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.effects import combine
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._models.stepwise import Stepwise
from causalregimes._regimes.weights.censoring import CensoringWeights


class GTest:
    """Everything that does not depend on psi is found once."""

    tolerance = 1e-13
    """The share of the bounds within which a root or a limit is sought."""

    def __init__(self, problem: AFTProblem, sample: Sample, start: "GTest | None" = None) -> None:
        self.problem, self.sample, self.layout = problem, sample, problem.panel.layout
        self.rows, self.z = problem.instruments.rows, problem.instruments.z
        self.treatment: list[ProbabilityFit] = [
            model.fit(sample.weights, start.treatment[i] if start else None)
            for i, model in enumerate(problem.treatment)
        ]
        self.places: list[Rows] = start.places if start else list(map(self._place, self.treatment))
        self.censoring: CensoringWeights = CensoringWeights(
            problem.nodes, problem.censoring, sample.weights, start.censoring if start else None
        )
        self.staying = self.censoring.onwards[self.rows]
        self.weights = sample.weights[self.layout.subjects_of(self.rows)] * self.staying
        self._centring = [c.x.times(self.weights[c.rows]) for c in problem.centring]
        self.centring_inverses = [invert(w.cross(c.x)) for c, w in zip(problem.centring, self._centring, strict=True)]
        unexpected = problem.instruments.basis.copy()
        for fit, place in zip(self.treatment, self.places, strict=True):
            unexpected[:, place] -= fit.apply(fit.model.likelihood.expected)
        # Centring g is the same as centring what multiplies it, and that need not be done again for each psi.
        self.residuals = self.centred(combine(self.z, unexpected))
        if len(problem.q.strata) > 1:  # the arms' shares may differ among the strata
            for stratum in problem.q.strata:
                weights = self.weights[stratum]
                self.residuals[:, stratum] -= (self.residuals[:, stratum] @ weights / (weights.sum() or 1))[:, None]
        self._weighted = self.residuals * self.weights

    def refit(self, weights: Array) -> "GTest":
        return GTest(self.problem, replace(self.sample, weights=weights), self)

    def _place(self, fit: ProbabilityFit) -> Rows:
        is_covered = np.zeros(self.layout.n_rows, bool)
        is_covered[fit.model.part.rows] = True
        return rows_where(is_covered[self.rows])

    @cached_property
    def is_likelihood(self) -> bool:
        """Whether the rows form a partial likelihood, so that its information is the score's variance."""
        is_learnt = any(model.is_learnt for model in self.problem.treatment)
        return not (self.sample.clustered or is_learnt) and bool((self.weights == 1).all())

    def centring_coefficients(self, values: Array) -> list[Array]:
        models = zip(self.problem.centring, self._centring, self.centring_inverses, strict=True)
        return [Stepwise(values[:, c.rows]).cross(weighted) @ inverse for c, weighted, inverse in models]

    def centred(self, values: Array) -> Array:
        """The residuals of the values from their weighted regression on the outcome: terms."""
        centred = values.copy() if self.problem.centring else values
        for model, coefficients in zip(self.problem.centring, self.centring_coefficients(values), strict=True):
            centred[:, model.rows] -= model.x.predict(coefficients)
        return centred

    def g(self, psi: Array) -> Array:
        return self.problem.q(psi, self.weights)

    def score(self, g: Array) -> Array:
        return self._weighted @ g[0] if len(g) == 1 else np.einsum("pr,pr->p", self._weighted, g)

    @cached_property
    def _slopes(self) -> list[list[Array]]:
        """For each treatment model and each term, the derivative of E[z(A)] on the model's rows."""
        return [
            [fit.apply(fit.model.likelihood.expected_slopes, z) for z in self.z[..., place].swapaxes(0, 1)]
            for fit, place in zip(self.treatment, self.places, strict=True)
        ]

    @cached_property
    def _spread(self) -> Array:
        """The covariance of z(A): terms by terms by rows."""
        spread = np.empty((self.z.shape[1], *self.z.shape[1:]))
        for fit, place in zip(self.treatment, self.places, strict=True):
            z, basis = self.z[..., place], fit.apply(fit.model.likelihood.spread)
            spread[..., place] = np.einsum("kpr,klr,lqr->pqr", z, basis, z)
        return spread

    def crossed(self, g: Array) -> list[Array]:
        """For each treatment model, the information between the terms of Q and its parameters: equation 9.3."""
        informations = []
        for fit, slopes, place in zip(self.treatment, self._slopes, self.places, strict=True):
            blocks, terms = fit.model.blocks(), zip(slopes, cycle(g[:, place]), strict=False)
            informations.append(
                np.array([sum(loading @ (x[:, at] @ factor[at]) for at, loading in blocks) for x, factor in terms])
            )
        return informations

    def q_information(self, g: Array) -> Array:
        """The information for the terms of Q, were the treatment model known: equation 9.2."""
        return self._spread @ (g[0] * g[0]) if len(g) == 1 else np.einsum("pqr,pr,qr->pq", self._spread, g, g)

    def influence(self, g: Array, include_nuisance: bool = True) -> Array:
        """Each subject's influence on the score."""
        g = self.centred(g)
        terms = self.residuals * g
        total = self.layout.totals(terms * self.staying, self.rows)
        if not include_nuisance:
            return total
        for fit, crossed in zip(self.treatment, self.crossed(g * self.weights), strict=True):
            total -= fit.chain(crossed)
        return total + self.censoring.chain(terms * self.weights, self.rows)

    def variance(self, g: Array) -> Array:
        """The variance of the score: from the information where that holds, else from the subjects' influences."""
        if not self.is_likelihood:
            return self.sample.covariance(self.influence(g))
        g = self.centred(g)
        pairs = zip(self.treatment, self.crossed(g), strict=True)
        return self.q_information(g) - sum(crossed @ fit.root.inverse @ crossed.T for fit, crossed in pairs)

    def standardised(self, psi: Array) -> Array:
        """The score in units of its spread. Its squares sum to the test statistic, equation 5.6.

        It is 0 in any direction in which the data, after artificial censoring, say nothing at all.
        """
        g = self.g(psi)
        score, variance = self.score(g), self._log_rank_variance(psi) if self._is_log_rank else self.variance(g)
        size = np.sqrt(self._size * np.einsum("pr,pr->p", g, g) / g.shape[1]) + 1e-300
        if len(size) == 1:
            return score / np.sqrt(variance[0]) if variance.item() / size[0] / size[0] > 1e-13 else np.zeros(1)
        values, vectors = np.linalg.eigh(variance / size / size[:, None])
        informative = values > 1e-13
        return vectors[:, informative] @ ((score / size) @ vectors[:, informative] / np.sqrt(values[informative]))

    @cached_property
    def _is_log_rank(self) -> bool:
        """With one randomisation that is alike for all, the test is the log-rank test, and takes its usual variance."""
        q = self.problem.q
        is_plain = q.choice == "logrank" and self.is_likelihood and not (self.problem.centring or q.delays.any())
        return is_plain and len(self.treatment) == 1 and np.allclose(self._spread, self._spread[..., :1], 1e-9, 0)

    def _log_rank_variance(self, psi: Array) -> Array:
        reading = self.problem.model.untreated_time.read(psi, self.rows)
        times, events = reading.remaining, reading.event
        parts = (
            log_rank_variance(times[stratum], events[stratum], self.residuals[:, stratum])
            for stratum in self.problem.q.strata
        )
        return sum(parts, np.zeros(1))

    @cached_property
    def _size(self) -> Array:
        return np.einsum("pr,pr->p", self._weighted, self._weighted)

    def statistic(self, psi: Array) -> float:
        return float((self.standardised(psi) ** 2).sum())

    def jacobian(self, psi: Array) -> Array:
        """The score's derivative in psi. If the score is a step function, it is taken over a step of order n^(-1/2)."""
        step = self.problem.model.untreated_time.noise if self.problem.q.jumps else 1e-6
        moves = np.diag(step / self.problem.model.untreated_time.scale)
        return np.array([(self.score(self.g(psi + m)) - self.score(self.g(psi - m))) / (2 * m.sum()) for m in moves]).T
