"""Murphy's iterative minimization for optimal regimes: equation (3).

Her iteration stops where the right side's derivative is 0 at the current estimate. Those are the equations
here, and Newton's method finds the same point. A stage's regret less its mean is -psi'(S - E[S]), so the
residual is Y + c + the other stages' regrets - psi'(S - E[S]).
"""

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.estimators.equations import all_regrets
from causalregimes._snmm.estimators.gest import GEstimation
from causalregimes._snmm.model import BlipStage


class IterativeMinimization(GEstimation):
    def regressors(self, stage: BlipStage) -> Stepwise:
        return self.instruments(stage)

    def held(self, stage: BlipStage, regrets: Array) -> Array:
        return all_regrets(stage, regrets) - regrets

    def cross_held(self, stage: BlipStage, u: Stepwise, regrets: Stepwise) -> Array:
        return u.by_subject(stage) @ regrets.by_subject(stage).T - u.cross(regrets)

    def on_treatment(self, stage: BlipStage, theta: Array, weights: Array, residuals: Array) -> Stepwise:
        """The treatment model stands in the residual as well."""
        gains, u = self._terms(stage).predict(theta[: stage.n_psi]), self.instruments(stage)
        slopes = np.einsum("kr,pr->kpr", gains, u.x * weights)
        slopes[:, : stage.observed.n_features] += super().on_treatment(stage, theta, weights, residuals).x
        return u.with_features(slopes)
