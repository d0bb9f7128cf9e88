"""Stages that new wide data seem to have reached, but for which they lack a column."""

from collections.abc import Collection
from difflib import get_close_matches

import pandas as pd

from causalregimes._core.findings.finding import Findings, emit
from causalregimes._formula.names import uses_of
from causalregimes._snmm.model import SNMMProblem


def warn_of_skipped_stages(frame: pd.DataFrame, problem: SNMMProblem, reached: Collection[int]) -> None:
    """`reached` holds the numbers of the blips that got rows. Data that just stop at a stage get no warning."""
    panel, findings, earlier = problem.panel, Findings(), set[str]()
    given = {name for name, column in frame.items() if column.notna().any()}
    strangers = {str(name).lower(): name for name in frame.columns if name not in panel.names}
    for number, blip in ((k, blip) for k, blip in enumerate(problem.blips) if blip.part.placed.stage is not None):
        treatment = blip.effect.treatment.name
        needed = {use.column for use in uses_of(blip.part.clause.inputs(), panel.names)} - {treatment}
        absent, begun = sorted(needed - set(frame.columns)), (needed - earlier) & given
        near = [strangers[match] for name in absent for match in get_close_matches(name.lower(), strangers, n=1)]
        lacks_only_treatments = set(absent) <= set(panel.treatment_columns) and begun - set(panel.treatment_columns)
        if absent and number not in reached and (near or (begun and strangers) or lacks_only_treatments):
            case = {"case": "misspelt", "nearest": near[0]} if near else "absent"
            findings.add("skipped-stage", stage=blip.label, columns=absent, case=case)
        clauses = [item.clause for item in problem.decisions.placed if item.clause.variable == treatment]
        earlier |= needed | {use.column for c in clauses for use in uses_of(c.inputs(), panel.names)} - {treatment}
    emit(findings, panel.usage.ignore)
