"""Design matrices, with formulaic's names, order and full-rank coding."""

from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from itertools import product
from math import prod

import numpy as np
import pandas as pd
from formulaic import Formula

from causalregimes._arrays import Array
from causalregimes._formula import factors, names
from causalregimes._formula.evaluate import complete, evaluate
from causalregimes._formula.expression import Expression
from causalregimes._formula.functions import State
from causalregimes._formula.names import Scope
from causalregimes._formula.table import Table
from causalregimes._formula.terms import Terms
from causalregimes._formula.values import Value

_Block = tuple[tuple[int, bool], ...]
"""Factors to multiply out, each by its position and whether it gives up a column to the intercept."""


class Design:
    """Terms whose levels, knots and centres are learnt once. `purpose` names the model in errors.

    The factors in `contrasted` always give up their first level, whatever else the model holds.
    """

    def __init__(self, terms: Terms, scope: Scope, purpose: str, contrasted: Collection[Expression] = ()) -> None:
        self.terms, self.scope, self.purpose, self.contrasted = terms, scope, purpose, contrasted
        self.parts: list[list[tuple[Expression, str]]] = []
        """For each column, its factors and the name of the column that it takes from each."""
        self.names: list[str] = []
        self._expressions = terms.factors
        self._states: list[State] = [{} for _ in self._expressions]
        self._factors: list[factors.Numeric | factors.Categorical] = []
        self._blocks: tuple[_Block, ...] = ()

    def fit(self, table: Table) -> Array:
        """Learns from these rows and returns their matrix."""
        return self._assemble(self.learn(lambda _: table), table)

    def matrix(self, table: Table, without: Collection[Expression] = ()) -> Array:
        """The factors in `without` are taken as 1."""
        values = [None if e in without else self._value(i, table) for i, e in enumerate(self._expressions)]
        return self._assemble(values, table)

    def learn(self, table_for: Callable[[Expression], Table]) -> list[Value]:
        """Learns each factor from its own rows."""
        values = [self._value(i, table_for(expression)) for i, expression in enumerate(self._expressions)]
        self._factors = list(map(factors.learn, self._expressions, values))
        position = {expression: i for i, expression in enumerate(self._expressions)}
        forced = [f.spans_intercept and f.expression in self.contrasted for f in self._factors]
        blocks = _full_rank_blocks(
            tuple(tuple(position[factor] for factor in term) for term in self.terms.terms),
            tuple(factor.spans_intercept and not force for factor, force in zip(self._factors, forced, strict=True)),
        )
        self._blocks = tuple(tuple((i, reduced or forced[i]) for i, reduced in block) for block in blocks)
        parts = [
            [[(self._expressions[i], name) for name in self._factors[i].names(reduced)] for i, reduced in block]
            for block in self._blocks
        ]
        if (width := sum(prod(map(len, part)) for part in parts)) > factors.MAX_COLUMNS:
            raise self.terms.place.error(
                f"These terms make {width:,} columns, and the limit is {factors.MAX_COLUMNS:,}. Write fewer."
            )
        self.parts = [list(pick[::-1]) for part in parts for pick in product(*part[::-1])]
        self.names = [":".join(name for _, name in column) or "Intercept" for column in self.parts]
        return values

    def _value(self, i: int, table: Table) -> Value:
        expression = self._expressions[i]
        value = evaluate(expression, table, self.scope, self._states[i])
        if not value.per_row:
            for name in names.outside_names(expression, table.names):
                raise names.unknown_name(expression, name, table.names)
            raise expression.error(f"'{expression.text}' is the same on every row, so it cannot be a term.")
        return complete(value, table, self.purpose)

    def _assemble(self, values: Sequence[Value | None], table: Table) -> Array:
        def columns(i: int, reduced: bool) -> Array:
            if (value := values[i]) is None:
                return np.ones((len(self._factors[i].names(reduced)), 1))
            return self._factors[i].columns(value, reduced, table, self.purpose)

        coded = {key: columns(*key) for key in sorted({key for block in self._blocks for key in block})}
        matrix = np.empty((len(self.names), table.size))
        picks = (pick for block in self._blocks for pick in product(*(coded[key] for key in block[::-1])))
        for line, pick in zip(matrix, picks, strict=True):
            line[:] = pick[0] if pick else 1.0
            for column in pick[1:]:
                line *= column
        return matrix


@lru_cache(maxsize=512)
def _full_rank_blocks(terms: tuple[tuple[int, ...], ...], spanning: tuple[bool, ...]) -> tuple[_Block, ...]:
    """Asks formulaic which factors to reduce. That depends only on which of them span the intercept."""
    if not any(spanning):
        return tuple(tuple((i, False) for i in term) for term in terms)
    stand_ins = pd.DataFrame({f"f{i}": pd.Categorical([0]) if spans else [0.0] for i, spans in enumerate(spanning)})
    formula = Formula.from_spec([":".join(f"f{i}" for i in term) or "1" for term in terms], ordering="none")
    structure = formula.get_model_matrix(stand_ins, output="numpy").model_spec.structure
    return tuple(
        tuple((int(scoped.factor.expr[1:]), scoped.reduced) for scoped in block.factors)
        for term in structure
        for block in term.scoped_terms
    )
