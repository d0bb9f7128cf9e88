"""The panel as a pandas frame, for the user's own functions."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import FormulaError
from causalregimes._formula.evaluate import complete, evaluate
from causalregimes._formula.names import as_lag
from causalregimes._formula.syntax.expression import expression_from
from causalregimes._formula.values import Value
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.cohort import own_copy
from causalregimes._panel.view import View


class _History(pd.DataFrame):
    """A frame that makes `x_lag` columns on demand, and records the columns that are read."""

    _metadata = ["_lagged", "_read"]  # noqa: RUF012

    def __getitem__(self, key: Any) -> Any:
        for name in key if isinstance(key, list) else [key]:
            if isinstance(name, str):
                self._read.add(name)
                if as_lag(name, self.columns):
                    self[name] = self._lagged(name)
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and as_lag(name, self.columns):
            return self[name]
        return super().__getattr__(name)


def named(name: str, view: View) -> Value:
    """A column, or a lag of one."""
    return evaluate(expression_from(f"`{name}`"), view, {})


class HistoryFrame:
    """Some rows of a panel, in the order given."""

    def __init__(self, panel: Panel, rows: Array) -> None:
        self.panel, self.rows = panel, rows
        self.frame = panel.frame.take(panel.source[rows]).reset_index(drop=True)
        if panel.is_wide and "stage" not in panel.names:
            self.frame["stage"] = panel.layout.step[rows]

    def fresh(self, donors: Array | None = None) -> tuple[pd.DataFrame, set[str]]:
        """A copy that a function may change, and the set in which the columns that it reads will be recorded.

        With `donors`, each row takes its current treatment from the row at that position. Lags stay as received.
        """
        history = _History(own_copy(self.frame))
        for name in self.panel.treatment_columns if donors is not None else ():
            span = self.panel.rows_of(name)
            is_current = (self.rows >= span.start) & (self.rows < span.stop)
            assert donors is not None
            history[name] = self.frame[name].array.take(np.where(is_current, donors, np.arange(len(self.rows))))
        history._lagged, history._read = self._lagged, set()
        return history, history._read

    def _lagged(self, name: str) -> Array:
        return np.asarray(named(name, View(self.panel, self.rows)).labelled())

    def refuse_gaps(self, names: set[str], made: Array) -> None:
        """A comparison with NaN is false, which would pass for a decision on the rows where one is `made`."""
        panel = self.panel
        for name in sorted(names - set(panel.treatment_columns)):
            if panel.is_wide and name in panel.names:
                # Which stage a function reads a column for is unknown, so only complete follow-up is checked.
                rows = np.flatnonzero(made & (panel.layout.step == panel.layout.n_steps - 1))
            elif name in panel.names or as_lag(name, panel.names):
                rows = np.flatnonzero(made)
            else:
                continue
            view = View(panel, rows)
            with suppress(FormulaError):  # no term could read it, as it holds lists or other objects
                complete(named(name, view), view, "the regime")
