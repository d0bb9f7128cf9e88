"""Outcomes and who reaches them, and how an end-of-study outcome is read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.caching import cached_property
from causalregimes._core.errors import DataError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.evaluate import converted, evaluate
from causalregimes._formula.names import Scope, uses
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Value
from causalregimes._panel.coverage import LOSSLESS
from causalregimes._panel.follow_up import censoring
from causalregimes._panel.follow_up.censoring import Censoring
from causalregimes._panel.follow_up.trailing_rows import without_empty_rows
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import MissingValues, View


@dataclass(frozen=True, eq=False)
class FollowUp:
    """The panel without padding, and its outcomes. `values` holds them on the rows that have one, and else 0.

    `kind` is "end", "repeated", "hazard" or "risk". An outcome is seen at the steps `measured`: for one at the end of
    the study, the last. `chosen` holds those of them that times= names.
    """

    panel: Panel
    censoring: Censoring
    finished: Array
    values: Array
    kind: str
    measured: Sequence[int]
    competing: Array | None = None
    chosen: Sequence[int] = ()

    @property
    def horizons(self) -> Sequence[int]:
        """The steps over which the equations are summed."""
        return self.chosen or self.measured

    @property
    def n_steps(self) -> int:
        return self.measured[-1] + 1

    @property
    def is_event(self) -> bool:
        return self.kind in ("hazard", "risk")

    @cached_property
    def is_binary(self) -> bool:
        return bool(((self.values == 0) | (self.values == 1)).all())

    @property
    def ends_in_event(self) -> Array:
        """The subjects whose last row has the event, or the competing event."""
        last = self.panel.layout.last
        ended = (self.values[last] == 1) | (self.competing is not None and self.competing[last])
        return np.asarray(ended & self.is_event)

    def rows_at(self, horizon: int, subjects: Array) -> Array:
        """Each subject's row at the horizon, or their last if that comes first."""
        return np.minimum(self.panel.layout.last[subjects], self.panel.layout.offsets[horizon] + subjects)

    def outcome(self, horizon: int) -> Array:
        return self.values[self.rows_at(horizon, np.arange(self.panel.layout.n_subjects))]

    def _rows_with_outcome(self, steps: Sequence[int]) -> Array:
        layout, lost = self.panel.layout, self.censoring.lost
        if self.kind == "end":
            return layout.last[self.finished]
        return np.concatenate([np.flatnonzero(~lost[layout.at[step]]) + layout.offsets[step] for step in steps])

    @property
    def measured_rows(self) -> Array:
        return self._rows_with_outcome(self.measured)

    @property
    def horizon_rows(self) -> Array:
        return self._rows_with_outcome(self.chosen) if self.chosen else self.measured_rows

    @cached_property
    def has_outcome(self) -> Array:
        is_measured = np.zeros(self.panel.layout.n_rows, bool)
        is_measured[self.measured_rows] = True
        return is_measured

    @cached_property
    def goes_on(self) -> Array:
        """The rows that another follows, or would but for a loss after the outcome."""
        layout, left = self.panel.layout, self.censoring.left
        return layout.following(np.ones(layout.n_rows, bool), left is not None and left[layout.last])


def read_follow_up(formula: Formula, panel: Panel, scope: Scope, findings: Findings) -> FollowUp:
    panel = censoring.without_padding(formula, panel, scope, findings)
    inferred = censoring.infers_censoring(formula)
    value, outcome = _on_last_rows(formula, panel, scope)
    unfinished = value.missing(len(outcome)) & ~np.isinf(outcome)
    if inferred:
        absent = panel.subjects[unfinished]
        panel = without_empty_rows(formula, panel, scope, unfinished, findings)
        value, outcome = _on_last_rows(formula, panel, scope)
        unfinished = np.isin(panel.subjects, absent)
        if (early := stop_early(panel, unfinished) & ~unfinished).any():
            findings.add("censored-with-outcome", subjects=panel.name_subjects(early))
        unfinished |= early
    layout = panel.layout
    lost = censoring.read_censoring(formula, panel, scope, unfinished)
    finished = ~lost.lost[layout.last]
    if not finished.any():
        raise DataError("Every subject is censored, so no outcome is seen. Censoring must be 1 when lost, else 0.")
    try:
        _refuse_gaps(formula, value, outcome, finished, panel)
    except MissingValues as gap:
        censoring.check_unseen(formula, panel, scope, gap)
        raise
    if formula.response.form != "last":
        _refuse_changes_and_leaks(formula, panel, scope, finished)
    if formula.backend == "msm" and (early := finished & (layout.lengths < layout.n_steps)).any():
        findings.add("short-follow-up", subjects=panel.name_subjects(early))
    values = np.zeros(layout.n_rows)
    values[layout.last] = np.where(finished, outcome, 0.0)
    return FollowUp(panel, lost, finished, values, "end", [layout.n_steps - 1])


def _on_last_rows(formula: Formula, panel: Panel, scope: Scope) -> tuple[Value, Array]:
    expression = formula.response.arguments[0]
    view = View(panel, panel.layout.last)
    value = evaluate(expression, view, scope)
    if not value.per_row:
        raise expression.error(f"The outcome '{expression.text}' is not a column of the data.")
    return value, converted(expression, value, Value.numeric, view.size)


def stop_early(panel: Panel, unfinished: Array) -> Array:
    layout = panel.layout
    if panel.usage.has_trials and panel.calendar:
        return panel.calendar.stops_early
    short = layout.lengths < layout.n_steps
    if panel.times is not None or not (short & ~unfinished).any():
        return short
    times = np.asarray(panel.raw(str(panel.time)).data)
    if len(np.unique(times)) > layout.n_steps:
        if panel.calendar and not panel.usage.has_final_outcome:
            return panel.calendar.stops_early
        raise DataError(
            f"With irregular times, 'censor: ~ ...' cannot tell whether {panel.name_subjects(short & ~unfinished)} "
            "with fewer rows dropped out. Name a column that is 1 when a subject is lost: 'censor: C ~ ...'."
        )
    return times[layout.last] != times[layout.last[0]]


def _refuse_gaps(formula: Formula, value: Value, outcome: Array, finished: Array, panel: Panel) -> None:
    text = formula.response.arguments[0].text
    if (infinite := finished & (np.isinf(outcome) | (np.isnan(outcome) & ~value.missing(len(outcome))))).any():
        raise DataError(
            f"The outcome '{text}' is infinite or undefined for {panel.name_subjects(infinite)}. "
            "Replace those values with finite ones, or with NaN if they are unknown."
        )
    per_stage = f" for each stage ({LOSSLESS})" if len(panel.treatment_columns) > 1 else ""
    for column, gap in value.gaps.items():
        if (gap := gap & finished).any():
            error = MissingValues(
                f"The outcome '{column}' is missing for {panel.name_subjects(gap)} who are not censored.",
                f"Model the loss with a clause such as 'censor: ~ L + A'{per_stage}, or pass missing=\"drop\".",
                column,
                panel,
                panel.layout.last[gap],
                panel.layout.last[finished],
            )
            error.is_outcome = error.spares_row = True
            raise error


def _refuse_changes_and_leaks(formula: Formula, panel: Panel, scope: Scope, finished: Array) -> None:
    expression = formula.response.arguments[0]
    if not panel.is_wide and not panel.is_baseline(expression.name or ""):
        varies = panel.varying(evaluate(expression, View(panel, panel.layout.all), scope)) & finished
        if varies.any():
            raise DataError(
                f"The outcome '{expression.text}' varies within {panel.name_subjects(varies)}. Write "
                f"last({expression.code}) for its final value, or repeated({expression.code}) for one on every row."
            )
    columns = {use.column for use in uses(expression, panel.names)}
    if len(columns) == 1:
        refuse_leaks(formula, columns.pop(), panel)


def refuse_leaks(formula: Formula, outcome: str, panel: Panel) -> None:
    terms = [term for clause in (*formula.structure, *formula.clauses) for term in clause.inputs()]
    for term in (*terms, *in_options(formula, panel)):
        if any(use.column == outcome for use in uses(term, panel.names)):
            raise term.error("The outcome is not known before the end, so it cannot stand here. Remove it.")


def in_options(formula: Formula, panel: Panel) -> list[Expression]:
    """The expressions of regimes= and regime_weights=, but for text that is a treatment's label."""
    written = set(map(id, (panel.usage.formula or formula).expressions()))
    expressions = [e for e in panel.usage.expressions if id(e) not in written]
    labels = (
        [label for treatment in panel.treatments.values() if treatment.coding for label in treatment.coding.labels]
        if expressions
        else []
    )
    return [e for e in expressions if e.text not in labels]
