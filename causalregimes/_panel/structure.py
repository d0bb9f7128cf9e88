"""Sorts the terms of a wide design into the parts of a structured matrix, and builds those on any rows."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy

from causalregimes._core.arrays import Array, numbers_at
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import DataError
from causalregimes._core.partitions import RUN, total
from causalregimes._formula.design import Column, Design, taken
from causalregimes._formula.factors import Categorical
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Basis, Value
from causalregimes._inference.conditioning import Conditioner
from causalregimes._inference.structured.conditioning import conditioned_parts, conditioner_by_parts
from causalregimes._inference.structured.matrix import Structured
from causalregimes._inference.structured.parts import Columns, Indexed, Part
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View

WIDE = 16
"""With fewer features than this, a dense matrix is quicker."""
LEAST_WORK = 50_000_000
"""So it is if the rows times the square of the features come to less than this."""
MANY_LEVELS = 9
FEWEST_IN_TABLE = 4


def is_wide_design(design: Design, panel: Panel) -> bool:
    """Partitions must all give one answer, so their number of rows does not count."""
    is_large = RUN.get() is not None or panel.layout.n_rows * design.n_features**2 >= LEAST_WORK
    return design.n_features >= WIDE and is_large


@dataclass(frozen=True, eq=False)
class _Keys:
    """The subject, or the step, of each of some rows; and one of those rows for each subject or step."""

    index: Array
    members: Array

    @classmethod
    def of(cls, index: Array, count: int) -> "_Keys":
        members = np.zeros(count, int)
        members[index] = np.arange(len(index))
        return cls(index, members)

    def determine(self, value: Value) -> bool:
        """Whether the value is the same on all the rows of each key."""
        data = value.data.columns if isinstance(value.data, Basis) else value.sortable
        at_members = data[..., self.members]
        return all(
            (at_members.take(self.index[rows], axis=-1) == data[..., rows]).all()
            for rows in (slice(None, None, 97), slice(None))
        )


class Reading:
    """A design's factors on a view's rows. With many factors, a baseline column is read once for each subject."""

    values: list[Value]

    def __init__(self, design: Design, view: View) -> None:
        self.design, self.view, panel = design, view, view.panel
        self.has_steps = (
            view.size > 0 and len(set(map(panel.layout.step_of, numbers_at(view.rows, [0, view.size - 1])))) > 1
        )
        factors = design.terms.factors
        candidates = factors if self.has_steps and 2 * len(factors) >= WIDE else ()
        covariates = (e for e in candidates if e.name not in (None, panel.time, *view.extras))
        self._baseline = {e for e in covariates if panel.is_baseline(str(e.name))}

    @classmethod
    def learnt(cls, design: Design, view: View) -> "Reading":
        """Learns the design on the view's rows."""
        reading = cls(design, view)
        reading.values = design.learn(reading.table_for)
        return reading

    @cached_property
    def subjects(self) -> _Keys:
        layout = self.view.panel.layout
        return _Keys.of(layout.subject[self.view.rows], layout.n_subjects)

    @cached_property
    def steps(self) -> _Keys:
        layout = self.view.panel.layout
        return _Keys.of(layout.step[self.view.rows], layout.n_steps)

    @cached_property
    def _once_a_subject(self) -> View:
        return self.view.among(self.subjects.members)

    def table_for(self, factor: Expression) -> View:
        return self._once_a_subject if factor in self._baseline else self.view

    def is_by_subject(self, i: int) -> bool:
        return self.design.factors[i].expression in self._baseline

    def on_rows(self, i: int) -> Value:
        return taken(self.values[i], self.subjects.index) if self.is_by_subject(i) else self.values[i]

    def at(self, positions: Array) -> list[Value]:
        """The values on some of the rows."""
        subjects = self.subjects.index[positions] if self._baseline else positions
        return [taken(value, subjects if self.is_by_subject(i) else positions) for i, value in enumerate(self.values)]

    def features(self, positions: Array | None = None) -> Array:
        """The design's features on some of the rows, or on all."""
        if positions is None:
            return self.design.features(self.view, list(map(self.on_rows, range(len(self.values)))))
        return self.design.features(self.view.among(positions), self.at(positions))

    def is_determined(self, i: int, keys: _Keys) -> bool:
        return (keys is self.subjects and self.is_by_subject(i)) or keys.determine(self.on_rows(i))

    def at_members(self, i: int, keys: _Keys) -> Value:
        is_there = keys is self.subjects and self.is_by_subject(i)
        return self.values[i] if is_there else taken(self.on_rows(i), keys.members)


class _ByLevel(NamedTuple):
    """The terms that multiply the columns of one factor with the same `others`."""

    factor: int
    reduced: bool
    others: Column


_ROWS, _SUBJECTS, _STEPS = "rows", "subjects", "steps"


class Structure:
    """`terms` holds the terms of each part. The first part takes those that have no better place."""

    def __init__(self, design: Design, groups: dict[str | _ByLevel, list[int]]) -> None:
        self._design, self._kinds = design, list(groups)
        self.terms = [np.array(terms) for terms in groups.values()]
        self._codings = {kind: self._coding(kind, groups[kind]) for kind in groups if isinstance(kind, _ByLevel)}

    @classmethod
    def of(cls, reading: Reading, of_time: Collection[Expression]) -> "Structure | None":
        """None for a narrow design, and for one with so many interactions with time that loadings serve it better.

        The factors `of_time` are the same for everyone at a step.
        """
        design = reading.design
        if design.n_offsets or not is_wide_design(design, reading.view.panel):
            return None
        numbers = range(len(design.factors))
        is_baseline = total(
            "which terms never change",
            lambda: np.array([reading.has_steps and reading.is_determined(i, reading.subjects) for i in numbers]),
            np.logical_and,
            suffices=lambda _: True,  # where a partition's own rows do change, `written` holds those terms by row
        )
        n_levels = [len(f.levels) if isinstance(f, Categorical) else 0 for f in design.factors]
        groups: dict[str | _ByLevel, list[int]] = defaultdict(list, {_ROWS: []})
        for term, column in enumerate(design.columns):
            widest = max(column, key=lambda key: n_levels[key[0]], default=None)
            if widest is None:
                groups[_ROWS].append(term)
            elif n_levels[widest[0]] >= MANY_LEVELS:
                groups[_ByLevel(*widest[:2], tuple(key for key in column if key != widest))].append(term)
            elif all(is_baseline[key[0]] for key in column):
                groups[_SUBJECTS].append(term)
            else:
                groups[_STEPS if all(design.factors[k[0]].expression in of_time for k in column) else _ROWS].append(
                    term
                )
        for kind in (_SUBJECTS, _STEPS):
            if len(groups[kind]) < FEWEST_IN_TABLE:
                groups[_ROWS] = sorted(groups[_ROWS] + groups.pop(kind))
        if len(groups[_ROWS]) + 2 * (len(groups) - 1) > max(design.n_features, 16) + 4:
            return None
        return cls(design, {kind: terms for kind, terms in groups.items() if terms})

    def _coding(self, kind: _ByLevel, terms: Sequence[int]) -> Any:
        """The part's terms at each level. Indicators make a sparse matrix."""
        factor = self._design.factors[kind.factor]
        assert isinstance(factor, Categorical)
        lines = [at for term in terms for i, _, at in self._design.columns[term] if i == kind.factor]
        coding = factor.coding(kind.reduced)[lines]
        return (
            scipy.sparse.csr_array(coding) if np.count_nonzero(coding, axis=0).max() <= 1 else np.asfortranarray(coding)
        )

    def conditioned(self, reading: Reading, used: Array | None) -> tuple[Conditioner, Array] | None:
        """The solver's coordinates, found on the `used` rows, and the terms in them. None if the parts need mixing."""
        written, has_intercept = self.written(reading), not self._design.columns[0]
        if not (conditioner := conditioner_by_parts(written, self.terms, has_intercept, used)):
            return None
        return conditioner, conditioned_parts(written, self.terms, conditioner).as_array()

    def written(self, reading: Reading) -> Structured:
        """The terms as they were written, in the order of the parts."""
        design, view, numbers = self._design, reading.view, range(len(self._design.factors))
        coded: dict[tuple[int, bool], Array] = {}
        codes: dict[int, Array] = {}

        def line(i: int, reduced: bool, at: int) -> Array:
            if (i, reduced) not in coded:
                columns = design.factors[i].columns(value := reading.on_rows(i), reduced, view, design.purpose)
                is_as_stored = isinstance(value.data, np.ndarray) and value.data.dtype.kind in "biuf"
                is_plain = is_as_stored and not isinstance(design.factors[i], Categorical)
                coded[i, reduced] = value.data[None] if is_plain else columns
            return coded[i, reduced][at]

        def product(column: Column) -> Array:
            if not column:
                return np.broadcast_to(1.0, view.size)
            return reduce(lambda a, b: np.multiply(a, b, dtype=float), [line(*key) for key in column])

        def part(kind: str | _ByLevel, terms: Array) -> Part:
            columns = [design.columns[term] for term in terms]
            if isinstance(kind, _ByLevel):
                factor = design.factors[kind.factor]
                assert isinstance(factor, Categorical)
                if kind.factor not in codes:
                    codes[kind.factor] = factor.known_codes(reading.on_rows(kind.factor), view, design.purpose)
                factors = np.asarray(product(kind.others), float) if kind.others else None
                return Indexed(self._codings[kind], codes[kind.factor], factors)
            if kind == _ROWS:
                return Columns(np.eye(len(columns)), list(map(product, columns)))
            used = {key[0] for column in columns for key in column}
            keys = reading.subjects if kind == _SUBJECTS else reading.steps
            if len(keys.members) > view.size or not all(reading.is_determined(i, keys) for i in used):
                keys = _Keys(np.arange(view.size), np.arange(view.size))
            values = [reading.at_members(i, keys) if i in used else None for i in numbers]
            try:
                return Indexed(design.assemble(values, view.among(keys.members), columns), keys.index)
            except DataError:  # it is raised again on all the rows, so that it counts them
                design.assemble([reading.on_rows(i) if i in used else None for i in numbers], view, [])
                raise

        return Structured(tuple(map(part, self._kinds, self.terms)), view.size)
