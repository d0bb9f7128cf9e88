"""Subjects who count as censored, although a column of the data says that something else ended their follow-up."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._checks.analysis import Analysis
from causalregimes._core.arrays import Array
from causalregimes._core.errors import as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._inference.blocks import pieces
from causalregimes._panel.follow_up.censoring import infers_censoring, marked_lost
from causalregimes._panel.panel import Panel
from causalregimes._panel.usage import columns_of

_DEATH = re.compile(r"(?<![a-z])(died|dies|dead(?!l)|death|dth|deceased|mortality|compet)", re.IGNORECASE)
_CENSORING = re.compile(
    r"cens|cnsr|lost|loss|ltfu|drop|withdr|admin|emigr|disenr|last|final|exit|left|(?<![a-z])(c|end|eof|eos)(?![a-z])",
    re.IGNORECASE,
)
_EVENT_NAMES = ("E", "event", "status")
_PERSON_TIME = frozenset({"t", "start", "stop", "lost"})
_FEW, _SHARE = 5, 0.02
_SCREENED_ROWS, _MOST_VALUES, _MOST_EVENTS = 2000, 6, 3


def check_competing_events(analysis: Analysis, findings: Findings) -> None:
    """A hazard may rightly censor at another event, and a censoring indicator may be meant to, so those get a note.

    So does a column that may just as well mark a loss, as nothing shows it to be an event.
    """
    follow_up = analysis.follow_up
    if follow_up is None or not follow_up.is_event or analysis.formula.response.form == "Surv":
        return
    panel = follow_up.panel
    layout, last = panel.layout, panel.layout.last
    ended, is_short = follow_up.ends_in_event, panel.stops_early
    censored = ~ended & is_short & ~panel.cohort.cut_short[panel.subjects]
    if np.count_nonzero(censored) < _FEW or layout.n_steps == 1:
        return
    declared = marked_lost(analysis.formula, panel, analysis.scope)[last]
    statuses = {*_EVENT_NAMES, *columns_of(panel.usage.outcomes, panel.names)}
    for column, value, marked in _endings(panel, censored, ~ended & ~is_short):
        words = f"{column} {value}"
        is_death, inferred = bool(_DEATH.search(words)), marked & ~declared
        if not is_death and (_CENSORING.search(words) or np.count_nonzero(inferred) < _FEW):
            continue
        is_event = is_death or column in statuses or panel.names >= _PERSON_TIME
        matters = follow_up.kind == "risk" and np.count_nonzero(inferred) >= max(_FEW, _SHARE * layout.n_subjects)
        findings.add(
            "competing-event-censored",
            is_minor=not (is_event and matters),
            marker=f"{as_code(column)} == {value!r}",
            subjects=panel.name_subjects(marked),
            outcome=analysis.formula.response.arguments[0].code,
            has_competing=follow_up.competing is not None,
        )


def columns_for_competing_events(formula: Formula, empty: pd.DataFrame) -> list[str]:
    """The few columns that are worth reading for this check alone, where each costs time, as on a Dask frame."""
    if formula.response.form != "risk" or not infers_censoring(formula):
        return []
    names = list(empty.columns)
    wanted = [name for name in names if name in _EVENT_NAMES or _DEATH.search(name)]
    if set(names) >= _PERSON_TIME:  # its events come just before `lost`
        wanted += [*_PERSON_TIME, *names[: names.index("lost")][-_MOST_EVENTS:]]
    return wanted


def _few_values(column: pd.Series, rows: Array, most: int) -> set[Any]:
    """Those that it has on these rows. The search stops once they are more than the `most`."""
    is_numeric = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    data, values = column.to_numpy() if is_numeric else column.array, set[Any]()
    for at in pieces(len(rows)):
        some = data.take(rows[at])
        distinct = some[:1] if is_numeric and some.min() == some.max() else pd.Series(some).unique()
        if len(values := values | set(distinct[~pd.isna(distinct)].tolist())) > most:
            break
    return values


def _endings(panel: Panel, censored: Array, completed: Array) -> Iterator[tuple[str, Any, Array]]:
    """Each value of a column that marks the end of some of the `censored`, with those subjects.

    The column has one other value on all earlier rows. One that is named for death may instead mark whole subjects.
    """
    is_earlier = np.ones(panel.layout.n_rows, bool)
    is_earlier[panel.layout.last] = False
    earlier, last = panel.source[is_earlier], panel.source[panel.layout.last]
    screened = earlier[:: len(earlier) // _SCREENED_ROWS + 1]
    known = {panel.id, panel.time, *panel.decided, *columns_of(panel.usage.losses, panel.names)}
    for name in sorted(panel.names - known):
        if not (is_death := bool(_DEATH.search(name))) and name in panel.usage.read and panel.is_baseline(name):
            continue
        with suppress(TypeError, ValueError, NotImplementedError):  # it holds lists, or the like
            column = panel.frame[name]
            if (
                column.ndim > 1
                or column.dtype.kind in "mM"
                or len(_few_values(column, screened, 1 + is_death)) > 1 + is_death
            ):
                continue
            usual, (codes, values) = _few_values(column, earlier, 1), pd.factorize(column.iloc[last])
            for code, value in enumerate(values.tolist() if len(values) <= _MOST_VALUES else []):
                marked = codes == code
                marks_row = len(usual) <= 1 and value not in usual and value != 0
                marks_subject = (
                    is_death
                    and value == 1
                    and marked[completed].sum() < completed.sum() * (marked[censored].mean() / 3)
                )
                if (marks_row or marks_subject) and np.count_nonzero(marked & censored) >= _FEW:
                    yield name, 1 if value == 1 else value, marked & censored
