"""A last row for each subject that holds the end-of-study outcome, and no decision."""

from dataclasses import replace

import numpy as np

from causalregimes._arrays import Array
from causalregimes._errors import DataWarning, counted
from causalregimes._formula.names import uses_of
from causalregimes._notes import Notes
from causalregimes._panel.panel import Panel
from causalregimes._panel.usage import columns_of
from causalregimes._panel.view import MissingValues


def without_closing_rows(gap: MissingValues, panel: Panel, notes: Notes) -> Panel | None:
    """If the gap lies on closing rows, the panel with their outcomes and losses moved to the rows before."""
    usage, seen = panel.usage, gap.panel
    formula, layout = usage.formula, seen.layout
    if formula is None or not usage.has_final_outcome or panel.is_wide or layout.n_steps == 1:
        return None

    def lacks(names: set[str]) -> Array:
        gaps = [seen.raw(name, layout.last).missing(layout.n_subjects) for name in names]
        return np.array(gaps, bool).reshape(len(names), layout.n_subjects)

    outcomes, losses = (columns_of(group, panel.names) for group in (usage.outcomes, usage.losses))
    inputs = columns_of([e for e in usage.expressions if not any(e is own for own in usage.outcomes)], panel.names)
    undecided, is_longest = lacks(set(panel.stages))[0], layout.lengths == layout.n_steps
    if not undecided[is_longest].all():
        return None
    covariates = {name for name in inputs - outcomes - losses - {str(panel.time)} if not seen.is_constant(name)}
    has_outcome, is_bare = ~lacks(outcomes).any(axis=0), lacks(covariates).all(axis=0)
    closes = undecided & (is_longest | (has_outcome & is_bare & (layout.lengths > 1)))
    if closes[has_outcome].sum() <= has_outcome.sum() / 2 or not np.isin(layout.last[closes], gap.rows).any():
        return None
    # What is counted back from the last row, or is read on the row before it, would change its meaning.
    structure = uses_of(formula.structure[0].inputs() if formula.backend == "msm" else (), panel.names)
    counts_back = any(c == panel.time or through & {"lag", "filled lag"} for c, through in structure) or any(
        c == panel.time or through for c, through in uses_of(usage.outcomes, panel.names)
    )
    if counts_back or outcomes & inputs or (closes & ~has_outcome & ~is_bare).any():
        usage.notes.warn(
            "The last rows hold the outcome and no treatment. Copy the outcome to the row before, in a column that "
            "no other term reads, and remove them.",
            DataWarning,
        )
        return None
    closing = seen.source[layout.last[closes]]
    before = seen.source[layout.offsets[layout.lengths[closes] - 2] + np.flatnonzero(closes)]
    for name in outcomes | losses:
        moved = ~lacks({name})[0, closes] | (name in outcomes)
        panel = panel.with_copied(name, before[moved], closing[moved])
    notes.remark(f"Taken as holding only the outcome of the row before: {counted(closes.sum(), 'closing row')}.")
    lengths = panel.cohort.lengths.copy()
    lengths[seen.subjects[closes]] = layout.lengths[closes] - 1
    return replace(panel, cohort=replace(panel.cohort, lengths=lengths))
