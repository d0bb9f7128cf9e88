"""What fitted blips say of a decision: the best treatment, and how surely it beats its rival."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.variance.bootstrap import Resampling
from causalregimes._models.effects import combine
from causalregimes._models.stepwise import Stepwise
from causalregimes._results.tables import critical
from causalregimes._snmm.fit import SNMMFit
from causalregimes._snmm.structure.blips import Blip

LARGE_SHARE = 1 / 3
_ADAPTATION = 0.1  # m falls from n to n^(1 / 1.1) as the share of unclear decisions goes from 0 to 1


@dataclass(frozen=True, eq=False)
class FittedBlip:
    """One blip with its coefficients and their covariance. With a `sign` of -1 less is better."""

    blip: Blip
    psi: Array
    cov: Array
    sign: int
    df: float

    def gains(self, z: Stepwise) -> Array:
        return z.predict(self.sign * self.psi)

    def advise(self, z: Stepwise) -> tuple[Array, Array, Array, Array]:
        """For rows with these terms: the best treatment, its rival, the gain over that, and its standard error."""
        options, gains = self.blip.effect.options, self.gains(z)
        best, rival = options.best(gains), options.rival(gains)
        contrast = z.with_features(combine(z.x, options.basis(best) - options.basis(rival)))
        return best, rival, self.gains(contrast), self.errors(contrast)

    def errors(self, contrast: Stepwise) -> Array:
        return np.sqrt(np.maximum(contrast.variances(self.cov), 0))


def fitted_blips(fit: SNMMFit, cov: Array, df: float = np.inf) -> Iterator[FittedBlip]:
    at = 0
    for blip in fit.problem.blips:
        place = slice(at, at := at + blip.width)
        yield FittedBlip(blip, fit.params[place], cov[place, place], fit.problem.request.sign, df)


def unclear_shares(fit: SNMMFit, cov: Array, alpha: float, df: float = np.inf) -> dict[int, float]:
    """For each step with decisions, the share whose best treatment is not better than its rival at this level."""
    layout = fit.panel.layout
    unclear = np.zeros(layout.n_rows)
    for fitted in fitted_blips(fit, cov):
        *_, gain, errors = fitted.advise(fitted.blip.written)
        unclear[fitted.blip.part.rows] = gain <= critical(alpha, df) * errors
    weights = layout.spread(fit.sampling) * fit.problem.decisions.made
    steps = [(k, rows) for k, rows in enumerate(layout.at) if weights[rows].any()]
    return {k: float(np.average(unclear[rows], weights=weights[rows])) for k, rows in steps}


def review(fit: SNMMFit, cov: Array, plan: Resampling | None, n_units: int, findings: Findings) -> Resampling | None:
    """Warns of non-regularity, and settles m="auto". Only a regret that enters another stage's equations counts."""
    request = fit.problem.request
    shares = list(unclear_shares(fit, cov, 0.05).values()) if request.optimal else []
    share = max(shares if request.is_coupled and len(shares) > 1 else shares[1:], default=0.0)
    if plan and (plan.size or plan.is_adaptive):
        findings.add("quantile-intervals")
    if plan and plan.is_adaptive:
        return replace(plan, size=int(np.ceil(n_units ** (1 - share * _ADAPTATION / (1 + _ADAPTATION)))))
    if share > LARGE_SHARE and not (plan and plan.size):
        findings.add("non-regularity", share=share)
    return plan
