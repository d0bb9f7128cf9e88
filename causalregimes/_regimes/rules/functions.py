"""Regimes that are Python functions of the history."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError, OptionError
from causalregimes._core.partitions import NeedsAllRows, is_partitioned
from causalregimes._formula.calls import are_same
from causalregimes._formula.values import Value, from_series
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.history_frame import HistoryFrame


class FunctionRule:
    """Calls `function(history, **index)` on all rows, sorted by subject and time."""

    def __init__(self, function: Callable[..., Any], decisions: Decisions) -> None:
        self.function, self.decisions = function, decisions
        panel = decisions.panel
        self.order = np.lexsort((panel.layout.step, panel.subjects[panel.layout.subject]))
        self.back: Array = np.argsort(self.order)
        self.history = HistoryFrame(panel, self.order)

    def __call__(self, index: Mapping[str, Any], label: str, natural: Array | None = None) -> Value | pd.DataFrame:
        """The levels, or a frame of their probabilities, on the layout's rows.

        `natural` replaces the current treatment, wherever it is not NaN.
        """
        history, read = self._history(natural)
        try:
            result = self.function(history, **index)
        except (CausalRegimesError, MemoryError):
            raise
        except Exception as error:
            raise OptionError(
                f"The function for {label} failed with {type(error).__name__}: {error}. "
                f"It is called as function({', '.join(['history', *(f'{name}=...' for name in index)])})."
            ) from error
        if later := sorted(filter(self.decisions.panel.is_later, read)):
            name = later[0]
            raise OptionError(
                f"The function for {label} reads '{name}', which is decided later in the row. Use {name}_lag."
            )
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
        if is_partitioned() and natural is None:
            self._require_same_for_fewer_subjects(index, label, np.asarray(result))
        if np.ndim(result) == 2:
            return pd.DataFrame(result).iloc[self.back]
        return from_series(pd.Series(result), f"the level for {label}").take(self.back)

    def _require_same_for_fewer_subjects(self, index: Mapping[str, Any], label: str, whole: Array) -> None:
        """A function that takes a summary of its history would be another rule in each partition."""
        panel = self.decisions.panel
        ends = np.cumsum(panel.layout.lengths[panel.by_id])
        for size in ends[[0, min(3, len(ends) - 1), len(ends) // 16]]:
            try:
                partial_result = self.function(HistoryFrame(panel, self.order[:size]).fresh()[0], **index)
            except MemoryError:
                raise
            except Exception:  # it may need more subjects, or some level
                continue
            partial_result = np.asarray(
                partial_result.sort_index() if isinstance(partial_result, pd.Series | pd.DataFrame) else partial_result
            )
            if partial_result.shape == whole[:size].shape and not are_same(whole[:size], partial_result):
                raise NeedsAllRows(
                    f"The function for {label} depends on the whole sample, or on chance, so on a Dask frame it would "
                    "be another rule in each partition. Compute any mean or quantile first, and give it the number."
                )

    def _history(self, natural: Array | None) -> tuple[pd.DataFrame, set[str]]:
        panel = self.decisions.panel
        if natural is None or self.decisions.n_levels:
            return self.history.fresh(None if natural is None else self._donors(natural))
        history, read = self.history.fresh()
        for name in panel.treatment_columns:
            is_kept, rows = np.ones(len(natural), bool), panel.rows_of(name)
            is_kept[rows] = np.isnan(natural[rows])
            history[name] = np.where(is_kept[self.order], self.history.frame[name].astype(float), natural[self.order])
        return history, read

    def _donors(self, natural: Array) -> Array:
        """For each row of the history, one whose treatment is at the wanted level."""
        decisions, donors = self.decisions, np.arange(len(natural))
        for name in decisions.panel.treatment_columns:
            rows, coding = decisions.panel.rows_of(name), decisions.panel.treatments[name].coding
            assert coding is not None
            taking = (decisions.indicators[:, rows] & decisions.made[rows]).argmax(axis=1) + rows.start
            donors[rows] = np.where(np.isnan(natural[rows]), donors[rows], taking[coding.codes(natural[rows])])
        return self.back[donors[self.order]]

    def probe(self) -> Array:
        """A `natural` that changes the treatment on one haphazard row of every other subject."""
        decisions, layout, random = self.decisions, self.decisions.panel.layout, np.random.default_rng(0)
        luck = np.where(decisions.made, random.random(layout.n_rows), -1)
        is_chosen = (layout.subject % 2 == 0) & (luck == layout.spread(layout.reduce(np.maximum, luck)))
        if count := decisions.n_levels:
            levels = np.array([decisions.setting(code, only_open=True) for code in range(count)])
            changed = levels[
                (decisions.codes + random.integers(1, count, layout.n_rows)) % count, np.arange(layout.n_rows)
            ]
        else:
            changed = random.choice(decisions.taken[decisions.made], layout.n_rows)
        return np.where(is_chosen & decisions.made, changed, np.nan)
