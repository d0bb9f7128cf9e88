"""What the estimators and the results ask of a structural model m(d, V)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from causalregimes._checks.extrapolation import Reason
from causalregimes._core.arrays import Array, Rows
from causalregimes._core.caching import cached_property
from causalregimes._formula.design import Design
from causalregimes._inference.blocks import Factored
from causalregimes._models.influence import Influence
from causalregimes._msm.structure.covariates import Cells
from causalregimes._panel.entries import Entries
from causalregimes._panel.follow_up.outcome import FollowUp


class ByCell(NamedTuple):
    """The terms and h of each cell, and the cell of each of some entries. That is a slice if each has their own."""

    terms: Factored
    h: Array | float
    cells: Rows

    def by_entry(self) -> tuple[Factored, Array]:
        """The terms and h of each of those entries."""
        (loading, x), h, cells = self
        of_entries = x if isinstance(cells, slice) else x.take(cells, axis=1)
        return Factored(loading, of_entries), np.broadcast_to(h, x.shape[1])[cells]


class WorkingModel(ABC):
    """The x and h of the equations. Regimes are given by their numbers, and horizons by their steps."""

    n_regimes = 1
    entries: Entries

    @property
    def follow_up(self) -> FollowUp:
        return self.entries.follow_up

    def horizons(self, regime: int) -> Sequence[int]:
        return self.entries.horizons

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The regimes and horizons over which the equations are summed."""
        return [(regime, horizon) for regime in range(self.n_regimes) for horizon in self.horizons(regime)]

    @abstractmethod
    def at(self, regime: int, horizon: int, subjects: Rows) -> ByCell:
        """In a sequence of trials, the subjects are person-trials. Any offsets are the last terms."""

    def differentiate_h(self, regime: int, horizon: int, subjects: Rows, slopes: Factored, into: Influence) -> None:  # noqa: B027
        """Given the subjects' slopes in log h, adds those in any fitted model that h holds."""


class Structure(WorkingModel):
    """A regime is whatever `resolve` makes of the user's way to name one."""

    design: Design
    covariates: list[str]

    @property
    def has_cells(self) -> bool:
        """Whether the design is the same for all subjects of a cell. At irregular times it is not."""
        return self.entries.shares_times

    @property
    @abstractmethod
    def cells(self) -> Cells: ...

    @property
    @abstractmethod
    def regimes(self) -> Sequence[Any]: ...

    @abstractmethod
    def people(self) -> pd.DataFrame:
        """Each distinct pattern of the model's covariates."""

    @abstractmethod
    def index(self) -> pd.DataFrame:
        """A row that identifies each of `regimes`."""

    @abstractmethod
    def resolve(self, regime: Any) -> Any: ...

    @abstractmethod
    def label(self, regime: Any) -> str: ...

    @abstractmethod
    def beyond_data(self, regime: Any) -> Reason | None:
        """Why the model has to extrapolate to reach this regime, if it plainly has to."""

    @abstractmethod
    def x(self, regime: Any, people: pd.DataFrame | None = None) -> Factored:
        """The design under a regime at each time, for each cell or each row of `people`."""

    @abstractmethod
    def x_as_given(self, data: Any) -> tuple[Array, pd.Index]:
        """The design for data that name their own regime or treatments, and what its columns stand for."""
