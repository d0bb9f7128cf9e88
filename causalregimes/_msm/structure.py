"""What the estimators and the results ask of a structural model m(d, V)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import pandas as pd

from causalregimes._arrays import Array
from causalregimes._formula.design import Design
from causalregimes._msm.covariates import Cells
from causalregimes._panel.outcome import FollowUp


class Structure(ABC):
    """A regime is whatever `resolve` makes of the user's way to name one."""

    design: Design
    covariates: list[str]
    follow_up: FollowUp

    @property
    def has_cells(self) -> bool:
        """Whether the design is the same for all subjects of a cell. At irregular times it is not."""
        return self.follow_up.kind == "end" or self.follow_up.panel.times is not None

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
    def beyond_data(self, regime: Any) -> str | None:
        """Why the model has to extrapolate to reach this regime, if it plainly has to."""

    @abstractmethod
    def x(self, regime: Any, people: pd.DataFrame | None = None) -> Array:
        """The design under a regime: horizons by terms by cells, or by the rows of `people`."""

    @abstractmethod
    def x_as_given(self, data: Any) -> tuple[Array, pd.Index]:
        """The design for data that name their own regime or treatments, and what its columns stand for."""
