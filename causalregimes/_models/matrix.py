"""A clause's terms on its rows, in the solver's coordinates, with time indicators kept out of the rows."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import compress

import numpy as np

from causalregimes._core.arrays import Array, Rows, numbers_at
from causalregimes._core.errors import CausalRegimesError, EstimationError
from causalregimes._core.partitions import aside, total
from causalregimes._core.threads import each_in_threads, would_spread
from causalregimes._formula.design import Design, reading_only
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.terms import Terms
from causalregimes._inference.blocks import Factored, conditioner_of, dense_conditioner, pieces
from causalregimes._inference.conditioning import Conditioner, whitening
from causalregimes._inference.staggered import positions_by_time
from causalregimes._inference.structured.conditioning import conditioned_parts
from causalregimes._inference.structured.implicit import Identity
from causalregimes._inference.structured.matrix import Structured
from causalregimes._models.report import Report
from causalregimes._panel.coverage import Part
from causalregimes._panel.layout import Layout
from causalregimes._panel.panel import Panel
from causalregimes._panel.structure import Reading, Structure
from causalregimes._panel.view import View


def positions_by_step(rows: Rows, layout: Layout) -> dict[int, slice]:
    """Where each step's rows stand among these."""
    if isinstance(rows, slice):
        ends = np.maximum(np.minimum(layout.offsets, rows.stop) - rows.start, 0)
    else:
        ends = np.searchsorted(rows, layout.offsets)
    return {step: slice(int(ends[step]), int(ends[step + 1])) for step in (ends[:-1] < ends[1:]).nonzero()[0].tolist()}


def _read_columns(panel: Panel, terms: Terms) -> None:
    """Has the panel sort its columns of plain numbers, several at once. Those of other types can be refused."""
    names = {factor.name for factor in terms.factors}
    types = ((str(name), kind) for name, kind in panel.frame.dtypes.items() if name in names)
    plain = [name for name, kind in types if isinstance(kind, np.dtype) and kind.kind in "biuf"]
    each_in_threads(panel.as_held, plain, panel.layout.n_rows)


class ModelMatrix:
    """At each time, the terms are `loading(time) @ x`. Aliased terms are found on the `used` rows.

    Unless `is_factored`, the loading is the identity. A time is a step, unless subjects' times differ and the caller
    `may_stagger`: then `times` numbers that of each row. A wide design has a `structure`, and then `x` is `Structured`.
    If it `takes_offsets`, they are the last terms, as they were written.
    """

    times: Array | None = None
    structure: Structure | None = None

    def __init__(
        self,
        terms: Terms,
        scope: Scope,
        purpose: str,
        view: View,
        used: Array | None = None,
        may_stagger: bool = False,
        takes_offsets: bool = False,
    ) -> None:
        self._takes_offsets = takes_offsets
        aside(partial(self._build, terms, scope, purpose, view, used, may_stagger))

    def _build(
        self, terms: Terms, scope: Scope, purpose: str, view: View, used: Array | None, may_stagger: bool
    ) -> None:
        self._panel = panel = view.panel
        steps = positions_by_step(view.rows, panel.layout)
        self.of_time = of_time = reading_only(terms, {panel.time}, panel.names) if len(steps) > 1 else []
        shared = of_time if of_time and panel.times is not None else ()
        self.design = Design(terms, scope, purpose, shared=shared, takes_offsets=self._takes_offsets)
        if would_spread(panel.layout.n_rows):
            _read_columns(panel, terms)
        reading = Reading.learnt(self.design, view)
        self.positions: dict[int, Rows] = dict(steps)
        """Where each time's rows stand among these."""
        require_rows(used, purpose)
        if self._build_structured(reading, used):
            return
        values = [reading.on_rows(i) for i in range(len(reading.values))]
        first = np.array([at.start for at in steps.values()])
        if may_stagger and of_time and panel.times is None and (staggering := self.design.staggered(of_time, values)):
            self.design, self.times, first = staggering
            self.positions = dict(enumerate(positions_by_time(self.times, len(first))))
        self.has_time_terms = self.is_factored = bool(self.design.shared)
        x, n_free, n_offsets = self.design.features(view, values), len(self.design.names), self.design.n_offsets

        def kept(at: Rows) -> Array:
            return x[:, at] if used is None or used[at].all() else x[:, at].compress(used[at], axis=1)

        if self.is_factored:
            loadings = self.design.loadings(View(panel, numbers_at(view.rows, first)), values, first)
            self._written = dict(zip(self.positions, loadings, strict=True))
            self.conditioner = conditioner_of(
                lambda: (Factored(self._written[k][:n_free], kept(at)) for k, at in self.positions.items())
            ).with_offsets(n_offsets)
            self._forth, self._back = whitening(x)
        else:
            self.conditioner = dense_conditioner(kept(slice(None))[:n_free]).with_offsets(n_offsets)
            self._forth = self.conditioner.transform
        self.x = x[: len(self._forth)]

        def condition(at: slice) -> None:
            self.x[:, at] = self._forth @ x[:, at]

        each_in_threads(condition, pieces(view.size), x.size)

    def _build_structured(self, reading: Reading, used: Array | None) -> bool:
        if not (structure := Structure.of(reading, self.design.shared)):
            return False
        if not (conditioned := structure.conditioned(reading, used)):
            return False
        self.structure, (self.conditioner, self.x), self.is_factored = structure, conditioned, False
        self.has_time_terms = bool(self.design.shared)
        if self._panel.times is None and (staggering := self.design.staggered(self.of_time, reading.values)):
            self.has_time_terms = True
            self.positions = dict(enumerate(positions_by_time(staggering.times, len(staggering.members))))
        return True

    @property
    def is_held(self) -> Array:
        """Marks the offsets among the solver's terms."""
        return np.arange(len(self.conditioner.transform))[::-1] < self.design.n_offsets

    def take_x(self) -> Array:
        """Hands `x` over to a caller that keeps its own copy."""
        return vars(self).pop("x")

    def loading(self, time: int) -> Array:
        """It is 0 at a step that the terms cannot be read at, such as one for which C(t) has no level."""
        if self.structure:
            return Identity(len(self.conditioner.transform)).as_array()
        if not self.is_factored:
            return np.eye(len(self._forth))
        if (written := self._written_at(time)) is None:
            return np.zeros((len(self.conditioner.transform), len(self._forth)))
        return self.conditioner(written @ self._back)

    def _written_at(self, step: int) -> Array | None:
        """Another treatment may bring rows under a clause's condition at a step where it had none."""
        if step not in self._written:
            with suppress(CausalRegimesError):
                self._written[step] = self.design.loadings(View(self._panel, self._panel.layout.offsets[[step]]))[0]
        return self._written.get(step)

    def on(self, view: View) -> tuple[Array, Array]:
        """`x` for rows under another treatment, and those whose prediction rests on an aliased term."""
        if self.structure:
            written, terms = self._written_parts(view), self.structure.terms
            unknown = self.conditioner.extrapolates(written.as_array(), np.eye(len(written))[:, np.concatenate(terms)])
            return conditioned_parts(written, terms, self.conditioner).as_array(), unknown
        x, unknown = self.design.features(view), np.zeros(view.size, bool)
        steps = positions_by_step(view.rows, view.panel.layout)
        if self.is_factored and any(self._written_at(step) is None for step in steps):
            self.design.matrix(view)  # which raises the error, and names the rows
        if not self.conditioner.kept.all():
            for step, at in steps.items():
                unknown[at] = self.conditioner.extrapolates(x[:, at], self._written[step] if self.is_factored else None)
        return self._forth @ x, unknown

    def terms_on(self, view: View, at_time_of: View | None = None) -> Array:
        """The terms on any rows, or as if those were at the times of some others."""
        if self.structure:
            written = self._written_parts(view, at_time_of)
            return conditioned_parts(written, self.structure.terms, self.conditioner).as_array()
        values = self.design.values(lambda factor: at_time_of if at_time_of and factor in self.of_time else view)
        return self.conditioner(self.design.assemble(values, view, self.design.columns))

    def _written_parts(self, view: View, at_time_of: View | None = None) -> Structured:
        assert self.structure is not None
        reading = Reading(self.design, view)
        reading.values = self.design.values(
            lambda factor: at_time_of if at_time_of and factor in self.of_time else reading.table_for(factor)
        )
        return self.structure.written(reading)


@dataclass(frozen=True, eq=False)
class Submodel:
    """One of several regressions that are solved together. `params` is its place among their parameters."""

    part: Part
    names: list[str]
    conditioner: Conditioner
    n_rows: int
    start: int
    design: Design | None = None
    """That of its terms, if it has no others."""
    params: slice = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "params", slice(self.start, self.start + len(self.conditioner.transform)))

    @property
    def aliased(self) -> list[str]:
        return list(compress(self.names, ~self.conditioner.kept))

    def report(self, kind: str, solved: Array, influence: Callable[[Array], Array]) -> Report:
        """`solved` holds all the parameters. `influence` takes a matrix that multiplies them."""
        kept = self.conditioner.kept
        matrix = np.zeros((kept.sum(), len(solved)))
        matrix[:, self.params] = self.conditioner.transform.T[kept]
        names, formula = list(compress(self.names, kept)), self.part.clause.place.text
        matrix = matrix[: len(names)]  # without any offsets
        return Report(
            kind,
            formula,
            total("the rows of a regression", lambda: self.n_rows),
            names,
            matrix @ solved,
            partial(influence, matrix),
            self.aliased,
        )


def width_of(submodels: list[Submodel]) -> int:
    return int(submodels[-1].params.stop) if submodels else 0


def require_rows(used: Array | None, purpose: str) -> None:
    if used is not None and not used.any():
        raise EstimationError(f"No uncensored row is left to fit {purpose}. Widen its condition.")
