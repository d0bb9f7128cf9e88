"""A model's terms: each factor with its levels or knots, and the factors that make each column."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from causalregimes._core.arrays import Array
from causalregimes._formula.contrasts import Indicators
from causalregimes._formula.design import Design
from causalregimes._formula.factors import Categorical, Numeric
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.syntax.terms import Terms
from causalregimes._formula.syntax.tokens import Place
from causalregimes._formula.values import MAX_COLUMNS
from causalregimes._saving.content.expressions import Reader, Writer, read_offset
from causalregimes._saving.content.values import Field, Json, label, numbers


def write_design(design: Design, writer: Writer) -> Json:
    position = {factor: at for at, factor in enumerate(design.terms.factors)}
    factors = [
        writer.expression(factor.expression, state, design.scope) | _coding(factor, writer)
        for factor, state in zip(design.factors, design._states, strict=True)
    ]
    return {
        "factors": factors,
        "terms": [[position[factor] for factor in term] for term in design.terms.terms],
        "names": design.names,
        "columns": [
            [{"factor": i, "reduced": bool(reduced), "column": at} for i, reduced, at in column]
            for column in design.columns
        ],
    }


def _coding(factor: Numeric | Categorical, writer: Writer) -> dict[str, Json]:
    if isinstance(factor, Numeric):
        width = 1 if factor.fields is None else len(factor.fields)
        return {"width": width, "levels": None, "utc_offset": label(factor.offset)}
    contrasts = None
    if not isinstance(factor.contrasts, Indicators):
        contrasts = {"full": numbers(factor.coding(False).T), "reduced": numbers(factor.coding(True).T)}
    levels = writer.levels(factor.expression, factor.levels)
    return {"levels": levels, "contrasts": contrasts, "utc_offset": label(factor.offset)}


@dataclass(frozen=True, eq=False)
class _Contrasts:
    full: Array
    reduced: Array

    def get_coding_matrix(self, levels: Sequence[Any], reduced_rank: bool) -> Array:
        return self.reduced if reduced_rank else self.full


def read_design(saved: Field, reader: Reader, place: Place, purpose: str) -> Design:
    """It shares no factor. Its `place` is that of the formula."""
    read = [reader.expression(factor) for factor in saved["factors"]]
    expressions = tuple(expression for expression, _ in read)
    terms = Terms(tuple(tuple(expressions[i.whole(len(read))] for i in term) for term in saved["terms"]), place)
    saved["terms"].require(terms.factors == expressions, "of all the factors, in their order")
    design = Design(terms, reader.scope, purpose, takes_offsets=True)
    design._states = [state for _, state in read]
    most = min(len(list(saved["columns"])), MAX_COLUMNS) + 1
    design.factors = [_factor(*pair, most) for pair in zip(saved["factors"], expressions, strict=True)]

    def line(part: Field) -> tuple[int, bool, int]:
        factor, reduced = design.factors[i := part["factor"].whole(len(read))], part["reduced"].flag()
        width = len(factor.coding(reduced) if isinstance(factor, Categorical) else factor.names(reduced))
        return i, reduced, part["column"].whole(width)

    design.columns = [tuple(map(line, column)) for column in saved["columns"]]
    design.names = saved["names"].texts()
    saved["columns"].require(design.n_offsets == len(design.offsets), "one for each name, and then one for each offset")
    design._blocks = tuple(dict.fromkeys(tuple(key[:2] for key in column) for column in design.columns))
    return design


def _factor(saved: Field, expression: Expression, most: int) -> Numeric | Categorical:
    offset = read_offset(saved["utc_offset"].label())
    if not saved["levels"]:
        return Numeric(expression, tuple(range(saved["width"].whole(most + 1))), False, offset)
    size = len(levels := saved["levels"].levels())
    saved["levels"].require(0 < size <= MAX_COLUMNS, "some levels")
    contrasts: Any = Indicators()
    if saved["contrasts"]:
        contrasts = _Contrasts(*(saved["contrasts"][name].array(size, None) for name in ("full", "reduced")))
    return Categorical(expression, levels, contrasts, offset)
