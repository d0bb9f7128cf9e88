"""What `ModelSpec.fit` gives a backend, and what it gets back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, Self

from causalregimes._core.arrays import Array
from causalregimes._core.notes import Notes
from causalregimes._models.report import Report
from causalregimes._panel.panel import Panel

Reports = Mapping[str, Callable[[], Report]]


@dataclass(frozen=True)
class Description:
    """The words at the head of a summary."""

    title: str
    estimand: str
    estimator: str
    facts: dict[str, str]


class Fit(Protocol):
    """An estimate for one set of subject weights."""

    @property
    def params(self) -> Array: ...

    @property
    def names(self) -> list[str]: ...

    @property
    def panel(self) -> Panel: ...

    def refit(self, weights: Array) -> Self:
        """The same estimator with other weights, started from this solution."""

    def influence(self, chained: bool) -> Array:
        """The derivative of `params` with respect to each subject's weight.

        Unless `chained`, the other fitted models are held fixed.
        """

    def check(self, notes: Notes) -> None:
        """Records what the reader should know of this fit."""

    def describe(self) -> Description: ...

    def reports(self) -> Reports: ...


class HasInformation(Protocol):
    def model_covariance(self) -> Array:
        """The covariance of the estimates that holds if the models are right."""
