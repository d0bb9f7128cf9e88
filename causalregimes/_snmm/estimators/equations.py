"""What the methods share. Each makes a residual orthogonal to its instruments u, over a stage's rows.

On the scale of the blips, the residual is y + the regrets that the row holds - theta'x, where y is the outcome with the
regrets of later stages.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from causalregimes._core.arrays import Array, length
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.model import BlipStage, SNMMProblem


class Equations(ABC):
    def __init__(self, problem: SNMMProblem, treatment: Sequence[ProbabilityFit]) -> None:
        self.problem, self.treatment = problem, treatment

    @abstractmethod
    def instruments(self, stage: BlipStage) -> Stepwise:
        """The instruments u, on the stage's rows."""

    def regressors(self, stage: BlipStage) -> Stepwise:
        """The regressors x, on the stage's rows."""
        return stage.x

    def held(self, stage: BlipStage, regrets: Array) -> Array:
        """On each row, the sum of the subject's regrets within the stage that its residual holds: the later ones."""
        later = np.zeros_like(regrets)
        for rows, following in reversed(stage.links):
            np.add(later[..., following], regrets[..., following], out=later[..., rows])
        return later

    def cross_held(self, stage: BlipStage, u: Stepwise, regrets: Stepwise) -> Array:
        """`u @ held(regrets).T`. The sums of the later regrets are carried back a step at a time."""
        if regrets.loadings is None:
            return u.cross(Stepwise(self.held(stage, regrets.x)))
        later, products = np.zeros((regrets.width, length(regrets.at[0]))), []
        for at, loading in reversed(list(regrets.blocks())):
            products.append(u.x[:, at] @ later[:, : length(at)].T)
            later[:, : length(at)] += loading @ regrets.x[:, at]
        return np.tensordot(u.loadings_for(regrets.at), products[::-1], ([0, 2], [0, 1]))

    def treatment_slopes(self, fit: ProbabilityFit, rows: slice) -> Array:
        """The slopes of the quantities that a treatment model gives the equations: quantities by parameters by rows."""
        raise TypeError("This method has no treatment model.")

    def on_treatment(self, stage: BlipStage, theta: Array, weights: Array, residuals: Array) -> Stepwise:
        """The equations' slopes in those quantities: quantities by the first equations by the stage's rows."""
        raise TypeError("This method has no treatment model.")


def all_regrets(stage: BlipStage, regrets: Array) -> Array:
    """On each row, the sum of the subject's regrets over the whole stage."""
    return stage.layout.totals(regrets, stage.rows)[..., stage.layout.subject[stage.rows]]
