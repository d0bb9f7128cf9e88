"""What `subgroups` asks of a backend, and what those backends share whose effects are coefficients."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError, NamedWarning, OptionError
from causalregimes._fitting.backend import Job
from causalregimes._fitting.subgroups.variables import Variable
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._formula.syntax.terms import Term
from causalregimes._panel.view import View
from causalregimes._results.effects.effects import NO_TIME, Question, TermScale
from causalregimes._results.effects.levels import ByLevel

Refit = Callable[[Formula, Callable[[Job[Any]], Job[Any]] | None], Any]
"""Gives the results of another formula, and perhaps of another way to fit it."""

FEW_SUBJECTS, _FEW_EVENTS = 20, 5
"""A level with fewer has a standard error that is too rough for the test of interaction."""


@dataclass(frozen=True, eq=False)
class Subgrouping(ABC):
    """Making one refuses a fit or a question that has no answer."""

    res: Any
    question: Question

    takes_column_as_is = False

    @property
    def formula(self) -> Formula:
        return parse_formula(self.res._formula)

    @staticmethod
    def entries(res: Any) -> View:
        """The rows on which a variable is read."""
        panel = res._fit.panel
        return View(panel, np.arange(panel.layout.n_subjects), undecided=True)

    @abstractmethod
    def effects(self, variable: Variable, refit: Refit) -> list[ByLevel]:
        """One for each contrast."""

    def refuse_options_of_regimes(self) -> None:
        if given := self.question.of_regimes:
            raise OptionError(
                f"{given[0]}= applies only where risks or means are compared. These effects are the model's own "
                "terms, so remove it."
            )


def with_terms(formula: Formula, changed: Callable[[Sequence[Term]], Sequence[Term]]) -> Formula:
    """The formula with other terms in its structural model."""
    structure = (
        replace(clause, terms=replace(clause.terms, terms=tuple(changed(clause.terms.terms)), findings=()))
        for clause in formula.structure
        if clause.terms
    )
    return replace(formula, structure=tuple(structure))


def require_one_term(formula: Formula) -> None:
    for clause in formula.structure:
        if clause.terms and (len(clause.terms.terms) > 1 or len(clause.terms.factors) > 1):
            raise OptionError(
                f"subgroups() needs one effect in each level, but {clause.place.text} has several terms or an effect "
                f"modifier. Keep the treatment alone, as in update('. ~ {clause.label}(A)'); or add the variable's "
                "products to those terms, and test them with wald_test()."
            )


def counts_of(variable: Variable, events: Array | None) -> pd.DataFrame:
    """For a cohort whose rows are at hand. `events` marks the subjects who have one."""
    assert variable.codes is not None
    size = len(variable.labels)
    counts = pd.DataFrame({"subjects": np.bincount(variable.codes, minlength=size)})
    return counts if events is None else counts.assign(events=np.bincount(variable.codes[events], minlength=size))


def of_coefficients(
    variable: Variable, term: str, scale: TermScale, crossed: Any, places: Array, counts: pd.DataFrame
) -> ByLevel:
    """`places` holds the position of each level's coefficient in the `crossed` fit, or -1 if it has none."""
    has_one = places >= 0
    values = np.where(has_one, crossed._params[places], np.nan)
    covariance = np.where(np.outer(has_one, has_one), crossed._cov[np.ix_(places, places)], np.nan)
    estimates = scale.estimates(values, np.sqrt(np.diag(covariance)), None, crossed._df)
    is_thin = (counts["subjects"] < FEW_SUBJECTS) | (counts.get("events", _FEW_EVENTS) < _FEW_EVENTS)
    is_compared = np.isfinite(estimates.errors) & ~is_thin.to_numpy()
    return ByLevel(
        variable.text, variable.labels, term, scale.measure, NO_TIME, estimates, covariance, counts, is_compared
    )


def by_indicators(
    analysis: Subgrouping,
    variable: Variable,
    refit: Refit,
    scale: TermScale,
    is_usable: Array,
    counts: pd.DataFrame,
) -> list[ByLevel]:
    """For blip() and aft(), whose one term gets a coefficient in each level that `is_usable`."""
    indicators = {level: variable.is_level(level) for level in np.flatnonzero(is_usable).tolist()}

    def fitted(factors: Collection[Expression]) -> Any:
        return refit(with_terms(analysis.formula, lambda terms: [(*terms[0], factor) for factor in factors]), None)

    def has_estimate(factor: Expression) -> bool:
        """A level's equations hold its own subjects alone, so it can be tried by itself."""
        with suppress(EstimationError), warnings.catch_warnings(action="ignore", category=NamedWarning):
            return fitted([factor]) is not None
        return False

    try:
        crossed = fitted(indicators.values()) if indicators else analysis.res
    except EstimationError:
        solvable = {level: factor for level, factor in indicators.items() if has_estimate(factor)}
        if len(solvable) in (0, len(indicators)):
            raise
        indicators, crossed = solvable, fitted(solvable.values())
    places = {term: np.full(len(is_usable), -1) for term in scale.terms}
    for level, factor in indicators.items():
        for place, name in enumerate(crossed._names):
            if factor.text in name:
                places[name.replace(f":{factor.text}", "")][level] = place
    return [of_coefficients(variable, term, scale, crossed, at, counts) for term, at in places.items()]


def varies_within(variable: Variable, subjects: Array, taken: Array, has_levels: bool) -> Array:
    """For each level, whether some rows of its subjects hold every treatment that any do, or else several doses."""
    assert variable.codes is not None
    distinct = pd.Series(taken).groupby(variable.codes[subjects]).nunique().reindex(range(len(variable.labels)))
    return np.asarray(distinct >= (max(pd.Series(taken).nunique(), 2) if has_levels else 2))
