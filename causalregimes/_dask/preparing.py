"""Prepares the model on a partition, or on the client's shared subjects."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import pandas as pd

from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import keep_with, kept, reserve, within
from causalregimes._dask.frames import Packed, unpacked
from causalregimes._dask.shared import Piece
from causalregimes._fitting.steps import Fitting
from causalregimes._inference.variance.sample import Sample
from causalregimes._msm.model import Model
from causalregimes._panel.view import MissingValues

T = TypeVar("T")
Opener = Callable[[], Piece]


class Prepared(NamedTuple):
    model: Model
    sample: Sample
    findings: Findings
    shared: pd.Index


def opener(id: str, token: str, may_keep: bool, packed: Packed, shared: pd.DataFrame) -> Opener:
    """Lets the current run use the partition's store. The rows are unpacked only if that has no model."""
    keep_with(packed.store.of(token), may_keep)
    return lambda: Piece.of(unpacked(packed), shared, id)


def with_prepared(fitting: Fitting, read_piece: Opener, then: Callable[[Prepared], T]) -> T:
    """A regime reads its columns late. If it finds a gap, the model is prepared again as for a pandas frame."""

    def run(then: Callable[[Prepared], Any]) -> Any:
        piece = read_piece()

        def handed_on(model: Model, sample: Sample, findings: Findings) -> Any:
            return then(Prepared(model, sample, findings, piece.shared))

        return fitting.run(piece.frame, handed_on, False, piece.is_own)[0]

    def compact(prepared: Prepared) -> Prepared:
        prepared.model.panel.release_columns()
        return prepared

    key = reserve()
    try:
        with within(key):
            return then(kept("the prepared model", lambda: run(compact)))
    except MissingValues:
        with within(key):
            return cast(T, run(then))
