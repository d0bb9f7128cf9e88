"""What `ModelSpec.fit` gives a backend, and what it gets back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, Self

from causalregimes._core.arrays import Array
from causalregimes._core.errors import counted, listed
from causalregimes._core.findings.finding import Findings
from causalregimes._models.report import Report
from causalregimes._panel.panel import Panel
from causalregimes._results.cohort.study import Study

Reports = Mapping[str, Callable[[], Report]]


@dataclass(frozen=True)
class EventCounts:
    """`competing` is None unless an event competes, and `recensored` unless some may be artificially censored."""

    events: int
    competing: int | None = None
    recensored: int | None = None


@dataclass(frozen=True)
class LossCounts:
    subjects: int
    by_cause: Mapping[str, int] = field(default_factory=dict)

    def __str__(self) -> str:
        causes = [f"{count:,} by {cause}" for cause, count in self.by_cause.items()]
        return counted(self.subjects, "subject") + (f": {listed(causes)}" if len(causes) > 1 else "")


@dataclass(frozen=True)
class TrialCounts:
    """`length` is the longest follow-up, in rows. `events` are those within the trials' follow-up.

    Without arms the model is as-treated, and nobody can deviate.
    """

    trials: int
    person_trials: int
    subjects: int
    length: int
    events: EventCounts | None
    has_arms: bool


@dataclass(frozen=True)
class WeightRange:
    least: float
    greatest: float
    mean: float


@dataclass(frozen=True)
class Figures:
    """The numbers that both a summary and a methods paragraph state. Each is None where it does not apply."""

    events: EventCounts | None = None
    losses: LossCounts | None = None
    trials: TrialCounts | None = None
    weights: WeightRange | None = None


@dataclass(frozen=True)
class Description:
    """The words at the head of a summary, and the `figures` among them as numbers."""

    title: str
    estimand: str
    estimator: str
    facts: dict[str, str]
    figures: Figures = Figures()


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

    def influence(self, include_nuisance: bool) -> Array:
        """The derivative of `params` with respect to each subject's weight.

        Unless `include_nuisance`, the other fitted models are held fixed.
        """

    def check(self, findings: Findings) -> None:
        """Records what the reader should know of this fit."""

    def describe(self) -> Description: ...

    def reports(self) -> Reports: ...

    def study(self) -> Study:
        """Who entered, in which arms, and how their follow-up ended."""


class HasInformation(Protocol):
    def model_covariance(self) -> Array:
        """The covariance of the estimates that holds if the models are right."""
