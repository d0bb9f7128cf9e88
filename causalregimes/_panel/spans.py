"""Runs of consecutive steps, whose models must be solved together because they share rows or parameters."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from causalregimes._core.arrays import Rows, length
from causalregimes._core.caching import cached_property
from causalregimes._panel.coverage import Part
from causalregimes._panel.layout import Layout


@dataclass(frozen=True, eq=False)
class Span:
    """Slices other than `rows` count from the span's first row."""

    layout: Layout
    steps: range

    @cached_property
    def rows(self) -> slice:
        return slice(self.layout.at[self.steps[0]].start, self.layout.at[self.steps[-1]].stop)

    @property
    def size(self) -> int:
        return int(self.rows.stop - self.rows.start)

    @cached_property
    def at(self) -> list[slice]:
        """The rows of each step."""
        first = self.rows.start
        return [slice(at.start - first, at.stop - first) for at in self.layout.at[self.steps.start : self.steps.stop]]

    @cached_property
    def links(self) -> list[tuple[slice, slice]]:
        """Rows that have a next row in the span, and those next rows."""
        return [(slice(at.start, at.start + length(after)), after) for at, after in pairwise(self.at)]

    def local(self, rows: Rows) -> Rows:
        start = self.rows.start
        return slice(rows.start - start, rows.stop - start) if isinstance(rows, slice) else rows - start


def steps_of(part: Part, layout: Layout) -> range:
    if part.step is not None:
        return range(part.step, part.step + 1)
    first, last = (part.rows.start, part.rows.stop - 1) if isinstance(part.rows, slice) else part.rows[[0, -1]]
    return range(layout.step[first], layout.step[last] + 1)


def spans_of(parts: Iterable[Part], layout: Layout) -> list[tuple[Span, list[Part]]]:
    """Groups the parts whose steps overlap, in order of time."""
    spans: list[tuple[Span, list[Part]]] = []
    for part in sorted(parts, key=lambda part: steps_of(part, layout).start):
        steps = steps_of(part, layout)
        if spans and steps.start < spans[-1][0].steps.stop:
            before, members = spans.pop()
            spans.append(
                (Span(layout, range(before.steps.start, max(before.steps.stop, steps.stop))), [*members, part])
            )
        else:
            spans.append((Span(layout, steps), [part]))
    return spans
