"""The estimator of each method. What a method serves, and which models it fits, stands in the table of capabilities.

The code of an outcome model is loaded only for a fit that has one.
"""

from collections.abc import Callable

import numpy as np

from causalregimes._core.findings.finding import Findings
from causalregimes._inference.progress import Progress
from causalregimes._msm.estimators.equations import Estimator
from causalregimes._msm.estimators.product_limit import weighting
from causalregimes._msm.estimators.solving import StructuralEquations
from causalregimes._msm.estimators.standardisation import ConditionalMeans, Standardisation
from causalregimes._msm.weights.fitted import FittedWeights


def _ipw(weights: FittedWeights, progress: Progress, findings: Findings) -> Estimator:
    return weighting(weights)


def _gcomp(weights: FittedWeights, progress: Progress, findings: Findings) -> Standardisation:
    return Standardisation(_conditional_means(weights, progress, findings), is_corrected=False)


def _dr(weights: FittedWeights, progress: Progress, findings: Findings) -> Estimator:
    return Standardisation(_conditional_means(weights, progress, findings), is_corrected=True)


def _tmle(weights: FittedWeights, progress: Progress, findings: Findings) -> Estimator:
    """A hazard, or a link that is not canonical, weighs residuals by more than the x that TMLE fluctuates on."""
    from causalregimes._msm.estimators.tmle import Targeted

    leaves_remainder = (
        weights.model.follow_up.kind == "hazard" or weights.model.request.family.statsmodels_family is not None
    )
    source = (
        _means_ahead(weights, is_targeted=True) if weights.model.request.regresses_by_distance else Targeted(weights)
    )
    return Standardisation(source, is_corrected=leaves_remainder)


def _dr_yu(weights: FittedWeights, progress: Progress, findings: Findings) -> Estimator:
    from causalregimes._msm.estimators.dr_yu import CorrectedAtMLE

    gcomp = _gcomp(weights, progress, findings)
    return CorrectedAtMLE(gcomp.source, True, gcomp, StructuralEquations(gcomp, weights, progress).solve()[0])


def _means_ahead(weights: FittedWeights, is_targeted: bool = False) -> ConditionalMeans:
    if is_targeted or np.isfinite(weights.cap.value):
        from causalregimes._msm.estimators.ahead.followed import FollowedMeans

        return FollowedMeans(weights, is_targeted)
    from causalregimes._msm.estimators.ahead.means import MeansAhead

    return MeansAhead(weights)


def _conditional_means(weights: FittedWeights, progress: Progress, findings: Findings) -> ConditionalMeans:
    if weights.model.request.regresses_by_distance:
        return _means_ahead(weights)
    if not weights.model.request.simulates:
        from causalregimes._msm.estimators.gcomp import GComputation

        return GComputation(weights)
    from causalregimes._msm.estimators.simulated import SimulatedMeans

    return SimulatedMeans(weights, progress, findings)


ESTIMATORS: dict[str, Callable[[FittedWeights, Progress, Findings], Estimator]] = {
    "ipw": _ipw,
    "naive": _ipw,  # with no model in its weights
    "gcomp": _gcomp,
    "dr": _dr,
    "sdr": _dr,  # whose regressions take other responses
    "tmle": _tmle,
    "dr_yu": _dr_yu,
}
