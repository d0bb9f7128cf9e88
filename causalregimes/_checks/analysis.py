"""What every check is given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from causalregimes._core.arrays import Array
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._inference.variance.sample import Sample
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.panel import Panel

if TYPE_CHECKING:
    from causalregimes._panel.follow_up.lifetimes import Lifetimes


@dataclass(frozen=True, eq=False)
class Prepared:
    """What a backend has read off the data, before any model is fitted."""

    outcomes: "FollowUp | Lifetimes"
    treatments: Sequence[Decisions] = ()
    """The decisions on each treatment of a row. A method that takes none as decisions has none."""
    modelled_rows: Array | bool = True
    """The rows whose treatment is in some weight."""
    regression_terms: Callable[[], Mapping[int, Array]] | None = None
    """If there are outcome regressions, the terms of each step that has one to itself."""


class MethodTraits(Protocol):
    """What the checks ask of a method's entry in the table of capabilities."""

    @property
    def adjusts(self) -> bool: ...

    @property
    def uses_weights(self) -> bool: ...

    @property
    def rests_on_outcome_model(self) -> bool: ...


@dataclass(frozen=True, eq=False)
class Analysis:
    """A formula, its options and its data. `clauses` are those whose terms the method uses."""

    formula: Formula
    clauses: Sequence[Clause]
    method: MethodTraits
    options: Mapping[str, Any]
    scope: Scope
    panel: Panel
    sample: Sample
    prepared: Prepared

    @property
    def follow_up(self) -> FollowUp | None:
        """None under aft(), which has lifetimes instead."""
        return self.prepared.outcomes if isinstance(self.prepared.outcomes, FollowUp) else None

    def uses(self, label: str) -> bool:
        return any(clause.label == label for clause in self.clauses)
