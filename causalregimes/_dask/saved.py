"""What a pickle keeps of a fit to a Dask frame: enough to evaluate the structural model, and no subject's rows.

The client's fit was run on the shared subjects, so their rows are all over it. Only what is listed here is copied out
of it, and asking for anything else is an error. Where the code needs a panel, it gets one of two invented subjects.
"""

from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._core.refusing import refusing_subclass
from causalregimes._formula.design import Design
from causalregimes._formula.values import Value
from causalregimes._msm.fit import MSMFit
from causalregimes._msm.model import Model
from causalregimes._msm.structure.covariates import Cells
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._panel.entries import Entries
from causalregimes._panel.panel import Panel
from causalregimes._panel.trials import Trials
from causalregimes._panel.usage import columns_of

T = TypeVar("T")
_ONE_CELL = Cells(np.zeros(2, int), np.zeros(1, int))


def refuse(*_: Any) -> NoReturn:
    raise OptionError("This result needs the Dask frame, which a pickle does not hold. Fit the model again.")


def only(original: T, kept: str, **given: Any) -> T:
    """A copy with the `kept` attributes and those that are `given`. It has no others, and computes none."""
    bare = _bare(type(original))
    vars(bare).update({name: getattr(original, name) for name in kept.split()}, **given)
    return cast(T, bare)


def _bare(kind: type) -> Any:
    return object.__new__(_refusing(kind))


@cache
def _refusing(kind: type) -> type:
    return refusing_subclass(kind, refuse, __reduce__=lambda self: (_bare, (kind,), vars(self)))


def saved_fit(fit: MSMFit) -> MSMFit:
    model, panel = fit.model, _invented_panel(fit.model)
    decisions = only(model.decisions, "", panel=panel, made=np.zeros(panel.layout.n_rows, bool))
    if not all(treatment.coding for treatment in panel.treatments.values()):  # for the range of a dose
        vars(decisions).update(taken=panel.column(panel.treatment_at(0).name).data)
    entries = _saved_entries(model.entries, panel, decisions)
    structure = _saved_structure(model.structure, entries)
    saved = only(model, "request", entries=entries, structure=structure, regimes=None)
    kept = "family params names monte_carlo_error" + (" effective_sizes" if model.follow_up.is_binary else "")
    return only(fit, kept, panel=panel, weights=only(fit.weights, "population", model=saved))


class _InventedPanel(Panel):
    def common_times(self, purpose: str) -> list[Any]:
        return refuse() if self.times is None else self.times


def _invented_panel(model: Model) -> Panel:
    """The first subject has the longest follow-up, and the second the shortest with an outcome. Their values span the
    range of each column that the structural model reads, so that new data can be compared with it."""
    real, follow_up, time = model.panel, model.follow_up, str(model.panel.time)
    lengths = np.full(2, len(real.calendar) if real.calendar else real.layout.n_steps)
    if follow_up.kind == "end":
        lengths = np.array([real.layout.n_steps, real.layout.lengths[follow_up.finished].min()])
    subjects, steps = np.repeat([0, 1], lengths), np.concatenate([np.arange(length) for length in lengths])
    read = columns_of(model.structure.design.terms.factors, real.names) | set(real.decided)
    columns = {name: _limits(real.raw(name))[subjects] if name in read else np.nan for name in real.frame.columns}
    if real.calendar:
        columns[time] = real.frame[time].array.take(real.source[real.calendar.rows[steps]])
    else:
        clock = real.raw(time)
        columns[time] = steps if clock.is_text else np.interp(steps, [0, max(lengths[0] - 1, 1)], _limits(clock))
    frame = pd.DataFrame(columns | {str(real.id): subjects})
    panel = _InventedPanel.of(frame, real.id, time, real.decided, real.treatments)
    panel = replace(panel, usage=replace(real.usage, findings=Findings(), is_own=None))
    vars(panel).update(
        times=real.times, shares_times=real.shares_times, **({} if real.calendar else {"calendar": None})
    )
    return panel


def _limits(value: Value) -> Array:
    """Round numbers around a column's values, since the least and the greatest themselves are two subjects'."""
    if value.is_text:
        return np.array(["", ""], object)
    if not len(known := (numbers := value.numeric())[np.isfinite(numbers)]):
        return np.zeros(2)
    scale = 10.0 ** (1 - np.floor(np.log10(np.ptp(known) or abs(known[0]) or 1)))
    return np.array([np.floor(known.min() * scale), np.ceil(known.max() * scale)]) / scale


def _saved_entries(entries: Entries, panel: Panel, decisions: Any) -> Entries:
    competing = None if entries.follow_up.competing is None else np.zeros(0, bool)
    follow_up = only(
        entries.follow_up, "kind measured chosen is_binary", panel=panel, competing=competing, finished=np.ones(2, bool)
    )
    given: dict[str, Any] = {"follow_up": follow_up, "decisions": decisions, "rows": np.arange(2)}
    if isinstance(entries, Trials):
        return only(entries, "followups chosen row_offsets", **given)
    if entries.has_results and (calendar := entries.panel.calendar):
        positions = np.minimum(calendar.position[entries._time_rows], panel.layout.n_steps - 1)
        given["_time_rows"] = panel.layout.offsets[positions]
    elif entries.has_results:  # an outcome at the end of the study, after visits at irregular times
        given["_time_rows"] = panel.layout.offsets[list(entries.horizons)]
    return only(entries, "row_offsets", **given)


def _saved_structure(structure: RegimeStructure | HistoryStructure, entries: Entries) -> Any:
    """A model with covariates keeps no cells, so it gives results only for new data."""
    given: dict[str, Any] = {"panel": entries.panel, "entries": entries, "design": _saved_design(structure.design)}
    if isinstance(structure, RegimeStructure):
        if not (structure.covariates or structure._trial):
            given |= {"_cells": _ONE_CELL, "_common_features": structure._common_features[..., :1].copy()}
        return only(
            structure, "covariates n_regimes _time _table _regimes _columns _non_covariates _trial _mixed", **given
        )
    if not (structure.covariates or structure.lead):
        given |= {"cells": _ONE_CELL, "_people": pd.DataFrame(index=[0]), "_leading": np.zeros((0, 2))}
    if len(structure.row) == 1:
        given["combined"] = None
    return only(structure, "covariates lead _uses _loadings _key", decisions=entries.decisions, **given)


def _saved_design(design: Design) -> Design:
    """It keeps its knots and levels. It forgets the rows on which it first called the user's functions."""
    saved, names = copy(design), {name.split(".")[0] for factor in design.terms.factors for name in factor.names}
    saved.scope = {name: value for name, value in design.scope.items() if name in names}
    saved._states = [
        {place: {key: item for key, item in memory.items() if key != "first call"} for place, memory in state.items()}
        for state in design._states
    ]
    return saved
