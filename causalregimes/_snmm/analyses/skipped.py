"""Stages that new wide data seem to have reached, but for which they lack a column."""

from collections.abc import Collection
from difflib import get_close_matches

import pandas as pd

from causalregimes._core.errors import DataWarning, first_few
from causalregimes._core.notes import Notes
from causalregimes._formula.names import uses_of
from causalregimes._snmm.model import Problem


def warn_of_skipped_stages(frame: pd.DataFrame, problem: Problem, reached: Collection[int]) -> None:
    """`reached` holds the numbers of the blips that got rows. Data that just stop at a stage get no warning."""
    panel, notes, earlier = problem.panel, Notes(), set[str]()
    given = {name for name, column in frame.items() if column.notna().any()}
    strangers = {str(name).lower(): name for name in frame.columns if name not in panel.names}
    for number, blip in ((k, own) for k, own in enumerate(problem.blips) if own.part.placed.stage is not None):
        treatment = blip.effect.treatment.name
        needed = {use.column for use in uses_of(blip.part.clause.inputs(), panel.names)} - {treatment}
        absent, begun = sorted(needed - set(frame.columns)), (needed - earlier) & given
        near = [strangers[own] for name in absent for own in get_close_matches(name.lower(), strangers, n=1)]
        lacks_only_treatments = set(absent) <= set(panel.stages) and begun - set(panel.stages)
        if absent and number not in reached and (near or (begun and strangers) or lacks_only_treatments):
            cure = f"Rename '{near[0]}' if it is that column." if near else "Add it if that stage has been reached."
            text = f"The stage '{blip.label}' is left out, because newdata has no column {first_few(map(repr, absent))}"
            notes.caveats[f"{text}. {cure}"] = DataWarning
        clauses = [item.clause for item in problem.decisions.placed if item.clause.variable == treatment]
        earlier |= needed | {use.column for c in clauses for use in uses_of(c.inputs(), panel.names)} - {treatment}
    notes.emit()
