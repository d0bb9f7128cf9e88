"""One stage's equations at one set of weights, on the scale of the blips."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array, length
from causalregimes._core.caching import cached_property
from causalregimes._inference.bordered import BorderedInverse
from causalregimes._models.effects import combine
from causalregimes._models.influence import Influence
from causalregimes._models.probability.model import Score
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.estimators.equations import Equations
from causalregimes._snmm.estimators.instruments import Instruments
from causalregimes._snmm.model import BlipStage


@dataclass(frozen=True, eq=False)
class StageSolution:
    """One stage's parameters, in the solver's coordinates. `y` has the outcome with the later stages' regrets."""

    stage: BlipStage
    theta: Array
    inverse: BorderedInverse
    y: Array
    sign: int
    """1 or -1 if the best treatments are those with the greatest or least outcome, and 0 if they are the reference."""

    @property
    def psi(self) -> Array:
        return self.theta[: self.stage.n_psi]

    @property
    def beta(self) -> Array:
        return self.theta[self.stage.n_psi :]

    def regrets(self) -> Array:
        """Each subject's sum of the stage's regrets."""
        stage = self.stage
        regrets = -stage.observed.predict(self.psi)
        for blip, place in stage.places if self.sign else ():
            regrets[stage.local(blip.part.rows)] += blip.best_value(self.theta[place], self.sign)
        return stage.layout.totals(regrets, stage.rows)

    def subject_terms(self) -> Array:
        """Their derivative in psi."""
        return _regret_terms(self.stage, _best_bases(self.stage, self.psi, self.sign)).by_subject(self.stage)


def _best_bases(stage: BlipStage, theta: Array, sign: int) -> list[Array]:
    return [blip.best_basis(theta[place], sign) for blip, place in stage.places if sign]


def _regret_terms(stage: BlipStage, bases: list[Array]) -> Stepwise:
    features = -stage.observed.x
    for blip, basis in zip(stage.blips, bases, strict=False):
        features[: blip.z.n_features, stage.local(blip.part.rows)] += combine(blip.z.x, basis)
    return stage.observed.with_features(features)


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
        bases = _best_bases(self.stage, theta, self.equations.problem.request.regret_sign)
        if self._latest is None or not all(map(np.array_equal, bases, self._latest[0])):
            self._latest = bases, _regret_terms(self.stage, bases)
        return self._latest[1]

    @cached_property
    def instruments(self) -> Instruments:
        return self.equations.instruments(self.stage)

    @cached_property
    def _weighted(self) -> Instruments:
        return self.instruments.times(self.weights)

    @cached_property
    def _treatment_scores(self) -> list[list[tuple[int, Score]]]:
        """At each step, the derivatives of the quantities that the treatment models give, each with its number."""
        equations = self.equations
        return [
            [
                (k, fit.score(step, slopes))
                for fit in equations.treatment_at[step]
                for k, slopes in enumerate(equations.treatment_slopes(fit, step))
            ]
            for step in self.stage.steps
        ]

    def by_subject(self, loading: Array, factors: Array) -> Array:
        """Each subject's sum of `loading @ u` times the factors."""
        totals = np.zeros((len(loading), self.stage.layout.n_subjects))
        for at, u in self.instruments.times(factors).by_step():
            totals[:, : length(at)] += u.predict(loading)
        return totals

    def add_chain(self, into: Influence, loading: Array, psi: Array, residuals: Array) -> None:
        """Adds the slopes of `loading` times the equations in the treatment models' parameters."""
        steps = zip(self.instruments.by_step(), self.stage.s.split(self.stage.at), self._treatment_scores, strict=True)
        for (at, u), s, scores in steps:
            if scores:
                slopes = self.equations.on_treatment(loading, u, s, psi, self.weights[at], residuals[at])
                for k, on_quantity in enumerate(slopes):
                    into.add_slopes(on_quantity, (score for quantity, score in scores if quantity == k))

    @property
    def needs_search(self) -> bool:
        """Whether the equations hold regrets of the stage's own blips."""
        return bool(self.stage.links) or self.equations.problem.request.is_coupled

    @abstractmethod
    def solve(self, y: Array, start: Array | None) -> tuple[Array, BorderedInverse]:
        """The parameters, and the inverse of their information. Raises `NoSolution`."""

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
