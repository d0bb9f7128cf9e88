"""From what the user passes to a panel and a sample."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, suggestion
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope, check_names, check_offsets, outside_names, unknown_name
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.text import as_written
from causalregimes._formula.values import Value
from causalregimes._inference.variance.sample import Sample
from causalregimes._panel.coverage import stages_of
from causalregimes._panel.panel import Panel
from causalregimes._panel.reading.cohort import as_frame, series_of
from causalregimes._panel.usage import Usage
from causalregimes._panel.view import View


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
    ignore: frozenset[str] = frozenset(),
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
    check_offsets(formula, scope)
    owners = {name.split(".")[0] for name in outside - known}
    kept = {name: value for name, value in scope.items() if callable(value) or name in owners or name not in known}
    constants = {name: scope[name] for name in outside - known if np.isscalar(scope.get(name))}
    usage = Usage(formula, (*expressions, *possible), is_own=is_own, constants=constants, ignore=ignore)
    for name in usage.indicators & set(frame.columns):  # simulated outcomes are numbers, which no label could hold
        if (series := series_of(frame, name)).dtype == "category" and series.cat.categories.dtype.kind not in "biuf":
            frame[name] = series.astype(object)
    panel = Panel.of(frame, id, time, stages_of(formula, is_wide=time is None), is_own=is_own)
    panel = _with_trimmed_ids(panel, usage.findings)
    return replace(panel, usage=usage), kept


def _with_trimmed_ids(panel: Panel, findings: Findings) -> Panel:
    """Ids that differ only by the spaces around them are one subject's, unless their rows would then clash."""
    ids, name = panel.cohort.ids, panel.id
    if name is None or ids.dtype.kind in "biufmM":
        return panel
    written = as_written(ids)
    if (trimmed := written.str.strip()).equals(written) or not trimmed.has_duplicates:
        return panel
    twins = list(ids[trimmed.duplicated(keep=False)][:5])
    frame = panel.frame.assign(**{name: trimmed.take(ids.get_indexer(panel.frame[name]))})
    try:
        joined = Panel.of(frame, name, panel.time, panel.decided, panel.codings)
    except DataError:
        findings.add("ids-with-spaces", column=name, ids=twins)
        return panel
    findings.add("joined-ids", count=len(joined.ids))
    return joined


def _adopt(frame: pd.DataFrame, name: str, variable: Any) -> None:
    """Makes a column of a caller's array that has a value for each row, so that it is sorted with the rest."""
    if not isinstance(variable, np.ndarray | pd.Series) or variable.shape != (len(frame),):
        return
    if isinstance(variable, pd.Series) and not variable.index.equals(frame.index):
        raise DataError(f"The Series '{name}' does not have the data's index. Make it a column of the data.")
    frame[name] = variable.array if isinstance(variable, pd.Series) else variable


def per_subject(panel: Panel, name: str, option: str) -> Value:
    """A column that an option names and that holds one value for each subject."""
    series_of(panel.frame, name, option)
    value = panel.raw(name)
    if (varies := panel.varying(value)).any():
        raise DataError(f"{option}='{name}' varies within {panel.name_subjects(varies)}. Give each subject one value.")
    first = View(panel, panel.layout.at[0])
    if gaps := value.take(first.rows).gaps:
        raise first.gap_error(name, next(iter(gaps.values())), f"{option}=")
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
        error = DataError(f"weights='{name}' holds text, and must hold numbers.")
        error._read_as_numbers = frozenset([name])
        raise error
    weights = value.numeric()
    if (weights < 0).any() or not weights.any():
        problem = f"negative for {panel.name_subjects(weights < 0)}" if weights.any() else "0 for everyone"
        raise DataError(f"weights='{name}' is {problem}. Sampling weights must be 0 or more, and not all 0.")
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
        return _with_trimmed_ids(Panel.of(frame, fitted.id, fitted.time, fitted.decided, fitted.treatments), Findings())
    return Panel.of(frame, codings=fitted.treatments)
