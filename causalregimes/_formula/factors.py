"""How one factor of a term becomes columns: learnt on one set of rows, then the same on any other."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, first_few
from causalregimes._core.partitions import Example
from causalregimes._formula.categories import reference_first
from causalregimes._formula.contrasts import read_contrasts
from causalregimes._formula.evaluate import converted
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.table import Table
from causalregimes._formula.text import misread
from causalregimes._formula.values import MAX_COLUMNS, AsFactor, Basis, Invalid, Value


@dataclass(frozen=True)
class Numeric:
    expression: Expression
    fields: tuple[Any, ...] | None
    spans_intercept: bool
    offset: Any = None
    """From UTC, at which times with a zone are read; None for the local clock."""

    def names(self, reduced: bool) -> list[str]:
        text = self.expression.text
        return [text] if self.fields is None else [f"{text}[{field}]" for field in self.fields[reduced:]]

    def columns(self, value: Value, reduced: bool, table: Table, purpose: str) -> Array:
        if isinstance(value.data, Basis):
            columns = value.data.columns[reduced:]
        else:
            columns = converted(self.expression, value.at_offset(self.offset), Value.numeric, table.size)[None]
        if not (finite := np.isfinite(columns).all(axis=0)).all():
            raise table.gap_error(self.expression.text, np.asarray(~finite), purpose)
        return columns


@dataclass(frozen=True)
class Categorical:
    expression: Expression
    levels: list[Any]
    contrasts: Any
    offset: Any = None
    spans_intercept = True

    def names(self, reduced: bool) -> list[str]:
        if reduced and len(self.levels) == 1:
            return []
        pattern = self.contrasts.get_factor_format(self.levels, reduced_rank=reduced)
        fields = self.contrasts.get_coding_column_names(self.levels, reduced_rank=reduced)
        return [pattern.format(name=self.expression.text, field=field) for field in fields]

    def codes(self, value: Value) -> Array:
        """The position of each row's level, or -1."""
        labels = pd.Categorical(value.at_offset(self.offset).labelled())
        position = {level: i for i, level in enumerate(self.levels)}  # a dict takes True for 1
        return np.array([*(position.get(level, -1) for level in labels.categories), -1])[labels.codes]

    def known_codes(self, value: Value, table: Table, purpose: str) -> Array:
        if ((codes := self.codes(value)) < 0).any():
            labels = pd.Categorical(value.at_offset(self.offset).labelled())
            raise DataError(
                f"'{self.expression.text}' is {Example(first_few(pd.unique(labels[codes < 0])))} on "
                f"{table.locate(codes < 0)}, a level that {purpose} never saw. "
                f"Use one of {first_few(self.levels)}, or merge levels."
            )
        return codes

    def coding(self, reduced: bool) -> Array:
        """The columns at each level."""
        if reduced and len(self.levels) == 1:
            return np.empty((0, 1))
        return np.asarray(self.contrasts.get_coding_matrix(self.levels, reduced_rank=reduced), dtype=float).T

    def columns(self, value: Value, reduced: bool, table: Table, purpose: str) -> Array:
        return self.coding(reduced).take(self.known_codes(value, table, purpose), axis=1)


def learn(expression: Expression, value: Value, takes_seen_levels: bool = False) -> Numeric | Categorical:
    if isinstance(value.data, Basis):
        return Numeric(expression, value.data.fields, value.data.spans_intercept)
    offset = value.steady_offset()
    is_factor = value.categorical or isinstance(value.data, pd.Categorical)
    if not (is_factor or (value.coding and value.coding.is_factor)):
        return Numeric(expression, None, False, offset)
    options = value.categorical or AsFactor()
    data = value.at_offset(offset).labelled()
    labels = pd.Categorical(pd.unique(data) if isinstance(data, np.ndarray) and data.dtype.kind in "iub" else data)
    seen = labels.categories if value.coding and not takes_seen_levels else labels.categories[_is_used(labels)]
    if value.categorical is None and value.is_text:
        _refuse_numbers_as_text(expression, labels.categories)
    levels = list(options.levels or seen)
    if options.references:
        levels = _relevelled(expression, levels, list(options.levels or labels.categories), options.references)
    if len(levels) > MAX_COLUMNS:
        raise DataError(
            f"'{expression.text}' has {len(levels):,} levels, and a model may have {MAX_COLUMNS:,} columns. "
            "Merge levels, or use the column as a number."
        )
    try:
        factor = Categorical(expression, levels, read_contrasts(options.contrasts), offset)
        factor.names(reduced=True)
    except (ValueError, TypeError, IndexError) as error:
        raise expression.error(f"The contrasts do not fit the levels {first_few(levels)}: {error}") from None
    return factor


def _relevelled(expression: Expression, seen: list[Any], levels: list[Any], references: tuple[Any, ...]) -> list[Any]:
    """The levels that are `seen`, in the order that relevel() gives to all the variable's `levels`."""
    try:
        levels = reduce(reference_first, references, levels)
    except Invalid as error:
        raise expression.error(f"In '{expression.text}': {error}") from None
    if levels[0] not in seen:
        raise DataError(
            f"'{expression.text}' is never {levels[0]!r} on the rows of its model, so that cannot be the reference. "
            f"Use one of {first_few(map(repr, seen))}."
        )
    return [level for level in levels if level in seen]


def _is_used(labels: pd.Categorical) -> Array:
    is_used = np.zeros(len(labels.categories) + 1, bool)  # the last place is that of a missing value's code, -1
    is_used[labels.codes] = True
    return is_used[:-1]


def _refuse_numbers_as_text(expression: Expression, labels: pd.Index) -> None:
    if (finding := misread(expression.text, labels)) and finding.fields["kind"] == "numbers":
        raise DataError(
            f"The term {expression.text} would make a category of each number. If they are labels, write "
            f"C({expression.code})."
        )
