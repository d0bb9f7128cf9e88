"""Regimes that are Python functions of the history."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._arrays import Array
from causalregimes._errors import CausalRegimesError, OptionError
from causalregimes._formula.values import Value, from_series
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.history_frame import HistoryFrame


class FunctionRule:
    """Calls `function(history, **index)` on all rows, sorted by subject and time."""

    def __init__(self, function: Callable[..., Any], decisions: Decisions) -> None:
        self.function, self.decisions = function, decisions
        panel = decisions.panel
        self.order = np.lexsort((panel.layout.step, panel.subjects[panel.layout.subject]))
        self.history = HistoryFrame(panel, self.order)

    def __call__(self, index: Mapping[str, Any], label: str) -> Value | pd.DataFrame:
        """The levels, or a frame of their probabilities, on the layout's rows."""
        history, read = self.history.fresh()
        try:
            result = self.function(history, **index)
        except CausalRegimesError:
            raise
        except Exception as error:
            raise OptionError(
                f"The function for {label} failed with {type(error).__name__}: {error}. "
                f"It is called as function({', '.join(['history', *(f'{name}=...' for name in index)])})."
            ) from error
        self.history.refuse_gaps(read, self.decisions.made)
        if np.ndim(result) == 0:
            return Value(result, per_row=False)
        if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(history.index):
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
