"""What the steps of a fit ask of whatever a backend has prepared."""

from typing import Protocol

from causalregimes._checks.analysis import Prepared
from causalregimes._core.arrays import Array
from causalregimes._panel.panel import Panel


class Problem(Protocol):
    """Everything about a fit that does not depend on the subjects' weights."""

    @property
    def panel(self) -> Panel:
        """The rows that are fitted, without any padding."""

    @property
    def lost_rows(self) -> Array:
        """Marks those that are censored before their outcome."""

    def for_checks(self) -> Prepared: ...
