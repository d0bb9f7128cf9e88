"""Whether it matters that the sandwich holds fixed the options that are learnt with prob() or ratio().

The set is a step function of the fitted models, so it has no derivative. Their coefficients are instead moved as other
data would move them, and the estimate is found again under each new set.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, EstimationError
from causalregimes._core.findings.finding import Findings
from causalregimes._inference.variance.bootstrap import Resampling
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._models.probability.propensity import Propensities
from causalregimes._msm.fit import MSMFit
from causalregimes._regimes.rules.levels import calls

_DIRECTIONS = 8
_TOO_SMALL = 1.1
"""If the spread is this many standard errors, a 95% interval covers under 93%."""


def review(fit: MSMFit, cov: Array, plan: Resampling | None, n_units: int, findings: Findings) -> Resampling | None:
    if (plan is None or plan.is_jackknife) and (ratio := understatement(fit)) > _TOO_SMALL:
        findings.add("uncertain-options", ratio=ratio)
    return plan


def understatement(fit: MSMFit) -> float:
    """Over the coefficients, the greatest ratio of the spread with the set learnt anew to that with the set fixed.

    The models' errors span a space, in which each of some orthogonal directions is tried as far as a typical error
    goes. If there are more directions than that, those tried stand for the rest.
    """
    fitted, random = _consulted(fit), np.random.default_rng(0)
    scores = np.vstack([model_fit.subject_scores * fit.sampling for models in fitted for model_fit in models.treatment])
    if not len(scores):
        return 1.0
    count, reach = min(len(scores), _DIRECTIONS), np.sqrt(len(scores))
    space = np.linalg.qr(scores.T)[0]
    directions = (space @ np.linalg.qr(random.standard_normal((space.shape[1], count)))[0]).T
    shares = fit.influence(True) * fit.sampling
    variance, added = np.square(shares).sum(axis=1), []
    for direction in directions:
        with suppress(EstimationError, DataError):  # nobody follows a regime under this set, or no option is left
            up, down = (_estimate(fit, fitted, sign * reach * direction * fit.sampling) for sign in (1, -1))
            slope = (up - down) / (2 * reach)
            added.append(slope * (slope + 2 * shares @ direction))
    if not added or not (varies := variance > 1e-20 * variance.max()).any():
        return 1.0
    return float(np.sqrt(max(1 + (len(scores) * np.mean(added, axis=0)[varies] / variance[varies]).max(), 1)))


def _consulted(fit: MSMFit) -> tuple[Propensities, ...]:
    """The treatment models, and the numerators if ratio() reads them."""
    regimes, weights = fit.model.request.regimes, fit.weights
    assert regimes is not None
    reads_ratio = any(calls(expression, "ratio") for clause in regimes.allowed for expression in clause.inputs())
    return (weights.propensities, weights.numerators) if reads_ratio else (weights.propensities,)


def _estimate(fit: MSMFit, fitted: tuple[Propensities, ...], shifts: Array) -> Array:
    """With the set that the models would give if the subjects' weights changed by `shifts`, and all else as it is."""

    def moved(model_fit: ProbabilityFit) -> ProbabilityFit:
        params = model_fit.root.params + model_fit.root.inverse @ (model_fit.subject_scores @ shifts)
        return replace(model_fit, root=replace(model_fit.root, params=params))

    consulted = (*(Propensities(list(map(moved, models.treatment))) for models in fitted), fit.weights.numerators)
    return type(fit)(replace(fit.model, consulted=consulted[:2]), fit.sampling, fit).params
