"""Terms that vanish at the reference treatment, as in blip() and aft(), under every treatment that could be given.

Such terms are z(a) = sum over k of basis_k(a) z_k. So the z_k, built once, give z for any treatment, its mean
under the treatment model, and the treatment that makes psi'z greatest.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from causalregimes._arrays import Array
from causalregimes._formula.design import Design
from causalregimes._formula.expression import Expression
from causalregimes._formula.names import Scope, uses
from causalregimes._formula.terms import Terms
from causalregimes._panel.treatment import Treatment
from causalregimes._panel.view import View


class Options(ABC):
    """The treatments that are open. `gains` always holds psi'z_k, for each k and row."""

    @abstractmethod
    def basis(self, treatments: Array) -> Array: ...

    @abstractmethod
    def best(self, gains: Array) -> Array:
        """The treatment with the greatest gain. Ties go to the first."""

    @abstractmethod
    def rival(self, gains: Array) -> Array:
        """The treatment that the best one is compared with."""

    def value(self, gains: Array, treatments: Array) -> Array:
        return np.einsum("kr,kr->r", gains, self.basis(treatments))


@dataclass(frozen=True, eq=False)
class Levels(Options):
    numbers: Array

    def basis(self, treatments: Array) -> Array:
        return (treatments == self.numbers[1:, None]).astype(float)

    def best(self, gains: Array) -> Array:
        if len(gains) == 1:
            return np.where(gains[0] > 0, self.numbers[1], self.numbers[0])
        return self._ranked(gains)[0]

    def rival(self, gains: Array) -> Array:
        """The second best."""
        if len(gains) == 1:
            return np.where(gains[0] > 0, self.numbers[0], self.numbers[1])
        return self._ranked(gains)[1]

    def _ranked(self, gains: Array) -> Array:
        return self.numbers[np.argsort(-np.pad(gains, ((1, 0), (0, 0))), axis=0, kind="stable")]


@dataclass(frozen=True)
class Doses(Options):
    low: float
    high: float

    def basis(self, treatments: Array) -> Array:
        return np.array([treatments, treatments**2])

    def best(self, gains: Array) -> Array:
        linear, square = gains
        with np.errstate(all="ignore"):
            peak = np.clip(-linear / (2 * square), self.low, self.high)
        return np.where(square < 0, peak, np.where(linear + square * (self.low + self.high) > 0, self.high, self.low))

    def rival(self, gains: Array) -> Array:
        """The end of the range that is farther from the best dose."""
        return np.where(self.best(gains) > (self.low + self.high) / 2, self.low, self.high)


class Effect:
    """The terms of one blip() or aft(), learnt on the rows of `view`. `z` holds their z_k there."""

    def __init__(self, terms: Terms, treatment: Treatment, view: View, scope: Scope, purpose: str) -> None:
        self.treatment, self.purpose = treatment, purpose
        self.acting = [factor for factor in terms.factors if reads_current(factor, treatment.name, view.names)]
        """The factors that change with the current treatment."""
        self.design = Design(terms, scope, purpose, self.acting)
        observed = self.design.fit(view)
        taken = view.column(treatment.name).data
        self.options: Options = (
            Levels(np.array(treatment.levels)) if treatment.coding else Doses(float(taken.min()), float(taken.max()))
        )
        self.z = self.z_on(view)
        if not treatment.coding:
            rebuilt = combine(self.z, self.options.basis(taken)) + self.design.matrix(replace(view, current=0.0))
            if (odd := np.abs(rebuilt - observed).max(axis=1) > 1e-8 * np.abs(observed).max(axis=1)).any():
                raise terms.place.error(
                    f"In {purpose}, '{self.design.names[odd.argmax()]}' is neither linear nor quadratic in the dose. "
                    f"Use {treatment.name} and I({treatment.name}^2), or transform the dose in the data."
                )

    def z_on(self, view: View, without: Collection[Expression] = ()) -> Array:
        """Basis by terms by rows."""

        def at(treatment: float) -> Array:
            return self.design.matrix(replace(view, current=treatment), without)

        reference = at(self.treatment.reference)
        if isinstance(self.options, Doses):
            step = max(self.options.low, self.options.high, key=abs) / 2
            near, far = at(step) - reference, at(2 * step) - reference
            bend, slope = far - 2 * near, 4 * near - far
            noise = 1e-12 * np.abs(far)
            return np.array([slope * (np.abs(slope) > noise), bend * (np.abs(bend) > noise) / step]) / (2 * step)
        return np.array([at(level) - reference for level in self.treatment.levels[1:]])


def reads_current(factor: Expression, treatment: str, columns: Collection[str]) -> bool:
    past = {"lag", "filled lag"}
    return any(use.column == treatment and past.isdisjoint(use.through) for use in uses(factor, columns))


def combine(z: Array, basis: Array) -> Array:
    """The terms under a treatment, or their mean, from its basis on each row."""
    return z[0] * basis[0] if len(z) == 1 else np.einsum("kpr,kr->pr", z, basis[: len(z)])
