"""The pieces of a report. They hold plain text, which the template escapes."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import pandas as pd

from causalregimes._results.display.plotting import pyplot


@dataclass(frozen=True)
class Text:
    kind: ClassVar = "text"
    text: str


@dataclass(frozen=True)
class Blank:
    """A space for what only the author knows."""

    kind: ClassVar = "blank"
    prompt: str


@dataclass(frozen=True)
class Items:
    kind: ClassVar = "items"
    heading: str
    items: Sequence[str]
    is_warning: bool = False


@dataclass(frozen=True)
class Table:
    """The first `n_labels` cells of a row name it."""

    kind: ClassVar = "table"
    caption: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_labels: int = 1
    remarks: Sequence[str] = ()

    @classmethod
    def of(cls, caption: str, cells: pd.DataFrame, remarks: Sequence[str] = ()) -> Self:
        """From formatted cells. An outer label is written only where it changes."""
        keys = [key if isinstance(cells.index, pd.MultiIndex) else (key,) for key in cells.index]
        rows = []
        for at, (key, values) in enumerate(zip(keys, cells.to_numpy().tolist(), strict=True)):
            outer = ["" if at and keys[at - 1][:n] == key[:n] else key[n - 1] for n in range(1, len(key))]
            rows.append([str(cell).removesuffix(" 00:00:00") for cell in (*outer, key[-1], *values)])
        head = ["" if name is None else str(name) for name in (*cells.index.names, *cells.columns)]
        return cls(caption, head, rows, cells.index.nlevels, remarks)


@dataclass(frozen=True)
class Figure:
    """As an image, the drawing can run no script, and its ids cannot clash with the page's."""

    kind: ClassVar = "figure"
    caption: str
    source: str

    @classmethod
    def of(cls, caption: str, draw: Callable[[], Any]) -> Self:
        """Draws without a window, and leaves no figure open."""
        plt, file = pyplot(), io.BytesIO()
        before = set(plt.get_fignums())
        try:
            with plt.ioff(), plt.rc_context({"svg.hashsalt": "report"}):
                draw().figure.savefig(file, format="svg", metadata={"Date": None}, bbox_inches="tight")
        finally:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)
        return cls(caption, "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode("ascii"))


@dataclass
class Part:
    """A numbered section of the page. For the checklist, `met` names what it holds and `lacks` any gaps in that."""

    anchor: str
    title: str
    blocks: list[Any] = field(default_factory=list)
    met: set[str] = field(default_factory=set)
    lacks: dict[str, str] = field(default_factory=dict)

    def add(self, *blocks: Any, meets: str | None = None) -> None:
        self.blocks += blocks
        self.met |= {meets} if meets and blocks else set()
