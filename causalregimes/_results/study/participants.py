"""The part of a report on who was studied: the flow diagram, Table 1, and how follow-up ended."""

import numpy as np
import pandas as pd

from causalregimes._core.errors import listed
from causalregimes._results.cohort.flow import Flow
from causalregimes._results.cohort.study import COMPLETED, EVENTS
from causalregimes._results.display.plotting import days_in
from causalregimes._results.study.blocks import Blank, Part, Table, Text
from causalregimes._results.study.diagram import diagram
from causalregimes._results.study.repeats import without_hidden_arms
from causalregimes._results.study.sources import Sources

_MOST_IN_ONE_TABLE, _MOST_ARMS = 2, 5
"""So many arms fit across a printed page with their weighted columns, and so many without."""


def participants(sources: Sources) -> Part:
    part, flow = Part("participants", "Participants"), sources.flow
    part.add(Blank("how the cohort was chosen before the fit, and how many were excluded then."))
    if flow:
        part.add(diagram(flow), meets="flow")
    else:
        part.add(Text("This fit cannot give the flow of subjects. Its flow() says why."))
    if sources.baseline is None:
        part.add(Text("No baseline characteristics are shown. The fit's table1() says why."))
    else:
        part.add(*_baseline(without_hidden_arms(sources.baseline, sources), sources), meets="table1")
    if flow:
        part.add(_follow_up(flow, sources), meets="follow-up")
        part.met |= {"events"} if sources.flow_has(EVENTS) else set()
    return part


def _baseline(cells: pd.DataFrame, sources: Sources) -> list[Table]:
    """The columns are the arms, the weighted arms if there are any, and those of all the arms together."""
    is_weighted, caption = "smd weighted" in cells, "Baseline characteristics"
    n_arms = list(cells.columns).index("missing") // (1 + is_weighted)
    cells = cells.drop(columns=["smd", "smd weighted"], errors="ignore") if n_arms == 1 else cells
    remarks = ["The cells are mean (SD) or n (%), among those whose value is known."]
    if n_arms > 1:
        remarks.append(f"smd is the {'largest ' if n_arms > 2 else ''}standardised mean difference between two arms.")
    weighted = [_weighted_by(sources)] if is_weighted else []
    if n_arms <= _MOST_IN_ONE_TABLE:
        return [Table.of(f"{caption}.", cells, remarks + weighted)]
    shown = np.linspace(0, n_arms - 1, min(n_arms, _MOST_ARMS)).round().astype(int)
    if n_arms > _MOST_ARMS:
        remarks.append(
            f"These are {_MOST_ARMS} of the {n_arms:,} arms. missing and smd cover them all, as does table1()."
        )
    tables = [Table.of(f"{caption}.", cells[[*cells.columns[shown], "missing", "smd"]], remarks)]
    if is_weighted:
        tables.append(
            Table.of(f"{caption}, weighted.", cells[[*cells.columns[n_arms + shown], "smd weighted"]], weighted)
        )
    return tables


def _weighted_by(sources: Sources) -> str:
    if sources.formula.backend != "msm":
        return "The weighted columns use the overlap weights at entry, which g-estimation implies."
    if sources.first._capabilities.rests_on_outcome_model:
        return "The weighted columns use the treatment weights that ipw would give at entry. This method uses none."
    return "The weighted columns use the treatment weights at entry."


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
    labels = [line.label for line in flow.arms[0].lines]
    if COMPLETED in labels and (others := labels[labels.index(COMPLETED) + 1 :]):
        remarks.append(f"Those under {listed(label.capitalize() for label in others)} also count in an earlier column.")
    if not sources.has_regimes and sources.flow_has(EVENTS):
        remarks.append("An arm has all who started in it, whatever treatment they took later.")
    return Table.of(f"How follow-up ended, in {'person-trials' if flow.has_trials else 'subjects'}.", cells, remarks)
