"""The time ratio within the levels of a variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from causalregimes._aft.estimators.covariates import UNTREATED
from causalregimes._core.errors import OptionError
from causalregimes._fitting.subgroups.analysis import (
    Refit,
    Subgrouping,
    by_indicators,
    counts_of,
    require_one_term,
    varies_within,
)
from causalregimes._fitting.subgroups.variables import Variable
from causalregimes._panel.usage import columns_of
from causalregimes._results.effects.effects import Question, TermScale
from causalregimes._results.effects.levels import ByLevel


def subgrouping(res: Any, question: Question) -> Subgrouping:
    analysis = _ByTimeRatio(res, question)
    analysis.refuse_options_of_regimes()
    require_one_term(analysis.formula)
    bounds = res._options["bounds"]
    is_by_term = {
        "rate": res._options["rate"] is not None,
        "bounds": isinstance(bounds, Mapping) or np.size(bounds) > 2,
    }
    if name := next((name for name, holds in is_by_term.items() if holds), None):
        raise OptionError(
            f"{name}= is written for this model's own coefficients, and subgroups have one for each level. Remove it "
            f"with update({name}=None), or write the variable's products into aft()."
        )
    return analysis


class _ByTimeRatio(Subgrouping):
    def effects(self, variable: Variable, refit: Refit) -> list[ByLevel]:
        if self.res.method == "ml":
            self._require_in_likelihood(variable)
        model, scale = self.res._fit.model, TermScale.of(self.res._roles, self.question.scale)
        panel, has_event = model.panel, model.lifetimes.event.astype(bool)
        rows = np.flatnonzero(has_event[panel.layout.subject])
        is_usable = np.ones(len(variable.labels), bool)
        for treatment in panel.treatments.values():  # among those with an event, both the assigned and the taken vary
            taken = panel.column(treatment.name).data[rows]
            is_usable &= varies_within(variable, panel.layout.subject[rows], taken, treatment.coding is not None)
        return by_indicators(self, variable, refit, scale, is_usable, counts_of(variable, has_event))

    def _require_in_likelihood(self, variable: Variable) -> None:
        """Everyone's untreated time has one distribution, so what the likelihood does not tie to it passes for a
        difference in the effect."""
        clauses, names = self.formula.labelled("covariate"), self.res._fit.panel.names
        tied = {clause.variable for clause in clauses if any(UNTREATED in e.names for e in clause.inputs())}
        if not columns_of([variable.expression], names) <= tied:
            raise OptionError(
                f"method='ml' gives all the levels of '{variable.text}' one distribution of the untreated time, so a "
                "difference in their prognosis would pass for one in the effect. Use update(method='gest'), or fit "
                "each level by itself with update(data=...)."
            )
