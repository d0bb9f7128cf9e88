"""Cox's weighted partial likelihood, for rows that are at risk from a start to a stop.

Ties are Efron's. The tied events share their mean weight, as in R's `coxph`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._inference.conditioning import Conditioner, root_of
from causalregimes._inference.newton import invert, solve, solve_from
from causalregimes._inference.projection import Aliased

_FEW_STEPS = 6
"""If a refit takes more, a coefficient may diverge, and where that stops should not depend on the start."""


class _Sums(NamedTuple):
    """`risks` and `exposure` are for each row: exp(x β), and the baseline hazard that it has been through. The others
    are for each event: its share of the baseline hazard, and the mean of x in its risk set."""

    risks: Array
    exposure: Array
    hazards: Array
    means: Array


class _RiskSets:
    def __init__(self, starts: Array, stops: Array, events: Array, weights: Array) -> None:
        event_rows = np.flatnonzero(events & (weights > 0))
        self.events, self.weights = event_rows[np.argsort(stops[event_rows], kind="stable")], weights
        times, self.time, ties = np.unique(stops[self.events], return_inverse=True, return_counts=True)
        self.n_times, self.ties = len(times), ties[self.time]
        self.enters, self.leaves = (np.searchsorted(times, limits, "right") for limits in (starts, stops))
        self.gone = (np.arange(len(event_rows)) - (np.cumsum(ties) - ties)[self.time]) / self.ties
        """For each event, the share of those tied with it who count as having left the risk set."""
        self.mean_weights = self.among_tied(weights[self.events]) / self.ties

    def among_tied(self, values: Array) -> Array:
        return np.bincount(self.time, values)[self.time]

    def at_risk(self, values: Array) -> Array:
        """For each event, the sum over its risk set. It runs backwards, so that late, small sums stay precise."""
        changes = np.bincount(self.leaves, values, self.n_times + 1) - np.bincount(
            self.enters, values, self.n_times + 1
        )
        return np.cumsum(changes[:0:-1])[::-1][self.time] - self.gone * self.among_tied(values[self.events])

    def while_at_risk(self, values: Array) -> Array:
        """For each row, the sum over the events in whose risk set it is."""
        so_far = np.append(0.0, np.cumsum(np.bincount(self.time, values)))
        totals = so_far[self.leaves] - so_far[self.enters]
        totals[self.events] -= self.among_tied(self.gone * values)
        return np.asarray(totals)

    def sums(self, params: Array, x: Array) -> _Sums:
        risks = np.exp(params @ x)
        totals = self.at_risk(weighted := self.weights * risks)
        means, hazards = np.array([self.at_risk(weighted * term) for term in x]) / totals, self.mean_weights / totals
        return _Sums(risks, self.while_at_risk(hazards), hazards, means)

    def equations(self, params: Array, x: Array) -> tuple[Array, Array]:
        risks, exposure, _, means = self.sums(params, x)
        score = x[:, self.events] @ self.weights[self.events] - means @ self.mean_weights
        return score, (x * (self.weights * risks * exposure)) @ x.T - (means * self.mean_weights) @ means.T

    def residuals(self, params: Array, x: Array) -> Iterator[Array]:
        risks, exposure, hazards, means = self.sums(params, x)
        for term, mean in zip(x, means, strict=True):
            residuals = risks * (self.while_at_risk(hazards * mean) - term * exposure)
            residuals[self.events] += term[self.events] - self.among_tied(mean) / self.ties
            yield residuals


@dataclass(frozen=True, eq=False)
class CoxFit:
    params: Array
    bread: Array
    """The inverse of the information."""
    diverged: bool
    find_residuals: Callable[[], Iterator[Array]]

    @cached_property
    def residuals(self) -> Array:
        """Terms by rows: the derivative of the score in each row's weight."""
        return np.array(list(self.find_residuals()))


def fit_cox(x: Array, starts: Array, stops: Array, events: Array, weights: Array, start: Array | None = None) -> CoxFit:
    """A row is at risk at the times after its start, up to and including its stop. Some event must have a weight.

    Raises `Aliased` for a term that differs within no risk set, beyond what the earlier terms do. A `start` holds the
    coefficients for other weights, and then the bread is only rough.
    """
    risk_sets, total = _RiskSets(starts, stops, events, weights), weights.sum()
    centred = x - (x @ weights / total)[:, None]
    centred[np.ptp(x.compress(weights > 0, axis=1), axis=1) == 0] = 0
    conditioner = Conditioner.from_root(root_of(centred * np.sqrt(weights)), total)
    if not conditioner.kept.all():
        raise Aliased(int(np.argmin(conditioner.kept)))
    transform, cold = conditioner.transform, np.zeros(len(x))
    equations = partial(risk_sets.equations, x=conditioner(centred))
    information = equations(cold)[1] / risk_sets.mean_weights.sum()
    for size in range(1, len(x) + 1):
        if np.linalg.eigvalsh(information[:size, :size])[0] < 1e-10:
            raise Aliased(size - 1)
    root = None if start is None else solve_from(equations, cold, np.linalg.solve(transform.T, start), rough=True)
    if root is None or root.steps > _FEW_STEPS:
        root = solve(equations, cold)
        root = replace(root, inverse=invert(equations(root.params)[1]))
    params, bread = conditioner.coefficients(root.params), transform.T @ root.inverse @ transform
    return CoxFit(params, bread, root.likely_separated, partial(risk_sets.residuals, params, centred))
