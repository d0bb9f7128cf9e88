"""What a structural model conditions on, and so what a numerator may depend on without leaving confounding in."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.partitions import alone, must_agree
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.names import TRIAL, Scope, Use, lag_distances, uses, uses_of, without_offsets
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.terms import Terms
from causalregimes._formula.values import Basis, Value
from causalregimes._msm.request import MSMRequest
from causalregimes._msm.structure.covariates import cells_of
from causalregimes._panel.entries import Entries
from causalregimes._panel.imposed import entry_lags
from causalregimes._panel.trials import Trials
from causalregimes._panel.view import View


class Conditions:
    def __init__(self, request: MSMRequest, entries: Entries, scope: Scope, index_names: Collection[str] = ()) -> None:
        self.terms, self.panel, self.scope, self._entries = request.terms, entries.panel, scope, entries
        self.is_linear = request.family.link_name == "identity"
        self._subjects = np.flatnonzero(entries.follow_up.finished)
        self._index_names = set(index_names) | (entries.names - self.panel.names)
        self._in_trials = isinstance(entries, Trials)

    @cached_property
    def estimated(self) -> Terms:
        """The terms but for any offset, which has no coefficient and so adjusts for nothing."""
        return without_offsets(self.terms, self.scope)

    @cached_property
    def treatments(self) -> set[str]:
        """The columns that hold treatment. A lag that also knows of treatment before entry is a covariate."""
        lags = self.panel.supplied_lags(self.panel.decided)
        return {*self.panel.decided, *(name for name, lag in lags.items() if lag.is_redundant)}

    @cached_property
    def entry_lags(self) -> dict[str, list[str]]:
        """Those of such lags that the structural model reads as they change, with the columns that each starts from."""
        read = {use.column for use in uses_of(self.terms.factors, self.panel.names) if "baseline" not in use.through}
        changing = {name for name in read if self.panel.supplied_lag(name) and not self.panel.is_constant(name)}
        if self._in_trials or changing <= self.treatments:
            return {}
        return {name: columns[1:] for name, columns in entry_lags(self.panel).items() if name in changing}

    @cached_property
    def hold_time(self) -> bool:
        """The time since a trial's start tells the time of a row only if the model holds that start, and not just
        its period, as I(trial >= 4) does."""
        if not isinstance(trials := self._entries, Trials):
            return True
        time_factors = [
            e for e in self.estimated.factors if {use.column for use in self._at_entry([e])} == {self.panel.time}
        ]
        entry = trials.view(np.arange(len(trials.rows)), {})
        must_agree(
            is_held := bool(time_factors and self._groups(time_factors, entry).max() + 1 == trials.starts.nunique())
        )
        return is_held

    @cached_property
    def timing(self) -> set[str]:
        """The columns that hold treatment or time."""
        return {*self.treatments, self.panel.time} if self.hold_time and self.panel.time else set(self.treatments)

    def hold(self, expression: Expression) -> bool:
        """Whether the expression involves only treatment, time and the structural model's covariates.

        In a sequence of trials, a model of the rows and the structural model mean different things by baseline().
        """
        panel = self.panel
        if self._in_trials and not self.hold_time and TRIAL in self._columns([expression]) - panel.names:
            return False
        is_term = expression in self.estimated.factors and not self._in_trials
        if is_term and self.entry_lags:  # on later rows, A_lag no longer holds the treatment before entry
            is_term = all(self._held_whole.issuperset(self.entry_lags.get(c, ())) for c in self._columns([expression]))
        return is_term or all(
            (column in self.timing and not (self._in_trials and "baseline" in through))
            or (
                column in self._held_whole
                and (("baseline" in through and not self._in_trials) or panel.is_constant(column))
            )
            for column, through in uses(expression, panel.names)
        )

    @cached_property
    def additive(self) -> set[str]:
        """The covariates whose terms cannot remove the confounding by them, as an effect on a risk grows with time."""
        return self.uncrossed if self.is_linear and self._entries.follow_up.kind == "risk" else set()

    @cached_property
    def uncrossed(self) -> set[str]:
        """In a model of risks or means at several times, the covariates that are not crossed with time."""
        if self._entries.follow_up.kind not in ("risk", "repeated") or len(self._entries.horizons) < 2 or not self.axis:
            return set()
        read = [{use.column for use in self._at_entry(term)} for term in self.estimated.terms]
        covariates = set[str]().union(*read) & self.panel.names - self.treatments - {self.axis}
        return covariates.difference(*(columns for columns in read if self.axis in columns))

    @property
    def axis(self) -> str | None:
        return self._entries.axis

    def term_of(self, column: str) -> str:
        """The first factor that reads a covariate, as code."""
        return next(e.code for e in self.estimated.factors if any(use.column == column for use in self._at_entry([e])))

    def adjust_for(self, expression: Expression) -> bool:
        """Whether a default numerator may keep the expression. For the log odds, an additive term is nearly right."""
        return self.hold(expression) and self.additive.isdisjoint(self._columns([expression]))

    @property
    def adjust_for_time(self) -> bool:
        return self.hold_time and self.panel.time not in self.additive

    def _value(self, expression: Expression, view: View) -> Value:
        """Only the values that it tells apart matter, so a partition's own knots and centres will do."""
        with alone():
            return evaluate(expression, view, self.scope)

    def _groups(self, factors: Iterable[Expression], view: View) -> Array:
        """Numbers the distinct combinations of their values from 0."""
        groups = np.zeros(view.size, int)
        for factor in factors:
            groups = pd.factorize(groups * view.size + _codes(self._value(factor, view), view.size))[0]
        return groups

    def reads_treatment(self, expression: Expression) -> bool:
        return any(use.column in self.treatments for use in uses(expression, self.panel.names))

    def _columns(self, expressions: Iterable[Expression]) -> set[str]:
        return {use.column for use in uses_of(expressions, self.panel.names | self._index_names)}

    @cached_property
    def _held_whole(self) -> set[str]:
        """The covariates that some factor keeps every distinction of. I(age > 50) does not condition on age."""
        held: set[str] = set()
        for factor in self.estimated.factors:
            if (columns := self._columns([factor])).isdisjoint(self.timing | self._index_names):
                if self._in_trials and not all(map(self.panel.is_constant, columns)):
                    continue
                if any(
                    c in self.entry_lags and "baseline" not in through for c, through in uses(factor, self.panel.names)
                ):
                    continue
                rows = self._entries.rows if self._in_trials else self._subjects
                data = self._value(factor, View(self.panel, rows)).data
                if isinstance(data, Basis) or len(pd.unique(data)) == len(cells_of(self.panel, columns, rows=rows)):
                    held |= columns
        return held

    def without_main_effect(self) -> set[str]:
        """The covariates that stand only in interactions with treatment."""
        read = list(map(self._columns, self.estimated.terms))
        return self._held_whole.difference(*(columns for columns in read if columns.isdisjoint(self.panel.decided)))

    def _at_entry(self, expressions: Iterable[Expression]) -> set[Use]:
        """What they read on an entry row, where `trial` is the time."""
        read = uses_of(expressions, self.panel.names | self._index_names)
        names = {TRIAL: str(self.panel.time)} if TRIAL not in self.panel.names else {}
        return {Use(names.get(column, column), through - {"baseline"}) for column, through in read}

    def unknown_at_entry(self, factors: Iterable[Expression], rows: Array) -> list[Expression]:
        """Those of some factors that differ among these entry rows, in a way that the structural model cannot tell."""
        untreated = {name: np.full(len(rows), treatment.reference) for name, treatment in self.panel.treatments.items()}
        view, unknown = View(self.panel, rows, setting=untreated), []
        structural = [e for e in self.estimated.factors if self._columns([e]) <= {*self.panel.names, TRIAL}]
        entry = self._entries.view(np.searchsorted(self._entries.rows, rows), {})
        for factor in factors if len(rows) else ():
            read, values = self._at_entry([factor]), _codes(self._value(factor, view), len(rows))
            related = [e for e in structural if self._at_entry([e]) & read]
            groups = self._groups(related, entry)
            is_told = len(pd.unique(groups * len(rows) + values)) == groups.max() + 1
            # A covariate with many values tells every other apart, so each must be there by name.
            is_named = all(use in self._at_entry(related) or use.column in self.treatments for use in read)
            is_held = is_told and is_named and self._reads_same_rows(factor, related, rows)
            if values.any() and not is_held and not any(self._equals(factor, view, e, entry) for e in structural):
                unknown.append(factor)
        return unknown

    def _reads_same_rows(self, factor: Expression, related: Sequence[Expression], rows: Array) -> bool:
        """Whether a factor of a model of the rows reads each covariate where these structural factors do.

        Its baseline() is the subject's first row, and theirs is the trial's.
        """
        for column, through in uses(factor, self.panel.names):
            if column in self.treatments or column == self.panel.time or self.panel.is_constant(column):
                continue
            if "baseline" in through and self.panel.layout.step[rows].any():
                return False
            if set(lag_distances(factor.tree, column)).difference(*(lag_distances(e.tree, column) for e in related)):
                return False
        return True

    def _equals(self, factor: Expression, view: View, other: Expression, entry: View) -> bool:
        """Whether a structural factor has the same values under another name."""
        first, second = self._value(factor, view).data, self._value(other, entry).data
        return isinstance(first, np.ndarray) and isinstance(second, np.ndarray) and np.array_equal(first, second)


def _codes(value: Value, size: int) -> Array:
    """Numbers the distinct values from 0."""
    if isinstance(value.data, Basis):
        return np.unique(value.data.columns.round(12), return_inverse=True, axis=1)[1].ravel()
    return pd.factorize(value.data, use_na_sentinel=False)[0] if value.per_row else np.zeros(size, int)
