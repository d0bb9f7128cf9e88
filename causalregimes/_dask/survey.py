"""What the partitions must agree on before any sum is taken, and the checks for slips in the data."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from causalregimes._core.errors import CausalRegimesError, EstimationError
from causalregimes._core.notes import Notes
from causalregimes._core.partitions import Run, must_agree, running
from causalregimes._dask.frames import in_order, luck_of, stacked, subject_keys, unpacked
from causalregimes._dask.messages import Message, Messages, merged, messages_of
from causalregimes._dask.passes import DISAGREEMENT, constant, reduced, task, tidy
from causalregimes._dask.shared import Piece, further_subjects, representatives
from causalregimes._fitting.steps import Fitting
from causalregimes._inference.variance.sample import Sample
from causalregimes._msm.checks.stabilisation import check_earlier_treatment
from causalregimes._msm.model import Model
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._msm.weights.fitted import fitted_weights
from causalregimes._regimes.rules.joint import JointRules

_ROUNDS = 12
_CHECKED_ROWS = 400_000


class Reading(NamedTuple):
    """What comes of preparing the model on some rows, without the others."""

    facts: str
    notes: Messages
    error: Message | None


def _read(fitting: Fitting, piece: Piece, then: Callable[[Model, Sample, Notes], None], checked: bool) -> Reading:
    with running(run := Run({}, has_rows=True, is_alone=True)):
        try:
            notes = fitting.run(piece.frame, then, checked, piece.is_own)[1]
        except CausalRegimesError as error:
            return Reading((message := Message.of(str(error), type(error))).key, {}, message)
        return Reading(repr(run.facts), messages_of(notes), None)


def _whole(frame: pd.DataFrame) -> Piece:
    return Piece(frame, np.ones(len(frame), bool), pd.Index([]))


def _record_facts(model: Model, *_: Any) -> None:
    """All that the code takes another path for, apart from the levels of terms, which record themselves."""
    panel, follow_up, entries, structure = model.panel, model.follow_up, model.entries, model.structure
    calendar = panel.calendar
    must_agree((panel.layout.n_steps, panel.times, panel.treatments, len(list(model.nodes))))
    must_agree(calendar and (len(calendar), calendar.position[follow_up.measured_rows].max()))
    must_agree((follow_up.measured, follow_up.is_binary, entries.horizons, entries.has_results))
    must_agree(structure.has_cells and len(structure.cells) > 1)
    must_agree((isinstance(structure, HistoryStructure) and structure.lead, model.trials and model.trials.is_fixed))
    for own in (*model.denominators, *model.numerators):
        seen = None if own.is_dose else np.flatnonzero(np.bincount(own.y))
        must_agree((own.part.name, own.likelihood.kind, list(own.steps), seen, own.target.is_open))
    if isinstance(rules := model.regimes, JointRules):
        must_agree([part.reads_natural(d) for part in rules.parts for d, rule in enumerate(part.rules) if rule])
        if model.outcome and panel.row and not rules.regimes.consults_models:  # each regime has its own regressions
            for regime in range(len(rules.labels)):
                model.outcome.until(follow_up.n_steps - 1, model.assignments()(regime).runs)
    for regression in model.outcome.regressions.values() if model.outcome else ():
        must_agree([submodel.part.name for submodel in regression.stage.submodels])


def _facts(fitting: Fitting, frame: pd.DataFrame) -> str:
    return _read(fitting, _whole(frame), _record_facts, checked=False).facts


class Survey(NamedTuple):
    """Of some partitions: whether they agree with the shared subjects, those to add if not, and their messages."""

    agrees: bool
    further: pd.DataFrame
    notes: Messages
    errors: Messages

    def plus(self, other: "Survey") -> "Survey":
        further = stacked([self.further, other.further]) if len(self.further) < _CHECKED_ROWS // 100 else self.further
        notes, errors = merged(self.notes, other.notes), merged(self.errors, other.errors)
        return Survey(self.agrees and other.agrees, further, notes, errors)


@tidy
def _survey(fitting: Fitting, packed: bytes, shared: pd.DataFrame, usual: str) -> Survey:
    id, own = str(fitting.id), unpacked(packed)
    further = own.iloc[:0].copy()
    facts, notes, error = _read(fitting, Piece.of(own, shared, id), _record_facts, checked=False)
    if facts != usual:
        further = further_subjects(own, shared, id, partial(_facts, fitting), facts)
    return Survey(facts == usual, further, notes, {error.key: error} if error else {})


def agree(fitting: Fitting, partitions: Sequence[Delayed], columns: set[str]) -> tuple[pd.DataFrame, Survey]:
    """The shared subjects. Others join them until every partition reads the same off the data as they alone give."""
    id, time = str(fitting.id), str(fitting.time)
    pick = partial(representatives, id=id, time=time, columns=columns)
    shared: pd.DataFrame = reduced(
        [task(lambda own: pick(unpacked(own)), own) for own in partitions], lambda *both: pick(stacked(both))
    )
    shared = in_order(shared, id, time)
    for _ in range(_ROUNDS):
        given, copies, usual = constant(fitting), constant(shared), constant(_facts(fitting, shared))
        survey = reduced([task(_survey, given, own, copies, usual) for own in partitions], Survey.plus)
        if survey.agrees:
            return shared, survey
        shared = in_order(stacked([shared, survey.further]), id, time)
    raise next(iter(survey.errors.values())).as_error() if survey.errors else EstimationError(DISAGREEMENT)


class Checked(NamedTuple):
    """What the checks for slips found in a sample of `size` subjects, which is None if it is the whole cohort.

    `preparing` marks the notes that come of preparing the model.
    """

    reading: Reading
    preparing: set[str]
    size: int | None

    def notes(self, own: Messages, counted: Messages) -> dict[str, Message]:
        """Joined with the client's `own`, which know all partitions' sums, and those `counted` in all partitions."""
        exact = {key: message for key, message in own.items() if not message.mentions and not message.kind}
        exact |= {key: message for key, message in counted.items() if message.mentions}
        found = {}
        for key, message in self.reading.notes.items():
            if key in exact:
                found[key] = message.counted_as(exact[key]) if message.mentions else exact[key]
            elif message.kind or key not in self.preparing:
                found[key] = self._labelled(message)
        return found | {key: message for key, message in exact.items() if key not in found}

    def _labelled(self, message: Message) -> Message:
        if self.size is None or not re.search(r"\d(%| (row|subject|have))", str(message)):
            return message
        *first, last = message.words
        return replace(message, words=[*first, f"{last} These figures are from a sample of {self.size:,} subjects."])


def check_sample(fitting: Fitting, partitions: Sequence[Delayed], shared: pd.DataFrame, n_rows: int) -> Checked:
    """A worker looks for slips in a random sample from all partitions."""
    share, id = _CHECKED_ROWS / n_rows, str(fitting.id)
    parts = [task(_sample, own, id, share) for own in partitions]
    found: Checked = task(_check, constant(fitting), task(stacked, parts), constant(shared)).compute()
    return found._replace(size=None) if share >= 1 else found


def _sample(packed: bytes, id: str, share: float) -> pd.DataFrame:
    own = unpacked(packed)
    subject, keys = pd.factorize(subject_keys(own[id]), use_na_sentinel=False)
    return own[(luck_of(keys) < share)[subject]]


def _check(fitting: Fitting, sample: pd.DataFrame, shared: pd.DataFrame) -> Checked:
    def check_further(model: Model, subjects: Sample, notes: Notes) -> None:
        with suppress(CausalRegimesError):  # the fit itself tells of these
            if isinstance(model.structure, HistoryStructure):
                check_earlier_treatment(fitted_weights(model, subjects.weights), notes)
            if regimes := model.request.regimes:  # a function shows only now which columns it reads
                own = (
                    fitted_weights(model, subjects.weights).assignment
                    if regimes.consults_models
                    else model.assignments()
                )
                for regime in range(len(regimes)):
                    own(regime)

    piece = _whole(Piece.of(sample, shared, str(fitting.id)).frame)
    preparing = set(_read(fitting, piece, lambda *_: None, checked=False).notes)
    return Checked(_read(fitting, piece, check_further, checked=True), preparing, piece.frame[fitting.id].nunique())
