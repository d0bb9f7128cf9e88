"""Solves the structural model's equations, given an estimator's totals and weights."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from causalregimes._core.caching import cached_property
from causalregimes._core.errors import EstimationError, first_few
from causalregimes._core.partitions import add, alone, elementwise, is_partitioned, total
from causalregimes._inference.blocks import Block, Blocks
from causalregimes._inference.cells import collapsed, joined
from causalregimes._inference.newton import NoSolution
from causalregimes._inference.progress import Progress
from causalregimes._inference.projection import Aliased, Projection, project, project_from
from causalregimes._msm.estimators.equations import Estimator, cell_sums, held_as_one
from causalregimes._msm.weights.fitted import FittedWeights

_BUDGET_OF_TRIALS = 4_000_000
"""How many numbers their blocks may hold, however few rows the data have, since trials have many more."""


class StructuralEquations:
    def __init__(self, estimator: Estimator, weights: FittedWeights, progress: Progress) -> None:
        self._estimator, self._weights, self._progress = estimator, weights, progress
        self._model, self._family = weights.model, weights.model.request.family
        self._budget = max(self._model.panel.layout.budget, _BUDGET_OF_TRIALS * self._model.has_trials)

    def _cell_sums(self) -> Iterator[Block]:
        return cell_sums(self._estimator, self._weights.working, self._weights.sampling, self._progress)

    @cached_property
    def blocks(self) -> Blocks:
        return held_as_one(self._cell_sums, self._budget)

    def solve(self, start: Projection | None = None) -> tuple[Projection, bool]:
        """Also whether some means had to be moved into the outcome's range. A `start` is a fit with other weights."""
        if start and (projection := project_from(start, self.blocks, self._family, self._budget)):
            return projection, False
        if not (design := self._model.structure.design).names:
            raise design.terms.place.error("The structural model has no term. Write 1 at least.")
        cells = None
        if is_partitioned():
            cells = total("the cells of the structural model", lambda: collapsed(self._cell_sums()), joined)
        try:
            projection, is_at_edge = self._solve_within_range(cells)
        except Aliased as error:
            raise self._aliased(design.names[error.args[0]]) from None
        except NoSolution:
            raise EstimationError(
                f"The structural model has no solution in the {self._family.name} family: some estimated mean lies "
                "at or beyond the edge of its range. Use fewer terms, truncate=, or family='gaussian'."
            ) from None
        if start and projection.aliasing:  # a resample says nothing of the terms that it alone lacks
            is_lost = ~projection.aliasing.kept & (start.aliasing.kept if start.aliasing else True)
            projection = replace(projection, params=np.where(is_lost, np.nan, projection.params))
        return projection, is_at_edge

    def _solve_within_range(self, cells: list[Block] | None) -> tuple[Projection, bool]:
        """`cells` are the sums of all partitions."""
        model, budget, blocks = self._model, self._budget, (lambda: cells) if cells else self.blocks
        n_offsets, allows_aliased = model.structure.design.n_offsets, model.request.allows_aliased
        solve = partial(project, family=self._family, budget=budget, n_offsets=n_offsets, allows_aliased=allows_aliased)
        try:
            with alone() if cells else nullcontext():
                return solve(blocks), False
        except NoSolution:
            has_cells = model.regimes and model.structure.has_cells and (cells or not is_partitioned())
            if model.follow_up.kind == "end" or not has_cells:
                raise
            n_cells, n_subjects = total(
                "the cells and subjects",
                lambda: (len(model.structure.cells), model.panel.is_own.sum()),
                elementwise(max, add),
            )
            if 20 * n_cells > n_subjects:
                raise
        least = 1e-9 * max(block.weights.max(initial=0) for block in blocks())
        with alone():
            return solve(lambda: (self._within_range(block, least) for block in blocks())), True

    def _within_range(self, block: Block, least_weight: float) -> Block:
        weights = np.maximum(block.weights, least_weight)
        return block._replace(y=np.clip(block.y / weights, *self._family.bounds) * weights, weights=weights)

    def _aliased(self, name: str) -> EstimationError:
        message = (
            f"In the structural model, '{name}' is aliased: it is constant, or a combination of the terms "
            "before it. Remove it, or use regimes and subjects that tell them apart."
        )
        if self._estimator.needs_followers and (labels := self._weights.unfollowed()):
            message += f" Nobody follows {first_few(labels)}."
        return EstimationError(message)
