"""The pseudo-outcomes of `tmle` and of truncated weights, for which each horizon is taken along the followers' rows."""

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_method, cached_property
from causalregimes._inference.progress import Progress
from causalregimes._models.influence import Influence
from causalregimes._msm.estimators.ahead.followers import OnRows
from causalregimes._msm.estimators.ahead.horizon import Horizon, Moment, Sums
from causalregimes._msm.estimators.ahead.horizon_slopes import HorizonSlopes
from causalregimes._msm.estimators.ahead.means import MeansAhead
from causalregimes._msm.estimators.ahead.slopes import OnRoots
from causalregimes._msm.estimators.fluctuation import Coding, Fluctuation, codings_of
from causalregimes._msm.estimators.sandwich import narrow
from causalregimes._msm.estimators.standardisation import Instrument, Key
from causalregimes._msm.weights.fitted import FittedWeights

Group = tuple[int, tuple[int, ...]]
"""A horizon, and the regimes that share their fluctuations at it."""


class FollowedMeans(MeansAhead):
    def __init__(self, weights: FittedWeights, is_targeted: bool) -> None:
        super().__init__(weights)
        self.is_targeted = is_targeted
        self._fluctuations: dict[Group, dict[Moment, Fluctuation | None]] = {}

    @cached_property
    def _codings(self) -> dict[Group, list[Coding]]:
        """Where the structural model is saturated in the regimes, each is fluctuated alone."""
        if not self.is_targeted:
            return {(horizon, (regime,)): [] for regime, horizon in self.needed}
        by_group, nobody = dict[Group, list[Coding]](), np.zeros(0, int)
        for horizon, regimes in self.wanted.items():
            terms = {regime: self.weights.working.at(regime, horizon, nobody).terms for regime in regimes}
            loadings = {regime: terms[regime].loading[: self.weights.model.n_params] for regime in regimes}
            if len(codings := codings_of(loadings)) == 1:
                by_group[horizon, tuple(regimes)] = codings
            else:
                by_group |= {(horizon, (regime,)): codings_of({regime: loadings[regime]}) for regime in regimes}
        return by_group

    @cached_property
    def _groups(self) -> dict[Key, Group]:
        return {(regime, group[0]): group for group in self._codings for regime in group[1]}

    @cached_method(lambda on_rows: on_rows.size, lambda self: 8 * self._budget)
    def _followers(self, regime: int) -> OnRows:
        recursion = self._recursion(regime)
        for _ in recursion.run(self._solver.fit, False) if not recursion.is_fitted else ():
            pass
        return OnRows(recursion, self._horizons[regime][-1], 8 * self._budget // len(self._horizons))

    def _horizon(self, group: Group) -> Horizon:
        horizon, regimes = group
        followers, fluctuations = {d: self._followers(d) for d in regimes}, self._fluctuations.setdefault(group, {})
        return Horizon(horizon, followers, self.reaching(horizon), self._codings[group], fluctuations)

    @cached_method(lambda sums: 3 * sum(len(of.value) for of in sums.values()), lambda self: 8 * self._budget)
    def _sums(self, group: Group) -> dict[int, Sums]:
        return self._horizon(group).run()

    def pseudo_outcome(self, key: Key, is_corrected: bool) -> Array:
        value, correction, further = self._sums(self._groups[key])[key[0]]
        return value * self.weights.shares + further + (correction if is_corrected else 0)

    def before_weights(self, key: Key) -> Array:
        """Here even the first further term goes with the weights."""
        return self._sums(self._groups[key])[key[0]].value * self.weights.shares

    def differentiate(self, instrument: Instrument, is_corrected: bool, into: Influence, progress: Progress) -> None:
        """Each horizon leaves its slopes in the coefficients of the regressions, which all horizons share."""
        groups, sampling = list(dict.fromkeys(map(self._groups.__getitem__, self.needed))), self.weights.entry_sampling
        on_roots: dict[int, OnRoots] = {}
        for horizon, regimes in progress(groups, len(groups), "standard errors"):
            back, narrowed = narrow(instrument, regimes, horizon)
            few, instruments = into.narrow(back.shape[1]), {d: np.dot(*narrowed(d)) * sampling for d in regimes}
            slopes = HorizonSlopes(self._horizon((horizon, regimes)), instruments, is_corrected, few)
            slopes.run()
            into.add(back, few)
            for regime, of_horizon in slopes.on_roots.items():
                for key, slope in of_horizon.items():
                    so_far = on_roots.setdefault(regime, {})
                    so_far[key] = so_far.get(key, 0) + back @ slope
        for regime, of_regime in on_roots.items():
            self._through_coefficients(regime, of_regime, into)
