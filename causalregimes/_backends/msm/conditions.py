"""What a structural model conditions on, and so what a numerator may depend on without leaving confounding in."""

from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from causalregimes._backends.msm.covariates import cells_of
from causalregimes._errors import DataError
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.expression import Expression
from causalregimes._formula.names import Scope, as_lag, uses, uses_of
from causalregimes._formula.terms import Terms
from causalregimes._formula.values import Basis, Invalid
from causalregimes._panel.outcome import FollowUp
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View


class Conditions:
    def __init__(self, terms: Terms, follow_up: FollowUp, scope: Scope, index_names: Collection[str] = ()) -> None:
        self.terms, self.panel, self.scope = terms, follow_up.panel, scope
        self._subjects, self._index_names = np.flatnonzero(follow_up.finished), set(index_names)
        self.timing = {*self.panel.stages, *filter(None, [self.panel.time]), *_own_lags(self.panel)}
        """The columns that hold treatment or time."""

    def hold(self, expression: Expression) -> bool:
        """Whether the expression involves only treatment, time and the structural model's covariates."""
        panel = self.panel
        return expression in self.terms.factors or all(
            column in self.timing
            or (column in self._held_whole and ("baseline" in through or panel.is_wide or panel.is_constant(column)))
            for column, through in uses(expression, panel.names)
        )

    def _columns(self, expressions: Iterable[Expression]) -> set[str]:
        return {use.column for use in uses_of(expressions, self.panel.names | self._index_names)}

    @cached_property
    def _held_whole(self) -> set[str]:
        """The covariates that some factor keeps every distinction of. I(age > 50) does not condition on age."""
        held: set[str] = set()
        for factor in self.terms.factors:
            if (columns := self._columns([factor])).isdisjoint(self.timing | self._index_names):
                data = evaluate(factor, View(self.panel, self._subjects), self.scope).data
                distinct = len(cells_of(self.panel, columns, subjects=self._subjects))
                if isinstance(data, Basis) or len(pd.unique(data)) == distinct:
                    held |= columns
        return held

    def without_main_effect(self) -> set[str]:
        """The covariates that stand only in interactions with treatment."""
        read = list(map(self._columns, self.terms.terms))
        return self._held_whole.difference(*(columns for columns in read if columns.isdisjoint(self.panel.stages)))


def _own_lags(panel: Panel) -> set[str]:
    """The data's columns that are named like a lag of the treatment, and hold one."""
    found = set()
    for name in () if panel.is_wide else panel.names:
        if lagged := as_lag(name, panel.stages):
            try:
                own = panel.treatments[lagged[0]].coded(panel.raw(name))
            except (DataError, Invalid):
                continue
            expected = View(panel, panel.layout.all).earlier(lagged[1])[0].column(lagged[0])
            if ((own.data == expected.data) | own.missing(panel.layout.n_rows)).all():
                found.add(name)
    return found
