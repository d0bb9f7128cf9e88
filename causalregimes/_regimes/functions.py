"""Regimes that are Python functions of the history."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._arrays import Array
from causalregimes._errors import CausalRegimesError, OptionError
from causalregimes._formula.evaluate import complete, evaluate
from causalregimes._formula.expression import expression_from
from causalregimes._formula.names import as_lag
from causalregimes._formula.values import Value, from_series
from causalregimes._panel.decisions import Decisions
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


class FunctionRule:
    """Calls `function(history, **index)` on all rows, sorted by subject and time."""

    def __init__(self, function: Callable[..., Any], decisions: Decisions) -> None:
        self.function, self.decisions = function, decisions
        panel = decisions.panel
        self.order = np.lexsort((panel.layout.step, panel.subjects[panel.layout.subject]))
        self.frame = panel.frame.take(panel.source[self.order]).reset_index(drop=True)
        if panel.is_wide and "stage" not in panel.names:
            self.frame["stage"] = panel.layout.step[self.order]

    def _column(self, name: str, view: View) -> Value:
        return evaluate(expression_from(f"`{name}`"), view, {})

    def _lagged(self, name: str) -> Any:
        panel = self.decisions.panel
        value = self._column(name, View(panel, panel.layout.all)).take(self.order)
        return np.asarray(value.labelled())

    def __call__(self, index: Mapping[str, Any], label: str) -> Value | pd.DataFrame:
        """The levels, or a frame of their probabilities, on the layout's rows."""
        history = _History(self.frame.copy(deep=False))
        history._lagged, history._read = self._lagged, set()
        try:
            result = self.function(history, **index)
        except CausalRegimesError:
            raise
        except Exception as error:
            raise OptionError(
                f"The function for {label} failed with {type(error).__name__}: {error}. "
                f"It is called as function({', '.join(['history', *(f'{name}=...' for name in index)])})."
            ) from error
        self._refuse_gaps(history._read)
        if np.ndim(result) == 0:
            return Value(result, per_row=False)
        if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(self.frame.index):
            result = result.sort_index()
        if len(result) != len(self.order):
            raise OptionError(
                f"The function for {label} returned {len(result)} values for {len(self.order)} rows. "
                "Return one level for each row of the history."
            )
        back: Array = np.argsort(self.order)
        if np.ndim(result) == 2:
            return pd.DataFrame(result).iloc[back]
        return from_series(pd.Series(result), f"the level for {label}").take(back)

    def _refuse_gaps(self, names: set[str]) -> None:
        """A comparison with NaN is false, which would pass for a decision."""
        panel = self.decisions.panel
        for name in sorted(names - set(panel.stages)):
            if panel.is_wide and name in panel.names:
                # Which stage a function reads a column for is unknown, so only complete follow-up is checked.
                rows = np.flatnonzero(self.decisions.made & (panel.layout.step == panel.layout.n_steps - 1))
            elif name in panel.names or as_lag(name, panel.names):
                rows = np.flatnonzero(self.decisions.made)
            else:
                continue
            view = View(panel, rows)
            complete(self._column(name, view), view, "the regime")
