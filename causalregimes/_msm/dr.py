"""The doubly robust estimator: Murphy et al. (2001), equation 5.7 in the form 8.2.

The residual is v_0 + the sum over t of W_t (v_{t+1} - Q_t), less m.
"""

from collections.abc import Mapping

from causalregimes._arrays import Array
from causalregimes._models.outcome import StageFit, by_half
from causalregimes._msm.gcomp import GComputation
from causalregimes._msm.tally import Tally


class DoublyRobust(GComputation):
    def outcomes(self, regime: int) -> Mapping[int, Array]:
        row_weights, n = self.row_weights(regime), len(self.sampling)
        fits = ((t, self.fits((regime, t))) for t in self.needed(regime))
        return {t: self.corrected(own[0].under_regime[:n], residuals_of(own), row_weights) for t, own in fits}

    def chain_outcomes(self, regime: int, slopes: Mapping[int, Array], tally: Tally) -> None:
        weights = self.row_weights(regime)
        for horizon, on_first in slopes.items():
            fits = self.fits((regime, horizon))
            on_residuals = self.chain_correction(regime, on_first, residuals_of(fits), weights, tally)
            self.chain_fits(regime, fits, on_first, on_residuals, tally)


def residuals_of(fits: list[StageFit]) -> list[Array]:
    return by_half((fit.stage, fit.residuals) for fit in fits)
