"""What a structural model conditions on, and so what a numerator may depend on without leaving confounding in."""

from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.expression import Expression
from causalregimes._formula.names import Scope, uses, uses_of
from causalregimes._formula.terms import Terms
from causalregimes._formula.values import Basis
from causalregimes._msm.covariates import cells_of
from causalregimes._panel.history_frame import supplied_lags
from causalregimes._panel.outcome import FollowUp
from causalregimes._panel.view import View


class Conditions:
    def __init__(self, terms: Terms, follow_up: FollowUp, scope: Scope, index_names: Collection[str] = ()) -> None:
        self.terms, self.panel, self.scope = terms, follow_up.panel, scope
        self._subjects, self._index_names = np.flatnonzero(follow_up.finished), set(index_names)
        self.timing = {*self.panel.decided, *filter(None, [self.panel.time]), *supplied_lags(self.panel)}
        """The columns that hold treatment or time."""

    def hold(self, expression: Expression) -> bool:
        """Whether the expression involves only treatment, time and the structural model's covariates."""
        panel = self.panel
        return expression in self.terms.factors or all(
            column in self.timing
            or (column in self._held_whole and ("baseline" in through or panel.is_constant(column)))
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
        return self._held_whole.difference(*(columns for columns in read if columns.isdisjoint(self.panel.decided)))
