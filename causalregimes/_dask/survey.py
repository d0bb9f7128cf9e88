"""What the partitions must agree on before any sum is taken, and the checks for slips in the data."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from causalregimes._core.errors import CausalRegimesError
from causalregimes._core.findings.finding import Finding, Findings
from causalregimes._core.partitions import DISAGREEMENT, Key, NeedsAllRows, PartitionRun, Pending, must_agree, running
from causalregimes._dask.frames import Packed, in_order, luck_of, stacked, subject_keys, unpacked
from causalregimes._dask.messages import Errors, Keyed, PartitionError, PartitionFinding, findings_of, keyed, merged
from causalregimes._dask.passes import computed, constant, reduced, task
from causalregimes._dask.preparing import Opener, Prepared, opener, with_prepared
from causalregimes._dask.shared import Named, Piece, further_subjects, representatives
from causalregimes._fitting.steps import Fitting
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.balance.check import Estimate, check_balance
from causalregimes._msm.checks.balance import weight_models_of
from causalregimes._msm.checks.stabilisation import check_earlier_treatment
from causalregimes._msm.model import ByRegression, Model
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.rules.joint import JointRules

_ROUNDS = 12
_CHECKED_ROWS = 400_000


class Reading(NamedTuple):
    """The facts, the findings and any error from preparing the model on some rows alone."""

    facts: str
    findings: Keyed
    error: PartitionError | None


def _read(fitting: Fitting, piece: Piece, then: Callable[[Model, Sample, Findings], None], checked: bool) -> Reading:
    with running(run := PartitionRun({}, has_rows=True, is_alone=True)):
        try:
            findings = fitting.run(piece.frame, then, checked, piece.is_own)[1]
        except CausalRegimesError as error:
            raised = PartitionError.of(error)
            return Reading(repr(raised.origin), {}, raised)
        return Reading(repr(run.facts), keyed(findings), None)


def _whole(frame: pd.DataFrame) -> Piece:
    return Piece(frame, np.ones(len(frame), bool), pd.Index([]))


def _record_facts(model: Model, *_: Any) -> None:
    """Records each fact about the data that the code branches on. Terms record their levels themselves."""
    panel, follow_up, entries, structure = model.panel, model.follow_up, model.entries, model.structure
    calendar = panel.calendar
    must_agree((panel.layout.n_steps, panel.times, panel.treatments, len(list(model.nodes))))
    must_agree(calendar and (len(calendar), calendar.position[follow_up.measured_rows].max()))
    must_agree((follow_up.measured, follow_up.is_binary, entries.horizons, entries.has_results))
    must_agree(structure.has_cells and len(structure.cells) > 1)
    must_agree((isinstance(structure, HistoryStructure) and structure.lead, sorted(model.stabiliser.fixed)))
    for weight_model in (*model.denominators, *model.numerators):
        seen = None if weight_model.is_dose else np.flatnonzero(np.bincount(weight_model.y))
        must_agree(
            (
                weight_model.part.name,
                weight_model.likelihood.kind,
                list(weight_model.steps),
                seen,
                weight_model.target.is_open,
            )
        )
    design = model.means.design if isinstance(model.means, ByRegression) else None
    if isinstance(rules := model.regimes, JointRules):
        must_agree([part.reads_natural(d) for part in rules.parts for d, rule in enumerate(part.rules) if rule])
        if (
            design and panel.joint_treatments and not rules.regimes.consults_models
        ):  # each regime has its own regressions
            for regime in range(len(rules.labels)):
                design.until(follow_up.n_steps - 1, model.assignments()(regime).runs)
    for regression in design.regressions.values() if design else ():
        must_agree([submodel.part.name for submodel in regression.stage.submodels])


def _facts(fitting: Fitting, frame: pd.DataFrame) -> str:
    return _read(fitting, _whole(frame), _record_facts, checked=False).facts


class Survey(NamedTuple):
    """Of some partitions: whether they agree with the shared subjects, those to add if not, and their messages."""

    agrees: bool
    further: pd.DataFrame
    findings: Keyed
    errors: Errors

    def plus(self, other: "Survey") -> "Survey":
        further = stacked([self.further, other.further]) if len(self.further) < _CHECKED_ROWS // 100 else self.further
        findings, errors = merged(self.findings, other.findings), merged(self.errors, other.errors)
        return Survey(self.agrees and other.agrees, further, findings, errors)


def _read_with_sums(fitting: Fitting, start: Callable[[], Opener], run: PartitionRun) -> Reading | None:
    """Prepares the model as a pass does, so that it can be kept. It gives None if that takes a sum or fails."""

    def read(prepared: Prepared) -> Reading:
        _record_facts(prepared.model)
        return Reading(repr(run.facts), keyed(prepared.findings), None)

    with running(run), suppress(Pending, Exception):  # the rows are then read alone, which tells what is wrong
        reading = with_prepared(fitting, start(), read)
        return None if run.is_waiting else reading
    return None


class Agreed(NamedTuple):
    """The shared subjects, their facts, and any sums that they suffice for. `token` names them in the stores."""

    shared: pd.DataFrame
    facts: str
    known: dict[Key, bytes]
    takes_sums: bool
    token: str

    @classmethod
    def of(cls, fitting: Fitting, shared: pd.DataFrame) -> "Agreed":
        piece, run = Piece.of(shared.iloc[:0], shared, str(fitting.id)), PartitionRun({}, has_rows=False)
        takes_sums = _read_with_sums(fitting, lambda: lambda: piece, run) is None
        return cls(shared, _facts(fitting, shared), run.known, takes_sums, uuid4().hex)


def _survey(fitting: Fitting, packed: Packed, agreed: Agreed) -> Survey:
    id, shared, usual = str(fitting.id), agreed.shared, agreed.facts
    further = shared.iloc[:0].copy()
    if not agreed.takes_sums:
        start = partial(opener, id, agreed.token, True, packed, shared)
        reading = _read_with_sums(fitting, start, PartitionRun(agreed.known, has_rows=True))
        if reading and reading.facts == usual:
            return Survey(True, further, reading.findings, {})
    partition = unpacked(packed)
    facts, findings, error = _read(fitting, Piece.of(partition, shared, id), _record_facts, checked=False)
    if facts != usual:
        further = further_subjects(partition, shared, id, partial(_facts, fitting), facts)
    return Survey(facts == usual, further, findings, {error.key: error} if error else {})


def agree(fitting: Fitting, partitions: Sequence[Delayed], named: Named) -> tuple[Agreed, Survey]:
    """Chooses the shared subjects, and adds to them until they alone give the same facts as every partition does."""
    id, time = str(fitting.id), str(fitting.time)
    pick = partial(representatives, id=id, time=time, named=named)
    shared: pd.DataFrame = reduced(
        [task(lambda part: pick(unpacked(part)), packed) for packed in partitions], lambda *both: pick(stacked(both))
    )
    shared = in_order(shared, id, time)
    for _ in range(_ROUNDS):
        given, copies = constant(fitting), constant(agreed := Agreed.of(fitting, shared))
        survey = reduced([task(_survey, given, packed, copies) for packed in partitions], Survey.plus)
        if survey.agrees:
            return agreed, survey
        shared = in_order(stacked([shared, survey.further]), id, time)
    raise next(iter(survey.errors.values())).as_error() if survey.errors else NeedsAllRows(DISAGREEMENT)


class Checked(NamedTuple):
    """What the checks for slips found in a sample of `size` subjects, which is None if it is the whole cohort.

    `preparing` marks the findings that come of preparing the model.
    """

    reading: Reading
    preparing: set[Hashable]
    size: int | None

    def findings(self, of_client: Keyed, counted: Keyed) -> list[Finding]:
        """Joined with the client's, which know all partitions' sums, and with those `counted` in all partitions."""
        exact = {key: item for key, item in of_client.items() if not item.has_counts and item.finding.level == "note"}
        exact |= {key: item for key, item in counted.items() if item.has_counts}
        joined = {}
        for key, item in self.reading.findings.items():
            if key in exact:
                joined[key] = item.counted_as(exact[key]) if item.has_counts else exact[key]
            elif item.finding.level == "warning" or key not in self.preparing:
                joined[key] = (
                    PartitionFinding(replace(item.finding, sample_size=self.size)) if item.has_figures else item
                )
        return findings_of(joined | {key: item for key, item in exact.items() if key not in joined})


def check_sample(fitting: Fitting, partitions: Sequence[Delayed], shared: pd.DataFrame, n_rows: int) -> Checked:
    """A worker looks for slips in a random sample from all partitions."""
    share, id = _CHECKED_ROWS / n_rows, str(fitting.id)
    parts = [task(_sample, packed, id, share) for packed in partitions]
    checked: Checked = computed(task(_check, constant(fitting), task(stacked, parts), constant(shared)))[0]
    return checked._replace(size=None) if share >= 1 else checked


def _sample(packed: Packed, id: str, share: float) -> pd.DataFrame:
    partition = unpacked(packed)
    subject, keys = pd.factorize(subject_keys(partition[id]), use_na_sentinel=False)
    return partition[(luck_of(keys) < share)[subject]]


def _check(fitting: Fitting, sample: pd.DataFrame, shared: pd.DataFrame) -> Checked:
    def check_further(model: Model, subjects: Sample, findings: Findings) -> None:
        with suppress(CausalRegimesError):  # the fit itself tells of these
            weights = cache(partial(FittedWeights, model, subjects.weights))
            if isinstance(model.structure, HistoryStructure):
                check_earlier_treatment(weights(), findings)
            if regimes := model.request.regimes:  # a function shows only now which columns it reads
                assign = weights().assignment if regimes.consults_models else model.assignments()
                for regime in range(len(regimes)):
                    assign(regime)
            if fitting.job.weight_models and model.request.uses_weights:
                models = weight_models_of(weights(), lambda other: fitting.job.fit(other, subjects).params)
                check_balance(models, subjects, partial(estimate, model, subjects), findings)

    def estimate(model: Model, subjects: Sample) -> Estimate:
        fit = fitting.job.fit(model, subjects)
        return Estimate(fit.names, fit.params, fit.influence(True))

    piece = _whole(Piece.of(sample, shared, str(fitting.id)).frame)
    preparing = set(_read(fitting, piece, lambda *_: None, checked=False).findings)
    return Checked(_read(fitting, piece, check_further, checked=True), preparing, piece.frame[fitting.id].nunique())
