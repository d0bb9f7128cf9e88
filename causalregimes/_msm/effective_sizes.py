"""The effective number at risk behind a structural model's fitted risk or hazard.

With the weights W of those at risk and their terms x, it is 1 / (z' A⁻¹ B A⁻¹ z) at the terms z, where A = Σ W x x' and
B = Σ W² x x'. In a saturated model that is Kish's (Σ W)² / Σ W² among the followers at one time. In a smoother one it
also counts those from whom the model borrows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import total
from causalregimes._inference.blocks import Block
from causalregimes._inference.staggered import by_time
from causalregimes._msm.structure.working_model import WorkingModel
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.weights.followers import Followers
from causalregimes._regimes.weights.regimes import RegimeWeights


@dataclass(frozen=True, eq=False)
class EffectiveSizes:
    """`unseen` spans the terms of which nobody at risk says anything. `overlap` has, for each regime and horizon, the
    mean number of person-trials that have shared a row so far."""

    inverse: Array
    squares: Array
    unseen: Array
    scales: Array
    overlap: Array

    @classmethod
    def of(cls, weights: FittedWeights) -> "EffectiveSizes":
        (sums, squares), (counted, distinct) = total("the weights of those at risk", lambda: _sums(weights))
        scales = np.sqrt(np.where(np.diag(sums) > 0, np.diag(sums), 1))
        values, vectors = np.linalg.eigh(sums / np.outer(scales, scales))
        is_seen = values > 1e-13 * values[-1]
        inverse = (vectors[:, is_seen] / values[is_seen]) @ vectors[:, is_seen].T
        overlap = np.maximum(counted, 1) / np.maximum(distinct, 1)
        return cls(inverse, squares / np.outer(scales, scales), vectors[:, ~is_seen], scales, overlap)

    def at(self, terms: Array) -> Array:
        """The terms lie along the last axis. Any offsets after them do not count."""
        terms = terms[..., : len(self.scales)] / self.scales
        shares = terms @ self.inverse
        variance = np.sum((shares @ self.squares) * shares, axis=-1)
        is_unseen = np.linalg.norm(terms @ self.unseen, axis=-1) > 1e-6 * np.linalg.norm(terms, axis=-1)
        return np.where(is_unseen, 0, 1 / np.maximum(variance, 1e-300))


def _sums(weights: FittedWeights) -> tuple[Array, Array]:
    """A and B; and at each regime and horizon, the followers' rows so far and the distinct ones among them."""
    model, working = weights.model, weights.working
    of_regimes, width = weights.of_regimes, len(model.structure.design.names)
    if model.request.regimes is None:  # each subject stands for their own history
        working, of_regimes = model.structure, weights.observed
    elif not model.knows_followers:
        of_regimes = weights.observed  # nobody follows a regime of doses, and the outcome model uses everyone
    sums, rows = np.zeros((2, width, width)), np.zeros((2, working.n_regimes, len(model.entries.horizons)))
    for regime in range(working.n_regimes):
        blocks = _blocks(weights, working, regime, of_regimes, rows[:, regime])
        for loading, x, squared, plain, _ in by_time(blocks):
            sums += loading[:width] @ np.array([(x * plain) @ x.T, (x * squared) @ x.T]) @ loading[:width].T
    return sums, rows


def _blocks(
    weights: FittedWeights, working: WorkingModel, regime: int, of_regimes: RegimeWeights, rows: Array
) -> Iterator[Block]:
    """A block's `y` holds the sums of the squared weights. In a sequence of trials it also fills in the `rows`."""
    model, horizons, sampling = weights.model, set(working.horizons(regime)), weights.entry_sampling
    is_met, counted = np.zeros(model.panel.layout.n_rows * model.has_trials, bool), 0
    for horizon, followers, _ in of_regimes.steps(0 if of_regimes is weights.observed else regime, max(horizons)):
        at_risk = _at_risk(weights, followers)
        if model.has_trials:
            met = at_risk.rows[model.entries.is_own[at_risk.entries]]
            is_met[met], counted = True, counted + len(met)
        if horizon not in horizons:
            continue
        rows[:, model.entries.horizons.index(horizon)] = counted, np.count_nonzero(is_met)
        whole = sampling[at_risk.entries]
        if model.request.uses_weights:
            whole = whole * np.minimum(at_risk.weights, weights.cap.value)
        (loading, x), h, cells = working.at(regime, horizon, at_risk.entries)
        squared, plain = (
            values if isinstance(cells, slice) else np.bincount(cells, values, x.shape[1])
            for values in (whole * whole, whole)
        )
        yield Block(loading, x, squared * np.square(h), plain * h)


def _at_risk(weights: FittedWeights, followers: Followers) -> Followers:
    """For an outcome over time, those who still have a row, with an outcome on it."""
    follow_up, is_used = weights.model.follow_up, followers.weights > 0
    if follow_up.kind != "end":
        is_used &= (followers.rows < len(follow_up.has_outcome)) & follow_up.has_outcome.take(
            followers.rows, mode="clip"
        )
    return followers if is_used.all() else followers.among(np.flatnonzero(is_used))
