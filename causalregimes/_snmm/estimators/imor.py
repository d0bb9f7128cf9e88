"""Murphy's iterative minimization for optimal regimes: equation (3).

Her iteration stops where the right side's derivative is 0 at the current estimate. Those are the equations
here, and Newton's method finds the same point. A stage's regret less its mean is -psi'(S - E[S]), so the
residual is Y + c + the other stages' regrets - psi'(S - E[S]).
"""

from collections.abc import Iterator

from causalregimes._core.arrays import Array, length
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.estimators.equations import all_regrets
from causalregimes._snmm.estimators.gest import GEstimation
from causalregimes._snmm.estimators.instruments import Instruments
from causalregimes._snmm.model import BlipStage


class IterativeMinimization(GEstimation):
    def regressors(self, stage: BlipStage) -> Stepwise:
        return self.instruments(stage).blips

    def held(self, stage: BlipStage, regrets: Array) -> Array:
        return all_regrets(stage, regrets) - regrets

    def held_backwards(self, stage: BlipStage, regrets: Stepwise) -> Iterator[Array]:
        totals = regrets.by_subject(stage)
        for at, loading in reversed(list(regrets.blocks())):
            yield totals[:, : length(at)] - loading @ regrets.x[:, at]

    def on_treatment(
        self, loading: Array, u: Instruments, s: Stepwise, psi: Array, weights: Array, residuals: Array
    ) -> Array:
        """The treatment model stands in the residual as well."""
        in_residual = s.predict(psi)[:, None] * u.times(weights).predict(loading)
        return in_residual + super().on_treatment(loading, u, s, psi, weights, residuals)
