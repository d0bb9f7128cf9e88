"""What the methods share. Each makes a residual orthogonal to its instruments u, over a stage's rows.

On the scale of the blips, the residual is y + the regrets that the row holds - theta'x, where y is the outcome with the
regrets of later stages.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from causalregimes._core.arrays import Array, length
from causalregimes._core.caching import cached_property
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.estimators.instruments import Instruments
from causalregimes._snmm.model import BlipStage, SNMMProblem


class Equations(ABC):
    def __init__(self, problem: SNMMProblem, treatment: Sequence[ProbabilityFit]) -> None:
        self.problem, self.treatment = problem, treatment

    @cached_property
    def treatment_at(self) -> dict[int, list[ProbabilityFit]]:
        """The treatment models with parameters, at each step."""
        fits = defaultdict(list)
        for fit in self.treatment:
            for step in fit.model.steps if len(fit.root.params) else ():
                fits[step].append(fit)
        return fits

    @abstractmethod
    def instruments(self, stage: BlipStage) -> Instruments:
        """The instruments u, on the stage's rows."""

    def regressors(self, stage: BlipStage) -> Stepwise:
        """The blips' part of the regressors x, on the stage's rows. The rest are the treatment-free terms."""
        return stage.observed

    def held(self, stage: BlipStage, regrets: Array) -> Array:
        """On each row, the sum of the subject's regrets within the stage that its residual holds: the later ones."""
        later = np.zeros_like(regrets)
        for rows, following in reversed(stage.links):
            np.add(later[..., following], regrets[..., following], out=later[..., rows])
        return later

    def held_backwards(self, stage: BlipStage, regrets: Stepwise) -> Iterator[Array]:
        """The same for the regrets' terms, a step at a time from the last."""
        later = np.zeros((regrets.width, length(regrets.at[0])))
        for at, loading in reversed(list(regrets.blocks())):
            yield later[:, : length(at)]
            later[:, : length(at)] += loading @ regrets.x[:, at]

    def cross_held(self, stage: BlipStage, u: Instruments, regrets: Stepwise) -> Array:
        """`u @ held(regrets).T`."""
        if regrets.loadings is None:
            return u.cross(Stepwise(self.held(stage, regrets.x)))
        return u.cross_steps(self.held_backwards(stage, regrets), regrets.width)

    def treatment_slopes(self, fit: ProbabilityFit, step: int) -> Iterable[Array]:
        """For each quantity that a treatment model gives the equations, its slopes on the model's rows at a step."""
        raise TypeError("This method has no treatment model.")

    def on_treatment(
        self, loading: Array, u: Instruments, s: Stepwise, psi: Array, weights: Array, residuals: Array
    ) -> Array:
        """At one step, the slopes of `loading` times the equations in those: quantities by equations by rows."""
        raise TypeError("This method has no treatment model.")


def all_regrets(stage: BlipStage, regrets: Array) -> Array:
    """On each row, the sum of the subject's regrets over the whole stage."""
    return stage.layout.totals(regrets, stage.rows)[..., stage.layout.subject[stage.rows]]
