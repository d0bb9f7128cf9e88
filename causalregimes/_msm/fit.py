"""Solves a marginal structural model for one set of subject weights, and finds each subject's influence."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError, first_few
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import Key, add, alone, each, is_partitioned, once, reserve, together, total, within
from causalregimes._inference.blocks import Block, Blocks
from causalregimes._inference.cells import collapsed, joined
from causalregimes._inference.newton import NoSolution
from causalregimes._inference.progress import SILENT, Progress
from causalregimes._inference.projection import Aliased, Projection, project
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.influence import Influence
from causalregimes._models.learning import CrossFitting, Learning
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._msm.checks import weights as caveats
from causalregimes._msm.checks.stabilisation import check_earlier_treatment
from causalregimes._msm.estimators.dr_yu import CorrectedAtMLE
from causalregimes._msm.estimators.equations import Estimator, Solution, cell_sums, held_as_one
from causalregimes._msm.estimators.standardisation import ConditionalMeans, Standardisation
from causalregimes._msm.model import Model
from causalregimes._msm.report import description as reporting
from causalregimes._msm.weights.fitted import FittedWeights, fitted_weights
from causalregimes._results.fit import Description, Reports


class MSMFit:
    projection: Projection
    _key: Key = ()

    def __init__(
        self, model: Model, sampling: Array, start: "MSMFit | None" = None, progress: Progress = SILENT
    ) -> None:
        self.panel, self.family, self.sampling, self.findings = model.panel, model.request.family, sampling, Findings()
        self._progress, self._key = progress, reserve()
        self.weights: FittedWeights = fitted_weights(model, sampling, start.weights if start else None, progress)
        checks = [] if start else [partial(caveats.require_followers, self.weights.reported)]
        together([*checks, partial(self._solve_as_far_as_followed, is_refit=start is not None)])
        self.params: Array = self.projection.params

    def _solve_as_far_as_followed(self, is_refit: bool) -> None:
        model = self.model
        try:
            self._solve()
        except EstimationError:
            horizons = model.entries.horizons
            if (
                is_refit
                or model.histories
                or not 0 < (count := caveats.followed_horizons(self.weights.reported)) < len(horizons)
            ):
                raise
            self.weights = fitted_weights(model.before(horizons[count]), self.sampling)
            self._solve()
            self.findings.add("times-without-followers", time=model.entries.horizon_name(horizons[count]))

    @property
    def model(self) -> Model:
        return self.weights.model

    def refit(self, weights: Array) -> Self:
        return type(self)(self.model, weights, self)

    def _solve(self) -> None:
        model, self.source = self.model, _conditional_means(self.weights, self._progress, self.findings)
        self.estimator: Estimator = self.weights.weighting()
        if self.source:
            # A hazard, or a link that is not canonical, weighs residuals by more than the x that TMLE fluctuates on.
            leaves_remainder = model.follow_up.kind == "hazard" or self.family.other is not None
            is_corrected = model.request.method == "dr" or (model.request.method == "tmle" and leaves_remainder)
            self.estimator = plain = Standardisation(self.source, is_corrected)
            if model.request.method == "dr_yu":
                self.estimator = CorrectedAtMLE(self.source, True, plain, self._project()[0])
        (self.projection, is_at_edge), self.names = (
            once("the structural model", self._project),
            model.structure.design.names,
        )
        if is_at_edge:
            self.findings.add("mean-out-of-range")

    def _cell_sums(self) -> Iterator[Block]:
        return cell_sums(self.estimator, self.weights.working, self.sampling, self._progress)

    @cached_property
    def _blocks(self) -> Blocks:
        return held_as_one(self._cell_sums, self.panel.layout.budget)

    def _project(self) -> tuple[Projection, bool]:
        if not (design := self.model.structure.design).names:
            raise design.terms.place.error("The structural model has no term. Write 1 at least.")
        vars(self).pop("_blocks", None)
        cells = (
            total("the cells of the structural model", lambda: collapsed(self._cell_sums()), joined)
            if is_partitioned()
            else None
        )
        try:
            return self._project_within_range(cells)
        except Aliased as error:
            raise self._aliased(design.names[error.args[0]]) from None
        except NoSolution:
            raise EstimationError(
                f"The structural model has no solution in the {self.family.name} family: some estimated mean lies "
                "at or beyond the edge of its range. Use fewer terms, truncate=, or family='gaussian'."
            ) from None

    def _project_within_range(self, cells: list[Block] | None) -> tuple[Projection, bool]:
        """Also whether some means had to be moved into the outcome's range. `cells` are the sums of all partitions."""
        model, budget, blocks = self.model, self.panel.layout.budget, (lambda: cells) if cells else self._blocks
        try:
            with alone() if cells else nullcontext():
                return project(blocks, self.family, budget), False
        except NoSolution:
            has_cells = model.regimes and model.structure.has_cells and (cells or not is_partitioned())
            if model.follow_up.kind == "end" or not has_cells:
                raise
            n_cells, n_subjects = total(
                "the cells and subjects", lambda: (len(model.structure.cells), model.panel.is_own.sum()), each(max, add)
            )
            if 20 * n_cells > n_subjects:
                raise
        least = 1e-9 * max(block.weights.max(initial=0) for block in blocks())
        with alone():
            return project(lambda: (self._within_range(block, least) for block in blocks()), self.family, budget), True

    def _within_range(self, block: Block, least_weight: float) -> Block:
        weights = np.maximum(block.weights, least_weight)
        return block._replace(y=np.clip(block.y / weights, *self.family.bounds) * weights, weights=weights)

    def _aliased(self, name: str) -> EstimationError:
        message = (
            f"In the structural model, '{name}' is aliased: it is constant, or a combination of the terms "
            "before it. Remove it, or use regimes and subjects that tell them apart."
        )
        by_weights = self.source is None or isinstance(self.estimator, CorrectedAtMLE)
        if by_weights and (empty := caveats.unfollowed(self.weights)):
            message += f" Nobody follows {first_few(empty)}."
        return EstimationError(message)

    def _solution(self, chained: bool) -> Solution:
        return Solution(self.weights.working, self.family, self.params, self.sampling, chained)

    def influence(self, chained: bool) -> Array:
        into = Influence([*self.weights.fits, *self._simulated], len(self.params), len(self.sampling))
        with within((*self._key, chained)):
            self.estimator.differentiate(self._solution(chained), into, self._progress)
            found = into.total(self.projection.bread)
        for fit in self.weights.fits:
            fit.release_scores()
        return found

    @cached_property
    def monte_carlo_error(self) -> Array | None:
        """The standard deviation of the estimates over other seeds."""
        if not isinstance(self.estimator, Standardisation) or not (noise := self.estimator.source.noise()):
            return None
        into = Influence([], len(self.params), len(self.sampling))
        replace(self.estimator, source=noise).add_pseudo_outcomes(self._solution(False), into)
        return np.linalg.norm(into.total(self.projection.bread), axis=1)

    @property
    def _simulated(self) -> list[ProbabilityFit]:
        return self.source.simulator.fits if self.source and self.source.simulator else []

    def check(self, findings: Findings) -> None:
        findings.extend(self.findings)
        if self.projection.diverged:
            findings.add("structural-separation")
        if self.model.follow_up.is_event and self.family.name != "binomial":
            means = (self.family.mean(self.params @ block.loading @ block.x) for block in self._blocks())
            if any((np.abs(mean - 0.5) > 0.5 + 1e-6).any() for mean in means):
                findings.add("risk-out-of-range")
        caveats.check(self.weights, findings)
        if not is_partitioned():  # there, a sample of all partitions is checked for slips
            check_earlier_treatment(self.weights, findings)
        if self.source:
            self.source.check(findings)

    def describe(self) -> Description:
        return reporting.describe(self.weights, self.source.simulator if self.source else None, self.monte_carlo_error)

    def reports(self) -> Reports:
        fits = [*self.weights.propensities.fits, *self.weights.numerators.fits, *self._simulated]
        return {**{fit.model.part.name: fit.report for fit in fits}, **(self.source.reports() if self.source else {})}


def _conditional_means(weights: FittedWeights, progress: Progress, findings: Findings) -> ConditionalMeans | None:
    """Each method's code is loaded only if it is used."""
    if not weights.model.request.uses_outcome_model:
        return None
    if weights.model.request.simulates:
        from causalregimes._msm.estimators.simulated import Simulation

        return Simulation(weights, progress, findings)
    from causalregimes._msm.estimators.gcomp import GComputation
    from causalregimes._msm.estimators.tmle import Targeted

    return (Targeted if weights.model.request.method == "tmle" else GComputation)(weights)


def learnt_fit(kind: type[MSMFit], learning: Learning, model: Model, sample: Sample) -> MSMFit:
    from causalregimes._models.probability.learners import learnt_models

    cross, findings = CrossFitting(learning, sample), Findings()
    denominators, of_outcome = (
        learnt_models(model.denominators, cross, findings, bool(model.request.regimes)),
        "outcome" in learning.learners,
    )
    model = replace(model, denominators=denominators, cross_fitting=cross if of_outcome else None)
    fit = kind(model, sample.weights, progress=Progress(learning.progress))
    fit.findings.extend(findings)
    return fit
