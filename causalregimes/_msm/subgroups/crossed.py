"""A marginal structural model whose every term is crossed with a variable, and who is in each of its levels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import total
from causalregimes._fitting.backend import Job
from causalregimes._fitting.subgroups.analysis import Refit, with_terms
from causalregimes._fitting.subgroups.variables import Variable
from causalregimes._formula.factors import Categorical
from causalregimes._formula.names import is_offset
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.terms import Term
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.model import Model


def fit_crossed(formula: Formula, first: Model, variable: Variable, refit: Refit) -> Any:
    """Each level has its own coefficients, so that one whose data are too few disturbs no other.

    `first` is the model of the whole population.
    """
    factor, is_cox = variable.factor, formula.response.form == "Surv"

    def crossed(terms: Sequence[Term]) -> list[Term]:
        offsets = [term for term in terms if any(is_offset(each, first.scope) for each in term)]
        others = [tuple(each for each in term if each != factor) for term in terms if term not in offsets]
        products = ((factor, *term) for term in ([(), *others] if is_cox else others))
        return [*([()] if is_cox else []), *sorted(dict.fromkeys(products), key=len), *offsets]

    return refit(with_terms(formula, crossed), partial(_for_levels, first.entries.horizons[-1]))


def _for_levels(last: int, job: Job[Model]) -> Job[Model]:
    return replace(job, prepare=partial(_prepare, job.prepare, last))


def _prepare(prepare: Callable[..., Model], last: int, *args: Any) -> Model:
    """It stops at the `last` horizon of the first fit, which may have left out the times without followers."""
    model = prepare(*args)
    if model.request.regimes is not None and model.entries.horizons[-1] > last:
        model = model.before(last + 1)
    return replace(model, request=replace(model.request, allows_aliased=True))


def _factor(fit: MSMFit, variable: Variable) -> tuple[int, Categorical]:
    design = fit.model.structure.design
    factor = design.factors[position := design.terms.factors.index(variable.factor)]
    assert isinstance(factor, Categorical)
    return position, factor


def levels_of_entries(fit: MSMFit, variable: Variable) -> Array:
    """The position of each entry's level among the variable's."""
    if variable.codes is not None:
        return variable.codes
    entries, (position, factor) = fit.model.entries, _factor(fit, variable)
    value = fit.model.structure.design._value(position, entries.view(np.arange(len(entries.rows)), {}))
    return replace(factor, levels=variable.values).codes(value)


def levels_of_columns(fit: MSMFit, variable: Variable) -> Array:
    """The position of the level to which each column of the design belongs, or -1."""
    (position, factor), design = _factor(fit, variable), fit.model.structure.design
    place = {value: level for level, value in enumerate(variable.values)}
    lines = ([at + reduced for i, reduced, at in column if i == position] for column in design.columns)
    return np.array([place.get(factor.levels[line[0]], -1) if line else -1 for line in lines])[: len(design.names)]


def counts_in_levels(fit: MSMFit, levels: Array, size: int, horizon: int | None) -> pd.DataFrame:
    """The subjects who enter in each level, and those with an event by a time, whatever their treatment."""
    model, entries = fit.model, fit.model.entries
    follow_up, layout, counted = model.follow_up, model.panel.layout, fit.weights.is_kept & entries.is_own
    last = layout.last[entries.subjects]
    has_event = (follow_up.values[last] == 1) & follow_up.has_outcome[last]
    if horizon is not None and follow_up.kind != "end":
        calendar = None if entries.shares_times else model.panel.calendar
        ends, limit = (
            (calendar.position[last], horizon) if calendar else (entries.lengths - 1, entries.horizons[horizon])
        )
        if follow_up.is_event:
            has_event &= ends <= limit
        else:
            has_event = (ends >= limit) & (follow_up.values[layout.after(entries.rows, np.minimum(ends, limit))] == 1)

    def subjects_in(marked: Array) -> Array:
        return np.bincount(np.unique(entries.subjects[marked] * size + levels[marked]) % size, minlength=size)

    def counts() -> dict[str, Array]:
        trials = {"person_trials": np.bincount(levels[counted], minlength=size)} if model.has_trials else {}
        has_events = follow_up.is_binary and (horizon is not None or follow_up.kind != "repeated")
        return {
            "subjects": subjects_in(counted),
            **trials,
            **({"events": subjects_in(counted & has_event)} if has_events else {}),
        }

    return pd.DataFrame(total("the subjects and events in each level", counts))
