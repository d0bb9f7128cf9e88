"""What the methods with an outcome model share: each gives every subject an outcome under each regime."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from causalregimes._arrays import Array
from causalregimes._backends.msm.estimator import Estimator, Response, Solved
from causalregimes._backends.msm.tally import Tally
from causalregimes._regimes.assignment import Assigner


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

    def row_weights(self, regime: int) -> tuple[Array, Array | None]:
        """W_t on every row, and where it is truncated."""
        return self.weigh(self.assigner.so_far(self.assigner.assignment(regime)), self.layout.all)

    def corrected(self, first: Array, residuals: Array, row_weights: Array) -> Array:
        """v_0 plus the sum of W_t (v_{t+1} - Q_t): Murphy et al. (2001), equation 8.2."""
        rows = slice(0, len(residuals))
        return self.layout.totals(row_weights[rows] * residuals, rows, into=np.array(first))

    def chain_correction(
        self, regime: int, slopes: Array, residuals: Array, weights: tuple[Array, Array | None], tally: Tally
    ) -> Array:
        """Adds the correction's slopes in the weights, and returns those in its residuals."""
        rows, (row_weights, is_capped) = slice(0, len(residuals)), weights
        on_residuals = self.layout.spread(slopes, len(residuals))
        on_residuals *= row_weights[rows]
        tally.on_weights(regime, rows, on_residuals * residuals, None if is_capped is None else is_capped[rows])
        return on_residuals
