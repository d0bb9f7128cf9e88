"""The terms of a model in the treatment history, such as cum(A) + followup + baseline(L), on the person-trials.

They are made for one follow-up at a time, and only what is known at a trial's start is kept.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, Rows, numbers
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import as_code
from causalregimes._formula.design import Design, taken
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.factors import Categorical, learn
from causalregimes._formula.names import FOLLOWUP, TRIAL, Scope
from causalregimes._formula.syntax.expression import Expression
from causalregimes._inference.blocks import Factored, pieces
from causalregimes._msm.structure.as_treated.conditions import AsTreatedConditions
from causalregimes._msm.structure.as_treated.views import Imposed, Taken
from causalregimes._msm.structure.covariates import PURPOSE, Cells, baseline_columns, cells_of, people_of
from causalregimes._msm.structure.over_histories import History, HistoryStructure
from causalregimes._msm.structure.working_model import ByCell
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.reading.read import new_panel
from causalregimes._panel.trials import Trials, TrialView
from causalregimes._panel.view import View

_LEARNT_FROM = 500_000
"""About how many person-trial rows give a term in the treatment its knots and centres."""


class AsTreatedStructure(HistoryStructure):
    entries: Trials
    lead = 0

    def __init__(self, conditions: AsTreatedConditions, trials: Trials, row: Sequence[Decisions], scope: Scope) -> None:
        self.row, self.decisions, self.entries, self.scope = row, row[0], trials, scope
        self.panel, self._reads, terms = trials.panel, conditions.reads, conditions.terms
        panel, reads = self.panel, self._reads
        if not any(map(reads.treatments, terms.factors)):
            raise terms.place.error(
                "A trial needs its arms. Pass them as in regimes={'never': 0, 'always': 1}; or, for an as-treated "
                f"model, add a term such as cum({as_code(next(iter(panel.decided)))})."
            )
        self._uses = set().union(*map(reads.of, terms.factors))
        self._columns = baseline_columns(terms.factors, panel, {*conditions.treatments, *reads.built_in})
        self._trial = [TRIAL] if any(use.column in reads.built_in - {FOLLOWUP} for use in self._uses) else []
        earlier = sorted({use.column for use in self._uses if reads.is_past(use) and use.column in panel.decided})
        self.covariates = [*self._columns, *(f"earlier {name}" for name in earlier)]
        of_time = [e for e in terms.factors if {use.column for use in reads.of(e)} == reads.built_in - {TRIAL} != set()]
        self.design = Design(terms, scope, PURPOSE, shared=of_time, takes_offsets=True)
        values = self.design.learn(self._table_to_learn)
        self._fixed = {e: value for e, value in zip(terms.factors, values, strict=True) if reads.is_fixed(e)}
        self._loadings = self.design.loadings(self._imposed(np.zeros(self.n_steps), self._starts(np.zeros(1, int))))
        self._common = self.design.sharing([e for e in terms.factors if reads.is_common(e)])
        """The design under one history, which leaves little but the covariates to differ among the person-trials."""

    @property
    def n_steps(self) -> int:
        return self.entries.horizons[-1] + 1

    def _starts(self, entries: Array) -> TrialView:
        rows = self.entries.rows[entries]
        return TrialView(self.panel, rows, start=rows)

    def _taken(self, entries: Array, followup: Array | int) -> Taken:
        return Taken.at(self.panel, self.entries.rows[entries], followup, self._reads.lags)

    def _with_outcome(self, followup: int) -> Array:
        entries = np.flatnonzero(self.entries.lengths > followup)
        return np.asarray(entries[self.follow_up.has_outcome[self._taken(entries, followup).rows]])

    def _table_to_learn(self, factor: Expression) -> View:
        """Of many rows it takes an even sample, and one at each level of a categorical factor."""
        if self._reads.is_fixed(factor):
            return self._starts(np.arange(len(self.entries.rows)))
        horizons = self.entries.horizons
        every = 1 + int(np.minimum(self.entries.lengths, self.n_steps).sum()) // _LEARNT_FROM

        def table(by_followup: list[Array]) -> View:
            return self._taken(np.concatenate(by_followup), np.repeat(horizons, list(map(len, by_followup))))

        def one_of_each_level(followup: int) -> Array:
            entries = self._with_outcome(followup)
            levels = pd.Series(evaluate(factor, self._taken(entries, followup), self.scope).data)
            return np.asarray(entries[~levels.duplicated()])

        sample = [self._with_outcome(followup)[::every].copy() for followup in horizons]
        if every > 1 and isinstance(learn(factor, evaluate(factor, table(sample), self.scope)), Categorical):
            sample = list(map(np.union1d, sample, map(one_of_each_level, horizons)))
        return table(sample)

    def _features_on(self, design: Design, view: View, entries: Array | None) -> Array:
        """`entries` are those of the view's rows, unless they are new data."""
        fixed = {} if entries is None else {e: taken(value, entries) for e, value in self._fixed.items()}
        return design.features(view, [fixed.get(factor) for factor in design.terms.factors])

    def at(self, regime: int, horizon: int, subjects: Rows) -> ByCell:
        """Each person-trial is a cell, with the terms of its own history."""
        loading, entries = self._loadings[self.entries.horizons.index(horizon)], numbers(subjects)
        x = np.empty((self.design.n_features, 0))
        if len(entries):
            x = self._features_on(self.design, self._taken(entries, horizon), entries)
        return ByCell(Factored(loading, x), 1.0, slice(None))

    @cached_property
    def cells(self) -> Cells:
        """What came before a trial's start is not told by its first row."""
        rows = self.entries.rows
        more = [rows] if any(map(self._reads.is_past, self._uses)) else []
        more += [self.panel.raw(str(self.panel.time), rows).sortable] if self._trial else []
        return cells_of(self.panel, self._columns, more, rows)

    def people(self) -> pd.DataFrame:
        panel, rows, time = self.panel, self.entries.rows, str(self.panel.time)
        columns = list(dict.fromkeys([*self._columns, *[time] * len(self._trial)]))
        people = people_of(panel, columns, rows[cells_of(panel, columns, rows=rows).members])
        return people[self._columns].assign(**{TRIAL: people[time]} if self._trial else {})

    def _imposed(self, history: Array, people: View, horizons: Sequence[int] | None = None) -> Imposed:
        """`history` has a column for each treatment, or one for all."""
        by_treatment = np.broadcast_to(history.T, (len(self.panel.decided), self.n_steps))
        levels = dict(zip(self.panel.decided, by_treatment, strict=True))
        return Imposed.of(people, levels, self.panel.treatments, horizons or self.entries.horizons, self._reads.lags)

    def x(self, regime: History, people: pd.DataFrame | None = None) -> Factored:
        design, n_times = self._common, self.entries.n_times
        history = self.combined.levels[np.array(regime, int)] if self.combined else np.array(regime)
        loadings = design.loadings(self._imposed(history, self._starts(np.zeros(1, int))))
        if people is None:
            starts: View = self._starts(self.cells.members)
        else:
            panel = new_panel(people, self.panel, [*self._columns, *self._trial])
            starts = View(panel, np.arange(len(people)))
        varies = any(e not in self._fixed and e not in design.shared for e in design.terms.factors)
        horizons = self.entries.horizons[: n_times if varies else 1]
        x = np.empty((len(horizons), design.n_features, starts.size))
        for at in pieces(starts.size, 1 + _LEARNT_FROM // (self.n_steps if varies else 1)):
            view = self._imposed(history, starts.among(positions := np.arange(starts.size)[at]), horizons)
            entries = self.cells.members[positions][view.person] if people is None else None
            x[..., at] = (
                self._features_on(design, view, entries).reshape(-1, len(horizons), len(positions)).swapaxes(0, 1)
            )
        return Factored(loadings, np.broadcast_to(x, (n_times, *x.shape[1:])))

    def x_as_given(self, data: Any) -> tuple[Array, pd.Index]:
        """Each subject of the new data is one person-trial, which starts on their first row."""
        read = {use.column for use in self._uses}
        if not any(use.through for use in self._uses):
            panel = new_panel(data, self.panel, sorted(read))
            return self.design.matrix(View(panel, panel.layout.all)), panel.frame.index
        panel = new_panel(data, self.panel, sorted(read - self._reads.built_in), long=True)
        rows = np.argsort(panel.source)
        view = Taken(panel, rows, start=panel.layout.subject[rows], lags=self._reads.lags)
        return self.design.matrix(view), panel.frame.index

    @cached_property
    def _treatments(self) -> Array:
        treatments = self.combined.codes if self.combined else self.decisions.taken
        return np.nan_to_num(treatments * 1.0, nan=self.treatment_at(0).reference)

    def taking(self, regime: History, among: Array) -> Iterator[Array]:
        entries = np.flatnonzero(among)
        for followup, level in enumerate(regime):
            entries = entries[self.entries.lengths[entries] > followup]
            rows = self.panel.layout.after(self.entries.rows[entries], followup)
            entries = entries[follows := self._treatments[rows] == level]
            yield rows[follows]

    @cached_property
    def regimes(self) -> list[History]:
        """The distinct histories that reach an outcome at the last follow-up."""
        self._require_levels()
        starts = self.entries.rows[self._with_outcome(self.n_steps - 1)]
        codes = np.zeros(len(starts), int)
        for followup in range(self.n_steps):
            positions, levels = pd.factorize(self._treatments[self.panel.layout.after(starts, followup)])
            codes = pd.factorize(codes * len(levels) + positions)[0]
        members = starts[np.unique(codes, return_index=True)[1], None]
        paths = self._treatments[self.panel.layout.after(members, np.arange(self.n_steps))]
        return sorted(map(tuple, paths.tolist()))
