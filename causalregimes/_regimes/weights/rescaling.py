"""The constants that make weighted risks product-limit estimates.

On each row after the entry, the weights of those at risk are multiplied by one constant, so that they sum to the weight
that survived the row before. With N_j the weight at risk on row j, and S_j the part of it that has no event there,

    c_0 = 1,    c_j = c_(j-1) S_(j-1) / N_j.

Whoever has an event on row j keeps c_j. Each subgroup has its own constants. In a sequence of trials, so has each
horizon, since only the trials that can reach it count.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._regimes.weights.followers import Followers, NextRow
from causalregimes._regimes.weights.trial_slopes import few_equations

_MULTIPLIERS = 2_000_000
"""How many a batch may hold, where each horizon has its own constants."""
_LEAST_EQUATIONS = 12


class Strata:
    """Sorts those at risk by how far their trial can reach, by their subgroup, and by whether they survive the row."""

    def __init__(self, next_row: NextRow, subgroups: Array, n_subgroups: int, last: int) -> None:
        reach = next_row.reach
        self.shape = (1 if reach is None else last + 1, n_subgroups, 2)
        self._of_entries = 2 * (subgroups if reach is None else np.minimum(reach, last) * n_subgroups + subgroups)
        self._survives = ~next_row.leads_to_rest
        self._by_last_row = subgroups + n_subgroups * np.minimum(next_row.entries.lengths - 1, last)
        self._last = last

    def of(self, at_risk: Followers) -> Array:
        return np.asarray(self._of_entries.take(at_risk.entries) + self._survives.take(at_risk.rows))

    def sums(self, at_risk: Followers, weights: Array) -> Array:
        return np.bincount(self.of(at_risk), weights, np.prod(self.shape)).reshape(self.shape)

    def spread(self, values: Array, followers: Followers) -> Array:
        """From a value for each row so far and subgroup, that of each follower's latest row."""
        rows = np.minimum(np.arange(self._last + 1), len(values) - 1)
        return np.asarray(values[rows].take(self._by_last_row.take(followers.entries)))

    def gather(self, values: Array, followers: Followers, horizon: int) -> Array:
        """For each of some equations, the sums of the followers' values by their latest row and subgroup."""
        cells, shape = self._by_last_row.take(followers.entries), (self._last + 1, self.shape[1])
        sums = np.array([np.bincount(cells, equation, np.prod(shape)) for equation in values], float)
        sums = sums.reshape(-1, *shape)
        sums[:, horizon] = sums[:, horizon:].sum(axis=1)
        return sums[:, : horizon + 1]


class Batch(NamedTuple):
    """Some sums over those at risk, from which the structural equations follow by `back`.

    On each row, `loadings` says which of them have a term there. That is the weight times the `multipliers` of the
    subject's stratum.
    """

    back: Array
    loadings: dict[int, Array]
    multipliers: dict[int, Array]

    def table(self) -> Array:
        """What each sum multiplies a weight by: the strata of all rows side by side, in columns that are contiguous."""
        return np.vstack([self.multipliers[row].T @ loading.T for row, loading in self.loadings.items()]).T


class Rescaling:
    """One regime's constants, from the weight at risk on each row in each of the `Strata`.

    Arrays run over the row, the horizon (if the constants depend on it) and the subgroup.
    """

    def __init__(self, sums: Array) -> None:
        reaching = np.cumsum(sums[:, ::-1], axis=1)[:, ::-1]
        at_risk, surviving = reaching.sum(axis=-1), reaching[..., 1]
        self._per_at_risk, self._per_survivor = _inverse(at_risk), _inverse(surviving)
        steps, is_lost = np.ones(at_risk.shape), np.zeros(at_risk.shape, bool)
        steps[1:], is_lost[1:] = surviving[:-1] * self._per_at_risk[1:], (surviving[:-1] > 0) & (at_risk[1:] == 0)
        self._constants, self._is_known = np.cumprod(steps, axis=0), ~np.logical_or.accumulate(is_lost, axis=0)
        self._depends_on_horizon = sums.shape[1] > 1

    def is_known(self, horizon: int) -> Array:
        """For each subgroup. Once some have survived and none of them follows on, the data say nothing of the risk."""
        return np.asarray(self._is_known[horizon, horizon if self._depends_on_horizon else 0])

    def constants(self, horizon: int) -> Array:
        constants = self._constants[: horizon + 1, horizon if self._depends_on_horizon else 0]
        return np.asarray(constants * self.is_known(horizon))

    def batches(self, loadings: Mapping[int, Array], slopes: Mapping[int, Array]) -> Iterator[Batch]:
        """The derivative through the constants, given each horizon's slopes in their logarithms, and its loading."""
        # The step from c_(j-1) to c_j is a factor of all the constants from row j on.
        in_steps = {horizon: np.cumsum(values[:, ::-1], axis=1)[:, ::-1] for horizon, values in slopes.items()}
        if not self._depends_on_horizon:
            yield self._by_steps(loadings, in_steps)
            return
        for back, narrow in few_equations(loadings, max(_LEAST_EQUATIONS, _MULTIPLIERS // (2 * self._constants.size))):
            yield self._by_equations(back, {k: np.tensordot(loading, in_steps[k], 1) for k, loading in narrow.items()})

    def _by_steps(self, loadings: Mapping[int, Array], in_steps: Mapping[int, Array]) -> Batch:
        """The sums are the logarithms of the steps, which all horizons share. A row has terms in only two of them."""
        last, n_subgroups = max(loadings), self._constants.shape[2]
        back = np.zeros((len(loadings[last]), last + 2, n_subgroups))
        for horizon, loading in loadings.items():
            back[:, 1 : horizon + 1] += np.tensordot(loading, in_steps[horizon][:, 1:], 1)
        batch, same = Batch(back.reshape(len(back), -1), {}, {}), np.eye(n_subgroups)[..., None]
        for row in range(last + 1):
            batch.loadings[row] = np.eye(batch.back.shape[1], 2 * n_subgroups, -row * n_subgroups)
            this_step = -same * self._per_at_risk[row, 0, :, None] * [1, 1]
            next_step = same * self._per_survivor[row, 0, :, None] * [0, 1]
            batch.multipliers[row] = np.vstack([this_step, next_step]).reshape(2 * n_subgroups, -1)
        return batch

    def _by_equations(self, back: Array, in_steps: Mapping[int, Array]) -> Batch:
        """Each horizon has its own steps, so the sums are some structural equations themselves."""
        n_equations, last = back.shape[1], max(in_steps)
        table = np.zeros((n_equations, last + 1, *self._constants.shape[1:], 2))
        for horizon, slopes in in_steps.items():
            rows = table[:, : horizon + 1, horizon]
            rows[:, 1:] -= (slopes[:, 1:] * self._per_at_risk[1 : horizon + 1, horizon])[..., None]
            rows[:, :-1, :, 1] += slopes[:, 1:] * self._per_survivor[:horizon, horizon]
        table = np.cumsum(table, axis=2)  # a trial counts at every horizon that it can reach
        multipliers = {row: table[:, row].reshape(n_equations, -1) for row in range(last + 1)}
        return Batch(back, dict.fromkeys(multipliers, np.eye(n_equations)), multipliers)


def _inverse(sums: Array) -> Array:
    return np.divide(1, sums, np.zeros(sums.shape), where=sums > 0)
