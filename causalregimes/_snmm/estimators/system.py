"""One stage's equations at one set of weights, on the scale of the blips."""

from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from causalregimes._core.arrays import Array, Rows, numbers
from causalregimes._models.effects import combine
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.estimators.equations import Equations
from causalregimes._snmm.model import BlipStage


@dataclass(frozen=True, eq=False)
class StageSolution:
    """One stage's parameters, in the solver's coordinates. `y` has the outcome with the later stages' regrets."""

    stage: BlipStage
    theta: Array
    inverse: Array
    y: Array
    regret_terms: Stepwise

    @property
    def psi(self) -> Array:
        return self.theta[: self.stage.n_psi]

    def subject_terms(self) -> Array:
        return self.regret_terms.by_subject(self.stage)


class System(ABC):
    """A stage's equations, ready to be solved for any outcome. `weights` has one for each of the stage's rows."""

    def __init__(self, equations: Equations, stage: BlipStage, weights: Array) -> None:
        self.equations, self.stage, self.weights = equations, stage, weights
        self._latest: tuple[list[Array], Stepwise] | None = None

    def regret_terms(self, theta: Array) -> Stepwise:
        """The blips' terms under the best treatment less those observed, so that psi' times this is the regret.

        Unless the model is of optimal blips, "best" is the reference treatment. For as long as the best treatments stay
        the same, so does the object that is returned.
        """
        stage, request = self.stage, self.equations.problem.request
        bases = [blip.best_basis(theta[place], request.sign) for blip, place in stage.places if request.optimal]
        if self._latest is None or not all(map(np.array_equal, bases, self._latest[0])):
            features = -stage.observed.x
            for blip, basis in zip(stage.blips, bases, strict=False):
                features[: blip.z.n_features, stage.local(blip.part.rows)] += combine(blip.z.x, basis)
            self._latest = bases, stage.observed.with_features(features)
        return self._latest[1]

    @cached_property
    def instruments(self) -> Stepwise:
        return self.equations.instruments(self.stage)

    @cached_property
    def _weighted(self) -> Stepwise:
        return self.instruments.times(self.weights)

    @cached_property
    def _treatment_slopes(self) -> dict[ProbabilityFit, list[tuple[int, Rows, Array, Array]]]:
        """Each treatment model's blocks, cut to lie within the instruments' blocks.

        Each is the number of the instruments' block, the rows, the slopes and the loading.
        """
        stage, blocks = self.stage, defaultdict(list)
        ends = stage.rows.start + np.array([0, *(at.stop for at, _ in self.instruments.blocks())])
        for fit in (fit for fit in self.equations.treatment if len(fit.root.params)):
            rows = numbers(fit.model.part.rows)
            for k, (start, stop) in enumerate(pairwise(np.searchsorted(rows, ends).tolist())):
                for model_rows, loading in fit.model.blocks(slice(start, stop)) if start < stop else ():
                    slopes = self.equations.treatment_slopes(fit, model_rows)
                    blocks[fit].append((k, stage.local(_as_slice(rows[model_rows])), slopes, loading))
        return blocks

    def add_chain(self, total: Array, loading: Array, theta: Array, residuals: Array) -> None:
        """Adds each subject's influence, through the treatment models, on `loading` times the equations."""
        if not self._treatment_slopes:
            return
        on_rows = self.equations.on_treatment(self.stage, theta, self.weights, residuals)
        loadings = [loading[:, : on_rows.width] @ step_loading for _, step_loading in on_rows.blocks()]
        for fit, blocks in self._treatment_slopes.items():
            jacobian = sum(
                loadings[k] @ (on_quantity[:, rows] @ slope.T) @ to_params.T
                for k, rows, slopes, to_params in blocks
                for on_quantity, slope in zip(on_rows.x, slopes, strict=False)
            )
            total += fit.chain(np.asarray(jacobian))

    @property
    def needs_search(self) -> bool:
        """Whether the equations hold regrets of the stage's own blips."""
        return bool(self.stage.links) or self.equations.problem.request.is_coupled

    @abstractmethod
    def solve(self, y: Array, start: Array | None) -> tuple[Array, Array, Array]:
        """The parameters, their information and its inverse. Raises `NoSolution`."""

    @abstractmethod
    def untreated(self, solution: StageSolution) -> Array:
        """H: the outcome without each row's blip, and with the later regrets."""

    @abstractmethod
    def residuals(self, solution: StageSolution) -> Array:
        """H less its treatment-free mean."""

    @abstractmethod
    def residual_slopes(self, solution: StageSolution) -> Array | float:
        """The derivative of the residuals in a later regret."""

    def unit(self, solution: StageSolution) -> float:
        """The size of the information, for each unit of weight, where treatment varies freely."""
        return 1.0

    @staticmethod
    @abstractmethod
    def regained(outcome: Array, regrets: Array) -> Array:
        """What the outcome would have been without these regrets."""

    @staticmethod
    @abstractmethod
    def slope(outcome: Array) -> Array | float:
        """The derivative of the `regained` outcome in the regrets."""

    @staticmethod
    @abstractmethod
    def as_offset(means: Array, seen: Array) -> Array:
        """A learner's predictions of H, on the scale of the blips. It was trained on the values in `seen`."""


def _as_slice(rows: Array) -> Rows:
    """A slice, if the rows follow one another."""
    return slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) and rows[-1] - rows[0] + 1 == len(rows) else rows
