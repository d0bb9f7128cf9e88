"""Solves a marginal structural model for one set of subject weights, and finds each subject's influence."""

from collections.abc import Iterable

import numpy as np

from causalregimes._arrays import BUDGET, Array
from causalregimes._backends.base import Description, Reports
from causalregimes._backends.msm import reporting
from causalregimes._backends.msm.dr import DoublyRobust
from causalregimes._backends.msm.estimator import Estimator
from causalregimes._backends.msm.gcomp import GComputation
from causalregimes._backends.msm.ipw import Weighting
from causalregimes._backends.msm.problem import Problem
from causalregimes._errors import ConvergenceWarning, EstimationError, first_few
from causalregimes._inference.newton import NoSolution
from causalregimes._inference.projection import Aliased, Block, Projection, project
from causalregimes._notes import Notes

_ESTIMATORS: dict[str, type[Estimator]] = {
    "ipw": Weighting,
    "naive": Weighting,
    "gcomp": GComputation,
    "dr": DoublyRobust,
}


class MSMFit:
    def __init__(self, problem: Problem, sampling: Array, start: "MSMFit | None" = None) -> None:
        self.problem, self.panel, self.names = problem, problem.panel, problem.structure.design.names
        self.family = problem.request.family
        weights = problem.weights.fit(sampling, start.estimator.weights if start else None)
        self.estimator: Estimator = _ESTIMATORS[problem.request.method](problem, sampling, weights)
        self.projection = self._solve()
        self.params = self.projection.params

    def refit(self, weights: Array) -> "MSMFit":
        return MSMFit(self.problem, weights, self)

    def _block(self, regime: int) -> Block:
        """Within a cell the design is constant, so its subjects reduce to one weighted mean."""
        estimator = self.estimator
        response, x = estimator.response(regime), estimator.x(regime)
        weights = estimator.sampling[response.subjects] * response.weight
        totals = np.bincount(response.cells, weights, x.shape[1])
        sums = np.bincount(response.cells, weights * response.y, x.shape[1])
        mass = totals * estimator.h(regime)
        used = np.flatnonzero(mass)
        return Block(x[:, used], sums[used] / totals[used], mass[used])

    def _solve(self) -> Projection:
        regimes, width = range(self.estimator.n_regimes), len(self.names)
        if not width:
            raise self.problem.structure.design.terms.place.error("The structural model has no term. Write 1 at least.")
        stacked = None
        if len(regimes) == 1 or len(regimes) * len(self.problem.structure.cells) <= BUDGET:
            stacked = [Block(*map(np.hstack, zip(*map(self._block, regimes), strict=True)))]

        def blocks() -> Iterable[Block]:
            return stacked or map(self._block, regimes)

        try:
            return project(blocks, width, self.family)
        except Aliased as error:
            raise self._aliased(self.names[error.args[0]]) from None
        except NoSolution:
            raise EstimationError(
                f"The structural model has no solution in the {self.family.name} family: some estimated mean lies "
                "at or beyond the edge of its range. Use fewer terms, truncate=, or family='gaussian'."
            ) from None

    def _aliased(self, name: str) -> EstimationError:
        message = (
            f"In the structural model, '{name}' is aliased: it is constant, or a combination of the terms "
            "before it. Remove it, or use regimes and subjects that tell them apart."
        )
        if isinstance(self.estimator, Weighting) and (empty := reporting.unfollowed(self.estimator)):
            message += f" Nobody follows {first_few(empty)}."
        return EstimationError(message)

    def influence(self, chained: bool) -> Array:
        estimator, family, projection = self.estimator, self.family, self.projection
        total = np.zeros((len(self.params), len(estimator.sampling)))
        tally = estimator.tally(len(self.params)) if chained else None
        for regime in range(estimator.n_regimes):
            response, x = estimator.response(regime), estimator.x(regime)
            eta, h = self.params @ x, estimator.h(regime)
            with np.errstate(all="ignore"):
                gain = np.nan_to_num(h * family.gain(eta))  # undefined only in cells that carry no weight
            loading = (projection.conditioner(x) * gain).take(response.cells, axis=1)
            terms = loading * (response.weight * (response.y - family.mean(eta)[response.cells]))
            total[:, response.subjects] += terms
            if tally:
                tally.add(regime, response, loading, terms)
        return projection.bread @ (total + tally.influence() if tally else total)

    def check(self, notes: Notes) -> None:
        if self.projection.diverged:
            notes.warn(
                "Separation in the structural model: some fitted means are at the edge of their range, so "
                "coefficients run off to infinity and their standard errors mean nothing. Use fewer terms.",
                ConvergenceWarning,
            )
        reporting.check(self.estimator, notes)

    def describe(self) -> Description:
        return reporting.describe(self.estimator)

    def reports(self) -> Reports:
        return reporting.reports(self.estimator)
