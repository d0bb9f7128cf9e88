"""Simulated lives as a panel, so that every term and rule means on them what it does on the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array, Rows
from causalregimes._core.caching import cached_property
from causalregimes._core.partitions import Mention
from causalregimes._formula.values import Value
from causalregimes._panel.layout import Layout
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.cohort import Cohort
from causalregimes._panel.treatment import Treatment


class SimulatedPanel(Panel):
    """The first steps of lives that each copy a subject of `real`.

    `columns` holds the variables that change, steps by lives, as numbers. All others keep the subject's first value.
    """

    def __init__(
        self,
        real: Panel,
        origins: Array,
        columns: Mapping[str, Array],
        variables: Mapping[str, Treatment],
        n_steps: int,
    ) -> None:
        size = len(origins)
        lengths = np.full(size, n_steps)
        cohort = Cohort(pd.RangeIndex(size), None, np.arange(size), lengths, np.zeros(size, bool))
        shared = {
            name: getattr(real, name)
            for name in ("id", "time", "treatment_columns", "joint_treatments", "taken", "late", "names", "treatments")
        }
        self.__dict__.update(
            shared, cohort=cohort, codings={}, layout=Layout(lengths), times=real.common_times("Simulation")[:n_steps]
        )
        self.__dict__.update(_real=real, _origins=origins, _columns=columns, _variables=variables)

    _real: Panel
    _origins: Array
    _columns: Mapping[str, Array]
    _variables: Mapping[str, Treatment]

    def column(self, name: str, rows: Rows | None = None) -> Value:
        real, layout, rows = self._real, self.layout, self.layout.all if rows is None else rows
        if name not in self._columns:
            source = (
                real.layout.offsets[layout.step[rows]] if name == self.time else self._origins[layout.subjects_of(rows)]
            )
            return real.column(name, source)
        coding = self._variables[name].coding
        value = Value(self._columns[name].reshape(-1)[rows], coding=coding)
        if self.is_treatment(name):
            return value
        return Value(value.labelled() if isinstance(real.raw(name).data, pd.Categorical) else value.data)

    def raw(self, name: str, rows: Rows | None = None) -> Value:
        return self.column(name, rows)

    def locate(self, rows: Rows) -> Mention:
        """The first rows of the subjects whose lives these are."""
        return self._real.locate(np.unique(self._origins[self.layout.subject[rows]]))

    def is_baseline(self, name: str) -> bool:
        return name not in self._columns and self._real.is_baseline(name)

    @cached_property
    def source(self) -> Array:
        return np.arange(self.layout.n_rows)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """For the user's own functions. It lacks the columns that change but are not simulated."""
        real = self._real
        kept = [n for n in real.frame.columns if n in (*self._columns, self.time) or real.is_constant(n)]
        columns: dict[str, Any] = {name: np.asarray(self.column(name).labelled()) for name in kept}
        return pd.DataFrame(columns | {str(self.id): self.layout.subject})
