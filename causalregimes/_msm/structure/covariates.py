"""The covariates V of a structural model: fixed at baseline, and grouped into distinct patterns."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, as_code
from causalregimes._formula.evaluate import complete
from causalregimes._formula.names import uses
from causalregimes._formula.syntax.expression import Expression
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View

PURPOSE = "the structural model"


@dataclass(frozen=True, eq=False)
class Cells:
    """Entries with the same covariates share a cell. `members` holds one entry of each."""

    of: Array
    members: Array

    def __len__(self) -> int:
        return len(self.members)


def baseline_columns(expressions: Iterable[Expression], panel: Panel, excluded: Collection[str]) -> list[str]:
    """The columns that the expressions read, apart from those `excluded`. None may vary within a subject."""
    columns: dict[str, None] = {}
    for expression in expressions:
        for column, through in sorted(uses(expression, {*panel.names, *excluded}), key=lambda use: use.column):
            if column in excluded:
                continue
            columns[column] = None
            if "baseline" in through or panel.is_baseline(column):
                continue
            if (varies := panel.varying(panel.raw(column))).any():
                cure = f"Write baseline({as_code(column)}) for its first value."
                if (lag := panel.supplied_lag(column)) and lag.of in panel.decided and lag.of in excluded:
                    cure += f" For the treatment on an earlier row, write lag({as_code(lag.of)}, {lag.steps})."
                if _follows_time(column, panel):
                    cure = (
                        f"It is the same for everyone at each time, so write {as_code(panel.time)} for it, or pass it "
                        "as time=."
                    )
                if panel.usage.has_trials:
                    cure = f"Write baseline({as_code(column)}) for its value at the trial's start."
                    cure = (
                        "Write followup for the time since a trial's start, or trial for the time of that start."
                        if column == panel.time or _follows_time(column, panel)
                        else cure
                    )
                raise DataError(
                    expression.place.mark(
                        f"'{column}' varies within {panel.name_subjects(varies)}, but a marginal structural model "
                        f"takes only covariates that are fixed at the start. {cure}"
                    )
                )
    return list(columns)


def cells_of(panel: Panel, columns: Iterable[str], more: Iterable[Array] = (), rows: Array | None = None) -> Cells:
    """Groups the subjects' first rows, or some rows, by these columns and by any further arrays."""
    first = View(panel, panel.layout.at[0] if rows is None else rows)
    codes = np.zeros(first.size, np.int64)
    for data in (*(complete(first.column(name), first, PURPOSE).data for name in columns), *more):
        column_codes, levels = pd.factorize(data, sort=True)
        codes = pd.factorize(codes * len(levels) + column_codes, sort=True)[0] if codes.any() else column_codes
    members = np.empty(codes.max() + 1, np.int64)
    members[codes] = np.arange(len(codes))
    return Cells(codes, members)


def people_of(panel: Panel, columns: list[str], rows: Array) -> pd.DataFrame:
    """The covariates on some rows, as the user's frame has them."""
    return panel.frame[columns].iloc[panel.source[rows]].reset_index(drop=True)


def _follows_time(column: str, panel: Panel) -> bool:
    values, times = (panel.raw(name).sortable for name in (column, str(panel.time)))
    return column != panel.time and bool((pd.Series(values).groupby(times).nunique() == 1).all())
