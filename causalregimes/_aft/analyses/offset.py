"""The G-test if treatment depended on the untreated time: its log odds rise by a value for each unit of g."""

from collections import deque
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from causalregimes._aft.estimators.gtest import GTest
from causalregimes._core.arrays import Array, Rows
from causalregimes._core.errors import EstimationError
from causalregimes._inference.blocks import Block
from causalregimes._inference.newton import NoSolution, invert
from causalregimes._inference.regression import expit, solve_logistic
from causalregimes._models.probability.model import ProbabilityFit
from causalregimes._models.stepwise import Stepwise

_FEW_TERMS = 7
_PRECISE, _ROUGH = 3e-6, 3e-2
"""The size of a last step of Newton's method. The score is right to its square."""


class _Solved(NamedTuple):
    """The probabilities, their variances and the inverse information are from before the last `step`."""

    params: Array
    step: Array
    fitted: Array
    variances: Array
    inverse: Array


class _Model:
    """A logistic treatment model: its ordinary fit, its place among the rows with a decision, and its terms there."""

    def __init__(self, fit: ProbabilityFit, place: Rows, x: Stepwise, usual: Array, weights: Array) -> None:
        self.fit, self.place, self.x, self.usual, self._weights = fit, place, x, usual[place], weights[place]
        self._weighted = x if (self._weights == 1).all() else x.times(self._weights)
        self._target, self._variances = self._weighted.total(self.usual), self.usual - self.usual**2
        self._pairs = first, second = np.triu_indices(x.width)
        self._products = self._weighted.x[first] * x.x[second] if x.width <= _FEW_TERMS and not x.at else None
        self.information = self._information(self._variances)
        self._inverse = invert(self.information)

    def _information(self, variances: Array) -> Array:
        if self._products is None:
            return self._weighted.times(variances).cross(self.x)
        information = np.empty((self.x.width,) * 2)
        information[self._pairs] = information[self._pairs[::-1]] = self._products @ variances
        return information

    def refitted(self, offset: Array, start: Array, precision: float) -> _Solved:
        """The parameters leave out what the terms can explain of the offset, so they hardly change from one psi to the
        next. A search asks for hundreds of these fits, and most then take a single pass over the rows."""
        explained, params, limit = self._inverse @ self._weighted.total(self._variances * offset), start, 2.0
        while True:
            fitted = self.x.predict(explained - params)
            fitted -= offset
            with np.errstate(over="ignore"):
                np.exp(fitted, out=fitted)
            fitted += 1
            np.reciprocal(fitted, out=fitted)
            variances = 1 - fitted
            variances *= fitted
            inverse = invert(self._information(variances))
            step = inverse @ (self._target - self._weighted.total(fitted))
            if (size := np.abs(step).max()) < precision:
                return _Solved(params + step, step, fitted, variances, inverse)
            if not size < limit:
                return self._with_care(offset - self.x.predict(explained), start)
            params, limit = params + step, 0.7 * size

    def _with_care(self, offset: Array, start: Array) -> _Solved:
        blocks = [
            Block(loading, self.x.x[:, at], self.usual[at], self._weights[at], offset[at])
            for at, loading in self.x.blocks()
        ]
        try:
            root = solve_logistic(lambda: blocks, self.fit.root.params, start)
        except NoSolution:
            raise EstimationError("The treatment model does not converge with this offset.") from None
        fitted = expit(self.x.predict(root.params) + offset)
        return _Solved(root.params, 0 * start, fitted, fitted - fitted * fitted, root.inverse)


class Offsets:
    """What the tests at all values share. `terms` holds those of each treatment model."""

    def __init__(self, plain: GTest, terms: list[Stepwise]) -> None:
        self.plain, self.terms, self.usual = plain, terms, np.zeros(len(plain.weights))
        for fit, place in zip(plain.treatment, plain.places, strict=True):
            self.usual[place] = fit.apply(fit.model.likelihood.expected)[0]
        self.models = [
            _Model(fit, place, x, self.usual, plain.weights)
            for fit, place, x in zip(plain.treatment, plain.places, terms, strict=True)
            if fit.model.matrix
        ]
        self.known = None if plain.staying.all() else plain.staying > 0
        self._is_plain = plain.z.shape[1] == 1 and bool((plain.z == 1).all())
        self._latest: _Added | None = None

    def joined(self, parts: list[Array], rest: Array | float) -> Array:
        """From values on each model's rows, those on all. `rest` serves the rows on which treatment never varies."""
        if len(parts) == 1 and len(parts[0]) == len(self.usual):
            return parts[0]
        whole = np.zeros(len(self.usual)) + rest
        for model, part in zip(self.models, parts, strict=True):
            whole[model.place] = part
        return whole

    def added(self, psi: Array) -> "_Added":
        if self._latest is None or (self._latest.psi != psi).any():
            self._latest = _Added(self.plain, self._is_plain, psi.copy(), self.plain.g(psi))
        return self._latest

    def added_for(self, g: Array) -> "_Added":
        is_latest = self._latest is not None and self._latest.g is g
        return self._latest if self._latest and is_latest else _Added(self.plain, self._is_plain, np.zeros(0), g)


@dataclass(eq=False)
class _Added:
    """The variable that the test adds to the treatment model at one psi, and the latest refit with its offset."""

    plain: GTest
    is_plain: bool
    """Whether z is the treatment alone."""
    psi: Array
    g: Array
    refit: "_Refit | None" = None

    def __post_init__(self) -> None:
        self.centred = self.plain.centred(self.g)
        self.q = self.centred if self.is_plain else self.plain.z[0] * self.centred
        """Under treatment: terms by rows."""
        self.weighted = self.q if self.plain.is_likelihood else self.q * self.plain.weights


class _Refit(NamedTuple):
    """At a value and a precision. `crossed` holds the score's slopes in each model's parameters, but for their sign."""

    key: tuple[float, float]
    solved: list[_Solved]
    residuals: Array
    q_information: Array
    crossed: list[Array]


class OffsetTest(GTest):
    """At each psi, the treatment models are fitted again with the offset value * g.

    g is unknown for those who are lost. So the refit matches the ordinary fit's probabilities among the others, who are
    weighted to stand for all. If nobody is lost, that is maximum likelihood.
    """

    def __init__(self, offsets: Offsets, value: float, near: "OffsetTest | None" = None) -> None:
        vars(self).update(vars(offsets.plain))
        self.offsets, self.value, self.precision = offsets, value, _PRECISE
        self._starts: list[Array] = near._starts if near else [model.fit.root.params for model in offsets.models]
        self._is_log_rank = False
        self.tolerance = 1e-5 if self.problem.q.jumps else 1e-10  # a jump is found by halving, at a refit for each half
        self._steps: deque[tuple[Array, Array]] = deque(maxlen=3)

    def refit(self, weights: Array) -> "OffsetTest":
        return OffsetTest(Offsets(self.offsets.plain.refit(weights), self.offsets.terms), self.value)

    def g(self, psi: Array) -> Array:
        return self.offsets.added(psi).g

    def standardised(self, psi: Array) -> Array:
        """A search that closes in on a jump meets the g on its two sides again and again."""
        if not self.problem.q.jumps or self.precision != _PRECISE:
            return super().standardised(psi)
        g = self.g(psi)
        at = next((i for i, (other, _) in enumerate(self._steps) if np.array_equal(g, other)), None)
        if at is None:
            z = super().standardised(psi)
        else:
            z = self._steps[at][1]
            del self._steps[at]
        self._steps.appendleft((g, z))
        return z

    @property
    def params(self) -> Array:
        """Those of all the treatment models at the latest refit, from which the next one starts."""
        return np.concatenate([np.zeros(0), *self._starts])

    @params.setter
    def params(self, params: Array) -> None:
        ends = accumulate(map(len, self._starts), initial=0)
        self._starts = [params[first:last] for first, last in pairwise(ends)]

    def roughly(self, psi: float, precision: float = _ROUGH) -> float:
        """The standardised score of a single parameter, by default to a percent or so."""
        self.precision = precision
        try:
            return float(self.standardised(np.array([psi]))[0])
        finally:
            self.precision = _PRECISE

    def _at(self, g: Array) -> tuple[_Added, _Refit]:
        added, offsets = self.offsets.added_for(g), self.offsets
        if added.refit is None or added.refit.key != (self.value, self.precision):
            offset = self.value * (g[0] if offsets.known is None else g[0] * offsets.known)
            pairs = zip(offsets.models, self._starts, strict=True)
            solved = [model.refitted(offset[model.place], start, self.precision) for model, start in pairs]
            self._starts = [solution.params for solution in solved]
            fitted = offsets.joined([solution.fitted for solution in solved], offsets.usual)
            spread = added.weighted * offsets.joined([solution.variances for solution in solved], 0)
            crossed = [Stepwise(spread[:, model.place]).cross(model.x) for model in offsets.models]
            residuals = self.problem.instruments.basis[0] - fitted
            added.refit = _Refit((self.value, self.precision), solved, residuals, spread @ added.q.T, crossed)
        return added, added.refit

    def score(self, g: Array) -> Array:
        added, refit = self._at(g)
        pairs = zip(refit.crossed, refit.solved, strict=True)
        return added.weighted @ refit.residuals - sum(crossed @ solution.step for crossed, solution in pairs)

    def jacobian(self, psi: Array) -> Array:
        if self.problem.q.jumps:
            return super().jacobian(psi)
        here, moves = self.score(self.g(psi)), np.diag(1e-6 / self.problem.model.rate.scale)
        return np.array([(self.score(self.g(psi + move)) - here) / move.sum() for move in moves]).T

    def variance(self, g: Array) -> Array:
        if not self.is_likelihood:
            return self.sample.covariance(self.influence(g))
        refit = self._at(g)[1]
        pairs = zip(refit.crossed, refit.solved, strict=True)
        return refit.q_information - sum(crossed @ solution.inverse @ crossed.T for crossed, solution in pairs)

    def influence(self, g: Array, include_nuisance: bool = True) -> Array:
        added, refit = self._at(g)
        terms = self.centred(self.z[0] * refit.residuals) * added.centred
        if not include_nuisance:
            return self.layout.totals(terms * self.staying, self.rows)
        total = np.zeros((len(terms), self.layout.n_subjects))
        for model, crossed, solution in zip(self.offsets.models, refit.crossed, refit.solved, strict=True):
            terms[:, model.place] -= model.x.predict(crossed @ solution.inverse) * (model.usual - solution.fitted)
            total -= model.fit.chain(crossed @ solution.inverse @ model.information)
        total += self.layout.totals(terms * self.staying, self.rows)
        return total + self.censoring.chain(terms * self.weights, self.rows)
