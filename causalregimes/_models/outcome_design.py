"""The outcome: clauses as design matrices: one as observed, and one for each level of the treatment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import ClassVar

import numpy as np

from causalregimes._arrays import Array, Rows, rows_where
from causalregimes._errors import EstimationError, PositivityWarning
from causalregimes._formula.clauses import Formula
from causalregimes._formula.design import Design
from causalregimes._formula.names import Scope
from causalregimes._inference.conditioning import Conditioner
from causalregimes._models.report import Report, note_aliased
from causalregimes._notes import Notes
from causalregimes._panel.coverage import Part, Placed, disjoint_masks, parts_of, place, refuse_uncovered
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.spans import Span, spans_of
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

    def report(self, kind: str, solved: Array, influence: Callable[[Array], Array]) -> Report:
        """`solved` holds the stage's parameters. `influence` takes a matrix that multiplies them."""
        kept = self.conditioner.kept
        matrix = np.zeros((kept.sum(), len(solved)))
        matrix[:, self.params] = self.conditioner.transform.T[kept]
        names, formula = list(compress(self.names, kept)), self.part.clause.place.text
        return Report(kind, formula, self.n_rows, names, matrix @ solved, partial(influence, matrix), self.aliased)


@dataclass(frozen=True, eq=False)
class Stage(Span):
    """Regressions that are solved together.

    `x` has the span's rows as observed, and `x_at` the same for each level of the treatment.
    """

    pieces: list[Piece]
    x: Array
    x_at: Array
    unknown: Array
    """For each level, the rows whose prediction the data do not determine."""
    terms: Sequence[Callable[[], list[tuple[Rows, Array]]]]
    """For each piece, what gives its rows and its terms as written: as observed, and then for each level."""

    is_late: ClassVar[bool] = False
    """Whether it stands for the moment after its rows' outcome."""

    def until(self, step: int) -> "Stage":
        """The same regressions on the rows up to this step."""
        if step >= self.steps[-1]:
            return self
        rows = slice(0, self.layout.at[step].stop - self.rows.start)
        steps = range(self.steps.start, step + 1)
        return replace(self, steps=steps, x=self.x[:, rows], x_at=self.x_at[..., rows], unknown=self.unknown[:, rows])

    @property
    def purpose(self) -> str:
        return self.pieces[0].part.purpose


def outcome_stages(
    formula: Formula, decisions: Decisions, stays: Array, scope: Scope, notes: Notes, n_steps: int
) -> list[Stage]:
    """`stays` marks the rows that are not censored, on which the regressions are fitted."""
    panel = decisions.panel
    layout, placed = panel.layout, place(formula.labelled("outcome"), panel)
    settings = [decisions.setting(code) for code in range(decisions.n_levels)]
    needed = np.arange(layout.n_rows) < layout.offsets[n_steps]
    masks_at = [disjoint_masks(placed, panel, scope, needed, current=current) for current in (None, *settings)]
    for masks in masks_at:
        refuse_uncovered(placed, masks, needed, panel)
    reach: dict[Placed, list[Array]] = {item: [masks[i] for masks in masks_at] for i, item in enumerate(placed)}
    parts = [p for item in placed for p in parts_of(item, np.logical_or.reduce(reach[item]), panel, by_time=True)]
    stages = []
    for span, members in spans_of(parts, layout):
        pieces: list[Piece] = []
        blocks, terms, unknown = [], [], np.zeros((len(settings), span.size), bool)
        for part in members:
            within = span.rows if part.step is None else layout.at[part.step]
            rows_at = [rows_where(mask[within], within.start) for mask in reach[part.placed]]
            assert part.clause.terms is not None
            design = Design(part.clause.terms, scope, part.purpose)
            observed = design.fit(View(panel, rows_at[0]))
            pieces.append(next_piece(pieces, part, design.names, observed, stays[rows_at[0]]))
            conditioner = pieces[-1].conditioner
            blocks.append(np.zeros((len(rows_at), len(conditioner.transform), span.size)))
            for code, rows in enumerate(rows_at):
                x = design.matrix(View(panel, rows, settings[code - 1][rows])) if code else observed
                blocks[-1][code][:, span.local(rows)] = conditioner(x)
                if code and not conditioner.kept.all():
                    unknown[code - 1, span.local(rows)] |= conditioner.extrapolates(x)
            terms.append(partial(_as_written, design, decisions, rows_at))
            note_aliased(part, pieces[-1].aliased, notes)
        whole = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)
        stages.append(Stage(layout, span.steps, pieces, whole[0], whole[1:], unknown, terms))
    return stages


def _as_written(design: Design, decisions: Decisions, rows_at: list[Rows]) -> list[tuple[Rows, Array]]:
    return [
        (rows, design.matrix(View(decisions.panel, rows, decisions.setting(code - 1)[rows] if code else None)))
        for code, rows in enumerate(rows_at)
    ]


def next_piece(before: list[Piece], part: Part, names: list[str], x: Array, kept: Array) -> Piece:
    """A regression on the `kept` rows of x, with its parameters after those of the pieces before it."""
    if not kept.any():
        raise EstimationError(f"No uncensored row is left to fit {part.purpose}. Widen its condition.")
    conditioner = Conditioner.of(x if kept.all() else x.compress(kept, axis=1))
    start = before[-1].params.stop if before else 0
    return Piece(part, names, conditioner, slice(start, start + len(conditioner.transform)), int(kept.sum()))


def check_determined(stages: list[Stage], probabilities: Array, decisions: Decisions, notes: Notes) -> None:
    """Warns if a regime needs a prediction that rests on a dropped term."""
    for stage in stages:
        if (stage.unknown & (probabilities[:, stage.rows] > 0)).any():
            rows = np.flatnonzero(stage.unknown.any(axis=0)) + stage.rows.start
            notes.warn(
                f"The data do not determine the predictions of {stage.purpose} on up to "
                f"{decisions.panel.locate(rows)}: no uncensored row is like them under the regime's treatment, and "
                "the term that would tell is taken as 0. Use fewer terms, or regimes that people follow.",
                PositivityWarning,
            )
