"""A fit's estimates as a function of the strength of unmeasured confounding."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError, OptionError, first_few, suggestion
from causalregimes._core.findings.finding import Finding, Findings, emit
from causalregimes._formula.design import Design
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._inference.crossing import crossing
from causalregimes._panel.usage import columns_of
from causalregimes._results.base import Results
from causalregimes._results.estimates import Estimates
from causalregimes._results.fit import Fit

R = TypeVar("R", bound=Results)

_COLUMNS = ("estimate", "conf_low", "conf_high")
ESTIMATE, _LOW, _HIGH = range(len(_COLUMNS))
_TOLERANCE, _MOST_NODES = 1e-5, 10


class SensitivityAnalysis(ABC):
    """One fit under unmeasured confounding of any strength.

    `unit` is a value that is large enough to matter, and `effects` marks the terms that hold the treatment
    alone. If it `is_linear`, so are the estimates and their influence in the value. If it `is_smooth`, they have
    no kinks.
    """

    formula: Formula
    unit: float
    effects: Sequence[bool]
    is_linear = False
    is_smooth = False
    meaning = "Sensitivity value: confounding that the models miss, in the outcome's units"

    def expect(self, values: Array, alpha: float) -> None:  # noqa: B027
        """Told before `at` is asked for these values, so that their fits may share work."""

    @abstractmethod
    def at(self, value: float) -> Fit: ...

    def results_at(self, results: R, value: float) -> R:
        return results._of(self.at(value))

    @abstractmethod
    def with_formula(self, formula: Formula) -> Fit:
        """The ordinary fit to the same rows."""

    @abstractmethod
    def check(self, value: float, fit: Any, findings: Findings) -> None:
        """Records what is doubtful about the fit at one value."""


def main_effects(design: Design, treatments: set[str], columns: Collection[str]) -> list[bool]:
    """Confounding that is alike for all hardly moves an interaction, whose tipping point then means nothing."""
    read = (columns_of([factor for factor, _ in parts], {*columns, *treatments}) for parts in design.parts)
    return [bool(names) and names <= treatments for names in read]


class Compared(NamedTuple):
    """Each contrast holds two regimes and a scale. Without any, the effects are the coefficients."""

    contrasts: Sequence[Sequence[Any]]
    time: Any


class Effects(NamedTuple):
    """Estimates with their limits, which need not follow from the standard errors."""

    estimates: Estimates
    limits: Array

    @property
    def shown(self) -> Array:
        """A row of `_COLUMNS` for each estimate, as a table shows it."""
        return self.estimates.scale.shown(np.array([self.estimates.values, *self.limits]).T)

    def missing(self) -> "Effects":
        unknown = np.full_like(self.limits, np.nan)
        return Effects(replace(self.estimates, values=unknown[0], errors=unknown[1]), unknown)


class Path(Generic[R]):
    """The effects that are `compared`, as a function of the value."""

    def __init__(self, results: R, analysis: SensitivityAnalysis, compared: Compared, alpha: float) -> None:
        self._results, self.analysis, self.compared, self._alpha = results, analysis, compared, alpha
        self._is_contrast, unchanged = bool(compared.contrasts), self._read(results)
        self.names, self.null = list(unchanged.estimates.index), unchanged.estimates.scale.null
        self._ignore = results._fit.panel.usage.ignore
        self._known = {0.0: unchanged}
        self._warnings: dict[float, list[Finding]] = {}
        self._doubtful: dict[float, dict[str, Any]] = {}
        """For each value in doubt that the user has asked for, the first reason."""
        self._findings, self._nodes, self._between = Findings(), {0.0: results}, (0.0, 0.0)
        """The fits through which a polynomial runs, and the range of values in which it may stand for a fit."""

    def _read(self, results: Any) -> Effects:
        return cast(Effects, results._effects(self.compared, self._alpha))

    def _refitted(self, value: float) -> R:
        return self._nodes.get(value) or self.analysis.results_at(self._results, value)

    def _interpolated(self, value: float) -> R:
        """Lagrange's polynomial in the estimates, their influence and their resamples."""
        nodes, fits = np.array(list(self._nodes)), list(self._nodes.values())
        shares = [np.prod((value - others) / (node - others)) for node in nodes for others in [nodes[nodes != node]]]

        def blend(parts: list[Array]) -> Array:
            return sum((share * part for share, part in zip(shares, parts, strict=True)), np.zeros(1))

        fit: Any = copy(self._results._fit)
        fit.params, inference = blend([res._params for res in fits]), self._results._inference
        draws = [res._inference.resamples.draws for res in fits if res._inference.resamples]
        resamples = inference.resamples and replace(inference.resamples, draws=blend(draws))
        influence = blend([res._inference.influence for res in fits])
        return self._results._of(fit, replace(inference, influence=influence, resamples=resamples))

    def expect(self, values: Array) -> None:
        """Of many values, refits at those where the polynomial is least sure, until it foretells such a fit and its
        standard errors to within a tiny share of those. It then stands for the others."""
        self.analysis.expect(values, self._alpha)
        if self.analysis.is_linear or not self.analysis.is_smooth or self._results._inference.resamples:
            return
        while len(self._nodes) < min(_MOST_NODES, len(values) - 2):
            value = float(values[np.abs(values[:, None] - list(self._nodes)).prod(axis=1).argmax()])
            try:
                foretold, self._nodes[value] = self._interpolated(value), self._refitted(value)
            except EstimationError:
                return
            refitted = self._nodes[value]
            gaps = np.abs([foretold._params - refitted._params, foretold._errors - refitted._errors])
            if len(self._nodes) > 3 and (gaps <= _TOLERANCE * refitted._errors).all():
                self._between = min(self._nodes), max(self._nodes)
                return

    def __call__(self, value: float) -> Array:
        return self._effects(value).shown

    def _effects(self, value: float) -> Effects:
        if value not in self._known:
            if self.analysis.is_linear and len(self._nodes) == 1:
                self._nodes[self.analysis.unit], self._between = self._refitted(self.analysis.unit), (-np.inf, np.inf)
            is_foretold = self._between[0] < value < self._between[1]
            results = self._interpolated(value) if is_foretold else self._refitted(value)
            self.analysis.check(value, results._fit, results._findings)
            self._known[value] = self._read(results)
            self._warnings[value] = results._findings.ignoring(self._ignore).at("warning")
        return self._known[value]

    def or_missing(self, value: float) -> Effects:
        """For a value that the user asks for, and whose warnings they are told of."""
        try:
            effects = self._effects(value)
        except EstimationError as error:
            self._doubtful[value] = {"case": "failure", "error": str(error)}
            return self._effects(0.0).missing()
        if warnings := self._warnings.get(value):
            self._doubtful[value] = {"case": "warning", "finding": warnings[0].text}
        return effects

    def emit(self) -> None:
        if self._doubtful:
            values = [{"value": value} for value in self._doubtful]
            self._findings.add("doubtful-sensitivity-values", values=values, case=next(iter(self._doubtful.values())))
        emit(self._findings, self._ignore)

    def wanted(self, term: str | None) -> Sequence[int]:
        if self._is_contrast and term is not None:
            raise OptionError(
                "Name a term or a contrast, not both. An outcome over time, a regime that leaves treatment natural, "
                "and the ATT or ATC take only a contrast, as in contrast=('always', 'never')."
            )
        if term is None:
            effects = [] if self._is_contrast else np.flatnonzero(self.analysis.effects).tolist()
            return effects or range(len(self.names))
        if not isinstance(term, str) or term not in self.names:
            hint = suggestion(str(term), self.names)
            raise OptionError(f"There is no term {term!r}.{hint} Use {first_few(self.names, 12)}, or contrast=.")
        return [self.names.index(term)]

    def index(self, names: list[str]) -> pd.Index:
        return pd.Index(names, name="contrast" if self._is_contrast else "term")

    def reaching(self, row: int, column: int, target: float, direction: float = 0) -> float:
        def gap(value: float) -> float:
            return float(self(value)[row, column] - target)

        if np.isnan(root := crossing(gap, self.analysis.unit, direction)):
            self._findings.add("no-tipping-point", what=_COLUMNS[column], term=self.names[row], target=target)
        else:
            self.or_missing(root)
        return root

    def tipping_point(self, row: int) -> tuple[float, float]:
        at_estimate, (low, high) = self.reaching(row, ESTIMATE, self.null), self(0.0)[row, [_LOW, _HIGH]]
        if low <= self.null <= high:
            return at_estimate, 0.0
        return at_estimate, self.reaching(row, _LOW if low > self.null else _HIGH, self.null, at_estimate)
