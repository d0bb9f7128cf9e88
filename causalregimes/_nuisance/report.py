"""What a fitted nuisance model shows of itself."""

from collections.abc import Callable
from dataclasses import dataclass

from causalregimes._arrays import Array
from causalregimes._notes import Notes
from causalregimes._panel.coverage import Part


@dataclass(frozen=True, eq=False)
class Report:
    """`influence` is called only if someone asks for the model's standard errors."""

    kind: str
    formula: str
    n_rows: int
    names: list[str]
    params: Array
    influence: Callable[[], Array]
    aliased: list[str]


def note_aliased(part: Part, aliased: list[str], notes: Notes) -> None:
    if aliased:
        notes.remark(f"Dropped from {part.purpose} as constant or aliased: {', '.join(aliased)}.")
