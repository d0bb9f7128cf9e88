"""Cox's weighted partial likelihood, for rows that are at risk from a start to a stop.

Ties are Efron's. The tied events share their mean weight, as in R's `coxph`.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._inference.conditioning import Conditioner, root_of
from causalregimes._inference.newton import invert, solve, solve_from
from causalregimes._inference.projection import Aliased
from causalregimes._inference.structured.matrix import sums_by

_NONE = 1e-10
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
    def __init__(self, starts: Array, stops: Array, events: Array, weights: Array, offset: Array | float) -> None:
        self.offset = offset - np.mean(offset)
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

    def at_risk(self, x: Array, factors: Array) -> Array:
        """For each event, the sum of x times the factors over its risk set. It runs backwards, so that late, small sums
        stay precise."""
        leaving, entering = (sums_by(x, factors, times, self.n_times + 1) for times in (self.leaves, self.enters))
        tied = sums_by(x[:, self.events], factors[self.events], self.time, self.n_times)[:, self.time]
        return np.cumsum((leaving - entering)[:, :0:-1], axis=1)[:, ::-1][:, self.time] - self.gone * tied

    def while_at_risk(self, values: Array) -> Callable[[slice], Array]:
        """For any rows, the sums over the events in whose risk sets they are."""
        by_time = sums_by(values, np.ones(len(self.time)), self.time, self.n_times)
        so_far = np.pad(np.cumsum(by_time, axis=1), ((0, 0), (1, 0)))
        spared = sums_by(values, self.gone, self.time, self.n_times)

        def on(rows: slice) -> Array:
            totals = so_far.take(self.leaves[rows], axis=1) - so_far.take(self.enters[rows], axis=1)
            events = self._events_among(rows)
            totals[:, self.events[events] - rows.start] -= spared[:, self.time[events]]
            return totals

        return on

    def _events_among(self, rows: slice) -> Array:
        return np.flatnonzero((rows.start <= self.events) & (self.events < rows.stop))

    def sums(self, params: Array, x: Array) -> _Sums:
        risks = np.exp(params @ x + self.offset)
        (totals,) = self.at_risk(self.weights[None], risks)
        means, hazards = self.at_risk(x, self.weights * risks) / totals, self.mean_weights / totals
        return _Sums(risks, self.while_at_risk(hazards[None])(slice(0, len(risks)))[0], hazards, means)

    def equations(self, params: Array, x: Array) -> tuple[Array, Array]:
        risks, exposure, _, means = self.sums(params, x)
        score = x[:, self.events] @ self.weights[self.events] - means @ self.mean_weights
        return score, (x * (self.weights * risks * exposure)) @ x.T - (means * self.mean_weights) @ means.T

    def residuals(self, params: Array, x: Array) -> Callable[[slice], Array]:
        risks, exposure, hazards, means = self.sums(params, x)
        expected, tied = self.while_at_risk(hazards * means), sums_by(means, 1 / self.ties, self.time, self.n_times)

        def on(rows: slice) -> Array:
            terms, events = np.asarray(x[:, rows]), self._events_among(rows)
            residuals, at = risks[rows] * (expected(rows) - terms * exposure[rows]), self.events[events] - rows.start
            residuals[:, at] += terms[:, at] - tied[:, self.time[events]]
            return np.asarray(residuals)

        return on


@dataclass(frozen=True, eq=False)
class CoxFit:
    params: Array
    bread: Array
    """The inverse of the information."""
    diverged: bool
    transform: Array
    """It takes the terms to the solver's coordinates."""
    find_residuals: Callable[[], Callable[[slice], Array]]
    """Its result gives, for any rows, the derivative of the score in each one's weight, in the solver's coordinates."""
    n_rows: int

    @cached_property
    def residuals(self) -> Array:
        """Terms by rows, for the terms as they were written."""
        return np.linalg.solve(self.transform, self.find_residuals()(slice(0, self.n_rows)))


def fit_cox(
    x: Array,
    starts: Array,
    stops: Array,
    events: Array,
    weights: Array,
    start: Array | None = None,
    offset: Array | float = 0.0,
) -> CoxFit:
    """A row is at risk at the times after its start, up to and including its stop. Some event must have a weight.

    Raises `Aliased` for a term that differs within no risk set, beyond what the earlier terms do. A `start` holds the
    coefficients for other weights, and then the bread is only rough.
    """
    total = weights.sum()
    centred = x - (x @ weights / total)[:, None]
    centred[np.ptp(x.compress(weights > 0, axis=1), axis=1) == 0] = 0
    conditioner = Conditioner.from_root(root_of(centred * np.sqrt(weights)), total)
    if not conditioner.kept.all():
        raise Aliased(int(np.argmin(conditioner.kept)))
    return fit_conditioned_cox(
        conditioner(centred), conditioner.transform, starts, stops, events, weights, start, offset
    )


def fit_conditioned_cox(
    x: Array,
    transform: Array,
    starts: Array,
    stops: Array,
    events: Array,
    weights: Array,
    start: Array | None,
    offset: Array | float = 0.0,
) -> CoxFit:
    """The same for an x that is `transform` times the terms, plus any constants, and so is well scaled."""
    risk_sets, cold = _RiskSets(starts, stops, events, weights, offset), np.zeros(len(x))
    equations = partial(risk_sets.equations, x=x)
    _require_information(equations(cold)[1] / risk_sets.mean_weights.sum(), transform)
    root = None if start is None else solve_from(equations, cold, np.linalg.solve(transform.T, start), rough=True)
    if root is None or root.steps > _FEW_STEPS:
        root = solve(equations, cold)
        root = replace(root, inverse=invert(equations(root.params)[1]))
    params, bread = transform.T @ root.params, transform.T @ root.inverse @ transform
    return CoxFit(
        params, bread, root.likely_separated, transform, partial(risk_sets.residuals, root.params, x), x.shape[1]
    )


def _require_information(information: Array, transform: Array) -> None:
    if np.linalg.eigvalsh(information)[0] < _NONE:
        in_order = np.linalg.qr(np.linalg.inv(transform).T)[0]  # its first columns span the first terms
        ordered, sizes = in_order.T @ information @ in_order, range(1, len(information))
        raise Aliased(bisect_left(sizes, True, key=lambda size: np.linalg.eigvalsh(ordered[:size, :size])[0] < _NONE))
