"""A history as an ordered list of nodes. A node is a treatment, a loss or an outcome at one time.

Long and wide data, and a loss before or after the outcome, differ only in this list.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum

from causalregimes._core.arrays import Array
from causalregimes._panel.coverage import Placed
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.follow_up.censoring import Censoring
from causalregimes._panel.follow_up.outcome import FollowUp


class Kind(Enum):
    TREATMENT, LOSS, OUTCOME = range(3)


@dataclass(frozen=True, eq=False)
class Node:
    """It concerns subjects 0 to `size` - 1, on these `rows`.

    `stays` marks those who are not lost at it, and `settled` those whose outcome is already final. `first_outcome` is
    the step of the first outcome that it precedes, and `slot` its place among the row's treatments and losses.
    """

    kind: Kind
    step: int
    rows: slice
    size: int
    first_outcome: int
    slot: int
    stays: Array | None = None
    settled: Array | None = None


Run = tuple[Node, ...]
"""Nodes of one row with no outcome between them. A regime sets them at once, and they share an outcome regression."""


@dataclass(frozen=True)
class Dose:
    """The dose that a regime gives on each row; NaN without a decision. `key` tells it from the others."""

    key: tuple[int, str]
    values: Array = field(compare=False)


Level = int | Dose | None
"""The position of a treatment's level, or a dose; None for the treatment as observed."""

OTHER = -1
"""Of two levels, the one that a row did not take."""

Setting = tuple[Level, ...]
"""One for each node of a run. It is empty if all are as observed."""

OfTreatment = Callable[[Level], Array]
OfSetting = Callable[[Setting], Array]
"""Something for each subject of a node."""


class Role(Enum):
    """A regime leaves a treatment to its natural course, or sets it: first in a run, or along with the one before."""

    NATURAL, STARTS, JOINS = range(3)


class Nodes:
    """`by_treatment` holds the decisions on each treatment of a row.

    `runs` are those of a regime that sets all of them at once.
    """

    def __init__(self, row: Sequence[Decisions], censoring: Censoring, follow_up: FollowUp | None = None) -> None:
        self.by_treatment, self.decisions, self.censoring, self.layout = (
            list(row),
            row[0],
            censoring,
            row[0].panel.layout,
        )
        self.treatments = [self._at_each_step(Kind.TREATMENT, slot) for slot in range(len(row))]
        self._early: list[Node] = []
        self._late: list[Node] = []
        if follow_up and censoring.left is not None:
            self._late = self._at_each_step(Kind.LOSS, len(row) + 1, ~censoring.left, ~follow_up.goes_on)
        # A late loss takes the terms of the regression before it, which must then hold every treatment.
        if censoring.causes or censoring.lost.any() or (self._late and len(row) > 1):
            self._early = self._at_each_step(Kind.LOSS, len(row), ~censoring.lost)
        outcomes = self._at_each_step(Kind.OUTCOME, len(row))
        self.outcomes = {step: outcomes[step] for step in (follow_up.measured if follow_up else ())}

        treatments = (node for nodes in self.treatments for node in nodes)
        self._all = sorted([*treatments, *self._early, *self.outcomes.values(), *self._late], key=lambda n: n.step)
        self._runs: dict[tuple[Role, ...], tuple[Run, ...]] = {}
        self.runs = self.runs_for((Role.STARTS, *[Role.JOINS] * (len(row) - 1)))

    def _at_each_step(
        self, kind: Kind, slot: int, stays: Array | None = None, settled: Array | None = None
    ) -> list[Node]:
        delay = settled is not None
        return [
            Node(kind, step, rows, size, step + delay, slot, *(m if m is None else m[rows] for m in (stays, settled)))
            for step, (rows, size) in enumerate(zip(self.layout.at, self.layout.sizes, strict=True))
        ]

    def __iter__(self) -> Iterator[Node]:
        return iter(self._all)

    def runs_for(self, roles: tuple[Role, ...]) -> tuple[Run, ...]:
        """A natural treatment is in no run, unless all are natural: every row needs one."""
        if roles not in self._runs:
            slot_roles = [*roles, Role.JOINS, Role.STARTS]
            if set(roles) == {Role.NATURAL}:
                slot_roles[len(roles) - 1] = Role.STARTS
            runs: list[Run] = []
            for node in (n for n in self._all if n.kind is not Kind.OUTCOME and slot_roles[n.slot] is not Role.NATURAL):
                joins = slot_roles[node.slot] is Role.JOINS and slot_roles[node.slot - 1] is not Role.NATURAL
                runs.append((*runs.pop(), node) if joins else (node,))
            self._runs[roles] = tuple(runs)
        return self._runs[roles]

    def explained_by(self, placed: Placed) -> list[Node]:
        """For a treat: or censor: clause, its variable's node at each step."""
        if placed.clause.label != "treat":
            return self._late if placed.clause.is_late else self._early
        return next(
            nodes
            for nodes, d in zip(self.treatments, self.by_treatment, strict=True)
            if placed.clause.variable in d.panel.treatment_columns
        )
