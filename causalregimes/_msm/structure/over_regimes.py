"""A structural model in a regime's index and baseline covariates: van der Laan and Petersen (2007), 2.2."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._checks.extrapolation import Reason
from causalregimes._core.arrays import BUDGET, Array, Rows, numbers
from causalregimes._core.caching import Store, cached_method, cached_property
from causalregimes._core.errors import DataError, OptionError, as_code, first_few, suggestion
from causalregimes._formula.design import Design, reading_only
from causalregimes._formula.evaluate import as_numbers
from causalregimes._formula.functions import State
from causalregimes._formula.names import RUNNING, TRIAL, Scope, uses, uses_of
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Value, from_series
from causalregimes._inference.blocks import Factored
from causalregimes._inference.staggered import staggered
from causalregimes._msm.request import MSMRequest
from causalregimes._msm.structure.covariates import PURPOSE, Cells, baseline_columns, cells_of, people_of
from causalregimes._msm.structure.offsets import refuse_row_offsets
from causalregimes._msm.structure.subgroups import Subgroups, saturated_subgroups
from causalregimes._msm.structure.working_model import ByCell, Structure
from causalregimes._panel.entries import Entries
from causalregimes._panel.reading.read import new_panel
from causalregimes._panel.view import View
from causalregimes._regimes.rules.options import RegimeList, label_of

Index = Mapping[str, Any]


class RegimeStructure(Structure):
    def __init__(self, request: MSMRequest, regimes: RegimeList, entries: Entries, scope: Scope) -> None:
        self.panel, self.scope, self.entries, self._time = entries.panel, scope, entries, entries.time
        self._table, self._h, self._regimes = regimes.index, request.regime_weights, regimes.values
        self._columns = {name: Value(from_series(regimes.index[name], name).data) for name in regimes.index.columns}
        self._known = {*entries.names, *self._columns}
        expressions = [*request.terms.factors, *filter(None, [self._h])]
        for expression in expressions:
            self._refuse_treatment(expression)
        alike = {*self._columns, *filter(None, [self._time])}
        """What is the same for everyone at one time under one regime."""
        self._non_covariates = alike | (entries.names - self.panel.names)
        fixed = [factor for factor in request.terms.factors if factor not in entries.row_offsets]
        self.covariates = baseline_columns(fixed, self.panel, self._non_covariates)
        self._trial = sorted(
            {use.column for use in uses_of(request.terms.factors, self._known)} & self._non_covariates - alike
        )
        """`trial`, if the terms read it."""
        self._cells = self._cells_for([e for e in expressions if e not in entries.row_offsets])
        shared = reading_only(request.terms, alike, self._known)
        self.design = Design(request.terms, scope, PURPOSE, shared=shared, takes_offsets=True)
        unshared = [factor for factor in request.terms.factors if factor not in self.design.shared]
        self._mixed = {use.column for use in uses_of(unshared, self._known)} & alike
        """Which of the index and time share a factor with a covariate."""
        self.n_regimes = len(self._regimes)
        self._designs = Store[tuple[Factored, Array]](self.panel.layout.budget + 20 * BUDGET)
        """Loadings grow with the terms and not with the rows, so they have room of their own."""
        values = self.design.learn(self._table_to_learn)
        if not self.has_cells:
            design = self.design.sharing(reading_only(request.terms, self._columns, self._known))
            rows = self.follow_up.horizon_rows
            staggering = design.staggered(reading_only(request.terms, {self._time}, self._known), values)
            self._staggered_design, times, members = staggering or (design, np.zeros(1, np.uint8), np.zeros(1, int))
            self._times, self._time_rows = np.zeros(self.panel.layout.n_rows, times.dtype), rows[members]
            self._times[rows] = times
        self._h_state: State = {}
        if self._h is not None:
            as_numbers(self._h, self._table_to_learn(self._h), scope, "regime_weights", self._h_state)

    def _cells_for(self, expressions: Sequence[Expression]) -> Cells:
        """An entry after a subject's first row has a history, which its own row does not tell."""
        panel, rows, read = self.panel, self.entries.rows, uses_of(expressions, self._known)
        more = [rows] if rows[-1] >= panel.layout.n_subjects and any(u.through - {"baseline"} for u in read) else []
        if TRIAL not in (*panel.names, *self._columns) and any(use.column == TRIAL for use in read):
            more.append(panel.raw(str(panel.time), rows).sortable)
        return cells_of(panel, baseline_columns(expressions, panel, self._non_covariates), more, rows)

    def _refuse_treatment(self, expression: Expression) -> None:
        for column, through in uses(expression, self.panel.names):
            if column in self.panel.decided and "baseline" not in through:
                raise expression.error(
                    f"The regime sets '{column}', so the structural model cannot use it. Use the regime's index, "
                    "or remove the regime to model treatment histories."
                )
            if through & RUNNING and "baseline" not in through:
                raise expression.error(f"A model over regimes takes no history. Write baseline({as_code(column)}).")

    def _table_to_learn(self, expression: Expression) -> View:
        """Knots and centres come from the grid, the entries or the rows; for a mixed factor, from their crossing."""
        used = {use.column for use in uses(expression, self._known)}
        if expression in self.entries.row_offsets:
            return self._on_rows(0, self.follow_up.horizon_rows)
        if self._time and used == {self._time}:
            return self.entries.time_table()
        subjects = np.arange(len(self.entries.rows) if used - {*self._columns, self._time} else 1)
        regimes = np.arange(len(self._regimes) if used & set(self._columns) else 1)
        size = self._time_to_learn(1) if self._time in used else {}
        n_copies = len(regimes) * (len(size[str(self._time)].data) if size else 1)
        if len(subjects) * n_copies > 1_000_000 and n_copies > 1:
            subjects = self._cells.members[:: -(-len(self._cells) * n_copies // 1_000_000)]
        pairs = np.tile(np.repeat(regimes, len(subjects)), n_copies // len(regimes))
        extras = {name: column.take(pairs) for name, column in self._columns.items()}
        times = self._time_to_learn(len(subjects) * len(regimes)) if size else {}
        return self.entries.view(np.tile(subjects, n_copies), extras | times)

    def _time_to_learn(self, repeats: int) -> dict[str, Value]:
        """Each of the results' times, so many times over. At irregular times, that of each step's first row."""
        if self.entries.has_results:
            return self.entries.time_values(repeats)
        rows = self.panel.layout.offsets[list(self.entries.horizons)]
        return {str(self._time): self.panel.raw(str(self._time), np.repeat(rows, repeats))}

    def _extras(self, regime: Index, size: int) -> dict[str, Value]:
        def repeated(value: Any, like: Any) -> Any:
            if not isinstance(like, pd.Categorical):
                return np.full(size, value)
            return pd.Categorical.from_codes(np.full(size, like.categories.get_loc(value)), dtype=like.dtype)

        return {name: Value(repeated(value, self._columns[name].data)) for name, value in regime.items()}

    def _on_cells(self, regime: Index) -> View:
        """One entry of each cell under the regime, repeated for each time if h reads the time."""
        assert self._h is not None
        is_timed, size = any(use.column == self._time for use in uses(self._h, self._known)), len(self._cells)
        count, times = (self.entries.n_times, self.entries.time_values(size)) if is_timed else (1, {})
        return self.entries.view(np.tile(self._cells.members, count), self._extras(regime, size * count) | times)

    @property
    def has_cells(self) -> bool:
        return super().has_cells and not self.entries.row_offsets

    @property
    def cells(self) -> Cells:
        return self._cells

    @cached_property
    def subgroups(self) -> Subgroups:
        return saturated_subgroups(self)

    @property
    def regimes(self) -> list[dict[str, Any]]:
        return self._regimes

    def people(self) -> pd.DataFrame:
        panel, rows, time = self.panel, self.entries.rows, str(self.panel.time)
        columns = list(self.covariates)
        if self._trial and time not in columns:
            columns.append(time)
        people = people_of(panel, columns, rows[cells_of(panel, columns, rows=rows).members])
        return people[self.covariates].assign(**{TRIAL: people[time]} if self._trial else {})

    def index(self) -> pd.DataFrame:
        return self._table.copy()

    def label(self, regime: Index) -> str:
        return label_of(regime)

    def resolve(self, regime: Any) -> Index:
        names = list(self._columns)
        if not isinstance(regime, Mapping | pd.Series):
            values = regime if isinstance(regime, tuple | list | np.ndarray) else [regime]
            regime = dict(zip(names, values, strict=True)) if len(values) == len(names) else {"": None}
        if set(regime.keys()) != set(names):
            example = self._regimes[0] if len(names) != 1 else self._regimes[0][names[0]]
            raise OptionError(f"Name a regime by its {first_few(names) or 'index'}, as in {example!r}.")
        return {name: self._index_value(name, regime[name]) for name in names}

    def _index_value(self, name: str, value: Any) -> Any:
        known = self._columns[name].data
        if isinstance(known, pd.Categorical):
            if not pd.api.types.is_scalar(value) or value not in known.categories:
                hint = suggestion(str(value), known.categories)
                raise OptionError(f"There is no {name} {value!r}.{hint} Use {first_few(known.categories, 12)}.")
            return value
        if not isinstance(value, Real | np.bool_):
            raise OptionError(f"'{name}' is a number, such as {known[0]}, not {value!r}.")
        return next(iter(known[np.isclose(known, float(value), rtol=1e-12, atol=1e-15)]), value)

    def extremes(self, frame: pd.DataFrame) -> list[Index]:
        """The least and the greatest of each numeric index that new data give."""
        numeric = frame[[name for name in self._columns if name in frame.columns]].select_dtypes("number")
        return [numeric.min().dropna().to_dict(), numeric.max().dropna().to_dict()]

    def beyond_data(self, regime: Index) -> Reason | None:
        for name, value in regime.items():
            known = self._columns[name].data
            if not isinstance(known, pd.Categorical) and not known.min() <= value <= known.max():
                return {"case": "grid", "column": name, "low": known.min(), "high": known.max()}
        return None

    def x(self, regime: Index, people: pd.DataFrame | None = None) -> Factored:
        refuse_row_offsets(self.entries)
        count = self.entries.n_times
        shared = self._extras(regime, count) | self.entries.time_values(1)
        loadings = self.design.loadings(self.entries.view(np.zeros(count, int), shared))
        x = self._features(regime, people) if self._mixed or people is not None else self._common_features
        return Factored(loadings, np.broadcast_to(x, (count, *x.shape[1:])))

    @cached_property
    def _common_features(self) -> Array:
        return self._features({}, None)

    def _features(self, regime: Index, people: pd.DataFrame | None) -> Array:
        size = len(self._cells if people is None else people)
        count, times = (self.entries.n_times, self.entries.time_values(size)) if self._time in self._mixed else (1, {})
        extras = self._extras(regime, size * count) | times
        if people is None:
            view = self.entries.view(np.tile(self._cells.members, count), extras)
        else:
            panel = new_panel(people, self.panel, [*self.covariates, *self._trial])
            view = View(panel, np.tile(np.arange(size), count), extras=extras)
        return self.design.features(view).reshape(-1, count, size).swapaxes(0, 1)

    def x_as_given(self, data: Any) -> tuple[Array, pd.Index]:
        used = {use.column for use in uses_of(self.design.terms.factors, self._non_covariates)}
        used |= {use.column for use in uses_of(self.entries.row_offsets, self.panel.names)}
        panel = new_panel(data, self.panel, [*sorted(used), *self.covariates])
        return self.design.matrix(View(panel, panel.layout.all)), panel.frame.index

    def _on_rows(self, regime: int, rows: Array) -> View:
        return View(self.panel, rows, extras=self._extras(self._regimes[regime], len(rows)))

    @cached_method(np.size, lambda self: self.panel.layout.budget)
    def _side_by_side(self, regime: int) -> Array:
        """The loadings of all times, side by side."""
        return np.hstack(list(self._staggered_design.loadings(self._on_rows(regime, self._time_rows))))

    def at(self, regime: int, horizon: int, subjects: Rows) -> ByCell:
        if not self.has_cells:
            view = self._on_rows(regime, rows := self.follow_up.rows_at(horizon, numbers(subjects)))
            x = staggered(self._staggered_design.features(view), self._times[rows], len(self._time_rows))
            return ByCell(Factored(self._side_by_side(regime), x), self._h_on(view, regime), slice(None))
        terms, h = self._design(regime)
        position = self.entries.horizons.index(horizon)
        cells = self._cells.of[subjects]
        loading, x = terms.at(position)
        h = h[position % len(h)]
        if len(cells) > len(self._cells):
            return ByCell(Factored(loading, x), h, cells)
        return ByCell(Factored(loading, x.take(cells, axis=1)), h.take(cells) if len(h) > 1 else h, slice(None))

    def _design(self, regime: int) -> tuple[Factored, Array]:
        return self._designs.get(regime, self._make_design, self._size)

    def _make_design(self, regime: int) -> tuple[Factored, Array]:
        """x at each horizon, and h at each or at all."""
        index = self._regimes[regime]
        h = self._h_on(self._on_cells(index), regime).reshape(-1, len(self._cells)) if self._h else np.ones((1, 1))
        return self.x(index), h

    def mean_h(self, regime: int) -> Array | float:
        """How much each entry counts in the fit, on average over the horizons."""
        return 1.0 if self._h is None else self._design(regime)[1].mean(axis=0)[self._cells.of]

    def _size(self, design: tuple[Factored, Array]) -> int:
        terms, h = design
        return terms.loading.size + (terms.x.size if self._mixed else 0) + h.size

    def _h_on(self, view: View, regime: int) -> Array:
        h = (
            np.ones(view.size)
            if self._h is None
            else as_numbers(self._h, view, self.scope, "regime_weights", self._h_state)
        )
        if (h < 0).any():
            raise DataError(
                f"regime_weights is negative for {self.label(self._regimes[regime])}. It must be 0 or more."
            )
        return h
