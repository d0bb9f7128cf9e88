"""Counts what the rows hold and what they leave out, and warns of the subjects and events that are left out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError
from causalregimes._core.findings.finding import Finding, Findings
from causalregimes._registry.rows.build import PersonTime
from causalregimes._registry.rows.follow_up import SubjectRows
from causalregimes._registry.rows.joins import covered_before, covered_rows
from causalregimes._registry.rows.records import Episodes, Measurements, People, Schedule
from causalregimes._registry.rows.tallies import Subjects, tally

_NO_ROW = {"left before their first row": "left_early", "no whole row before until": "entered_late"}
_NO_EVENT = {
    "after end": "after_end",
    "before the first row": "before_first_row",
    "in a row cut short by until": "cut_short",
}
"""From the names of the counts to the cases of the finding that reports them."""
_CUT_SHARE = 0.05  # staggered entry always cuts some rows short, and leaving them out biases nothing
_MISSED_SHARE, _MISSED_SUBJECTS = 0.2, 5


def _subjects_without_rows(rows: SubjectRows) -> dict[str, Array]:
    return dict(zip(_NO_ROW, (rows.left_early, (rows.lengths == 0) & ~rows.left_early), strict=True))


def _fates_of_first_events(rows: SubjectRows, schedule: Schedule) -> dict[str, Array]:
    """Marks the subjects by what became of their first event: it is in the rows, or why it is not."""
    after_until = schedule.clock.is_before(schedule.until, rows.event_time)
    within = rows.observed & ~after_until
    return {
        "in the rows": rows.observed & rows.closed,
        "after until": after_until,
        "after end": ~rows.observed & ~after_until,
        "before the first row": within & rows.left_early,
        "in a row cut short by until": within & ~rows.left_early & ~rows.closed,
    }


def _missed(table: Episodes, column: Array, rows: SubjectRows) -> tuple[Array, Array]:
    """The subjects whose episode began between their first and last rows' starts, and those of them never exposed
    on a row."""
    t, first = rows.grid.first_row_from(table.start, table.subject), rows.first[table.subject]
    began = np.flatnonzero(np.bincount(table.subject[(first < t) & (t < first + rows.lengths[table.subject])]))
    return began, began[np.bincount(rows.subject, column, len(rows.lengths))[began] == 0]


def count(
    made: PersonTime,
    people: People,
    measures: Sequence[Measurements],
    episodes: Mapping[str, Episodes],
    schedule: Schedule,
) -> dict[str, int]:
    """Every count is a sum over subjects."""
    return tally("the counts", lambda: _count(made, people, measures, episodes, schedule))


def _count(
    made: PersonTime,
    people: People,
    measures: Sequence[Measurements],
    episodes: Mapping[str, Episodes],
    schedule: Schedule,
) -> dict[str, int]:
    rows = made.follow_up
    counts = {
        "rows": len(rows.subject),
        "subjects: in the rows": np.count_nonzero(rows.lengths),
        **{f"subjects: {why}": mask.sum() for why, mask in _subjects_without_rows(rows).items()},
        "lost": made.indicators["lost"].sum(),
        "ends missing": np.isinf(people.end).sum(),
    }
    fates = _fates_of_first_events(rows, schedule)
    for i, (name, times) in enumerate(people.events.items()):
        counts |= {f"{name}: {fate}": (mask & (rows.event == i)).sum() for fate, mask in fates.items()}
        counts[f"{name}: after another event"] = (np.isfinite(times) & (rows.event != i)).sum()
    for table in measures:
        for name, values in table.values.items():
            records = made.measures[name]
            used = np.count_nonzero(np.bincount(records + 1)[1:])
            counts[f"{name}: values used"] = used
            counts[f"{name}: values not used"] = (~np.isnan(values)).sum() - used
            counts[f"{name}: rows without a value"] = (records < 0).sum()
    for name, spells in episodes.items():
        counts[f"{name}: episodes"] = len(spells.subject)
        counts[f"{name}: episodes without a stop"] = np.isinf(spells.stop).sum()
        counts[f"{name}: subjects on it before their first row"] = covered_before(spells, rows).sum()
        counts[f"{name}: episodes that cover no row's start"] = np.equal(*covered_rows(spells, rows)).sum()
    return {name: int(number) for name, number in counts.items()}


def _left_out(made: PersonTime, people: People, episodes: Mapping[str, Episodes], schedule: Schedule) -> dict[Any, Any]:
    """The subjects that `report` may name, and the numbers that it compares them with."""
    rows, ids = made.follow_up, people.ids
    left_out: dict[Any, Any] = {"rows": len(rows.subject), "subjects": len(ids)}
    left_out |= {why: Subjects.of(ids[mask]) for why, mask in _subjects_without_rows(rows).items()}
    fates = _fates_of_first_events(rows, schedule)
    for i, name in enumerate(people.events):
        left_out |= {(name, fate): Subjects.of(ids[fates[fate] & (rows.event == i)]) for fate in _NO_EVENT}
        left_out[name, "in the rows"] = (fates["in the rows"] & (rows.event == i)).sum()
    for name, table in episodes.items():
        began, missed = _missed(table, made.indicators[name], rows)
        left_out[name, "episodes"] = Subjects.of(ids[covered_before(table, rows)]), len(began), Subjects.of(ids[missed])
    return left_out


def report(
    made: PersonTime, people: People, episodes: Mapping[str, Episodes], schedule: Schedule, findings: Findings
) -> None:
    """Warns of the subjects, the first events up to `until`, and the exposures that no row holds."""
    left_out = tally("those left out", lambda: _left_out(made, people, episodes, schedule))
    groups = [{"case": case, "subjects": left_out[why].mention} for why, case in _NO_ROW.items() if left_out[why]]
    if not left_out["rows"]:
        reasons = Finding.of("left-out-of-rows", groups=groups).text
        raise DataError(f"Nobody has a row. {reasons} Check until=, origin= and the units of every=.")
    for fate, case in _NO_EVENT.items():
        for name in people.events:
            left, kept = left_out[name, fate], left_out[name, "in the rows"]
            if left.count > (_CUT_SHARE * (left.count + kept) if fate == "in a row cut short by until" else 0):
                groups.append({"case": case, "event": name, "subjects": left.mention})
    if groups:
        findings.add("left-out-of-rows", groups=groups)
    for name in episodes:
        prevalent, began, missed = left_out[name, "episodes"]
        if f"{name}_lag" not in made.indicators and prevalent.count >= max(
            _MISSED_SUBJECTS, 0.01 * left_out["subjects"]
        ):
            findings.add("prevalent-users", subjects=prevalent.mention, treatment=name)
        if missed.count >= max(_MISSED_SUBJECTS, _MISSED_SHARE * began):
            findings.add("missed-episodes", count=began, treatment=name, subjects=missed.mention)
