"""Design matrices, with formulaic's names, order and full-rank coding."""

from collections.abc import Callable, Collection, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.memory import Width, sizes
from causalregimes._core.partitions import aside, must_agree, together
from causalregimes._formula import names
from causalregimes._formula.evaluate import complete, evaluate, within_breaks
from causalregimes._formula.factors import Categorical, Numeric, learn
from causalregimes._formula.full_rank import Product, full_rank_blocks
from causalregimes._formula.functions import State
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.terms import Terms
from causalregimes._formula.table import Table
from causalregimes._formula.values import MAX_COLUMNS, Basis, Value

Column = tuple[tuple[int, bool, int], ...]
"""The factors of one column: for each its position, whether it is reduced, and the line that the column takes."""


class Design:
    """Terms whose levels, knots and centres are learnt once. `purpose` names the model in errors.

    The factors in `contrasted` always give up their first level, whatever else the model holds. Those in `shared`, such
    as C(t), are the same for a whole block of subjects. The matrix of a block is its `loadings` times `features`.

    If it `takes_offsets`, they are the last of its `columns`, and have no `names` or `parts`. If not, it refuses them.
    """

    takes_seen_levels = False
    """Whether a treatment has only the levels of the rows that it is learnt from, as other factors do."""

    def __init__(
        self,
        terms: Terms,
        scope: Scope,
        purpose: str,
        contrasted: Collection[Expression] = (),
        shared: Collection[Expression] = (),
        takes_offsets: bool = False,
    ) -> None:
        self.terms, self.scope, self.purpose, self.contrasted, self.shared = terms, scope, purpose, contrasted, shared
        self.parts: list[list[tuple[Expression, str]]] = []
        """For each column, its factors and the name of the column that it takes from each."""
        self.names: list[str] = []
        self._expressions = terms.factors
        self._states: list[State] = [{} for _ in self._expressions]
        self.factors: list[Numeric | Categorical] = []
        self._blocks: tuple[Product, ...] = ()
        self.columns: list[Column] = []
        if not takes_offsets:
            self.refuse_offsets(f"There can be no offset in {purpose}.")
        for offset in self.offsets:
            if any(offset in term and len(term) > 1 for term in terms.terms):
                raise offset.error("An offset has no coefficient, so it has no interaction. Add it by itself, with +.")

    @property
    def offsets(self) -> list[Expression]:
        return [factor for factor in self._expressions if names.is_offset(factor, self.scope)]

    @property
    def n_offsets(self) -> int:
        return len(self.columns) - len(self.names)

    def refuse_offsets(self, problem: str) -> None:
        if offsets := self.offsets:
            raise offsets[0].error(f"{problem} Remove it, or write its value as an ordinary term.")

    def fit(self, table: Table) -> Array:
        """Learns from these rows and returns their matrix."""
        return self.assemble(self.learn(lambda _: table), table, self.columns)

    def matrix(self, table: Table, without: Collection[Expression] = ()) -> Array:
        """The factors in `without` are taken as 1."""
        return self.assemble(self._values(table, without), table, self.columns)

    def reader(self, table: Table) -> Callable[[Table, Array], Array]:
        """Evaluates the factors once. The result gives the matrix of a part of the table, at some positions."""
        values = self.values(lambda _: table)
        return lambda part, at: self.assemble([taken(value, at) for value in values], part, self.columns)

    def is_known(self, table: Table) -> Array:
        """Marks the rows on which no factor is missing."""
        values = (
            evaluate(e, table, self.scope, state) for e, state in zip(self._expressions, self._states, strict=True)
        )
        gaps = [within_breaks(value, table, self.purpose).missing(table.size) for value in values]
        return ~np.logical_or.reduce([np.zeros(table.size, bool), *gaps])

    def sharing(self, shared: Collection[Expression]) -> "Design":
        """The same learnt terms, for blocks that share other factors."""
        other = copy(self)
        other.shared = shared
        vars(other).pop("_unshared", None)
        return other

    def staggered(self, of_time: Collection[Expression], learnt: Sequence[Value]) -> "Staggering | None":
        """For subjects whose times differ: shares the factors `of_time` that make several indicators, if any do.

        `learnt` holds their values. Rows that agree in all of them count as being at one time.
        """
        chosen = [
            (factor, value)
            for factor, value in zip(self.factors, learnt, strict=True)
            if factor.expression in of_time and isinstance(factor, Categorical) and len(factor.levels) > 2
        ]
        if not chosen:
            return None
        times, codes = np.zeros(1, int), [factor.codes(value) for factor, value in chosen]
        for (factor, _), factor_codes in zip(chosen, codes, strict=True):
            times = pd.factorize(times * len(factor.levels) + factor_codes, sort=True)[0]
        members = np.empty(times.max() + 1, int)
        members[times] = np.arange(len(times))
        must_agree([factor_codes[members].tolist() for factor_codes in codes])
        design = self.sharing([*self.shared, *(factor.expression for factor, _ in chosen)])
        return Staggering(design, times.astype(np.min_scalar_type(len(members))), members)

    @cached_property
    def _unshared(self) -> tuple[list[Column], Array]:
        """The distinct products of the factors that are not shared, and which of them each column holds."""
        unshared = [
            tuple(key for key in column if self._expressions[key[0]] not in self.shared) for column in self.columns
        ]
        position = {column: i for i, column in enumerate(dict.fromkeys(unshared))}
        return (
            (list(position), np.array([position[c] for c in unshared], int))
            if self.shared
            else (unshared, np.arange(len(unshared)))
        )

    @property
    def n_features(self) -> int:
        return len(self._unshared[0])

    def values(self, table_for: Callable[[Expression], Table]) -> list[Value]:
        """Each learnt factor on its own rows."""
        return [self._value(i, table_for(expression)) for i, expression in enumerate(self._expressions)]

    def features(self, table: Table, learnt: Sequence[Value | None] | None = None) -> Array:
        """`learnt` holds any factors' values that need not be evaluated again."""
        return self.assemble(self._values(table, self.shared, learnt), table, self._unshared[0])

    def loadings(self, table: Table, learnt: Sequence[Value] | None = None, among: Array | None = None) -> Array:
        """For each row of the table, terms by own lines. It may stand for the rows `among` those of `learnt`."""
        values = self._values(table, [e for e in self._expressions if e not in self.shared], learnt)
        if among is not None:
            values = [value and taken(value, among) for value in values]
        products, which = self._unshared
        return self.assemble(values, table, self.columns).T[..., None] * (which[:, None] == np.arange(len(products)))

    def learn(self, table_for: Callable[[Expression], Table]) -> list[Value]:
        """Learns each factor from its own rows."""
        widths: dict[Expression, int] = {}

        def learnt(i: int, expression: Expression) -> Value:
            self._states[i] = {}
            value = self._value(i, table_for(expression))
            if isinstance(basis := value.data, Basis):  # so that many bases cannot fill the memory first
                widths[expression] = len(basis.columns) - basis.spans_intercept
                self._check_width(sum(prod(widths.get(e, 1) for e in term) for term in self.terms.terms if term))
            return value

        values = aside(lambda: together(partial(learnt, *pair) for pair in enumerate(self._expressions)))
        self.factors = [
            learn(e, value, self.takes_seen_levels) for e, value in zip(self._expressions, values, strict=True)
        ]
        must_agree([(f.expression.text, getattr(f, "levels", None), f.offset) for f in self.factors])
        position = {expression: i for i, expression in enumerate(self._expressions)}
        forced = [f.spans_intercept and f.expression in self.contrasted for f in self.factors]
        offsets = [(offset,) for offset in self.offsets]
        blocks = full_rank_blocks(
            tuple(
                tuple(map(position.__getitem__, term)) for term in sorted(self.terms.terms, key=offsets.__contains__)
            ),
            tuple(factor.spans_intercept and not force for factor, force in zip(self.factors, forced, strict=True)),
        )
        self._blocks = tuple(tuple((i, reduced or forced[i]) for i, reduced in block) for block in blocks)
        parts = [
            [[(self._expressions[i], name) for name in self.factors[i].names(reduced)] for i, reduced in block]
            for block in self._blocks
        ]
        self._check_width(width := sum(prod(map(len, part)) for part in parts))
        widest = max(((len(coded), coded[0][0].text) for part in parts for coded in part if coded), default=(0, ""))
        sizes().widest = max(sizes().widest, Width(width, self.purpose, *widest))
        self.parts = [list(pick[::-1]) for part in parts for pick in product(*part[::-1])][: width - len(offsets)]
        self.columns = [
            tuple((*key, at) for key, at in zip(block[::-1], picks, strict=True))
            for block, part in zip(self._blocks, parts, strict=True)
            for picks in product(*(range(len(names)) for names in part[::-1]))
        ]
        self.names = [":".join(name for _, name in column) or "Intercept" for column in self.parts]
        return values

    def levels_of(self, expression: Expression) -> list[Any] | None:
        """Those of a factor, if it is categorical."""
        return getattr(self.factors[self._expressions.index(expression)], "levels", None)

    def _check_width(self, width: int) -> None:
        if width > MAX_COLUMNS:
            raise self.terms.place.error(
                f"These terms make at least {width:,} columns, and the limit is {MAX_COLUMNS:,}. Write fewer."
            )

    def _value(self, i: int, table: Table) -> Value:
        expression = self._expressions[i]
        value = evaluate(expression, table, self.scope, self._states[i])
        if not value.per_row:
            if unknown := names.outside_names(expression, table.names):
                raise names.unknown_name(expression, min(unknown), table.names)
            raise expression.error(f"'{expression.text}' is the same on every row, so it cannot be a term.")
        return complete(value, table, self.purpose)

    def _values(
        self, table: Table, without: Collection[Expression], learnt: Sequence[Value | None] | None = None
    ) -> list[Value | None]:
        numbered = enumerate(self._expressions)
        return [None if e in without else (learnt[i] if learnt else None) or self._value(i, table) for i, e in numbered]

    def assemble(self, values: Sequence[Value | None], table: Table, columns: Sequence[Column]) -> Array:
        """Some columns, from the factors' values. A factor without a value is taken as 1."""
        coded = {
            (i, reduced): self.factors[i].columns(value, reduced, table, self.purpose)
            for i, reduced in sorted({key for block in self._blocks for key in block})
            if (value := values[i]) is not None
        }
        matrix = np.empty((len(columns), table.size))
        for term, column in zip(matrix, columns, strict=True):
            picked = [coded[i, reduced][at] for i, reduced, at in column if (i, reduced) in coded]
            term[:] = picked[0] if picked else 1.0
            for other in picked[1:]:
                term *= other
        return matrix


class Staggering(NamedTuple):
    """`times` numbers the time of each row, and `members` holds one row at each time."""

    design: Design
    times: Array
    members: Array


def taken(value: Value, rows: Array) -> Value:
    if isinstance(value.data, Basis):
        return replace(value, data=replace(value.data, columns=value.data.columns[:, rows]))
    return value.take(rows)


def reading_only(terms: Terms, wanted: Collection[str | None], columns: Collection[str]) -> list[Expression]:
    """The factors that read some of the wanted columns, and no other."""
    read = {factor: {use.column for use in names.uses(factor, columns)} for factor in terms.factors}
    return [factor for factor, factor_columns in read.items() if factor_columns and factor_columns <= set(wanted)]
