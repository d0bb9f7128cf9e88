"""What the methods share. Each solves, over subjects and regimes, the sum of h x gain (weight (y - m)) = 0."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalregimes._arrays import Array, Rows
from causalregimes._backends.msm.over_histories import HistoryStructure
from causalregimes._backends.msm.problem import Problem
from causalregimes._regimes.weights import Weights


@dataclass(frozen=True, eq=False)
class Response:
    """One regime's share of the equations: a weight and an outcome for some subjects, and their cells."""

    subjects: Rows
    cells: Array
    weight: Array | float
    y: Array


class Estimator(ABC):
    def __init__(self, problem: Problem, sampling: Array, weights: Weights) -> None:
        self.problem, self.sampling, self.weights = problem, sampling, weights

    @cached_property
    def final(self) -> Array:
        """Each subject's last weight, before any regime's own probability and before truncation."""
        last = self.problem.panel.layout.last
        is_stabilised = isinstance(self.problem.structure, HistoryStructure)
        return self.weights.inverse[last] * (self.weights.stabiliser[last] if is_stabilised else 1.0)

    @cached_property
    def cap(self) -> float:
        truncation = self.problem.request.truncation
        return truncation.cap(self.final * self.problem.reach, self.sampling) if truncation else np.inf

    @property
    def n_regimes(self) -> int:
        return 1 if self.problem.assigner is None else len(self.problem.assigner)

    def x(self, regime: int) -> Array:
        return self.problem.x(regime)

    def h(self, regime: int) -> Array | float:
        structure = self.problem.structure
        return 1.0 if isinstance(structure, HistoryStructure) else structure.h(regime)

    @abstractmethod
    def response(self, regime: int) -> Response: ...

    @abstractmethod
    def tally(self, width: int) -> "Tally": ...


class Tally(ABC):
    """Adds up, regime by regime, how the equations depend on the other fitted models."""

    @abstractmethod
    def add(self, regime: int, response: Response, loading: Array, terms: Array) -> None:
        """For the response's subjects, `terms` are their parts of the equations, and `loading` is h x gain."""

    @abstractmethod
    def influence(self) -> Array | float:
        """Each subject's influence on the equations through those models."""
