"""Weights from a model of adherence: Murphy et al. (2001), section 4. A deviation counts as a loss to follow-up."""

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._models.probability.propensity import Propensities
from causalregimes._regimes.adherence import Adherence


def by_regime(propensities: Propensities, n_regimes: int) -> list[Propensities]:
    """Each regime's own models of adherence, with the censoring models that all share."""
    fits: list[list[ProbabilityFit]] = [[] for _ in range(n_regimes)]
    for fit in propensities.fits:
        target = fit.model.target
        for regime in [target.regime] if isinstance(target, Adherence) else range(n_regimes):
            fits[regime].append(fit)
    return list(map(Propensities, fits))


def chance_of_adhering(propensities: Propensities, n_rows: int) -> Array:
    """On each row, by one regime's models. It is 1 where the regime binds nobody."""
    chance = np.ones(n_rows)
    for fit in propensities.treatment:
        chance[fit.model.part.rows] = fit.probabilities()[1]
    return chance
