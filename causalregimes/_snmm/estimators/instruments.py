"""What the residuals of a stage are made orthogonal to."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._inference.bordered import Nuisance
from causalregimes._inference.structured.parts import on_rows, product
from causalregimes._models.stepwise import Stepwise
from causalregimes._snmm.structure.treatment_free import FreeTerms


class Instruments(NamedTuple):
    """The blips' instruments and then the treatment-free terms, times `factors`. This matrix u is never formed."""

    blips: Stepwise
    free: FreeTerms
    factors: Array | None = None

    def times(self, factors: Array | float) -> "Instruments":
        return Instruments(self.blips, self.free, product(self.factors, factors))

    def by_step(self) -> Iterator[tuple[slice, "Instruments"]]:
        """The rows of each step, and the instruments there."""
        steps, factors = self.free.span.at, self.factors
        for at, blips, free in zip(steps, self.blips.split(steps), self.free.by_step, strict=True):
            yield at, Instruments(blips, free, on_rows(factors, at))

    def predict(self, loading: Array) -> Array:
        """`loading @ u`."""
        values = self.blips.predict(loading[:, : self.blips.width])
        if self.free.regressions:
            values += self.free.predict(loading[:, self.blips.width :])
        return values if self.factors is None else np.multiply(values, self.factors, out=values)

    def total(self, values: Array) -> Array:
        """`u @ values`, for one value on each row."""
        values = product(values, self.factors)
        return np.concatenate([self.blips.total(values), self.free.total(values)])

    def cross(self, x: Stepwise) -> Array:
        """`u @ x.T`."""
        x = x.with_features(product(x.x, self.factors))
        return np.concatenate([self.blips.cross(x), self.free.cross(x)])

    def cross_steps(self, backwards: Iterable[Array], width: int) -> Array:
        """The same for `width` terms that come a step at a time, from the last."""
        products, crossed = [], np.zeros((self.free.width, width))
        for (_, u), x in zip(reversed(list(self.by_step())), backwards, strict=True):
            products.append(product(u.blips.x, u.factors) @ x.T)
            for place, rows, terms in u.free.regressions:
                crossed[place] += terms.with_features(product(terms.x, on_rows(u.factors, rows))).cross(
                    Stepwise(x[:, rows])
                )
        on_blips = np.tensordot(self.blips.loadings_for(self.free.span.at), products[::-1], ([0, 2], [0, 1]))
        return np.concatenate([on_blips, crossed])

    def cross_free(self) -> Nuisance:
        """`u` times the treatment-free terms."""
        assert self.factors is not None
        return Nuisance(self.free.cross(self.blips.times(self.factors)).T, self.free.information(self.factors))
