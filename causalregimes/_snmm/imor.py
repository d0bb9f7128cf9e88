"""Murphy's iterative minimization for optimal regimes: equation (3).

Her iteration stops where the right side's derivative is 0 at the current estimate. Those are the equations
here, and Newton's method finds the same point. A stage's regret less its mean is -psi'(S - E[S]), so the
residual is Y + c + the other stages' regrets - psi'(S - E[S]).
"""

import numpy as np

from causalregimes._arrays import Array
from causalregimes._snmm.equations import all_regrets
from causalregimes._snmm.gest import GEstimation
from causalregimes._snmm.problem import Stage


class IterativeMinimization(GEstimation):
    def regressors(self, stage: Stage, regret_terms: Array) -> Array:
        x = self.instruments(stage)
        x[: stage.n_psi] -= all_regrets(stage, regret_terms) - regret_terms
        return x

    def _on_expected(self, stage: Stage, theta: Array, weights: Array, residuals: Array) -> Array:
        """The treatment model stands in the residual as well."""
        through_residual = np.einsum("kr,pr->kpr", theta @ self._terms(stage), self.instruments(stage) * weights)
        return super()._on_expected(stage, theta, weights, residuals) + through_residual
