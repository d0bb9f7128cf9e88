"""The columns that terms read, and that the rules in regimes= do, from the option as the user wrote it."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.errors import FormulaError
from causalregimes._core.memory import ignoring_errors
from causalregimes._formula.names import Use, uses
from causalregimes._formula.syntax.clauses import Clause
from causalregimes._formula.syntax.expression import Expression, expression_from
from causalregimes._panel.coverage import place
from causalregimes._panel.history_frame import HistoryFrame
from causalregimes._panel.panel import Panel


def quick_uses(expressions: Iterable[Expression], columns: Collection[str]) -> set[Use]:
    """As `uses_of`, without walking the tree of a term that is only a column's name."""
    column_uses: set[Use] = set()
    for expression in expressions:
        if (name := expression.name) is not None and name in columns:
            column_uses.add(Use(name, frozenset()))
        else:
            column_uses |= uses(expression, columns)
    return column_uses


def with_stages(clauses: Sequence[Clause], panel: Panel) -> list[tuple[Clause, int]]:
    """Each of the clauses with one label, and its stage in wide data. The usual layouts are spared `place`."""
    names = list(panel.treatment_columns)
    if all(clause.label == "treat" for clause in clauses):
        return [(clause, names.index(clause.variable)) for clause in clauses]
    if len(clauses) == len(names) and clauses[0].label != "regime":
        return [(clause, stage) for stage, clause in enumerate(clauses)]
    return [(item.clause, item.stage or 0) for item in place(clauses, panel)]


def rules_in(written: Any, panel: Panel, stage: int | None = None) -> Iterator[tuple[Any, int | None]]:
    """Each expression and function, with its stage if it is for one stage of wide data. Labels are left out."""
    stages = list(panel.treatment_columns) if panel.is_wide else []
    if callable(written):
        yield written, stage
    elif isinstance(written, str):
        if not any(t.coding and written in t.coding.labels for t in panel.treatments.values()):
            with suppress(FormulaError):
                yield expression_from(written), stage
    elif isinstance(written, Mapping):
        for key, rule in written.items():
            yield from rules_in(rule, panel, stages.index(key) if key in stages else stage)
    elif np.iterable(written):
        for k, rule in enumerate(written):
            yield from rules_in(rule, panel, k if stages else None)


def mentioned_names(source: Any, depth: int = 6) -> Iterator[str]:
    """The names and text within a function's reach, among which are the columns that it reads. It is not called."""
    parts: list[Any] = []
    if isinstance(source, str):
        yield source
    elif isinstance(source, CodeType):
        parts = [*source.co_names, *source.co_consts]
    elif isinstance(source, FunctionType):
        parts = [source.__code__, source.__defaults__, *(source.__kwdefaults__ or {}).values()]
        parts += [source.__globals__.get(name) for name in source.__code__.co_names]
        with suppress(ValueError):  # a variable that has no value yet
            parts += [cell.cell_contents for cell in source.__closure__ or ()]
    elif isinstance(source, partial):
        parts = [source.func, source.args, *source.keywords.values()]
    elif isinstance(source, MethodType):
        parts = [source.__func__, *getattr(source.__self__, "__dict__", {}).values()]
    elif isinstance(source, list | tuple):
        parts = list(source[:100])
    elif callable(source) and isinstance(call := getattr(source, "__call__", None), MethodType):  # noqa: B004
        parts = [call]
    for part in parts if depth else ():
        yield from mentioned_names(part, depth - 1)


def steps_that_read(function: Callable[..., Any], column: str, panel: Panel, grid: Any, most: int) -> list[int]:
    """Those of the first steps at which the column's value on the row itself changes what the function decides."""
    layout, steps = panel.layout, []
    order = np.lexsort((layout.step, panel.subjects[layout.subject]))
    history = HistoryFrame(panel, order)

    def decided(donors: Any, index: Mapping[str, Any]) -> Any:
        frame = history.fresh()[0]
        frame[column] = frame[column].array.take(donors)
        result = function(frame, **index)
        return pd.DataFrame(result.sort_index() if isinstance(result, pd.Series | pd.DataFrame) else result)

    with ignoring_errors():  # the fit will say what is wrong with the function
        values = {} if grid is None else {name: np.ravel(v).tolist() for name, v in dict(grid).items()}
        index, rows = {name: v[len(v) // 2] for name, v in values.items()}, np.arange(layout.n_rows)
        unchanged = decided(rows, index)
        for k in range(min(layout.n_steps, most)):
            here, donors = np.flatnonzero(layout.step[order] == k), rows.copy()
            donors[here] = np.roll(here, 1)
            if not decided(donors, index).iloc[here].equals(unchanged.iloc[here]):
                steps.append(k)
    return steps
