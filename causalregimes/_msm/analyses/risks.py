"""Gives a structural model's risks the effective numbers at risk, which their limits need where events are few."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial, singledispatch
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import alone, together, total
from causalregimes._inference.blocks import Factored
from causalregimes._msm.analyses.followers import overlap_of
from causalregimes._msm.analyses.means import MarginalMeans
from causalregimes._msm.effective_sizes import EffectiveSizes
from causalregimes._results.few_events import NO_RISK, Risks


def averages_and_sizes(
    fitted: MarginalMeans, regimes: Sequence[Any], horizons: Sequence[int], people: pd.DataFrame | None = None
) -> tuple[tuple[Array, Array], Array | None]:
    jobs: list[Callable[..., Any]] = [fitted.averages, partial(average_sizes, fitted)]
    averages, sizes = together(partial(job, regimes, horizons, people) for job in jobs)
    return averages, sizes


@singledispatch  # a loaded fit registers its own
def average_sizes(
    fitted: MarginalMeans, regimes: Sequence[Any], horizons: Sequence[int], people: pd.DataFrame | None = None
) -> Array | None:
    """The `Risks.sizes` that go with `fitted.averages`, or None unless the outcome is 0 or 1."""
    structure = fitted.fit.model.structure
    if not structure.follow_up.is_binary:
        return None

    def of_regime(regime: Any) -> Array:
        loading, x = structure.x(regime, people)
        is_summed = people is None and len(structure.cells) > 1
        counts: Array = np.ones(x.shape[-1])
        if is_summed:
            weights = fitted.fit.weights
            counts = np.bincount(structure.cells.of, weights.entry_sampling * weights.shares, x.shape[-1])
        with nullcontext() if is_summed else alone():
            sums, count = total("the mean terms of the structural model", lambda: (x @ counts, counts.sum()))
        return sizes_at(fitted, regime, Factored(loading, sums[..., None] / count), horizons)[..., 0]

    return np.hstack(together(partial(of_regime, regime) for regime in regimes))


def sizes_for_each(fitted: MarginalMeans, regime: Any, people: pd.DataFrame, horizons: Sequence[int]) -> Array | None:
    """The same for each of some people: limits by horizons by people."""
    structure = fitted.fit.model.structure
    return sizes_at(fitted, regime, structure.x(regime, people), horizons) if structure.follow_up.is_binary else None


def sizes_at(fitted: MarginalMeans, regime: Any, terms: Factored, horizons: Sequence[int]) -> Array:
    fit, effective = fitted.fit, fitted.fit.effective_sizes
    model, risks = fit.model, fitted.values(fit.params, terms)
    if model.follow_up.is_event:
        sizes = _sizes_over_time(effective, terms, risks, horizons)
    else:
        sizes = np.array([effective.at(terms.x[at].T @ terms.loading[at].T) for at in horizons])
    if model.has_trials and model.request.regimes is None:
        sizes /= overlap_of(fit.weights, regime)[list(horizons), None]
    elif model.has_trials:
        known = list(model.structure.regimes)
        overlap = effective.overlap[known.index(regime)] if regime in known else effective.overlap.max(axis=0)
        sizes /= overlap[list(horizons), None]
    # G-computation borrows from those who do not follow, and an event that has been seen stays, however few are left.
    risks, is_weighted = risks[list(horizons)], not model.request.capabilities.rests_on_outcome_model
    below = np.where((risks > 1 - NO_RISK) | (is_weighted and not model.follow_up.is_event), sizes, np.inf)
    return np.array([below, np.where((risks < NO_RISK) | is_weighted, sizes, np.inf)])


def _sizes_over_time(effective: EffectiveSizes, terms: Factored, risks: Array, horizons: Sequence[int]) -> Array:
    """One over what an event adds to the risk: on the horizon's row or, if that is more, on an average row so far."""
    survival = 1 - np.clip(np.vstack([np.zeros_like(risks[:1]), risks[:-1]]), 0, 1)
    survival[survival < NO_RISK] = 0
    summed, by_horizon = np.zeros(1), {}
    for at in range(max(horizons) + 1):
        on_row = (terms.x[at] * survival[at]).T @ terms.loading[at].T
        summed = summed + on_row
        if at in horizons:
            last = np.where(survival[at] > 0, effective.at(on_row) * survival[at], np.inf)
            by_horizon[at] = np.minimum(last, effective.at(summed) * survival[: at + 1].sum(axis=0))
    return np.array([by_horizon[at] for at in horizons])


def risks_of(means: Array, errors: Array, sizes: Array | None) -> Risks | None:
    return None if sizes is None else Risks(means, errors, sizes)


def restricted_sizes(sizes: Array, sums: Array) -> Array:
    """Those of the mean risk over some times, from those at each time, which run along the second axis.

    An event on an early row counts at every later time, and so moves that mean the most.
    """
    later = np.cumsum(np.abs(sums)[:, ::-1], axis=1)[:, ::-1] / np.abs(sums).sum(axis=1, keepdims=True)
    inverse = 1 / np.clip(sizes, 1e-3, 1e100)
    plain, squared = (np.einsum("kh,lh...->lk...", later**power, inverse**power) for power in (1, 2))
    return np.asarray(plain / squared)
