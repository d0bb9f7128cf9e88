"""What the methods share. Each solves, over subjects, regimes and times, the sum of h x gain (total - weight m) = 0."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalregimes._arrays import Array, Rows
from causalregimes._msm.histories_as_regimes import Histories
from causalregimes._msm.over_regimes import RegimeStructure
from causalregimes._msm.problem import Problem
from causalregimes._msm.tally import Tally
from causalregimes._regimes.assignment import Assigner, Followers
from causalregimes._regimes.weights import Weights


@dataclass(frozen=True, eq=False)
class Response:
    """One regime's share of the equations at one horizon. `x` and `h` are given for the cells of `subjects`."""

    horizon: int
    subjects: Rows
    cells: Array
    x: Array
    h: Array | float
    weight: Array | float
    total: Array


@dataclass(frozen=True, eq=False)
class Solved:
    """For a response's subjects at the solution: h x gain, the fitted mean, and their terms of the equations."""

    response: Response
    loading: Array
    mean: Array
    terms: Array


class Estimator(ABC):
    def __init__(self, problem: Problem, sampling: Array, weights: Weights) -> None:
        self.problem, self.sampling, self.weights = problem, sampling, weights
        self.follow_up, self.layout = problem.follow_up, problem.panel.layout
        self.assigner: Assigner | None = problem.assigner(weights)

    @property
    def n_regimes(self) -> int:
        return 1 if self.assigner is None else len(self.assigner)

    def horizons(self, regime: int) -> Sequence[int]:
        regimes = self.problem.regimes
        return regimes.horizons(regime) if isinstance(regimes, Histories) else range(self.follow_up.n_horizons)

    def designs(self, regime: int) -> tuple[Array, Array]:
        """x and h for each horizon and cell."""
        structure, regimes = self.problem.structure, self.problem.regimes
        if isinstance(regimes, Histories):
            return self.problem.x(regime), regimes.h(regime, self.weights)
        assert isinstance(structure, RegimeStructure)
        return self.problem.x(regime), structure.h(regime)

    @cached_property
    def shared(self) -> Array:
        """On each row, the weight before any regime's own probability and before truncation."""
        return self.weights.inverse * self.weights.stabiliser if self.problem.is_stabilised else self.weights.inverse

    def followed(self, regime: int) -> list[Followers]:
        """As `Assigner.followers`, but over treatment histories everyone follows their own."""
        if self.assigner is None or self.problem.is_stabilised:
            return [Followers(s, rows, np.ones(len(s)), y) for s, rows, y in self.follow_up.measurements]
        return self.assigner.followers(regime)

    @cached_property
    def used_weights(self) -> Array:
        """On each row with an outcome, the greatest weight that any regime gives it, before truncation; else 0."""
        reach = np.zeros(self.layout.n_rows)
        for regime in range(1 if self.problem.is_stabilised else self.n_regimes):
            for followers in self.followed(regime):
                reach[followers.rows] = np.maximum(reach[followers.rows], followers.probability)
        return reach * self.shared

    @cached_property
    def cap(self) -> float:
        truncation = self.problem.request.truncation
        return truncation.cap(lambda: (self.used_weights, self.layout.spread(self.sampling))) if truncation else np.inf

    def weigh(self, probability: Array | float, rows: Rows, is_late: bool = False) -> tuple[Array, Array | None]:
        """W_t on these rows, given the regime's probability so far, and where it is truncated.

        If `is_late`, `probability` also holds the factor for staying on after the outcome.
        """
        as_regimes = isinstance(self.problem.regimes, Histories)
        weight = probability * (self.weights.inverse if as_regimes else self.shared)[rows]
        if np.isinf(self.cap):
            return weight, None
        # When histories are regimes, the numerator stands in h. It is still the stabilised weight that is capped.
        limit = self.cap / self.weights.stabiliser[rows] if as_regimes else self.cap
        if as_regimes and is_late:
            limit = limit / self.weights.staying_numerator[rows]
        return np.minimum(weight, limit), weight >= limit

    @abstractmethod
    def responses(self, regime: int) -> list[Response]: ...

    def unchained_responses(self, regime: int) -> list[Response]:
        """Those whose terms are the influence when the other models are held fixed."""
        return self.responses(regime)

    @abstractmethod
    def chain(self, regime: int, solved: list[Solved], tally: Tally) -> None:
        """Adds how this regime's equations depend on the other fitted models."""

    def finish(self, tally: Tally) -> None:  # noqa: B027
        """Adds whatever needs all regimes at once."""
