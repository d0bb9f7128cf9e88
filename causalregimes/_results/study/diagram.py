"""The boxes of a flow diagram."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from causalregimes._results.cohort.counts import Figure
from causalregimes._results.cohort.flow import Arm, Flow, Line

_MOST_ARMS = 4
"""So many fit beside each other."""


class Box(NamedTuple):
    """`excluded` stands beside the line that leads to the box."""

    title: str
    lines: Sequence[str]
    excluded: str = ""


@dataclass(frozen=True)
class Diagram:
    kind: ClassVar = "flow"
    caption: str
    steps: Sequence[Box]
    arms: Sequence[Box]


def diagram(flow: Flow) -> Diagram:
    caption = "The flow of subjects. Each box counts those who are left."
    if flow.has_trials:
        caption += " A subject may enter several trials, so the arms count person-trials."
    if flow.arms_overlap:
        caption += " Someone whose treatment at entry agrees with several regimes counts in each of their arms."
    arms = list(map(_arm, flow.arms)) if len(flow.arms) <= _MOST_ARMS else []
    return Diagram(caption, list(map(_step, flow.steps)), arms)


def _counted(subjects: Figure, person_trials: Figure | None, noun: str = "person-trials") -> str:
    people = f"{subjects.text} subject{'' if subjects.value == 1 else 's'}"
    return f"{people}, {person_trials.text} {noun}" if person_trials else people


def _step(line: Line) -> Box:
    """A step before the last criterion leaves rows that could yet start a trial."""
    excluded = f"Excluded: {_counted(line.excluded, line.excluded_person_trials, 'rows')}" if line.excluded else ""
    return Box(line.label, [_counted(line.subjects, line.person_trials, "rows")], excluded)


def _arm(arm: Arm) -> Box:
    assigned, *fates = arm.lines
    lines = [f"{line.label.capitalize()}: {(line.person_trials or line.subjects).text}" for line in fates]
    return Box(arm.label, [_counted(assigned.subjects, assigned.person_trials), *lines])
