"""A history as an ordered list of nodes. A node is a treatment, a loss or an outcome at one time.

Long and wide data, and a loss before or after the outcome, differ only in this list.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from itertools import groupby

from causalregimes._arrays import Array
from causalregimes._panel.censoring import Censoring
from causalregimes._panel.coverage import Placed
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.outcome import FollowUp


class Kind(Enum):
    TREATMENT, LOSS, OUTCOME = range(3)


@dataclass(frozen=True, eq=False)
class Node:
    """It concerns subjects 0 to `size` - 1, on these `rows`.

    `stays` marks those who are not lost at it, and `settled` those whose outcome is already final. `first_outcome` is
    the step of the first outcome that it precedes.
    """

    kind: Kind
    step: int
    rows: slice
    size: int
    first_outcome: int
    stays: Array | None = None
    settled: Array | None = None


Run = tuple[Node, ...]
"""Nodes of one row with no outcome between them. A regime sets them at once, and they share an outcome regression."""


OfTreatment = Callable[[int | None], Array]
"""Something for each subject of a node, given the position of a level of its treatment; given None, as observed."""

Expectation = Callable[[Node, OfTreatment], Array]


class Nodes:
    def __init__(self, decisions: Decisions, censoring: Censoring, follow_up: FollowUp | None = None) -> None:
        self.decisions, self.censoring, self.layout = decisions, censoring, decisions.panel.layout
        self.treatments = self._at_each_step(Kind.TREATMENT)
        self._early = self._at_each_step(Kind.LOSS, ~censoring.lost) if censoring.causes or censoring.lost.any() else []
        self._late: list[Node] = []
        if follow_up and censoring.left is not None:
            self._late = self._at_each_step(Kind.LOSS, ~censoring.left, ~follow_up.goes_on)
        outcomes = self._at_each_step(Kind.OUTCOME)
        self.outcomes = {step: outcomes[step] for step in (follow_up.measured if follow_up else ())}

        in_a_row = [*self.treatments, *self._early, *self.outcomes.values(), *self._late]
        self._all = sorted(in_a_row, key=lambda node: node.step)
        intervened = (node for node in self._all if node.kind is not Kind.OUTCOME)
        self.runs: list[Run] = [tuple(run) for _, run in groupby(intervened, lambda n: (n.step, n.first_outcome))]

    def _at_each_step(self, kind: Kind, stays: Array | None = None, settled: Array | None = None) -> list[Node]:
        return [
            Node(
                kind,
                step,
                rows,
                size,
                step + (settled is not None),
                *(m if m is None else m[rows] for m in (stays, settled)),
            )
            for step, (rows, size) in enumerate(zip(self.layout.at, self.layout.sizes, strict=True))
        ]

    def __iter__(self) -> Iterator[Node]:
        return iter(self._all)

    def explained_by(self, placed: Placed) -> list[Node]:
        """For a treat: or censor: clause, its variable's node at each step."""
        return (
            self.treatments if placed.clause.label == "treat" else self._late if placed.clause.is_late else self._early
        )
