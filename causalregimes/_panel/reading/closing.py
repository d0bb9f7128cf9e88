"""A last row for each subject that holds the end-of-study outcome, and no decision."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import mention
from causalregimes._formula.names import RUNNING, reads_current, uses, uses_of
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._panel.panel import Panel
from causalregimes._panel.usage import columns_of
from causalregimes._panel.view import MissingValues

_LAGS = {"lag", "filled lag"}


def without_closing_rows(gap: MissingValues | None, panel: Panel, findings: Findings) -> Panel | None:
    """If the gap lies on closing rows, the panel with their outcomes and losses moved to the rows before.

    Without a gap, the same if the structural model would count a treatment that was only filled in on them.
    """
    usage, seen = panel.usage, gap.panel if gap else panel
    formula, layout = usage.formula, seen.layout
    if formula is None or not usage.has_final_outcome or panel.is_wide or layout.n_steps == 1:
        return None
    name = next(iter(panel.treatment_columns))
    structure = list(formula.structure[0].inputs()) if formula.backend == "msm" else []
    conditions = [clause.condition for clause in formula.labelled("treat")]
    is_timed = all(condition and panel.time in columns_of([condition], panel.names) for condition in conditions)
    counting = {e.text for e in structure if is_timed and _is_last(e, panel)}
    if not gap and (panel.joint_treatments or not (counting and layout.n_steps > 2)):
        return None

    def lacks(names: Collection[str], rows: Array | slice = layout.last) -> Array:
        gaps = [seen.raw(column).missing(layout.n_rows)[rows] for column in names]
        return np.array(gaps, bool).reshape(len(names), len(layout.step[rows]))

    outcomes, losses = (columns_of(group, panel.names) for group in (usage.outcomes, usage.losses))
    inputs = columns_of(
        [e for e in usage.expressions if not any(e is outcome for outcome in usage.outcomes)], panel.names
    )
    others = inputs - outcomes - losses - {str(panel.time)}
    covariates = {column for column in others if not panel.is_treatment(column) and not seen.is_constant(column)}
    has_outcome, is_bare = ~lacks(outcomes).any(axis=0), np.asarray(lacks(covariates).all(axis=0))
    undecided, is_longest = np.asarray(lacks(panel.decided).all(axis=0)), layout.lengths == layout.n_steps
    if not undecided[is_longest].all():
        if panel.joint_treatments:
            return None
        taken = seen.column(name).data
        is_untreated = undecided | (taken[layout.last] == seen.treatments[name].reference)
        is_carried = undecided | (taken == layout.previous(taken, np.nan))[layout.last]
        undecided = is_untreated if is_untreated[is_longest].all() else is_carried
        is_harmless = not counting or (undecided is is_untreated and counting == {f"cum({as_code(name)})"})
        # A treatment that goes on looks the same, so the rows must show by their gaps that they are no visits.
        is_empty = bool(covariates) and is_bare[is_longest].all()
        is_empty = is_empty and not any(lacks(covariates, rows).all() for rows in layout.at[:-1])
        is_stopped = gap is not None and np.isin(layout.last[is_longest & has_outcome], gap.rows).all()
        is_closing = is_stopped and (is_empty or is_harmless) if gap else is_empty and not is_harmless
        if not (is_timed and undecided[is_longest].all() and is_closing):
            return None
    elif not gap:
        return None
    closes = undecided & (is_longest | (has_outcome & is_bare & (layout.lengths > 1)))
    if closes[has_outcome].sum() <= has_outcome.sum() / 2 or (gap and not np.isin(layout.last[closes], gap.rows).any()):
        return None
    of_losses = uses_of([e for clause in formula.labelled("censor") for e in clause.inputs()], panel.names)
    explains_loss = ~lacks(covariates & {use.column for use in of_losses}).all(axis=0)
    if shifting := _shifting(structure, usage.outcomes, panel):
        obstacle = {"case": "term", "term": shifting.text}
    elif outcomes & inputs:
        obstacle = {"case": "outcome", "column": min(outcomes & inputs)}
    elif (closes & ~has_outcome & explains_loss).any():
        obstacle = {"case": "losses"}
    else:
        return _moved(panel, seen, closes, outcomes, losses, findings)
    can_stay = gap and gap.column == name and is_timed and not gap.is_for_treatment and not shifting
    if can_stay and not panel.joint_treatments and (kept := _with_untreated(formula, panel, seen, closes, findings)):
        return kept
    usage.findings.add("closing-rows-kept", obstacle=obstacle, time=panel.time, treatment=name)
    return None


def _is_last(factor: Expression, panel: Panel) -> bool:
    """Whether it reads a treatment on the last row."""
    read = uses(factor, panel.names)
    return any(use.column in panel.treatment_columns and use.through <= RUNNING | use.windows for use in read)


def _shifting(structure: list[Expression], outcomes: list[Expression], panel: Panel) -> Expression | None:
    """A term that would mean one thing on a closing row, and another on the row before."""
    # Beside the treatment itself, which a closing row lacks, a lag can only count back from the last decision.
    is_anchored = any((name, frozenset()) in uses_of(structure, panel.names) for name in panel.decided)
    for factor in structure:
        read = uses(factor, panel.names)
        is_current = any(reads_current(factor, name, panel.names) for name in panel.decided)
        is_sum = is_current and factor.text.startswith(("cum(", "cummean("))
        has_lag = any(use.through & _LAGS for use in read)
        if (has_lag and not (is_anchored or is_sum)) or (panel.time, frozenset()) in read:
            return factor
    return next((e for e in outcomes if any(c == panel.time or through for c, through in uses(e, panel.names))), None)


def _moved(panel: Panel, seen: Panel, closes: Array, outcomes: set[str], losses: set[str], findings: Findings) -> Panel:
    layout = seen.layout
    closing = seen.source[layout.last[closes]]
    before = seen.source[layout.offsets[layout.lengths[closes] - 2] + np.flatnonzero(closes)]
    for name in outcomes | losses:
        moved = ~seen.raw(name, layout.last[closes]).missing(len(closing)) | (name in outcomes)
        panel = panel.with_copied(name, before[moved], closing[moved])
    findings.add("closing-rows", rows=mention((closes & seen.is_own).sum(), "closing row"))
    lengths = panel.cohort.lengths.copy()
    lengths[seen.subjects[closes]] = layout.lengths[closes] - 1
    return replace(panel, cohort=replace(panel.cohort, lengths=lengths))


def _with_untreated(formula: Formula, panel: Panel, seen: Panel, closes: Array, findings: Findings) -> Panel | None:
    """Closing rows that must stay can count as untreated, if their treatment is only ever added up."""
    name, rows = next(iter(panel.treatment_columns)), seen.layout.last[closes]
    readers = [e for c in (*formula.structure, *formula.clauses) for e in c.inputs() if _is_last(e, panel)]
    taken = seen.column(name).data
    if (
        any(e.text != f"cum({as_code(name)})" for e in readers)
        or not (taken == 0).any()
        or not np.isnan(taken[rows]).all()
    ):
        return None
    findings.add("untreated-closing-rows", treatment=name, rows=mention((closes & seen.is_own).sum(), "closing row"))
    return panel.with_copied(name, seen.source[rows], seen.source[np.full(len(rows), (taken == 0).argmax())])
