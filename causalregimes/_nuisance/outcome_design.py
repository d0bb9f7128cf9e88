"""The outcome: clauses as design matrices: one as observed, and one for each level of the treatment."""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from causalregimes._arrays import Array, length, numbers, rows_where
from causalregimes._errors import EstimationError, PositivityWarning
from causalregimes._formula.clauses import Formula
from causalregimes._formula.design import Design
from causalregimes._formula.names import Scope
from causalregimes._inference.conditioning import Conditioner
from causalregimes._notes import Notes
from causalregimes._panel.coverage import Part, Placed, disjoint_masks, parts_of, place, refuse_uncovered
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.layout import Layout
from causalregimes._panel.view import View


@dataclass(frozen=True, eq=False)
class Piece:
    """One regression. `params` is its place among its stage's parameters."""

    part: Part
    names: list[str]
    conditioner: Conditioner
    params: slice
    n_rows: int

    @property
    def aliased(self) -> list[str]:
        return list(compress(self.names, ~self.conditioner.kept))


@dataclass(frozen=True, eq=False)
class Stage:
    """Regressions that are solved together, because their rows lie in the same run of steps.

    `x` has the rows of all these steps as observed, and `x_at` the same for each level of the treatment.
    """

    layout: Layout
    steps: range
    pieces: list[Piece]
    x: Array
    x_at: Array
    unknown: Array
    """For each level, the rows whose prediction the data do not determine."""

    @cached_property
    def rows(self) -> slice:
        return slice(self.layout.at[self.steps[0]].start, self.layout.at[self.steps[-1]].stop)

    @cached_property
    def links(self) -> list[tuple[slice, slice]]:
        """Within the stage, rows that have a next row, and those next rows."""
        at, sizes = self.layout.offsets - self.rows.start, self.layout.sizes
        return [(slice(at[k - 1], at[k - 1] + sizes[k]), slice(at[k], at[k + 1])) for k in self.steps[1:]]

    @cached_property
    def exits(self) -> slice:
        """Within the stage, the rows whose next row is in the next stage."""
        start = self.layout.at[self.steps[-1]].start - self.rows.start
        return slice(start, start + [*self.layout.sizes, 0][self.steps.stop])

    @property
    def purpose(self) -> str:
        return self.pieces[0].part.purpose


def outcome_stages(formula: Formula, decisions: Decisions, stays: Array, scope: Scope, notes: Notes) -> list[Stage]:
    """`stays` marks the rows that are not censored, on which the regressions are fitted."""
    panel = decisions.panel
    layout, placed = panel.layout, place(formula.labelled("outcome"), panel)
    settings = [decisions.setting(code) for code in range(decisions.n_levels)]
    masks_at = [disjoint_masks(placed, panel, scope, current=current) for current in (None, *settings)]
    for masks in masks_at:
        refuse_uncovered(placed, masks, np.ones(layout.n_rows, bool), panel)
    reach: dict[Placed, list[Array]] = {item: [masks[i] for masks in masks_at] for i, item in enumerate(placed)}
    parts = [p for item in placed for p in parts_of(item, np.logical_or.reduce(reach[item]), panel, by_time=True)]
    stages = []
    for steps, members in _runs(parts, layout):
        span = slice(layout.at[steps[0]].start, layout.at[steps[-1]].stop)
        pieces: list[Piece] = []
        blocks, unknown = [], np.zeros((len(settings), length(span)), bool)
        for part in members:
            within = span if part.step is None else layout.at[part.step]
            rows_at = [rows_where(mask[within], within.start) for mask in reach[part.placed]]
            kept = stays[rows_at[0]]
            if not kept.any():
                raise EstimationError(f"No uncensored row is left to fit {part.purpose}. Widen its condition.")
            assert part.clause.terms is not None
            design = Design(part.clause.terms, scope, part.purpose)
            observed = design.fit(View(panel, rows_at[0]))
            conditioner = Conditioner.of(observed if kept.all() else observed.compress(kept, axis=1))
            width = len(conditioner.transform)
            block = np.zeros((1 + len(settings), width, length(span)))
            for code, rows in enumerate(rows_at):
                x = design.matrix(View(panel, rows, settings[code - 1][rows])) if code else observed
                local = (
                    slice(rows.start - span.start, rows.stop - span.start)
                    if isinstance(rows, slice)
                    else rows - span.start
                )
                block[code][:, local] = conditioner(x)
                if code and not conditioner.kept.all():
                    unknown[code - 1, local] |= conditioner.extrapolates(x)
            start = pieces[-1].params.stop if pieces else 0
            pieces.append(Piece(part, design.names, conditioner, slice(start, start + width), int(kept.sum())))
            blocks.append(block)
            if pieces[-1].aliased:
                notes.remark(f"Dropped from {part.purpose} as constant or aliased: {', '.join(pieces[-1].aliased)}.")
        whole = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)
        stages.append(Stage(layout, steps, pieces, whole[0], whole[1:], unknown))
    return stages


def _runs(parts: list[Part], layout: Layout) -> list[tuple[range, list[Part]]]:
    """Groups the parts whose steps overlap."""

    def steps_of(part: Part) -> range:
        first, last = layout.step[numbers(part.rows)[[0, -1]]] if part.step is None else (part.step, part.step)
        return range(first, last + 1)

    runs: list[tuple[range, list[Part]]] = []
    for part in sorted(parts, key=lambda part: steps_of(part).start):
        steps = steps_of(part)
        if runs and steps.start < runs[-1][0].stop:
            before, members = runs.pop()
            runs.append((range(before.start, max(before.stop, steps.stop)), [*members, part]))
        else:
            runs.append((steps, [part]))
    return runs


def check_determined(stages: list[Stage], chances: Array, decisions: Decisions, notes: Notes) -> None:
    """Warns if a regime needs a prediction that rests on a dropped term."""
    for stage in stages:
        if (stage.unknown & (chances[:, stage.rows] > 0)).any():
            rows = np.flatnonzero(stage.unknown.any(axis=0)) + stage.rows.start
            notes.warn(
                f"The data do not determine the predictions of {stage.purpose} on up to "
                f"{decisions.panel.locate(rows)}: no uncensored row is like them under the regime's treatment, and "
                "the term that would tell is taken as 0. Use fewer terms, or regimes that people follow.",
                PositivityWarning,
            )
