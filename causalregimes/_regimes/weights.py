"""Inverse probability weights: the part that all regimes share, their truncation, and their influence."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from causalregimes._arrays import Array, Rows
from causalregimes._errors import OptionError
from causalregimes._models.probability import ProbabilityFit, ProbabilityModel
from causalregimes._panel.layout import Layout


@dataclass(frozen=True)
class Truncation:
    level: float
    is_percentile: bool

    def cap(self, population: Callable[[], tuple[Array, Array]]) -> float:
        """`population` gives the weights to take a percentile of, and their sampling weights.

        The percentile is NumPy's when those are equal.
        """
        if not self.is_percentile:
            return self.level
        values, weights = population()
        order = np.flatnonzero((values > 0) & (weights > 0))
        if not len(order):
            return np.inf
        order = order[np.argsort(values[order])]
        below = np.cumsum(weights[order]) - weights[order]
        return float(np.interp(self.level / 100 * below[-1], below, values[order]))


def read_truncation(truncate: Any) -> Truncation | None:
    if truncate is None:
        return None
    if isinstance(truncate, str) and (match := re.fullmatch(r"\s*(\d+\.?\d*)\s*%\s*", truncate)):
        if 50 <= float(match[1]) <= 100:
            return Truncation(float(match[1]), True)
    elif isinstance(truncate, Real) and not isinstance(truncate, bool) and float(truncate) >= 1:
        return Truncation(float(truncate), False)
    raise OptionError(
        f"truncate={truncate!r} is no cap on the weights. Give a number of at least 1, such as 10, "
        "or an upper percentile, such as '99%'."
    )


@dataclass(frozen=True, eq=False)
class WeightModels:
    """Unless `applies`, the denominators are fitted only for a regime to consult."""

    layout: Layout
    lost: Array
    denominators: list[ProbabilityModel]
    numerators: list[ProbabilityModel]
    applies: bool = True

    def fit(self, weights: Array, start: "Weights | None" = None) -> "Weights":
        def fits(models: list[ProbabilityModel], starts: list[ProbabilityFit] | None) -> list[ProbabilityFit]:
            return [model.fit(weights, starts[i] if starts else None) for i, model in enumerate(models)]

        return Weights(
            self,
            fits(self.denominators, start.denominators if start else None),
            fits(self.numerators, start.numerators if start else None),
        )


@dataclass(frozen=True, eq=False)
class Weights:
    models: WeightModels
    denominators: list[ProbabilityFit]
    numerators: list[ProbabilityFit]

    @property
    def _applied(self) -> list[ProbabilityFit]:
        return self.denominators if self.models.applies else []

    def _factors(self, fits: list[ProbabilityFit]) -> Array:
        factors = np.ones(self.models.layout.n_rows)
        for fit in fits:
            factors[fit.model.part.rows] *= fit.observed
        return factors

    def _product(self, fits: list[ProbabilityFit]) -> Array:
        """A loss after a row's outcome counts from the next row on."""
        layout, (early, late) = self.models.layout, _by_timing(fits)
        factors = self._factors(early)
        if late:
            factors *= layout.previous(self._factors(late), 1)
        return layout.accumulate(np.multiply, factors)

    @cached_property
    def staying_numerator(self) -> Array:
        return self._factors(_by_timing(self.numerators)[1])

    def staying(self, is_stabilised: bool = False) -> Array:
        """What each row's weight is multiplied by for staying on after its outcome; 0 on a subject's last row."""
        factors = (self.staying_numerator if is_stabilised else 1) / self._factors(_by_timing(self._applied)[1])
        factors[self.models.layout.last] = 0
        return factors

    def chain_staying(self, slopes: Array | None, on_numerator: Array | None) -> Array | float:
        """Like `chain`, for slopes in the logarithms of `staying` and `staying_numerator`."""
        above = 0.0 if on_numerator is None else _through_rows(_by_timing(self.numerators)[1], on_numerator)
        return above - (0.0 if slopes is None else _through_rows(_by_timing(self._applied)[1], slopes))

    def _probabilities(self, fits: list[ProbabilityFit]) -> Array:
        fits = [fit for fit in fits if fit.model.target.is_treatment]
        probabilities = np.zeros((max(fit.model.n_levels for fit in fits), self.models.layout.n_rows))
        for fit in fits:
            probabilities[: fit.model.n_levels, fit.model.part.rows] = fit.probabilities()
        return probabilities

    @cached_property
    def of_treatment(self) -> Array:
        """What each row's weight is divided by for its treatment."""
        return self._factors([fit for fit in self._applied if fit.model.target.is_treatment])

    @property
    def of_numerator(self) -> Array:
        """What it is multiplied by for its treatment."""
        return self._factors([fit for fit in self.numerators if fit.model.target.is_treatment])

    @cached_property
    def treatment_probabilities(self) -> Array:
        """Each level's fitted probability on each row; 0 where there is no decision."""
        return self._probabilities(self.denominators)

    @cached_property
    def numerator_probabilities(self) -> Array:
        return self._probabilities(self.numerators)

    @cached_property
    def inverse(self) -> Array:
        """On each row, one over the probability of the treatments and the follow-up so far; 0 if lost."""
        return ~self.models.lost / self._product(self._applied)

    @cached_property
    def stabiliser(self) -> Array:
        """On each row, the numerators' probability of the same."""
        return self._product(self.numerators)

    def chain(self, on_inverse: Array | None, on_stabiliser: Array | None = None) -> Array | float:
        """Each subject's influence, through the models, on quantities with these slopes in the logarithms.

        Slopes are given for every row, or for each subject's last row alone.
        """
        return self._through(self.numerators, on_stabiliser) - self._through(self._applied, on_inverse)

    def _through(self, fits: list[ProbabilityFit], slopes: Array | None) -> Array | float:
        layout = self.models.layout
        if slopes is None or not fits:
            return 0.0
        early, late = _by_timing(fits)
        if slopes.shape[1] == layout.n_subjects and not late:
            return sum(fit.chain(slopes @ fit.subject_scores.T) for fit in fits)
        onwards = layout.sum_onwards(slopes)  # a row's probability is a factor of its own and all later weights
        return _through_rows(early, onwards) + (_through_rows(late, layout.following(onwards)) if late else 0.0)

    @cached_property
    def onwards(self) -> Array:
        """On each row, one over the probability of all that happens from there on; 0 for a subject who is lost."""
        layout = self.models.layout
        if not self.denominators:
            return np.broadcast_to(1.0, layout.n_rows)
        return layout.spread(self.inverse[layout.last]) / layout.previous(self.inverse, 1)

    def chain_onwards(self, slopes: Array, rows: Rows) -> Array | float:
        """Like `chain`, for slopes in the logarithm of `onwards` on these rows."""
        if not self.denominators:
            return 0.0
        layout = self.models.layout
        on_rows = np.zeros((len(slopes), layout.n_rows))
        on_rows[:, rows] = slopes
        return self.chain(layout.following(-on_rows, layout.totals(on_rows)))


def _by_timing(fits: list[ProbabilityFit]) -> tuple[list[ProbabilityFit], list[ProbabilityFit]]:
    """The models of what comes before a row's outcome, and those of a loss after it."""
    return [f for f in fits if not f.model.target.is_late], [f for f in fits if f.model.target.is_late]


def _through_rows(fits: list[ProbabilityFit], slopes: Array) -> Array | float:
    return sum(fit.chain(slopes[:, fit.model.part.rows] @ fit.scores().T) for fit in fits)
