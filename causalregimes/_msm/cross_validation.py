"""Chooses among working models by cross-validated loss: van der Laan and Petersen (2007), section 5.2."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._arrays import Array
from causalregimes._errors import OptionError
from causalregimes._msm.caveats import labels_of
from causalregimes._msm.diagnostics import weighting
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.results import MSMResults
from causalregimes._options import entropy_of, whole_number


def cross_validate(
    fits: Sequence[MSMResults] | Mapping[Any, MSMResults], folds: int = 5, *, seed: Any = 0
) -> pd.DataFrame:
    """Compares marginal structural models of the same outcome and regimes, by their error in held-out subjects.

    Each is fitted again without a fold, by its own method. Its `loss` is the mean of (Y - m)^2 over the fold's
    followers of each regime, weighted by h and by the first fit's inverse probability weights. `excess` is the loss
    beyond that of the `best`, and `std_error` is that of the excess.

    >>> import causalregimes as cr
    >>> sim = cr.datasets.start_stop()
    >>> fits = [cr.fit(f"Y ~ {terms} | treat: A ~ L + A_lag", sim.data, **sim.options) for terms in ("1", "theta")]
    >>> cr.cross_validate(fits)["best"].to_dict()
    {'1': False, 'theta': True}
    """
    results = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Mapping | Sequence) else []
    if len(results) < 2 or not all(isinstance(res, MSMResults) for res in results):
        raise OptionError("cross_validate() takes a list or a dict of two or more fitted marginal structural models.")
    candidates, sample = [res._fit for res in results], results[0]._inference.sample
    _check_comparable(candidates)
    fold = sample.folds(whole_number("folds", folds, 2), entropy_of(seed))
    totals = np.zeros((len(candidates) + 1, len(fold)))
    for number in range(folds):
        held = fold == number
        totals[:, held] = _losses([fit.refit(sample.weights * ~held) for fit in candidates])[:, held]
    weight, sums = totals[-1], totals[:-1]
    loss = sums @ sample.weights / (weight @ sample.weights)
    best = int(loss.argmin())
    influence = (sums - sums[best] - (loss - loss[best])[:, None] * weight) / (weight @ sample.weights)
    errors = np.linalg.norm(sample.shares(influence), axis=1)
    names = list(fits) if isinstance(fits, Mapping) else [fit.problem.request.terms.text for fit in candidates]
    columns = {"loss": loss, "excess": loss - loss[best], "std_error": errors, "best": np.arange(len(loss)) == best}
    return pd.DataFrame(columns, pd.Index(names, name="model"))


def _check_comparable(fits: list[MSMFit]) -> None:
    def target(fit: MSMFit) -> tuple[Any, ...]:
        estimator, follow_up = weighting(fit.estimator), fit.problem.follow_up
        followers = [f.subjects.tobytes() for d in range(len(labels_of(estimator))) for f in estimator.followed(d)]
        return follow_up.kind, follow_up.values.tobytes(), estimator.sampling.tobytes(), estimator.n_regimes, followers

    if any(fit.problem.cross_fitting for fit in fits):
        raise OptionError("cross_validate() takes no fit with an outcome learner. Compare fits by method='ipw'.")
    if any(target(fit) != target(fits[0]) for fit in fits[1:]):
        raise OptionError("These fits differ in their data, outcome or regimes. Change only the structural model.")


def _losses(fits: list[MSMFit]) -> Array:
    """Each subject's weighted squared error under each fit, and then their total weight."""
    estimators = [weighting(fit.estimator) for fit in fits]
    totals = np.zeros((len(fits) + 1, len(estimators[0].sampling)))
    for regime in range(estimators[0].n_regimes):
        for responses in zip(*(estimator.responses(regime) for estimator in estimators), strict=True):
            first = responses[0]
            weight = first.weight * np.broadcast_to(first.h, first.x.shape[1])[first.cells]
            outcome = first.total / first.weight
            errors = [outcome - f.family.mean(f.params @ r.x)[r.cells] for f, r in zip(fits, responses, strict=True)]
            totals[:, first.subjects] += weight * np.array([*np.square(errors), np.ones(len(outcome))])
    return totals
