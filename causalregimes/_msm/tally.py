"""Adds up, regime by regime, the slopes of the equations in the fitted models, and then chains them all at once."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from causalregimes._arrays import Array, Rows
from causalregimes._models.probability import ProbabilityFit
from causalregimes._msm.histories_as_regimes import Histories
from causalregimes._msm.problem import Problem
from causalregimes._regimes.assignment import Assigner, Assignment
from causalregimes._regimes.weights import Weights

_NARROW = 4


class Tally:
    """Every slope has a line for each equation, and holds the subjects' sampling weights."""

    def __init__(self, problem: Problem, weights: Weights, assigner: Assigner | None, width: int) -> None:
        self.problem, self.weights, self.assigner, self.layout = problem, weights, assigner, problem.panel.layout
        self.total = np.zeros((width, self.layout.n_subjects))
        """Influence that is already chained."""
        self._on_rows: dict[str, Array] = defaultdict(lambda: np.zeros((width, self.layout.n_rows)))
        self._on_params: dict[ProbabilityFit, Array] = {}

    def chain_narrowly(
        self, slopes: Mapping[int, Array], chain: Callable[[Mapping[int, Array], "Tally"], None]
    ) -> None:
        """Calls `chain` with as few lines as span these slopes. A curve has many equations, but few at any one time."""
        if len(self.total) > _NARROW:
            values, vectors = np.linalg.eigh(np.sum([slope @ slope.T for slope in slopes.values()], axis=0))
            basis = vectors[:, values >= 1e-14 * values[-1]]
            if 2 * basis.shape[1] <= len(basis):
                narrow = Tally(self.problem, self.weights, self.assigner, basis.shape[1])
                chain({key: basis.T @ slope for key, slope in slopes.items()}, narrow)
                self.total += basis @ narrow.influence()
                return
        chain(slopes, self)

    def is_estimated(self, regime: int) -> bool:
        return bool(self.assigner and self.assigner.weights) and self._assignment(regime).is_estimated

    def _assignment(self, regime: int) -> Assignment:
        assert self.assigner is not None
        return self.assigner.assignment(regime)

    def on_weights(
        self, regime: int, rows: Rows, slopes: Array, is_capped: Array | None, is_late: bool = False
    ) -> None:
        """Slopes in the logarithm of W_t on these rows; if `is_late`, of W_t for staying on after the outcome."""
        free = slopes if is_capped is None else slopes * ~is_capped
        self._on_rows["inverse"][:, rows] += free
        if is_late:
            self._on_rows["staying"][:, rows] += free
        if is_capped is not None and isinstance(self.problem.regimes, Histories):
            self._on_rows["stabiliser"][:, rows] -= slopes - free
            if is_late:
                self._on_rows["staying numerator"][:, rows] -= slopes - free
        if self.assigner and self.is_estimated(regime):
            assignment, on_log = self._assignment(regime), np.zeros_like(self._on_rows["inverse"])
            on_log[:, rows] = free
            on_log = self.layout.sum_onwards(on_log)  # now in the regime's probability of each row's treatment
            if assignment.released is not None:
                self._on_rows["treatment"] += on_log * assignment.released
            if assignment.drawn is not None:
                on_own = on_log / np.maximum(self.assigner.of_observed(assignment), 1e-300)
                self.on_probabilities(regime, self.layout.all, self.assigner.decisions.indicators[:, None] * on_own)

    def on_probabilities(self, regime: int, rows: slice, slopes: Array) -> None:
        """Slopes in the regime's probability of each level: levels by equations by rows."""
        assignment = self._assignment(regime)
        if assignment.drawn is None:
            return
        if assignment.nearest is not None:
            slopes = np.take_along_axis(slopes, assignment.nearest[:, None, rows].astype(int), axis=0)
        for level in range(1, len(slopes)):  # what one level of q gains, its first loses
            self._on_rows[f"q{level}"][:, rows] += (slopes[level] - slopes[0]) * assignment.drawn[rows]

    def on_h(self, regime: int, slopes: Mapping[int, tuple[Rows, Array]]) -> None:
        """For a history taken as a regime: at some horizons, subjects and their slopes in the logarithm of h."""
        regimes, cells = self.problem.regimes, self.problem.structure.cells
        assert isinstance(regimes, Histories)
        by_cell = {
            horizon: np.array([np.bincount(cells.of[subjects], line, len(cells)) for line in lines])
            for horizon, (subjects, lines) in slopes.items()
        }
        self.on_params(self.weights.numerators, regimes.h_slopes(regime, self.weights, by_cell))

    def on_params(self, fits: Iterable[ProbabilityFit], slopes: Iterable[Array]) -> None:
        for fit, slope in zip(fits, slopes, strict=True):
            self._on_params[fit] = self._on_params.get(fit, 0) + slope

    def influence(self) -> Array:
        """Each subject's influence on the equations through all those models."""
        weights, on_rows = self.weights, dict(self._on_rows)
        for fit in weights.denominators if "treatment" in on_rows and weights.models.applies else ():
            if fit.model.target.is_treatment:
                self.on_params([fit], [on_rows["treatment"][:, fit.model.part.rows] @ fit.scores().T])
        for fit in weights.numerators if "q1" in on_rows else ():
            slopes = fit.model.likelihood.expected_slopes(fit.root.params, fit.model.x)
            for level, slope in enumerate(slopes, 1):
                self.on_params([fit], [on_rows[f"q{level}"][:, fit.model.part.rows] @ slope.T])
        on_stabiliser = on_rows.get("inverse" if self.problem.regimes is None else "stabiliser")
        through_weights = weights.chain(on_rows.get("inverse"), on_stabiliser)
        through_weights += weights.chain_staying(on_rows.get("staying"), on_rows.get("staying numerator"))
        return self.total + through_weights + sum(fit.chain(slopes) for fit, slopes in self._on_params.items())
