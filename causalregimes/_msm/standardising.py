"""What the methods with an outcome model share: each gives every subject an outcome under each regime."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from causalregimes._arrays import Array
from causalregimes._msm.estimator import Estimator, Response, Solved
from causalregimes._msm.tally import Tally
from causalregimes._regimes.assignment import Assigner


class RowWeights(NamedTuple):
    values: Array
    is_capped: Array | None
    is_late: bool = False

    def chain(self, regime: int, rows: slice, slopes: Array, tally: Tally) -> None:
        """Adds slopes in their logarithm on these rows."""
        tally.on_weights(regime, rows, slopes, None if self.is_capped is None else self.is_capped[rows], self.is_late)


class Standardising(Estimator):
    """For an event that outcome is the risk F_t so far. A hazard's residual is F_t - F_{t-1} - (1 - F_{t-1}) m."""

    assigner: Assigner

    @abstractmethod
    def outcomes(self, regime: int) -> Mapping[int, Array]:
        """For each of `needed(regime)`."""

    @abstractmethod
    def chain_outcomes(self, regime: int, slopes: Mapping[int, Array], tally: Tally) -> None:
        """As `chain`, given the equations' slopes in each of those outcomes."""

    def needed(self, regime: int) -> Sequence[int]:
        horizons = self.horizons(regime)
        return range(max(horizons[0] - 1, 0), horizons[-1] + 1) if self.follow_up.kind == "hazard" else horizons

    def responses(self, regime: int) -> list[Response]:
        return self.responses_to(regime, self.outcomes(regime))

    def responses_to(self, regime: int, outcomes: Mapping[int, Array]) -> list[Response]:
        (x, h), found = self.designs(regime), []
        everyone, cells = slice(0, len(self.sampling)), self.problem.structure.cells.of
        for t in self.horizons(regime):
            before = outcomes[t - 1] if self.follow_up.kind == "hazard" and t else 0.0
            found.append(Response(t, everyone, cells, x[t], h[t], 1 - before, outcomes[t] - before))
        return found

    def slopes(self, solved: list[Solved]) -> dict[int, Array]:
        slopes: dict[int, Array] = {}
        for part in solved:
            t = part.response.horizon
            slopes[t] = part.loading * self.sampling
            if self.follow_up.kind == "hazard" and t:
                slopes[t - 1] = slopes.get(t - 1, 0) - slopes[t] * (1 - part.mean)
        return slopes

    def chain(self, regime: int, solved: list[Solved], tally: Tally) -> None:
        self.chain_outcomes(regime, self.slopes(solved), tally)

    def row_weights(self, regime: int) -> list[RowWeights]:
        """W_t on every row. Where a loss can follow the outcome, then also the weight of those who stay."""
        so_far, rows = self.assigner.so_far(self.assigner.assignment(regime)), self.layout.all
        found = [RowWeights(*self.weigh(so_far, rows))]
        if self.follow_up.censoring.left is not None:
            found.append(RowWeights(*self.weigh(so_far * self._staying, rows, True), is_late=True))
        return found

    @cached_property
    def _staying(self) -> Array:
        return self.weights.staying()

    def corrected(self, first: Array, residuals: Sequence[Array], weights: Sequence[RowWeights]) -> Array:
        """v_0 plus the sum of W_t (v_{t+1} - Q_t): Murphy et al. (2001), equation 8.2."""
        total = np.array(first)
        for part, own in zip(residuals, weights, strict=False):  # the first horizon has no second half
            self.layout.totals(own.values[: len(part)] * part, slice(0, len(part)), into=total)
        return total

    def chain_correction(
        self, regime: int, slopes: Array, residuals: Sequence[Array], weights: Sequence[RowWeights], tally: Tally
    ) -> list[Array]:
        """Adds the correction's slopes in the weights, and returns those in its residuals."""
        found = []
        for part, own in zip(residuals, weights, strict=False):
            found.append(self.layout.spread(slopes, len(part)))
            found[-1] *= own.values[: len(part)]
            own.chain(regime, slice(0, len(part)), found[-1] * part, tally)
        return found
