"""Chooses what a marginal structural model gives in each level: contrasts of regimes, or else its terms' effects."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._fitting.subgroups.analysis import Refit, Subgrouping, of_coefficients
from causalregimes._fitting.subgroups.variables import Variable
from causalregimes._formula.names import uses
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.subgroups.contrasts import contrasts_in_levels
from causalregimes._msm.subgroups.crossed import counts_in_levels, fit_crossed, levels_of_columns, levels_of_entries
from causalregimes._panel.view import View
from causalregimes._results.effects.effects import Pairs, Question, TermScale, pairs_of
from causalregimes._results.effects.levels import ByLevel

_DIVERGED = 8
"""A log ratio beyond this, in a fit whose coefficients diverge, comes of a treatment without events."""


def subgrouping(res: Any, question: Question) -> Subgrouping:
    if pairs := pairs_of(res, question):
        return _ByRegime(res, question, pairs)
    analysis = _ByTerm(res, question, TermScale.of(res._roles, question.scale))
    analysis.refuse_options_of_regimes()
    return analysis


class _OfMSM(Subgrouping):
    takes_column_as_is = True

    @staticmethod
    def entries(res: Any) -> View:
        entries = res._fit.model.entries
        view: View = entries.view(np.arange(len(entries.rows)), {})
        return view

    def crossed(self, variable: Variable, refit: Refit) -> Any:
        return fit_crossed(self.formula, self.res._fit.model, variable, refit)


@dataclass(frozen=True, eq=False)
class _ByRegime(_OfMSM):
    pairs: Pairs

    def effects(self, variable: Variable, refit: Refit) -> list[ByLevel]:
        crossed = self.crossed(variable, refit)
        effects: list[ByLevel] = crossed._ask(partial(contrasts_in_levels, _without_data(variable), self.pairs))
        return effects


def _without_data(variable: Variable) -> Variable:
    """As it is sent to the partitions of a Dask frame."""
    return replace(variable, data=None)


def _counts(variable: Variable, res: Any) -> Any:
    return counts_in_levels(res._fit, levels_of_entries(res._fit, variable), len(variable.labels), None)


@dataclass(frozen=True, eq=False)
class _ByTerm(_OfMSM):
    scale: TermScale

    def effects(self, variable: Variable, refit: Refit) -> list[ByLevel]:
        crossed = self.crossed(variable, refit)
        fit, counts = crossed._fit, crossed._ask(partial(_counts, _without_data(variable)))
        design, levels = fit.model.structure.design, levels_of_columns(fit, variable)
        places = {term: np.full(len(counts), -1) for term in self._main_terms()}
        terms = [":".join(name for factor, name in parts if factor != variable.factor) for parts in design.parts]
        is_kept, is_estimable = _estimable(fit, np.isin(terms[: len(design.names)], list(places)))
        for column, (name, term) in enumerate(zip(design.names, terms, strict=False)):
            if term in places and name in fit.names and is_estimable[column]:
                place = fit.names.index(name)
                has_diverged = fit.projection.diverged and self.scale.sign and abs(fit.params[place]) > _DIVERGED
                if not has_diverged and (
                    not self.scale.sign or "events" not in counts or counts["events"][levels[column]]
                ):
                    places[term][levels[column]] = place
            elif term in self.res._roles.effects and term not in places and is_kept[column]:
                raise OptionError(
                    f"With the term '{term}', the effect is not one number within a level of '{variable.text}'. "
                    "Remove that term with update(), or name the regimes to compare."
                )
        return [of_coefficients(variable, term, self.scale, crossed, at, counts) for term, at in places.items()]

    def _main_terms(self) -> list[str]:
        """The first model's effects that hold no covariate and no time."""
        model = self.res._fit.model
        design, regimes = model.structure.design, model.request.regimes
        acting = {*model.panel.decided, *(regimes.index.columns if regimes else ())}
        parts = dict(zip(design.names, design.parts, strict=False))

        def acts(factor: Any) -> bool:
            return any(use.column in acting for use in uses(factor, model.entries.names | acting))

        return [term for term in self.scale.terms if all(acts(factor) for factor, _ in parts[term])]


def _estimable(fit: MSMFit, is_effect: Array) -> tuple[Array, Array]:
    """Marks the design's columns that have a coefficient, and those whose coefficient means what it says.

    An effect that stands in for another that is aliased does not, as when nobody in a level takes the reference. It
    does if that is its product with a covariate that is constant in the level.
    """
    if (aliasing := fit.projection.aliasing) is None:
        return np.ones(len(is_effect), bool), np.ones(len(is_effect), bool)
    of_effects = aliasing.relations[is_effect[~aliasing.kept]]
    return aliasing.kept, np.asarray((np.abs(of_effects) < 1e-6).all(axis=0))
