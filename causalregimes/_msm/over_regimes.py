"""A structural model in a regime's index and baseline covariates: van der Laan and Petersen (2007), 2.2."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._arrays import Array, Cache, Rows, numbers
from causalregimes._errors import DataError, OptionError, first_few, suggestion
from causalregimes._formula.design import Design, reading_only
from causalregimes._formula.evaluate import as_numbers
from causalregimes._formula.expression import Expression
from causalregimes._formula.functions import State
from causalregimes._formula.names import Scope, uses, uses_of
from causalregimes._formula.values import Value, from_series
from causalregimes._inference.blocks import Factored
from causalregimes._msm.covariates import PURPOSE, Cells, baseline_columns, cells_of, people_of
from causalregimes._msm.request import Request
from causalregimes._msm.structure import ByCell, Structure
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.outcome import FollowUp
from causalregimes._panel.reading import new_panel
from causalregimes._panel.view import View
from causalregimes._regimes.options import RegimeList, label_of

Index = Mapping[str, Any]


class RegimeStructure(Structure):
    def __init__(
        self, request: Request, regimes: RegimeList, follow_up: FollowUp, decisions: Decisions, scope: Scope
    ) -> None:
        self.panel, self.scope, self.decisions, self.follow_up = decisions.panel, scope, decisions, follow_up
        self._table, self._h, self._regimes = regimes.index, request.regime_weights, regimes.values
        self._columns = {name: Value(from_series(regimes.index[name], name).data) for name in regimes.index.columns}
        self._time = self.panel.time if follow_up.kind != "end" else None
        expressions, others = (
            [*request.terms.factors, *filter(None, [self._h])],
            {*self._columns, *filter(None, [self._time])},
        )
        for expression in expressions:
            self._refuse_treatment(expression)
        self.covariates = baseline_columns(request.terms.factors, self.panel, others)
        self._cells = cells_of(self.panel, baseline_columns(expressions, self.panel, others))
        known, alike = {*self.panel.names, *self._columns}, others if self.has_cells else self._columns
        self.design = Design(request.terms, scope, PURPOSE, shared=reading_only(request.terms, alike, known))
        own = [factor for factor in request.terms.factors if factor not in self.design.shared]
        self._mixed = {use.column for use in uses_of(own, known)} & others
        """Which of the index and time share a factor with a covariate."""
        self.n_regimes = len(self._regimes)
        self._designs = Cache(self._design, self._size, self.panel.layout.budget)
        self.design.learn(self._table_to_learn)
        self._h_state: State = {}
        if self._h is not None:
            as_numbers(self._h, self._table_to_learn(self._h), scope, "regime_weights", self._h_state)

    def _refuse_treatment(self, expression: Expression) -> None:
        for column, through in uses(expression, self.panel.names):
            if column in self.panel.decided and "baseline" not in through:
                raise expression.error(
                    f"The regime sets '{column}', so the structural model cannot use it. Use the regime's index, "
                    "or remove the regime to model treatment histories."
                )
            if through & {"cum", "cummean"} and "baseline" not in through:
                raise expression.error(f"A model over regimes takes no history. Write baseline({column}).")

    def _view(self, subjects: Array, extras: Mapping[str, Value]) -> View:
        return View(self.panel, subjects, undecided=self.decisions.made[subjects], extras=extras)

    def _table_to_learn(self, expression: Expression) -> View:
        """Knots and centres come from the grid, the subjects or the rows; for a mixed factor, from their crossing."""
        used = {use.column for use in uses(expression, {*self.panel.names, *self._columns})}
        if self._time and used == {self._time}:
            return View(self.panel, self.follow_up.horizon_rows)
        subjects = np.arange(self.panel.layout.n_subjects if used - {*self._columns, self._time} else 1)
        regimes = np.arange(len(self._regimes) if used & set(self._columns) else 1)
        others = len(regimes) * (len(self.follow_up.horizons) if self._time in used else 1)
        if len(subjects) * others > 1_000_000 and others > 1:
            subjects = self._cells.members[:: -(-len(self._cells) * others // 1_000_000)]
        pairs = np.tile(np.repeat(regimes, len(subjects)), others // len(regimes))
        extras = {name: column.take(pairs) for name, column in self._columns.items()}
        times = self._times(len(subjects) * len(regimes)) if self._time in used else {}
        return self._view(np.tile(subjects, others), extras | times)

    def _times(self, size: int) -> dict[str, Value]:
        """Each horizon's time, so many times over."""
        rows = self.panel.layout.offsets[list(self.follow_up.horizons)]
        return {self._time: self.panel.raw(self._time, np.repeat(rows, size))} if self._time else {}

    def _extras(self, regime: Index, size: int) -> dict[str, Value]:
        def repeated(value: Any, like: Any) -> Any:
            if not isinstance(like, pd.Categorical):
                return np.full(size, value)
            return pd.Categorical.from_codes(np.full(size, like.categories.get_loc(value)), dtype=like.dtype)

        return {name: Value(repeated(value, self._columns[name].data)) for name, value in regime.items()}

    def _on_cells(self, regime: Index) -> View:
        count, size = len(self.follow_up.horizons), len(self._cells)
        return self._view(np.tile(self._cells.members, count), self._extras(regime, size * count) | self._times(size))

    @property
    def cells(self) -> Cells:
        return self._cells

    @property
    def regimes(self) -> list[dict[str, Any]]:
        return self._regimes

    def people(self) -> pd.DataFrame:
        return people_of(self.panel, self.covariates, cells_of(self.panel, self.covariates))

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

    def beyond_data(self, regime: Index) -> str | None:
        for name, value in regime.items():
            known = self._columns[name].data
            if not isinstance(known, pd.Categorical) and not known.min() <= value <= known.max():
                return f"the grid of '{name}' runs from {known.min():g} to {known.max():g}"
        return None

    def x(self, regime: Index, people: pd.DataFrame | None = None) -> Factored:
        if not self.has_cells:
            self.panel.common_times("A result at each time")
        count = len(self.follow_up.horizons)
        loadings = self.design.loadings(self._view(np.zeros(count, int), self._extras(regime, count) | self._times(1)))
        x = self._own_lines(regime, people) if self._mixed or people is not None else self._same_lines
        return Factored(loadings, np.broadcast_to(x, (count, *x.shape[1:])))

    @cached_property
    def _same_lines(self) -> Array:
        return self._own_lines({}, None)

    def _own_lines(self, regime: Index, people: pd.DataFrame | None) -> Array:
        size = len(self._cells if people is None else people)
        count = len(self.follow_up.horizons) if self._time in self._mixed else 1
        extras = self._extras(regime, size * count) | (self._times(size) if self._time in self._mixed else {})
        if people is None:
            view = self._view(np.tile(self._cells.members, count), extras)
        else:
            view = View(new_panel(people, self.panel, self.covariates), np.tile(np.arange(size), count), extras=extras)
        return self.design.own_lines(view).reshape(-1, count, size).swapaxes(0, 1)

    def x_as_given(self, data: Any) -> tuple[Array, pd.Index]:
        others = {*self._columns, *filter(None, [self._time])}
        used = {use.column for factor in self.design.terms.factors for use in uses(factor, others)}
        panel = new_panel(data, self.panel, [*sorted(used), *self.covariates])
        return self.design.matrix(View(panel, panel.layout.all)), panel.frame.index

    def at(self, regime: int, horizon: int, subjects: Rows) -> ByCell:
        if self.has_cells:
            (terms, h), position = self._designs(regime), self.follow_up.horizons.index(horizon)
            return ByCell(terms.at(position), h[position], self._cells.of[subjects])
        rows, index = self.follow_up.rows_at(horizon, numbers(subjects)), self._regimes[regime]
        view = View(self.panel, rows, extras=self._extras(index, len(rows)))  # each at its own time
        loading = self.design.loadings(self._view(np.zeros(1, int), self._extras(index, 1)))[0]
        return ByCell(Factored(loading, self.design.own_lines(view)), self._h_on(view, regime), np.arange(len(rows)))

    def _design(self, regime: int) -> tuple[Factored, Array]:
        """x and h at each horizon."""
        index, count = self._regimes[regime], len(self.follow_up.horizons)
        return self.x(index), (self._h_on(self._on_cells(index), regime) if self._h else np.ones(count)).reshape(
            count, -1
        )

    def _size(self, design: tuple[Factored, Array]) -> int:
        return design[0].loading.size + design[0].x.size * bool(self._mixed) + design[1].size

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
