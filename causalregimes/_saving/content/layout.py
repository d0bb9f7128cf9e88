"""How the data were laid out: their columns, treatments and times. It tells how to read new data.

The code that evaluates a model wants a panel. A loaded fit has one of two invented subjects, who span the ranges.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError
from causalregimes._formula.names import FOLLOWUP, TRIAL
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.values import Coding, Invalid, Value
from causalregimes._panel.imposed import entry_lags
from causalregimes._panel.lags import SuppliedLag
from causalregimes._panel.panel import Panel
from causalregimes._panel.treatment import DOSES, Treatment
from causalregimes._panel.usage import Usage, columns_of
from causalregimes._saving.content.examples import round_values
from causalregimes._saving.content.values import Field, Json, column, label, numbers

_KINDS = ("binary", "ordinal", "multinomial", *DOSES)
_MOST_VALUES = 2_000_000


def named_columns(panel: Panel) -> frozenset[str]:
    """Those that the formula or an option reads. The others are no part of the analysis."""
    named = {*columns_of(panel.usage.expressions, panel.names), *panel.treatments, panel.id, panel.time}
    return panel.names & {*named, FOLLOWUP, TRIAL}


def write_layout(panel: Panel, read: Collection[str], shortest: int) -> Json:
    """`read` holds the columns of the structural model, and `shortest` the fewest rows that lead to an outcome."""
    calendar, spanned = panel.calendar, {*read, *panel.treatments} - {panel.id}
    times = None
    if panel.time is not None and calendar:
        times = column(panel.frame[panel.time].iloc[panel.source[calendar.rows]])
    return {
        "id": panel.id,
        "time": panel.time,
        "times": times,
        "shares_times": bool(panel.shares_times),
        "longest": int(panel.layout.n_steps),
        "shortest": int(shortest),
        "columns": [
            {"name": name, "range": _range(panel.raw(name)) if name in spanned else None}
            for name in sorted(named_columns(panel))
        ],
        "treatments": [_write_treatment(treatment, panel) for treatment in panel.treatments.values()],
        "lags": [
            _write_lag(name, lag, panel) for name, lag in panel.supplied_lags(panel.treatments).items() if name in read
        ],
    }


def _range(value: Value) -> Json:
    """Round numbers around a column's values, since the least and the greatest themselves are two subjects'."""
    if value.is_text or not len(known := (values := value.numeric())[np.isfinite(values)]):
        return None
    return round_values(known)[[0, -1]].tolist()


def _write_treatment(treatment: Treatment, panel: Panel) -> Json:
    coding = treatment.coding
    return {
        "name": treatment.name,
        "kind": treatment.kind,
        "is_decided": treatment.name in panel.decided,
        "is_dose": treatment.is_dose,
        "levels": coding and label(list(coding.labels)),
        "codes": coding and numbers(coding.numbers),
    }


def _write_lag(name: str, lag: SuppliedLag, panel: Panel) -> Json:
    value = panel.raw(name)
    try:
        panel.treatments[lag.of].coded(panel.raw(name, np.flatnonzero(panel.layout.step >= lag.steps)))
    except (DataError, Invalid):
        is_coded_alike = False
    else:
        is_coded_alike = True
    return {
        "name": name,
        "of": lag.of,
        "rows": lag.steps,
        "equals_built_in": lag.is_redundant,
        "starts_from": entry_lags(panel).get(name),
        "is_coded_alike": is_coded_alike,
        "labels": label(value.data.categories.tolist()) if value.is_text else None,
    }


class InventedPanel(Panel):
    lags: Mapping[str, SuppliedLag]
    lags_at_entry: dict[str, list[str]]

    def supplied_lag(self, name: str) -> SuppliedLag | None:
        return self.lags.get(name)

    def common_times(self, purpose: str) -> list[Any]:
        if self.times is None:
            raise DataError(f"{purpose} needs all subjects to share the same times, and in this fit they did not.")
        return self.times


entry_lags.register(InventedPanel, lambda panel: panel.lags_at_entry)


def read_layout(saved: Field, formula: Formula, ignore: frozenset[str]) -> Panel:
    """The first subject has the longest follow-up, and the second the shortest with an outcome."""
    id, time, times = saved["id"].maybe(Field.text), saved["time"].maybe(Field.text), saved["times"].maybe(Field.column)
    treatments = {item["name"].text(): _read_treatment(item) for item in saved["treatments"]}
    width = 1 + sum(len(list(saved[part])) for part in ("columns", "treatments", "lags"))
    longest, shortest = (saved[name].whole(_MOST_VALUES / width) for name in ("longest", "shortest"))
    lengths = [1, 1] if time is None else [longest if times is None else len(times), shortest]
    subjects, steps = np.repeat([0, 1], lengths), np.concatenate([np.arange(length) for length in lengths])
    ends: dict[str, Any] = {
        item["name"].text(): item["range"].array(2) if item["range"] else np.full(2, np.nan)
        for item in saved["columns"]
    }
    ends |= {name: np.sort(t.levels)[[0, -1]] for name, t in treatments.items() if t.coding}
    ends |= {item["name"].text(): _lag_values(item, ends, treatments) for item in saved["lags"]}
    invented = {name: values[subjects] for name, values in ends.items()} | ({id: subjects} if id else {})
    if time is not None and times is not None:
        invented[time] = times.array.take(steps)
    elif time is not None:
        low, high = ends[time] if ends[time][0] < ends[time][1] else (0, 1)
        invented[time] = np.interp(steps, [0, max(longest - 1, 1)], [low, high])
    decided = {item["name"].text(): "" for item in saved["treatments"] if item["is_decided"].flag()}
    panel = InventedPanel.of(pd.DataFrame(invented), id, time, decided, treatments)
    panel = replace(panel, usage=Usage(formula, tuple(formula.expressions()), ignore=ignore))
    lags = {item["name"].text(): item for item in saved["lags"]}
    for starts in (item["starts_from"] for item in lags.values() if item["starts_from"]):
        starts.require(starts.texts() and set(starts.texts()) <= set(ends), "some of the columns")
    vars(panel).update(
        lags={n: SuppliedLag(f["of"].text(), f["rows"].whole(), f["equals_built_in"].flag()) for n, f in lags.items()},
        lags_at_entry={name: item["starts_from"].texts() for name, item in lags.items() if item["starts_from"]},
    )
    if not saved["shares_times"].flag():
        calendar = None if times is None else panel.calendar
        vars(panel).update(times=None, shares_times=False, calendar=calendar)
    return panel


def _read_treatment(saved: Field) -> Treatment:
    coding = None
    if saved["levels"]:
        saved["levels"].require(len(levels := saved["levels"].levels()) > 1, "two levels or more")
        coding = Coding(tuple(levels), tuple(saved["codes"].array(len(levels)).tolist()))
    return Treatment(saved["name"].text(), saved["kind"].choice(_KINDS), coding, saved["is_dose"].flag())


def _lag_values(saved: Field, ends: Mapping[str, Array], treatments: Mapping[str, Treatment]) -> Any:
    """Two that can be read as the treatment's levels only if the data's could."""
    coding, is_alike = treatments[saved["of"].choice(treatments)].coding, saved["is_coded_alike"].flag()
    if saved["labels"]:
        known = coding.labels if coding else ()
        labels = saved["labels"].labels()
        return pd.Categorical([next((a for a in labels if (a in known) == is_alike), labels[0])] * 2, labels)
    if not coding:
        return ends[saved["name"].text()]
    return np.array([min(coding.numbers), max(coding.numbers)]) if is_alike else ends[saved["name"].text()] + 1e-9
