"""Panels in which the treatment is not as the data have it."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError
from causalregimes._core.partitions import must_agree
from causalregimes._formula.values import Coding, Invalid, Value, merged
from causalregimes._panel.lags import equals_built_in
from causalregimes._panel.layout import Layout
from causalregimes._panel.panel import Panel
from causalregimes._panel.treatment import Treatment
from causalregimes._panel.usage import columns_of


@singledispatch  # a loaded fit registers its own
def entry_lags(panel: Panel) -> dict[str, list[str]]:
    """The data's own lags of a treatment that differ from the built-in ones only by knowing the time before entry.

    So each is that treatment's history, but for some baseline covariates. For each, it lists the treatment and then the
    columns of its lags up to this one, whose first values are those covariates.
    """
    exact = {
        (lag.of, lag.steps): name
        for name, lag in ({} if panel.is_wide else panel.supplied_lags(panel.decided)).items()
        if equals_built_in(
            panel.raw(name), panel.column(lag.of), lag.steps, panel.treatments[lag.of], panel.layout, lag.steps
        )
    }
    lags = {
        name: [of, *(exact[of, k] for k in range(1, steps + 1))]
        for (of, steps), name in exact.items()
        if all((of, k) in exact for k in range(1, steps)) and not panel.supplied_lags([of])[name].is_redundant
    }
    must_agree(lags)
    return lags


def with_histories(panel: Panel, people: pd.DataFrame, treatments: Array) -> Panel:
    """A panel like this one, in which each of `people` takes some treatments: steps by people by the row's."""
    if panel.is_wide:
        frame = people.assign(**dict(zip(panel.treatment_columns, treatments, strict=True)))
        return Panel.of(frame, None, None, panel.treatment_columns, panel.treatments)
    subjects, steps = np.divmod(np.arange(len(people) * len(treatments)), len(treatments))
    calendar = panel.calendar
    times = panel.frame[panel.time].array.take(panel.source[calendar.rows[steps]]) if calendar else steps
    imposed = np.atleast_3d(treatments).T.reshape(len(panel.decided), -1)
    columns = {str(panel.time): times, **dict(zip(panel.decided, imposed, strict=True)), " subject": subjects}
    frame = people.take(subjects).reset_index(drop=True).assign(**columns)
    lags = entry_lags(panel) if any(map(panel.supplied_lag, people.columns)) else {}
    for name, (treatment, *nearer) in ((name, lag) for name, lag in lags.items() if name in people.columns):
        coding, taken = panel.treatments[treatment].coding, frame[treatment].to_numpy()
        is_text = bool(coding and panel.raw(name).is_text)
        if coding and is_text:
            taken = np.array(coding.labels, object)[coding.codes(taken)]
        earlier = np.roll(taken, len(nearer))
        for step, source in enumerate(reversed(nearer)):  # these rows look back to before entry
            earlier[steps == step] = people[source]
        frame[name] = pd.Categorical(earlier, panel.raw(name).data.categories) if is_text else earlier
    return Panel.of(frame, " subject", panel.time, panel.decided, panel.treatments)


def with_codes(panel: Panel, name: str, treatment: str, codes: Array) -> Panel:
    """The panel in which `name` is a treatment's 0/1 code, which `codes` gives on every row."""
    rows, coded = panel.rows_of(treatment), Treatment(name, "binary", Coding((0, 1), (0.0, 1.0)))
    other = copy(panel)
    vars(other).update(names=panel.names | {name}, treatments={**panel.treatments, name: coded}, layout=panel.layout)
    values = np.resize(codes[rows], panel.n_records) * 1.0 if panel.is_wide else codes * 1.0
    vars(other).update(taken=name)
    for lag in panel.supplied_lags([name]) if name == treatment else ():
        levels, value = panel.treatments[name].levels, panel.raw(lag)
        if not value.is_text and tuple(levels) != (0, 1) and (value.data == levels[1]).any():
            other = other.with_column(lag, Value((value.data == levels[1]) * 1.0, gaps=value.gaps))
    return other.with_column(name, Value(values, coding=coded.coding))


def with_lags_at(panel: Panel, fitted: Panel, treatment: Treatment, level: float, names: Collection[str]) -> Panel:
    """The panel with those of `names` that the `fitted` data supply as lags of a treatment, had that been at one level.

    What they tell of the time before entry stays as it is. So does a lag that is coded otherwise than the treatment.
    """
    for name, lag in () if fitted.is_wide else fitted.supplied_lags([treatment.name]).items():
        if name not in names or name not in panel.names:
            continue
        try:
            treatment.coded(fitted.raw(name, np.flatnonzero(fitted.layout.step >= lag.steps)))
        except (DataError, Invalid):
            continue
        value = panel.stored(name)
        is_set = np.ones(panel.n_records, bool) if panel.is_wide else panel.layout.step >= lag.steps
        if isinstance(value.data, pd.Categorical):
            coding = treatment.coding
            label = coding.labels[coding.code(level)] if coding and value.is_text else level
            data: Any = value.data.copy() if label in value.data.categories else value.data.add_categories([label])
            data[is_set] = label
        else:
            data = np.where(is_set, level, value.data).astype(value.data.dtype if treatment.coding else float)
        panel = panel.with_column(name, replace(value, data=data, gaps=merged([value.gaps], ~is_set)))
    return panel


def continued(panel: Panel, subjects: Array) -> tuple[Panel, Array]:
    """Copies of some subjects that go on to the last time, and which of those subjects each of its own is.

    They keep their treatments, the last of them to the end. Of the other columns in use, they keep first values.
    """
    assert panel.calendar is not None
    order = np.argsort(panel.calendar.entry[subjects], kind="stable")
    layout = Layout(len(panel.calendar) - panel.calendar.entry[subjects[order]])
    originals = subjects[order][layout.subject]
    rows = panel.layout.offsets[np.minimum(layout.step, panel.layout.lengths[originals] - 1)] + originals
    names = columns_of(panel.usage.expressions, panel.names) - {panel.time, *panel.decided}
    frame = panel.frame[sorted(names.difference(panel.supplied_lags(panel.decided)))].take(panel.source[originals])
    times = panel.frame[panel.time].array.take(
        panel.source[panel.calendar.rows[panel.calendar.entry[originals] + layout.step]]
    )
    taken = {name: panel.column(name).data[rows] for name in panel.decided}
    frame = frame.reset_index(drop=True).assign(**{str(panel.time): times, " subject": layout.subject}, **taken)
    return Panel.of(frame, " subject", panel.time, panel.decided, panel.treatments), order
