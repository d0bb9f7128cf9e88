"""The efficient q of section 8: the mean of the likelihood's score, given U, the history and the current treatment.

With r the untreated time that remains, f its density given the history, and d(r) how much a unit of z now adds to the
mean slope of H in psi, that is z(A) (d f)' / f, plus what the treatment does not change. For someone who is
artificially censored at c it is the mean of that beyond c. Here f comes from the likelihood of section 4, and d from a
regression. Both are fitted at a first estimate and then fixed, so g is a function of the history and the untreated time
alone, and the test holds whether or not they are right.
"""

from dataclasses import replace

import numpy as np
from scipy.special import roots_laguerre

from causalregimes._aft.estimators.covariates import CovariateFactor
from causalregimes._aft.estimators.gest import GEstimate
from causalregimes._aft.estimators.gtest import GTest
from causalregimes._aft.estimators.ml import fit_at, likelihood_of
from causalregimes._aft.model import AFTProblem
from causalregimes._aft.structure.q import QFunction
from causalregimes._aft.structure.untreated import RecensoredTime
from causalregimes._core.arrays import Array, numbers
from causalregimes._core.errors import EstimationError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import uses_of
from causalregimes._inference.blocks import pieces
from causalregimes._models.effects import combine

_CELLS, _GRID, _EVENTS_PER_KNOT, _MOST_KNOTS = 20, 40, 50, 5
_SEARCHED = 6
"""How far the search reaches from the first estimate, in its standard errors."""

_FADE = 0.2
"""The last share of the way to artificial censoring, over which g passes from a failure's value to a survivor's."""


def with_optimal_q(first: GEstimate, findings: Findings) -> AFTProblem:
    """This q is made for the values near the first estimate. Farther off it may have false roots."""
    errors = np.sqrt(np.diag(first.test.sample.covariance(first.influence(True))))
    bounds = first.problem.bounds
    near = np.clip(first.params[:, None] + np.outer(errors, [-_SEARCHED, _SEARCHED]), bounds[:, :1], bounds[:, 1:])
    first.check_roots(of_first := Findings())
    findings.extend(finding.with_fields(is_first_estimate=True) for finding in of_first.at("warning"))
    return replace(first.problem, q=_OptimalQ(first, findings), bounds=near)


class _OptimalQ(QFunction):
    """Each row's g is tabulated over the share of the way to artificial censoring, so it is continuous in psi."""

    def __init__(self, first: GEstimate, findings: Findings) -> None:
        problem, test, psi = first.problem, first.test, first.params
        super().__init__("optimal", problem.model.untreated_time, problem.instruments, problem.strata)
        reading, layout = self.untreated_time.read(psi, self.rows), test.layout
        seen = reading.remaining[test.weights > 0]
        short, self._typical, long = np.quantile(seen, [0.25, 0.5, 0.75])
        self._longest, self._power = 1.5 * float(seen.max()), float(np.log(9) / np.log(max(long / short, 9)))
        used = self.untreated_time.onwards(psi, layout.at[0])[layout.subjects_of(self.rows)] - reading.seen
        used, reach = np.maximum(used, 0), self._reach(reading)
        gain = _Gain(test, psi, reading)
        density = _Density(first, self._typical, float((used + self._expanded(reach)).max()), findings)
        rows, shares = numbers(self.rows), np.linspace(0, 1, _CELLS + 1)[:, None]
        self._table = np.empty((len(psi), len(used), _CELLS + 1))
        for at in pieces(len(used), 2048):
            self._table[:, at] = _tabulated(density, gain, rows[at], used[at], self._expanded(shares * reach[at]))

    def _squeezed(self, time: Array) -> Array:
        """Maps a time to between 0 and 1, with about as many rows in each cell."""
        odds = (time / self._typical) ** self._power
        return np.asarray(odds / (1 + odds))

    def _expanded(self, squeezed: Array) -> Array:
        return np.asarray(self._typical * (squeezed / (1 - squeezed)) ** (1 / self._power))

    def _reach(self, reading: RecensoredTime) -> Array:
        bound = np.full(len(reading.seen), np.inf) if reading.bound is None else reading.bound
        return self._squeezed(np.clip(bound, 1e-12 * self._typical, self._longest))

    def __call__(self, psi: Array, weights: Array) -> Array:
        reading = self.untreated_time.read(psi, self.rows)
        share = np.minimum(self._squeezed(reading.remaining) / self._reach(reading), 1)
        place = np.maximum(share * _CELLS - 0.5, 0)  # a cell's value stands at its middle
        cell = place.astype(int)
        table, at = self._table.reshape(len(psi), -1), np.arange(len(cell)) * (_CELLS + 1) + cell
        below, above, survivor = table.take(at, axis=1), table.take(at + 1, axis=1), self._table[..., -1]
        failure = below + (above - below) * ((place - cell) * (cell < _CELLS - 1))
        return survivor + (failure - survivor) * _kept(share)


def _kept(share: Array) -> Array:
    return np.minimum((1 - share) / _FADE, 1)


def _tabulated(density: "_Density", gain: "_Gain", rows: Array, used: Array, edges: Array) -> Array:
    """Terms by rows by cells: the mean of (d f)' / f between these remaining times, and last a survivor's value.

    That value makes the mean of g 0.
    """
    hazards = density.hazard(used + edges)
    log_masses = np.log(np.maximum(-np.expm1(hazards[:-1] - hazards[1:]), 1e-300)) - hazards[:-1]
    log_masses += density.covariates(rows, used + (edges[:-1] + edges[1:]) / 2)
    log_f = density.log_weibull(used + edges[1:]) + density.covariates(rows, used + edges[1:])
    d = gain(edges[1:])
    failure = d * np.exp(np.minimum(log_f - log_masses, 30))
    failure[:, 1:] -= d[:, :-1] * np.exp(np.minimum(log_f[:-1] - log_masses[1:], 30))
    excess, shares = roots_laguerre(8)
    log_beyond = density.covariates(rows, density.time(hazards[-1] + excess[:, None])) - hazards[-1]
    log_masses = np.vstack([log_masses, log_beyond + np.log(shares)[:, None]])
    masses = np.exp(log_masses - log_masses.max(axis=0))
    kept = _kept((np.arange(_CELLS) + 0.5) / _CELLS)[:, None]
    rest = ((1 - kept) * masses[:_CELLS]).sum(axis=0) + masses[_CELLS:].sum(axis=0)
    # The sum over the cells that are wholly kept telescopes, which spares a difference of nearly equal numbers.
    crossing = d * np.exp(np.minimum(log_f - log_masses.max(axis=0), 30)) * -np.diff(kept, axis=0, append=0)
    survivor = np.divide(-crossing.sum(axis=1), rest, failure[:, -1].copy(), where=rest > 0)
    return np.concatenate([failure, survivor[:, None]], axis=1).transpose(0, 2, 1)


class _Gain:
    """d(r), as a broken line through 0. The treatment's residual is unrelated to r, so it serves as the regressor."""

    def __init__(self, test: GTest, psi: Array, reading: RecensoredTime) -> None:
        model, used = test.problem.model, reading.event & (test.weights > 0)
        if not used.any():
            raise EstimationError("Artificial censoring leaves no event, so q='optimal' cannot be fitted. Remove it.")
        z, remaining = model.untreated_time.z, reading.remaining[used]
        slopes = test.layout.sum_onwards(model.lifetimes.durations * model.rate(psi, z) * model.rate.slopes(psi, z))
        events = len(np.unique(test.layout.subject[test.rows][used]))
        count = int(np.clip(events // _EVENTS_PER_KNOT, 1, _MOST_KNOTS))
        self._knots = np.quantile(remaining, (np.arange(1, count + 1) / count) ** 1.3)
        basis, root = np.minimum(remaining, self._knots[:, None]), np.sqrt(test.weights[used])
        expected = combine(test.z, test.problem.instruments.basis) - test.residuals
        coefficients = []
        for y, residual, mean in zip(slopes[:, test.rows], test.residuals, expected, strict=True):
            size = np.abs(residual).max()
            x = np.vstack([basis * residual[used] / size, basis, basis * mean[used] / size]) * root
            coefficients.append(np.linalg.lstsq(x.T, y[used] * root, rcond=1e-10)[0][:count] / size)
        self._coefficients = np.array(coefficients)

    def __call__(self, remaining: Array) -> Array:
        return np.tensordot(self._coefficients, np.minimum(remaining, self._knots[:, None, None]), 1)


class _Density:
    """The working density of U given a row's history, but for a constant: Weibull's, times the covariates' so far."""

    def __init__(self, first: GEstimate, typical: float, longest: float, findings: Findings) -> None:
        model, layout = first.model, first.panel.layout
        likelihood = likelihood_of(model, model.exposure.scope, findings)
        params = fit_at(likelihood, first.params, first.test.sample.weights)
        self._scale, self._shape = np.exp(params[len(first.params) :][:2])
        self._typical, self._logs = typical, None
        self._step = np.log1p(self.time(self.hazard(np.array(longest)) + 6) / typical) / (_GRID - 1)
        factors = zip(likelihood.factors, likelihood.places, strict=True)
        pairs = [(factor, place) for factor, place in factors if factor.holds_untreated]
        if not pairs:
            findings.add("optimal-q-without-covariates")
            return
        grid = typical * np.expm1(self._step * np.maximum(np.arange(_GRID), 0.1))
        logs = np.zeros((_GRID, layout.n_rows))
        for factor, place in pairs:
            row_logs = np.zeros_like(logs)
            row_logs[:, factor.part.rows] = [factor.row_log_densities(params[place], untreated) for untreated in grid]
            logs += row_logs if _comes_first(factor, first.problem, findings) else layout.previous(row_logs)
        self._logs = layout.accumulate(np.add, logs)

    def hazard(self, untreated: Array) -> Array:
        """The cumulative hazard."""
        return np.asarray((untreated / self._scale) ** self._shape)

    def time(self, hazard: Array) -> Array:
        return np.asarray(self._scale * hazard ** (1 / self._shape))

    def log_weibull(self, untreated: Array) -> Array:
        hazard = self.hazard(untreated)
        return np.log(np.maximum(self._shape * hazard / untreated, 1e-300)) - hazard

    def covariates(self, rows: Array, untreated: Array) -> Array:
        """The covariates' log likelihood through these rows, at some values of U for each."""
        if self._logs is None:
            return np.zeros_like(untreated)
        place = np.minimum(np.log1p(untreated / self._typical) / self._step, _GRID - 1 - 1e-9)
        below = place.astype(int)
        low, high = self._logs[below, rows], self._logs[below + 1, rows]
        return low + (high - low) * (place - below)


def _comes_first(factor: CovariateFactor, problem: AFTProblem, findings: Findings) -> bool:
    """Whether the other clauses show that a row's covariate is known at its decision. Q may hold nothing later."""
    formula, panel, clause = problem.model.formula, problem.panel, factor.part.clause

    shown = uses_of((e for c in formula.clauses if c.label in ("treat", "outcome") for e in c.inputs()), panel.names)
    known = {str(panel.time), *(use.column for use in shown if not use.through)}
    uses = uses_of(clause.inputs(), panel.names)
    read = {clause.variable, *(use.column for use in uses if use.through.isdisjoint({"lag", "filled lag"}))}
    if unknown := sorted(read - known):
        findings.add("covariate-after-decision", column=unknown[0], covariate=clause.variable)
    return not unknown
