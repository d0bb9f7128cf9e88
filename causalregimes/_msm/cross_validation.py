"""Chooses among working models by cross-validated loss: van der Laan and Petersen (2007), section 5.2."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arguments import entropy_of, one_of, whole_number
from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.memory import explains_lack_of_memory
from causalregimes._fitting.capabilities.refusals import check_late_features
from causalregimes._msm.analyses.transformed_loss import transformed_losses
from causalregimes._msm.estimators.ipw import InverseProbabilityWeighting
from causalregimes._msm.estimators.product_limit import weighting
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.report.results import MSMResults
from causalregimes._msm.weights.fitted import with_weights


@explains_lack_of_memory
def cross_validate(
    fits: Sequence[MSMResults] | Mapping[Any, MSMResults], folds: int = 5, *, seed: Any = 0, loss: str = "weighted"
) -> pd.DataFrame:
    """Compares marginal structural models of the same outcome and regimes, by their error in held-out subjects.

    Each model is fitted again without a fold, by its own method, and then predicts that fold's outcomes (van der Laan
    and Petersen, 2007, section 5.2). The confidence intervals of the best model do not allow for its being chosen.

    Parameters
    ----------
    fits
        Two or more results of `fit` that differ only in their structural model, as a list or as a dict that names them.
        Cox models and fits with an outcome learner are refused.
    folds
        The number of folds into which the subjects are split. A cluster stays in one fold.
    seed
        A whole number or a NumPy generator, which fixes the split.
    loss
        Let m be the fitted mean, W the first fit's inverse probability weight, and h how much a regime counts in that
        fit, as set by `regime_weights=`. "weighted" is the mean of (Y - m)^2 over the followers of each regime,
        weighted by h W. "transformed" is the mean of (W Y - m)^2 over all subjects under each regime, weighted by h,
        where W is 0 for those who do not follow the regime.

    Returns
    -------
    pandas.DataFrame
        A row for each model. `best` marks the one with the smallest `loss`, `excess` is each model's loss beyond that,
        and `std_error` is the standard error of the excess.

    Examples
    --------
    >>> import causalregimes as cr
    >>> sim = cr.datasets.start_stop()
    >>> fits = [cr.fit(f"Y ~ {terms} | treat: A ~ L + A_lag", sim.data, **sim.options) for terms in ("1", "theta")]
    >>> cr.cross_validate(fits)["best"].to_dict()
    {'1': False, 'theta': True}
    """
    results = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Mapping | Sequence) else []
    if len(results) < 2 or not all(isinstance(res, MSMResults) for res in results):
        raise OptionError("cross_validate() takes a list or a dict of two or more fitted marginal structural models.")
    results = [res._with_rows("cross_validate() needs all the rows at once.") for res in results]
    candidates, sample = [res._fit for res in results], results[0]._inference.sample
    _check_comparable(candidates)
    losses: Callable[[list[MSMFit]], Array] = _losses
    if one_of("loss", loss, ("weighted", "transformed")) == "transformed":
        losses = transformed_losses(candidates)
    fold = sample.folds(whole_number("folds", folds, 2), entropy_of(seed))
    totals = np.zeros((len(candidates) + 1, len(fold)))
    for number in range(folds):
        held = fold == number
        totals[:, held] = losses([fit.refit(sample.weights * ~held) for fit in candidates])[:, held]
    weight, sums = totals[-1], totals[:-1]
    risk = sums @ sample.weights / (weight @ sample.weights)
    best = int(risk.argmin())
    influence = (sums - sums[best] - (risk - risk[best])[:, None] * weight) / (weight @ sample.weights)
    errors = np.linalg.norm(sample.shares(influence), axis=1)
    names = list(fits) if isinstance(fits, Mapping) else [fit.model.request.terms.text for fit in candidates]
    columns = {"loss": risk, "excess": risk - risk[best], "std_error": errors, "best": np.arange(len(risk)) == best}
    return pd.DataFrame(columns, pd.Index(names, name="model"))


def _check_comparable(fits: list[MSMFit]) -> None:
    def target(fit: MSMFit) -> tuple[Any, ...]:
        weights, follow_up = with_weights(fit.weights), fit.model.follow_up
        followers = hashlib.sha256()
        for part in InverseProbabilityWeighting(weights).contributions():
            followers.update(weights.model.entries.rows[part.subjects].tobytes() + b" ")
        return (
            follow_up.kind,
            follow_up.values.tobytes(),
            fit.sampling.tobytes(),
            weights.working.pairs,
            weights.population and weights.population.tilt.round(6).tobytes(),
            followers.digest(),
        )

    for model in (fit.model for fit in fits):
        features = {"cross_validate()": True, "Cox": model.is_cox, "outcome learner": model.has_outcome_learner}
        check_late_features("msm", model.request.capabilities, features)
    if any(target(fit) != target(fits[0]) for fit in fits[1:]):
        raise OptionError(
            "These fits differ in their data, outcome or regimes, or in their population. "
            "Change only the structural model."
        )


def _losses(fits: list[MSMFit]) -> Array:
    """Each subject's weighted squared error under each fit, and then their total weight."""
    weights = [with_weights(fit.weights) for fit in fits]
    entries = fits[0].model.entries
    totals = np.zeros((len(fits) + 1, len(entries.rows)))
    for regime, horizon, subjects, total, weight in weighting(weights[0]).contributions():
        outcomes = np.divide(total, weight, np.zeros(len(total)), where=weight != 0)
        designs = [fitted.working.at(regime, horizon, subjects) for fitted in weights]
        errors = [
            outcomes - f.family.mean(d.terms.predict(f.params))[d.cells] for f, d in zip(fits, designs, strict=True)
        ]
        h = np.broadcast_to(designs[0].h, designs[0].terms.x.shape[1])[designs[0].cells]
        totals[:, subjects] += weight * h * np.array([*np.square(errors), np.ones(len(total))])
    return np.array([np.bincount(entries.subjects, by_entry, len(fits[0].sampling)) for by_entry in totals])
