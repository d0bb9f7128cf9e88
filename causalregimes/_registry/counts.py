"""Counts what the rows hold and what they leave out, and warns of the subjects and events that are left out."""

from collections.abc import Mapping, Sequence
from operator import or_
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError
from causalregimes._core.findings.finding import Finding, Findings
from causalregimes._registry.rows.build import PersonTime
from causalregimes._registry.rows.follow_up import SubjectRows
from causalregimes._registry.rows.joins import covered_before, covered_rows
from causalregimes._registry.rows.records import Drug, Episodes, Measurements, People, Records, Schedule
from causalregimes._registry.rows.tallies import Subjects, tally

_NO_ROW = {
    "left before their first row": "left_early",
    "no whole row before until": "entered_late",
    "no whole row within followup": "followed_briefly",
}
_NO_EVENT = {
    "after end": "after_end",
    "before the first row": "before_first_row",
    "in a row cut short by until": "cut_short",
    "in a row cut short by followup": "cut_by_followup",
}
"""From the names of the counts to the cases of the finding that reports them."""
_CUT_SHARE = 0.05  # staggered entry always cuts some rows short, and leaving them out biases nothing
_UNEVEN_SHARE = 0.01  # that a year has 365 or 366 daily rows surprises nobody
_MISSED_SHARE, _MISSED_SUBJECTS = 0.2, 5


def _subjects_without_rows(rows: SubjectRows, schedule: Schedule) -> dict[str, Array]:
    is_cut = (rows.lengths == 0) & ~rows.left_early
    by_followup = rows.planned_end < schedule.until
    reasons = {"left before their first row": rows.left_early, "no whole row before until": is_cut & ~by_followup}
    return reasons if schedule.followup is None else reasons | {"no whole row within followup": is_cut & by_followup}


def _fates_of_first_events(rows: SubjectRows, schedule: Schedule) -> dict[str, Array]:
    """Marks the subjects by what became of their first event: it is in the rows, or why it is not."""
    after_until = schedule.clock.is_before(schedule.until, rows.event_time)
    after_followup = ~after_until & ~schedule.clock.is_before(rows.event_time, rows.planned_end)
    within = rows.observed & ~after_until & ~after_followup
    is_cut, by_followup = within & ~rows.left_early & ~rows.closed, rows.planned_end < schedule.until
    fates = {
        "in the rows": rows.observed & rows.closed,
        "after until": after_until,
        "after end": ~rows.observed & ~after_until & ~after_followup,
        "before the first row": within & rows.left_early,
        "in a row cut short by until": is_cut & ~by_followup,
    }
    if schedule.followup is not None:
        fates |= {"after followup": after_followup, "in a row cut short by followup": is_cut & by_followup}
    return fates


def _planned_lengths(rows: SubjectRows, schedule: Schedule) -> set[int]:
    """The numbers of whole rows that `followup` holds, where rows count from entry."""
    if schedule.followup is None or schedule.origin is not None:
        return set()
    return set(np.unique(rows.grid.row_holding(rows.planned_end)).astype(np.int64).tolist())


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
    records: Mapping[str, Records],
    episodes: Mapping[Drug, Episodes],
    schedule: Schedule,
) -> dict[str, int]:
    """Every count is a sum over subjects."""
    return tally("the counts", lambda: _count(made, people, measures, records, episodes, schedule))


def _count(
    made: PersonTime,
    people: People,
    measures: Sequence[Measurements],
    records: Mapping[str, Records],
    episodes: Mapping[Drug, Episodes],
    schedule: Schedule,
) -> dict[str, int]:
    rows = made.follow_up
    counts = {
        "rows": len(rows.subject),
        "subjects: in the rows": np.count_nonzero(rows.lengths),
        **{f"subjects: {why}": mask.sum() for why, mask in _subjects_without_rows(rows, schedule).items()},
        "lost": made.endings["lost"].sum(),
        "ends missing": np.isinf(people.end).sum(),
    }
    fates = _fates_of_first_events(rows, schedule)
    for i, (name, times) in enumerate(people.events.items()):
        counts |= {f"{name}: {fate}": (mask & (rows.event == i)).sum() for fate, mask in fates.items()}
        counts[f"{name}: after another event"] = (np.isfinite(times) & (rows.event != i)).sum()
    for table in measures:
        for name, values in table.values.items():
            read = made.measures[name]
            used = np.count_nonzero(np.bincount(read + 1)[1:])
            counts[f"{name}: values used"] = used
            counts[f"{name}: values not used"] = (~np.isnan(values)).sum() - used
            counts[f"{name}: rows without a value"] = (read < 0).sum()
    for name, history in made.histories.items():
        counts[f"{name}: records"] = len(records[name].subject)
        counts[f"{name}: subjects with 1 on their first row"] = history.column[rows.offsets[rows.lengths > 0]].sum()
    for drug, spells in episodes.items():
        counts[f"{drug}: episodes"] = len(spells.subject)
        counts[f"{drug}: episodes without a stop"] = np.isinf(spells.stop).sum()
        counts[f"{drug}: subjects on it before their first row"] = covered_before(spells, rows).sum()
        counts[f"{drug}: episodes that cover no row's start"] = np.equal(*covered_rows(spells, rows)).sum()
    return {name: int(number) for name, number in counts.items()}


def _left_out(
    made: PersonTime, people: People, episodes: Mapping[Drug, Episodes], schedule: Schedule
) -> dict[Any, Any]:
    """The subjects that `report` may name, and the numbers that it compares them with."""
    rows, ids = made.follow_up, people.ids
    left_out: dict[Any, Any] = {"rows": len(rows.subject), "subjects": len(ids)}
    left_out |= {why: Subjects.of(ids[mask]) for why, mask in _subjects_without_rows(rows, schedule).items()}
    fates = _fates_of_first_events(rows, schedule)
    for i, name in enumerate(people.events):
        left_out |= {
            (name, fate): Subjects.of(ids[fates[fate] & (rows.event == i)]) for fate in _NO_EVENT if fate in fates
        }
        left_out[name, "in the rows"] = (fates["in the rows"] & (rows.event == i)).sum()
    for drug, table in episodes.items():
        began, missed = _missed(table, made.treated[drug], rows)
        left_out[drug, "episodes"] = Subjects.of(ids[covered_before(table, rows)]), len(began), Subjects.of(ids[missed])
    return left_out


def report(
    made: PersonTime, people: People, episodes: Mapping[Drug, Episodes], schedule: Schedule, findings: Findings
) -> None:
    """Warns of the subjects, the first events up to `until`, and the exposures that no row holds."""
    left_out = tally("those left out", lambda: _left_out(made, people, episodes, schedule))
    groups = [{"case": case, "subjects": left_out[why].mention} for why, case in _NO_ROW.items() if left_out.get(why)]
    if not left_out["rows"]:
        reasons = Finding.of("left-out-of-rows", groups=groups).text
        options = "until=, origin=" if schedule.followup is None else "followup=, until=, origin="
        raise DataError(f"Nobody has a row. {reasons} Check {options} and the units of every=.")
    for fate, case in _NO_EVENT.items():
        for name in people.events:
            left, kept = left_out.get((name, fate)), left_out[name, "in the rows"]
            if left and left.count > (_CUT_SHARE * (left.count + kept) if "cut short" in fate else 0):
                groups.append({"case": case, "event": name, "subjects": left.mention})
    if groups:
        findings.add("left-out-of-rows", groups=groups)
    lengths = tally("the planned numbers of rows", lambda: _planned_lengths(made.follow_up, schedule), or_)
    if lengths and min(lengths) < (1 - _UNEVEN_SHARE) * max(lengths):
        findings.add("uneven-followup", fewest=min(lengths), most=max(lengths))
    for drug in episodes:
        prevalent, began, missed = left_out[drug, "episodes"]
        if not made.lags and prevalent.count >= max(_MISSED_SUBJECTS, 0.01 * left_out["subjects"]):
            findings.add("prevalent-users", subjects=prevalent.mention, treatment=str(drug), column=drug.column)
        if missed.count >= max(_MISSED_SUBJECTS, _MISSED_SHARE * began):
            findings.add(
                "missed-episodes",
                count=began,
                treatment=str(drug),
                subjects=missed.mention,
                is_level=drug.name is not None,
            )
