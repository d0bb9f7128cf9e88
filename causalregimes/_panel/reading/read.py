"""From what the user passes to a panel, with the checks that every backend shares."""

import re
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._checks.selection import NEGLIGIBLE_SHARE
from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, DataWarning, counted, first_few, suggestion
from causalregimes._core.notes import Notes
from causalregimes._formula.names import Scope, check_names, outside_names, unknown_name, uses_of
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Value
from causalregimes._inference.variance.sample import Sample
from causalregimes._panel.coverage import stages_of
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.cohort import as_frame, series_of
from causalregimes._panel.usage import Usage
from causalregimes._panel.view import View

_ID_NAMES = {"id", "subject", "subject_id", "subjid", "usubjid", "patient", "patient_id", "pid", "person_id"}


def read_panel(
    data: Any,
    formula: Formula,
    expressions: Collection[Expression],
    possible: Collection[Expression],
    scope: Scope,
    id: str | None,
    time: str | None,
    index_names: Collection[str],
    built_in: Collection[str] = (),
    is_own: Array | None = None,
) -> tuple[Panel, Scope]:
    """The panel, and what is left of the caller's scope once columns have won.

    The names in `expressions` must exist. Those in `possible` may be a treatment's labels. Unlike the
    `index_names`, those that are `built_in` give way to a column.
    """
    frame = as_frame(data)
    for option, name in (("id", id), ("time", time)):
        if name is not None:
            series_of(frame, name, option)
    if clash := set(index_names) & set(frame.columns):
        raise DataError(f"'{clash.pop()}' is both a column and a regime's index or the untreated time. Rename it.")
    index_names = {*index_names, *built_in}
    outside = {name for e in (*expressions, *possible) for name in outside_names(e, {*frame.columns, *index_names})}
    for name in sorted(outside & set(scope)):
        _adopt(frame, name, scope[name])
    known = {*frame.columns, *index_names}
    for clause in formula.labelled("treat"):
        if clause.left is not None and clause.variable not in frame.columns:
            raise unknown_name(clause.left, clause.variable, frame.columns)
    check_names(expressions, known, scope)
    owners = {name.split(".")[0] for name in outside - known}
    kept = {name: value for name, value in scope.items() if callable(value) or name in owners or name not in known}
    constants = {name: scope[name] for name in outside - known if np.isscalar(scope.get(name))}
    usage = Usage(formula, (*expressions, *possible), is_own=is_own, constants=constants)
    for name in usage.indicators & set(frame.columns):  # simulated outcomes are numbers, which no label could hold
        if (series := series_of(frame, name)).dtype == "category" and series.cat.categories.dtype.kind not in "biuf":
            frame[name] = series.astype(object)
    panel = Panel.of(frame, id, time, stages_of(formula, is_wide=time is None), is_own=is_own)
    panel = _with_trimmed_ids(panel, usage.notes)
    return replace(panel, usage=usage), kept


def _with_trimmed_ids(panel: Panel, notes: Notes) -> Panel:
    """Ids that differ only by the spaces around them are one subject's, unless their rows would then clash."""
    ids, name = panel.cohort.ids, panel.id
    if name is None or ids.dtype.kind in "biufmM":
        return panel
    written = ids.astype(str)
    if (trimmed := written.str.strip()).equals(written) or not trimmed.has_duplicates:
        return panel
    twins = first_few(map(repr, ids[trimmed.duplicated(keep=False)]), 4)
    frame = panel.frame.assign(**{name: trimmed.take(ids.get_indexer(panel.frame[name]))})
    try:
        joined = Panel.of(frame, name, panel.time, panel.decided, panel.codings)
    except DataError:
        notes.warn(
            f"'{name}' has ids that differ only by spaces ({twins}). Their rows overlap, so they count as different "
            "subjects. If they are not, trim the ids with .str.strip(), and keep one row for each subject and time.",
            DataWarning,
        )
        return panel
    notes.remark(f"Ids that differ only by spaces ({twins}) are joined, into {counted(len(joined.ids), 'subject')}.")
    return joined


def _adopt(frame: pd.DataFrame, name: str, variable: Any) -> None:
    """Makes a column of a caller's array that has a value for each row, so that it is sorted with the rest."""
    if not isinstance(variable, np.ndarray | pd.Series) or variable.shape != (len(frame),):
        return
    if isinstance(variable, pd.Series) and not variable.index.equals(frame.index):
        raise DataError(f"The Series '{name}' does not have the data's index. Make it a column of the data.")
    frame[name] = variable.array if isinstance(variable, pd.Series) else variable


def describe(panel: Panel, expressions: Collection[Expression], notes: Notes, grouped: bool) -> None:
    """Notes the conventions that these data and expressions call on. `grouped` is whether a cluster is given."""
    for treatment in panel.treatments.values():
        if text := treatment.describe():
            notes.remark(text)
    if any("lag" in use.through for use in uses_of(expressions, panel.names)):
        notes.remark(
            "Before the first row, a lagged treatment is at its reference level and all else at its first value."
        )
    _check_entry(panel, expressions, notes)
    _check_order(panel, notes)
    if panel.id is None and not grouped:
        for name in panel.names:
            if name.lower() in _ID_NAMES and series_of(panel.frame, name).dropna().duplicated().any():
                notes.warn(
                    f"'{name}' repeats, but each row counts as an independent subject. "
                    f"Pass id='{name}' and time= for long data, or cluster='{name}'.",
                    DataWarning,
                )


def _check_order(panel: Panel, notes: Notes) -> None:
    """An ordered categorical whose categories were not listed has them in alphabetical order."""
    if panel.time is None or not (times := panel.stored(panel.time)).is_text:
        return
    labels = times.data.categories.astype(str)
    parts = [re.fullmatch(r"([^\d-]*)(\d+)(\D*)", label) for label in labels]
    numbered = [(part[1] + part[3], int(part[2]), part[0]) for part in parts if part]
    for before, after in pairwise(numbered if labels.is_monotonic_increasing else ()):
        if before[0] == after[0] and before[1] > after[1]:
            return notes.warn(
                f"The categories of '{panel.time}' are in alphabetical order, which puts {before[2]!r} before "
                f"{after[2]!r}. Replace them with numbers, or list their true order in categories=.",
                DataWarning,
            )


def _check_entry(panel: Panel, expressions: Collection[Expression], notes: Notes) -> None:
    """If time counts from 0 or 1 and most subjects start there, the others lack rows that their history should hold."""
    if panel.shares_times or not any(use.through for use in uses_of(expressions, panel.names)):
        return
    starts = np.asarray(panel.raw(str(panel.time), panel.layout.at[0]).sortable)
    if (
        starts.dtype.kind not in "iuf"
        or starts.min() not in (0, 1)
        or not 0 < (late := starts > starts.min()).mean() < 0.5
    ):
        return
    text = (
        f"The first row of {panel.name_subjects(late)} comes after {panel.time}={starts.min():g}, where the others "
        "start. History terms such as lag() and cum() take them as untreated until then. If earlier rows are missing, "
        "add them or remove those subjects. If follow-up began later, "
    )
    text += (
        f"give the treatment before it in a column of your own, called {panel.treatment_at(0).name}_lag."
        if panel.usage.takes_late_entry
        else "count each subject's time from their own entry."
    )
    if late.mean() > NEGLIGIBLE_SHARE and (not panel.usage.takes_late_entry or _enter_treated(panel, late)):
        notes.warn(text, DataWarning)
    else:
        notes.remark(text)


def _enter_treated(panel: Panel, late: Array) -> bool:
    """Whether those who enter late are treated on their first row more often than those who start untreated are."""
    treatment, layout = panel.treatment_at(0), panel.layout
    is_treated = np.nan_to_num(panel.column(treatment.name).data, nan=treatment.reference) != treatment.reference
    first, could_start = is_treated[layout.at[0]], ~layout.previous(is_treated, True)
    usual = max(first[~late].mean(), is_treated[could_start].mean() if could_start.any() else 0)
    spread = np.sqrt(max(usual * (1 - usual), 0.01) * (1 / late.sum() + 1 / (~late).sum()))
    return bool(first[late].mean() > usual + 3 * spread)


def per_subject(panel: Panel, name: str, option: str) -> Value:
    """A column that an option names and that holds one value for each subject."""
    series_of(panel.frame, name, option)
    value = panel.raw(name)
    if (varies := panel.varying(value)).any():
        raise DataError(f"{option}='{name}' varies within {panel.name_subjects(varies)}. Give each subject one value.")
    first = View(panel, panel.layout.at[0])
    for gap in value.take(first.rows).gaps.values():
        raise first.gap_error(name, gap, f"{option}=")
    return value.take(first.rows)


def read_sample(panel: Panel, weights: str | None, cluster: str | None) -> Sample:
    if cluster is None:
        return Sample(_sampling_weights(panel, weights), np.argsort(panel.by_id), clustered=False)
    codes = pd.factorize(per_subject(panel, cluster, "cluster").data, sort=True)[0]
    if not codes.any():
        raise DataError(f"cluster='{cluster}' is the same for everyone. A standard error needs several clusters.")
    return Sample(_sampling_weights(panel, weights), codes, clustered=True)


def _sampling_weights(panel: Panel, name: str | None) -> Array:
    if name is None:
        return np.ones(panel.layout.n_subjects)
    panel.usage.read.add(name)
    value = per_subject(panel, name, "weights")
    if value.is_text:
        raise DataError(f"weights='{name}' holds text, and must hold numbers.")
    weights = value.numeric()
    if (weights < 0).any() or not weights.any():
        odd = f"negative for {panel.name_subjects(weights < 0)}" if weights.any() else "0 for everyone"
        raise DataError(f"weights='{name}' is {odd}. Sampling weights must be 0 or more, and not all 0.")
    return weights


def new_panel(data: Any, fitted: Panel, needed: Collection[str], long: bool = False) -> Panel:
    """New data, with the fit's coding of the treatment. Unless `long`, each row stands alone."""
    frame = as_frame(data)
    long = long and not fitted.is_wide
    for name in (*needed, *((fitted.id, fitted.time) if long else ())):
        if name not in frame.columns:
            raise DataError(
                f"newdata has no column '{name}', which the model needs.{suggestion(str(name), frame.columns)}"
            )
    if long:
        return _with_trimmed_ids(Panel.of(frame, fitted.id, fitted.time, fitted.decided, fitted.treatments), Notes())
    return Panel.of(frame, codings=fitted.treatments)
