"""Person-trials as a model in their treatment history sees them.

History starts with the trial, as a cohort's does with the subject's first row. Only baseline() reads what came before.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._formula.names import FOLLOWUP
from causalregimes._formula.values import Value
from causalregimes._panel.layout import Layout
from causalregimes._panel.panel import Panel
from causalregimes._panel.treatment import Treatment
from causalregimes._panel.trials import TrialView
from causalregimes._panel.view import View


@dataclass(frozen=True, eq=False)
class Taken(TrialView):
    """With the treatments that were taken. The data's own `lags` of them give way to the built-in ones."""

    lags: frozenset[str] = frozenset()

    @classmethod
    def at(cls, panel: Panel, starts: Array, followup: Array | int, lags: frozenset[str]) -> Self:
        return cls(panel, panel.layout.after(starts, followup), start=starts, lags=lags)

    @property
    def names(self) -> Collection[str]:
        return set(super().names) - self.lags

    def earlier(self, steps: int) -> tuple[View, Array]:
        followup = self.followup - steps
        rows = self.panel.layout.after(self._start, np.maximum(followup, 0))
        return replace(self, rows=rows, before_entry=followup < 0), followup < 0

    def first(self) -> View:
        return TrialView(self.panel, self._start, start=self._start)

    def as_observed(self) -> View:
        return self

    def sum_before(self, values: Array, limit: int | None = None) -> Array:
        """The difference of two running totals. A value that is no number spoils only the trials that hold it."""
        if limit is not None:
            return self.panel.layout.sum_of_last(values, self.rows, np.minimum(self.followup, limit))
        if not (is_finite := np.isfinite(values)).all():
            return np.where(self.sum_before(1.0 - is_finite), np.nan, self.sum_before(np.where(is_finite, values, 0)))
        layout = self.panel.layout
        totals = layout.previous(layout.accumulate(np.add, values))
        return np.asarray(totals[self.rows] - totals[self._start])

    def rows_since(self, mask: Array) -> Array:
        layout = self.panel.layout
        upcoming = np.where(mask, layout.step, layout.n_steps)
        for step in range(layout.n_steps - 1, 0, -1):
            before = upcoming[layout.at[step - 1]][: layout.sizes[step]]
            np.minimum(before, upcoming[layout.at[step]], out=before)
        return np.maximum(layout.step[self.rows] - upcoming[self._start], 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Imposed(View):
    """Some `people` on their first rows, each of whom takes the `history`: a level of each treatment at each follow-up.

    Each row here is a `person` at a `followup`, whether or not the data go on so long.
    """

    people: View
    history: Mapping[str, Array]
    treatments: Mapping[str, Treatment]
    person: Array
    followup: Array
    lags: frozenset[str] = field(default_factory=frozenset)

    @classmethod
    def of(
        cls,
        people: View,
        history: Mapping[str, Array],
        treatments: Mapping[str, Treatment],
        followups: Collection[int],
        lags: frozenset[str],
    ) -> Self:
        """Everyone at the first of these follow-ups, then everyone at the next, and so on."""
        person, followup = np.tile(np.arange(people.size), len(followups)), np.repeat(list(followups), people.size)
        given: dict[str, Any] = {"people": people, "history": history, "treatments": treatments, "lags": lags}
        return cls(people.panel, np.asarray(people.rows)[person], person=person, followup=followup, **given)

    @property
    def names(self) -> Collection[str]:
        return {*self.people.names, *self.history, FOLLOWUP} - self.lags

    def column(self, name: str) -> Value:
        if name in self.history:
            treatment = self.treatments[name]
            levels = np.where(self.followup < 0, treatment.reference, self.history[name][np.maximum(self.followup, 0)])
            return treatment.coded(Value(levels))
        if name == FOLLOWUP and name not in self.panel.names:
            return Value(np.maximum(self.followup, 0))
        return self.people.column(name).take(self.person)

    def earlier(self, steps: int) -> tuple[View, Array]:
        return replace(self, followup=self.followup - steps), self.followup < steps

    def first(self) -> View:
        """New data have no column for the treatment, and no earlier rows."""
        people, first = self.people.among(self.person), replace(self, followup=np.zeros_like(self.followup))
        levels = {name: first.column(name) for name in self.history}
        if not isinstance(people, TrialView):
            return replace(people, extras=levels)
        return replace(people, setting={name: value.data for name, value in levels.items()})

    def as_observed(self) -> View:
        return self

    def everything(self) -> View:
        return self.of(self.people, self.history, self.treatments, range(self._length), self.lags)

    @property
    def _length(self) -> int:
        return len(next(iter(self.history.values())))

    def sum_before(self, values: Array, limit: int | None = None) -> Array:
        if limit is not None and self.size:
            layout, followup = Layout(np.full(self.people.size, self._length)), np.maximum(self.followup, 0)
            return layout.sum_of_last(values, layout.offsets[followup] + self.person, np.minimum(followup, limit))
        totals = np.zeros((self._length + 1, self.people.size))
        np.cumsum(values.reshape(self._length, -1), axis=0, out=totals[1:])
        return np.asarray(totals[np.maximum(self.followup, 0), self.person])
