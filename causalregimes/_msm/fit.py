"""Solves a marginal structural model for one set of subject weights, and finds each subject's influence."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from causalregimes._arrays import BUDGET, Array
from causalregimes._errors import ConvergenceWarning, EstimationError, PositivityWarning, first_few
from causalregimes._inference.newton import NoSolution
from causalregimes._inference.projection import Aliased, Block, Projection, project
from causalregimes._inference.sample import Sample
from causalregimes._models.learning import CrossFitting, Learning
from causalregimes._models.learnt_probability import learnt_models
from causalregimes._msm import caveats, reporting
from causalregimes._msm.dr import DoublyRobust
from causalregimes._msm.estimator import Estimator, Response, Solved
from causalregimes._msm.gcomp import GComputation
from causalregimes._msm.histories_as_regimes import Histories
from causalregimes._msm.ipw import Weighting
from causalregimes._msm.problem import Problem
from causalregimes._msm.simulated import Simulated
from causalregimes._msm.tally import Tally
from causalregimes._msm.tmle import Targeted
from causalregimes._notes import Notes
from causalregimes._results.fit import Description, Reports

_ESTIMATORS: dict[str, type[Estimator]] = {
    "ipw": Weighting,
    "naive": Weighting,
    "gcomp": GComputation,
    "dr": DoublyRobust,
    "tmle": Targeted,
}


class MSMFit:
    def __init__(self, problem: Problem, sampling: Array, start: "MSMFit | None" = None) -> None:
        self.panel, self.family, self.notes = problem.panel, problem.request.family, Notes()
        kind = Simulated if problem.request.simulates else _ESTIMATORS[problem.request.method]
        weights = problem.weights.fit(sampling, start.estimator.weights if start else None)
        self.estimator: Estimator = kind(problem, sampling, weights)
        if start is None:
            caveats.require_followers(self.estimator)
        try:
            self.projection = self._solve()
        except EstimationError:
            if start or not 0 < (count := caveats.followed_horizons(self.estimator)) < problem.follow_up.n_horizons:
                raise
            self.estimator = kind(problem.until(count), sampling, weights)
            self.projection = self._solve()
            self.notes.warn(
                f"From {self.panel.step_name(count)} on, some regime has no follower at risk, and the structural model "
                "would need one. Those times are left out.",
                PositivityWarning,
            )
        self.problem, self.params = self.estimator.problem, self.projection.params
        self.names = self.problem.structure.design.names

    def refit(self, weights: Array) -> "MSMFit":
        return MSMFit(self.problem, weights, self)

    def _block(self, response: Response) -> Block:
        """Within a cell the design is constant, so its subjects reduce to two sums."""
        sampling, size = self.estimator.sampling[response.subjects], response.x.shape[1]
        totals, weights = (
            np.bincount(response.cells, sampling * part, size) * response.h
            for part in (response.total, response.weight)
        )
        used = np.flatnonzero((weights != 0) | (totals != 0))
        return Block(response.x[:, used], totals[used], weights[used])

    def _blocks(self) -> Iterator[Block]:
        for regime in range(self.estimator.n_regimes):
            yield Block(*map(np.hstack, zip(*map(self._block, self.estimator.responses(regime)), strict=True)))

    def _solve(self) -> Projection:
        estimator, structure = self.estimator, self.estimator.problem.structure
        if not (names := structure.design.names):
            raise structure.design.terms.place.error("The structural model has no term. Write 1 at least.")
        n_cells = len(structure.cells) if estimator.assigner and structure.has_cells else len(estimator.sampling)
        stacked = None
        if estimator.n_regimes == 1 or estimator.n_regimes * estimator.follow_up.n_horizons * n_cells <= BUDGET:
            stacked = [Block(*map(np.hstack, zip(*self._blocks(), strict=True)))]

        def blocks() -> Iterable[Block]:
            return stacked or self._blocks()

        try:
            try:
                return project(blocks, len(names), self.family)
            except NoSolution:
                if not stacked or estimator.follow_up.kind == "end" or 20 * n_cells > len(estimator.sampling):
                    raise
                stacked = [self._within_range(stacked[0])]
                return project(blocks, len(names), self.family)
        except Aliased as error:
            raise self._aliased(names[error.args[0]]) from None
        except NoSolution:
            raise EstimationError(
                f"The structural model has no solution in the {self.family.name} family: some estimated mean lies "
                "at or beyond the edge of its range. Use fewer terms, truncate=, or family='gaussian'."
            ) from None

    def _within_range(self, block: Block) -> Block:
        self.notes.warn(
            "At some times with few events, the doubly robust mean lies outside the outcome's range, and is taken "
            "at its edge. The intervals there mean little. Use a smoother function of time.",
            ConvergenceWarning,
        )
        weights = np.maximum(block.weights, 1e-9 * block.weights.max())
        return Block(block.x, np.clip(block.totals / weights, *self.family.bounds) * weights, weights)

    def _aliased(self, name: str) -> EstimationError:
        message = (
            f"In the structural model, '{name}' is aliased: it is constant, or a combination of the terms "
            "before it. Remove it, or use regimes and subjects that tell them apart."
        )
        if isinstance(self.estimator, Weighting) and (empty := caveats.unfollowed(self.estimator)):
            message += f" Nobody follows {first_few(empty)}."
        return EstimationError(message)

    def _solved(self, response: Response) -> Solved:
        eta = self.params @ response.x
        with np.errstate(all="ignore"):
            gain = np.nan_to_num(response.h * self.family.gain(eta))  # undefined only in cells that carry no weight
        loading = (self.projection.conditioner(response.x) * gain).take(response.cells, axis=1)
        mean = self.family.mean(eta)[response.cells]
        return Solved(response, loading, mean, loading * (response.total - response.weight * mean))

    def influence(self, chained: bool) -> Array:
        estimator, regimes = self.estimator, self.problem.regimes
        tally = Tally(self.problem, estimator.weights, estimator.assigner, len(self.params))
        for regime in range(estimator.n_regimes):
            solved = list(
                map(self._solved, (estimator.responses if chained else estimator.unchained_responses)(regime))
            )
            for part in solved:
                tally.total[:, part.response.subjects] += part.terms
            if chained:
                estimator.chain(regime, solved, tally)
            if chained and isinstance(regimes, Histories):
                subjects = [part.response.subjects for part in solved]
                slopes = [
                    (own, part.terms * estimator.sampling[own]) for own, part in zip(subjects, solved, strict=True)
                ]
                tally.on_h(regime, dict(zip(estimator.horizons(regime), slopes, strict=True)))
        if chained:
            estimator.finish(tally)
        return self.projection.bread @ tally.influence()

    @cached_property
    def monte_carlo_error(self) -> Array | None:
        """The standard deviation of the estimates over other seeds."""
        estimator = self.estimator
        if not isinstance(estimator, Simulated):
            return None
        shares = np.zeros((len(self.params), len(estimator.sampling)))
        for regime in range(estimator.n_regimes):
            noise, slopes = (
                estimator.noise(regime),
                estimator.slopes(list(map(self._solved, estimator.responses(regime)))),
            )
            shares += sum(slope * noise[t] for t, slope in slopes.items())
        return np.linalg.norm(self.projection.bread @ shares, axis=1)

    def check(self, notes: Notes) -> None:
        notes.absorb(self.notes)
        if self.projection.diverged:
            notes.warn(
                "Separation in the structural model: some fitted means are at the edge of their range, so "
                "coefficients run off to infinity and their standard errors mean nothing. Use fewer terms.",
                ConvergenceWarning,
            )
        if self.problem.follow_up.is_event and self.family.name != "binomial":
            means = np.concatenate([self.family.mean(self.params @ block.x) for block in self._blocks()])
            if (np.abs(means - 0.5) > 0.5 + 1e-6).any():
                notes.warn("Some fitted risks lie outside [0, 1]. Use family='binomial'.", ConvergenceWarning)
        caveats.check(self.estimator, notes)

    def describe(self) -> Description:
        return reporting.describe(self.estimator, self.monte_carlo_error)

    def reports(self) -> Reports:
        return reporting.reports(self.estimator)


def learnt_fit(learning: Learning, problem: Problem, sample: Sample) -> MSMFit:
    cross, notes = CrossFitting(learning, sample), Notes()
    weights = replace(problem.weights, denominators=learnt_models(problem.weights.denominators, cross, notes))
    cross_fitting = cross if "outcome" in learning.learners else None
    fit = MSMFit(replace(problem, weights=weights, cross_fitting=cross_fitting), sample.weights)
    fit.notes.absorb(notes)
    return fit
