"""The part of a report on who was studied: the flow diagram, Table 1, and how follow-up ended."""

from functools import partial

import pandas as pd

from causalregimes._results.cohort.flow import Flow
from causalregimes._results.cohort.study import EVENTS
from causalregimes._results.display.plotting import days_in
from causalregimes._results.study.blocks import Blank, Part, Table, Text
from causalregimes._results.study.diagram import diagram
from causalregimes._results.study.sources import Sources, unless_refused


def participants(sources: Sources) -> Part:
    part, flow = Part("participants", "Participants"), sources.flow
    part.add(Blank("how the cohort was chosen before the fit, and how many were excluded then."))
    if flow:
        part.add(diagram(flow), meets="flow")
    else:
        part.add(Text("This fit cannot give the flow of subjects. Its flow() says why."))
    describe = partial(sources.res.table1, sources.table1, formatted=True, min_count=sources.min_count)
    if (cells := unless_refused(describe) if sources.table1 is None else describe()) is None:
        part.add(Text("No baseline characteristics are shown. The fit's table1() says why."))
    else:
        part.add(_baseline(cells, len(flow.arms) if flow else 0), meets="table1")
    if flow:
        part.add(_follow_up(flow, sources), meets="follow-up")
        part.met |= {"events"} if sources.flow_has(EVENTS) else set()
    return part


def _baseline(cells: pd.DataFrame, n_arms: int) -> Table:
    remarks = ["The cells are mean (SD) or n (%), among those whose value is known."]
    if "smd" in cells:
        remarks.append(f"smd is the {'largest ' if n_arms > 2 else ''}standardised mean difference between two arms.")
    if "smd weighted" in cells:
        remarks.append("The weighted columns use the treatment weights at entry.")
    return Table.of("Baseline characteristics.", cells, remarks)


def _follow_up(flow: Flow, sources: Sources) -> Table:
    """An arm in each row. With a unit of time, person-time is in years."""
    length = sources.row_length() if flow.counts_rows else None
    years = length and length * days_in(sources.unit) / days_in("years")
    rows, title = {}, "Person-years" if years else "Person-time"
    for arm in flow.arms:
        rows[arm.label] = {line.label.capitalize(): (line.person_trials or line.subjects).text for line in arm.lines}
        if time := arm.person_time:
            rows[arm.label][title] = f"{time.value * years:,.0f}" if years and time.value > 0 else time.text
    cells = pd.DataFrame.from_dict(rows, orient="index").fillna("")
    unit = (
        "whole intervals, each of which is a row of the data" if flow.counts_rows else "the unit of the survival time"
    )
    remarks = [f"Person-time is counted in {unit}."] if title in cells else []
    return Table.of(f"How follow-up ended, in {'person-trials' if flow.has_trials else 'subjects'}.", cells, remarks)
