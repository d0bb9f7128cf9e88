"""The equations that every method solves: the sum of h x gain (total - weight m) = 0.

It runs over regimes, horizons and subjects. The methods differ only in each subject's total and weight.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np

from causalregimes._core.arrays import BUDGET, Array, Rows, rows_where
from causalregimes._core.threads import in_threads
from causalregimes._inference.blocks import Block, Blocks, Factored, held
from causalregimes._inference.families import Family
from causalregimes._inference.progress import Progress
from causalregimes._inference.staggered import by_time
from causalregimes._models.influence import Influence
from causalregimes._models.probability.model import Score
from causalregimes._msm.structure.working_model import WorkingModel


class Contribution(NamedTuple):
    """Some subjects' share of the equations of one regime at one horizon."""

    regime: int
    horizon: int
    subjects: Rows
    total: Array
    weight: Array | float


class Estimator(Protocol):
    @property
    def needs_followers(self) -> bool:
        """Whether a regime that nobody follows drops out of the equations."""

    def contributions(self) -> Iterable[Contribution]: ...

    def differentiate(self, solution: "Solution", into: Influence, progress: Progress) -> None:
        """Adds each subject's terms and, with `include_nuisance`, all that acts through the other models."""


def cell_sums(estimator: Estimator, working: WorkingModel, sampling: Array, progress: Progress) -> Iterator[Block]:
    """Subjects with the same covariates have the same terms, so each such cell reduces to two sums."""
    sampling = sampling[working.entries.subjects]

    def summed(part: Contribution) -> Block:
        (loading, x), h, cells = working.at(part.regime, part.horizon, part.subjects)
        sampled = sampling[part.subjects]
        totals, weights = (
            (sampled * values if isinstance(cells, slice) else np.bincount(cells, sampled * values, x.shape[1])) * h
            for values in (part.total, part.weight)
        )
        used = rows_where((weights != 0) | (totals != 0))
        return Block(loading, x[:, used], totals[used], weights[used])

    parts = progress(estimator.contributions(), len(working.pairs), "estimates")
    for _, of_regime in groupby(parts, lambda part: part.regime):
        yield from by_time(in_threads(summed, of_regime, len(sampling)))


def held_as_one(blocks: Blocks, budget: int) -> Blocks:
    kept = held(blocks, budget)
    if kept is blocks or sum(len(block.loading) * len(block.y) for block in kept()) > BUDGET // 4:
        return kept
    x, y, weights = map(np.hstack, zip(*((b.loading @ b.x, b.y, b.weights) for b in kept()), strict=True))
    return lambda: [Block(np.eye(len(x)), x, y, weights)]  # small blocks are quicker as one


@dataclass(frozen=True, eq=False)
class Solution:
    working: WorkingModel
    family: Family
    params: Array
    sampling: Array
    include_nuisance: bool

    def instrument(self, regime: int, horizon: int, subjects: Rows) -> tuple[Factored, Array]:
        """For each subject: h x gain, and the fitted mean."""
        terms, h, cells = self.working.at(regime, horizon, subjects)
        eta = terms.predict(self.params)
        with np.errstate(all="ignore"):
            gain = np.nan_to_num(h * self.family.gain(eta))  # undefined only in cells that carry no weight
        loading, x = terms.loading[: len(self.params)], terms.x * gain
        return Factored(loading, x if isinstance(cells, slice) else x.take(cells, axis=1)), self.family.mean(eta)[cells]

    def add_outcome_slopes(self, part: Contribution, scores: Sequence[Score], into: Influence) -> None:
        """For a total that is the weight times an outcome with these derivatives."""
        if scores and self.include_nuisance:
            (loading, x), _ = self.instrument(part.regime, part.horizon, part.subjects)
            subjects = self.working.entries.subjects[part.subjects]
            slopes = loading @ (x * (part.weight * self.sampling[subjects]))
            into.add_slopes(slopes, (score._replace(values=score.values[:, subjects]) for score in scores))

    def terms(self, part: Contribution) -> Factored:
        """The terms of the equations, one for each of the part's entries."""
        (loading, x), mean = self.instrument(part.regime, part.horizon, part.subjects)
        x *= part.total - part.weight * mean
        return Factored(loading, x)

    def add_terms(self, part: Contribution, into: Influence) -> None:
        """Adds those, and their slopes in any fitted model that h holds."""
        loading, x = self.terms(part)
        entries = self.working.entries
        into.add_terms(loading, *entries.by_subject(x, part.subjects))
        if self.include_nuisance:
            x *= self.sampling[entries.subjects[part.subjects]]
            self.working.differentiate_h(part.regime, part.horizon, part.subjects, Factored(loading, x), into)
