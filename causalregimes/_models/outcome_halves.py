"""Iterated regression where a loss comes after its row's outcome, which splits each time in two.

Those who leave had no event on that row, so a regression among the rest would count too many events. The second half
of a time regresses v_{t+1} among those who stay, and predicts it for all who could have. The first half then has a
response on every row.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from causalregimes._arrays import Array, Rows
from causalregimes._models.outcome_design import Piece, Stage, next_piece
from causalregimes._panel.coverage import LATE
from causalregimes._panel.outcome import FollowUp


class FirstHalf(Stage):
    @cached_property
    def exits(self) -> slice:
        return slice(0, self.size)


class SecondHalf(Stage):
    """The treatment is past by now, so every level has the observed design."""

    is_late = True


def in_halves(stages: list[Stage], follow_up: FollowUp, indicators: Array, name: str) -> list[Stage]:
    """`name` is the outcome's. Nothing follows the last time, so that stays whole."""
    for stage in stages:
        if stage.links:
            raise stage.pieces[0].part.clause.place.error(
                "With a loss after the outcome, the outcome model is fitted by time. Remove 'pooled'."
            )
    pairs = ((_first_half(stage), _second_half(stage, follow_up, indicators, name)) for stage in stages[:-1])
    return [*(half for pair in pairs for half in pair), stages[-1]]


def _first_half(whole: Stage) -> Stage:
    return FirstHalf(whole.layout, whole.steps, whole.pieces, whole.x, whole.x_at, whole.unknown, whole.terms)


def _second_half(whole: Stage, follow_up: FollowUp, indicators: Array, name: str) -> Stage:
    pieces: list[Piece] = []
    blocks, terms, unknown = [], [], np.zeros(whole.size, bool)
    for piece, as_written in zip(whole.pieces, whole.terms, strict=True):
        (rows, x), names = as_written()[0], piece.names
        if not follow_up.is_event:  # who leaves may depend on the outcome just seen
            x, names = np.vstack([x, follow_up.values[rows]]), [*names, name]
        part = replace(piece.part, tags=(*piece.part.tags, LATE))
        pieces.append(next_piece(pieces, part, names, x, follow_up.continues[rows]))
        conditioner = pieces[-1].conditioner
        blocks.append(np.zeros((len(conditioner.transform), whole.size)))
        blocks[-1][:, whole.local(rows)] = conditioner(x)
        unknown[whole.local(rows)] |= conditioner.extrapolates(x) & follow_up.goes_on[rows]
        terms.append(partial(_at_every_level, rows, x, len(whole.x_at)))
    x = np.concatenate(blocks)
    x_at = np.broadcast_to(x, (len(whole.x_at), *x.shape))
    return SecondHalf(whole.layout, whole.steps, pieces, x, x_at, unknown & indicators[:, whole.rows], terms)


def _at_every_level(rows: Rows, x: Array, n_levels: int) -> list[tuple[Rows, Array]]:
    return [(rows, x)] * (n_levels + 1)
