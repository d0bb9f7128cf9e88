"""The flow of subjects as a diagram and a table need it, with small counts hidden."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from causalregimes._results.cohort.counts import Counts, Figure, are_few, figures
from causalregimes._results.cohort.flow_counts import IN_AN_ARM, NOT_DROPPED, FlowCounts
from causalregimes._results.cohort.study import ASSIGNED, ENDED_EARLY, EVENTS
from causalregimes._results.disclosure import HIDDEN, is_small

_SUBJECTS, _ENTRIES = 0, 1
_ALL = "all"
_LEFT, _EXCLUDED, _ARM = "left", "excluded", "arm"


class Line(NamedTuple):
    """A step, with those who are left and those whom it excludes; or a line of an arm. What does not apply is None."""

    label: str
    subjects: Figure
    person_trials: Figure | None = None
    excluded: Figure | None = None
    excluded_person_trials: Figure | None = None


class Arm(NamedTuple):
    """The first of the `lines` is that of those assigned."""

    label: str
    lines: list[Line]
    person_time: Figure | None


class Flow(NamedTuple):
    """`counts_rows` is whether person-time is in rows, and `has_repeats` whether any subject enters twice."""

    steps: list[Line]
    arms: list[Arm]
    has_trials: bool
    arms_overlap: bool
    counts_rows: bool
    has_repeats: bool

    def for_a_paper(self) -> "Flow":
        """A trial that each subject enters once at most is told in subjects alone."""
        if self.has_repeats:
            return self

        def plain(lines: list[Line]) -> list[Line]:
            return [line._replace(person_trials=None, excluded_person_trials=None) for line in lines]

        arms = [arm._replace(lines=plain(arm.lines)) for arm in self.arms]
        return self._replace(steps=plain(self.steps), arms=arms, has_trials=False)

    def frame(self, formatted: bool) -> pd.DataFrame:
        rows: list[tuple[str, Line, Figure | None]] = [(_ALL, line, None) for line in self.steps]
        prefix = "regime=" if any(arm.label == _ALL for arm in self.arms) else ""
        for arm in self.arms:
            rows += [(prefix + arm.label, line, None if at else arm.person_time) for at, line in enumerate(arm.lines)]
        columns: dict[str, list[Figure | None]] = {
            "subjects": [line.subjects for _, line, _ in rows],
            "person_trials": [line.person_trials for _, line, _ in rows],
            "excluded": [line.excluded for _, line, _ in rows],
            "person_time (rows)" if formatted and self.counts_rows else "person_time": [time for *_, time in rows],
        }
        index = pd.MultiIndex.from_tuples([(arm, line.label) for arm, line, _ in rows], names=["arm", "step"])
        return pd.DataFrame({name: _column(cells, formatted) for name, cells in columns.items() if any(cells)}, index)


def _column(cells: Sequence[Figure | None], formatted: bool) -> Sequence[object]:
    if formatted:
        return [cell.text if cell else "" for cell in cells]
    values = [cell.value if cell else np.nan for cell in cells]
    return list(map(int, values)) if all(float(value).is_integer() for value in values) else values


def flow_of(copies: Sequence[FlowCounts], min_count: int | None) -> Flow:
    """From one fit's counts, or from those of each imputed copy. A line that never applies to anyone is left out."""
    first, steps = copies[0], _steps(copies)
    lines = {label: list(of_arm) for copy in copies for label, of_arm in copy.by_arm.items()}
    if not any(of_arm.get(ENDED_EARLY, (0,))[0] for copy in copies for of_arm in copy.by_arm.values()):
        lines = {label: [name for name in names if name != ENDED_EARLY] for label, names in lines.items()}
    shown = figures([_counts(copy, steps, lines, min_count) for copy in copies], min_count)

    def pair(*key: Hashable) -> list[Figure | None]:
        return [shown.get((*key, unit)) for unit in (_SUBJECTS, _ENTRIES)]

    def arm(label: str) -> Arm:
        of_arm = [Line(name, shown[_ARM, label, name, _SUBJECTS], pair(_ARM, label, name)[1]) for name in lines[label]]
        if not first.person_time:
            return Arm(label, of_arm, None)
        is_hidden = any(
            cell and np.isnan(cell.value) for line in of_arm for cell in line[1:3] if isinstance(cell, Figure)
        )
        time = sum(copy.person_time.get(label, 0) for copy in copies) / len(copies)
        return Arm(label, of_arm, Figure.of(time, HIDDEN if is_hidden else None))

    left = [Line(first.steps[k], shown[_LEFT, k, _SUBJECTS], pair(_LEFT, k)[1], *pair(_EXCLUDED, k)) for k in steps]
    overlap = sum(of_arm[ASSIGNED][_ENTRIES] for of_arm in first.by_arm.values()) > first.left[-1][_ENTRIES]
    has_repeats = any(copy.left[-1][_ENTRIES] > copy.left[-1][_SUBJECTS] for copy in copies)
    return Flow(left, list(map(arm, lines)), first.has_trials, overlap, first.counts_rows, has_repeats)


def _steps(copies: Sequence[FlowCounts]) -> list[int]:
    """The positions of the steps to show."""
    labels = copies[0].steps
    optional = {labels.index(NOT_DROPPED), len(labels) - 1 - labels[::-1].index(IN_AN_ARM)}
    return [k for k in range(len(labels)) if k not in optional or any(c.left[k] != c.left[k - 1] for c in copies)]


def _counts(copy: FlowCounts, steps: list[int], lines: dict[str, list[str]], min_count: int | None) -> Counts:
    counts, units = Counts(), (_SUBJECTS, _ENTRIES) if copy.has_trials else (_SUBJECTS,)
    for unit in units:
        is_rowless = unit == _ENTRIES and 1 in steps  # the fit does not hold the rows of those who were dropped
        _add_steps(counts, copy, steps[1:] if is_rowless else steps, unit)
        for label, names in lines.items():
            _add_arm(counts, copy, label, names, unit, adds_up=unit == units[-1])
        are_counted = unit == units[-1] and copy.patterns is not None and are_few(len(copy.patterns), len(lines))
        assigned = [(_ARM, label, ASSIGNED, unit) for label in copy.by_arm]
        counts.share(assigned, (_LEFT, steps[-1], unit), copy.patterns if are_counted else None)
    for key in [key for key in counts.values if isinstance(key, tuple) and key[0] in (_LEFT, _EXCLUDED, _ARM)]:
        if key[-1] == _ENTRIES:
            counts.bound([subjects := (*key[:-1], _SUBJECTS)], key, has_people=False)
            if key[0] != _EXCLUDED and is_small(counts.values[subjects], min_count):
                counts.sensitive.add(key)
    return counts


def _add_steps(counts: Counts, copy: FlowCounts, steps: list[int], unit: int) -> None:
    for before, k in zip([None, *steps], steps, strict=False):
        counts.values[_LEFT, k, unit] = copy.left[k][unit]
        if before is not None:
            counts.values[_EXCLUDED, k, unit] = copy.left[before][unit] - copy.left[k][unit]
            counts.sums.append(([(_LEFT, k, unit), (_EXCLUDED, k, unit)], (_LEFT, before, unit)))
    counts.keep |= {(_LEFT, steps[0], unit), (_LEFT, steps[-1], unit)}


def _add_arm(counts: Counts, copy: FlowCounts, label: str, names: list[str], unit: int, adds_up: bool) -> None:
    """A subject's trials may end in different ways, so there only the person-trials add up."""
    keys = {name: (_ARM, label, name, unit) for name in names}
    for name, key in keys.items():
        counts.values[key] = copy.by_arm.get(label, {}).get(name, (0, 0))[unit]
    fates = [key for name, key in keys.items() if name != ASSIGNED and name not in copy.parts]
    if adds_up:
        counts.sums.append((fates, keys[ASSIGNED]))
    else:
        counts.cover(fates, keys[ASSIGNED])
    for name, whole in copy.parts.items():
        counts.bound([keys[name]], keys[whole])
    counts.keep |= {key for name, key in keys.items() if name in (ASSIGNED, EVENTS)}
