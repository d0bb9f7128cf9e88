"""What treatment and loss should be unrelated to after weighting. Each is known beforehand, and groups the rows."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.errors import CausalRegimesError, as_code
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.names import uses
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Basis, Value
from causalregimes._models.balance.rows import ClauseRows
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._panel.view import View

_CUTS = np.array([0.1, 0.35, 0.65, 0.9])
_TIME_CUTS = np.array([0.15, 0.3, 0.5, 0.7, 0.85, 0.95])
_CUT_FROM = 1000
OMITTED = "omitted"
"""The case of a covariate that only another clause names."""


@dataclass(frozen=True, eq=False)
class Grouping:
    """`case` chooses the words of the warning, which calls the variable `name`. `split` numbers some rows' groups."""

    case: str
    name: str
    split: Callable[[ClauseRows], Array]

    def codes(self, rows: ClauseRows) -> Array:
        if self not in rows.grouped:
            rows.grouped[self] = self.split(rows)
        return rows.grouped[self]


def groupings(rows: ClauseRows, of_design: Iterable[Grouping]) -> Iterator[Grouping]:
    """The simpler explanations come first. One `of_design` that only marks the untreated is left to the treatment."""
    model = rows.model
    panel, treatment = model.panel, _treatment_before(rows)
    for grouping in of_design:
        is_untreated = treatment.codes(rows) == 0 if treatment else np.array(True)
        if is_untreated.all() or not np.array_equal(grouping.codes(rows), is_untreated):
            yield grouping
    if treatment:
        yield treatment
    if panel.time is not None and (panel.times is None or rows.steps[0] < rows.steps[-1]):
        case = "time" if panel.calendar else "irregular_time"
        times = [Grouping(case, panel.time, partial(by_time, panel.times is not None))]
        if panel.times is None:
            times.append(Grouping("row" if panel.calendar else case, panel.time, partial(by_time, True)))
        if not panel.calendar:
            times.append(Grouping(case, panel.time, _by_length))
        yield from times
        for time in times if treatment else ():
            assert treatment is not None
            crossed_case = time.case if time.case == "irregular_time" else "time_by_treatment"
            yield Grouping(crossed_case, panel.time, partial(_crossed, time, treatment))
        if treatment and model.target.is_treatment and not model.is_dose and rows.steps[-1] > 1:
            yield Grouping("history", model.part.clause.variable, partial(_by_history, treatment))
    yield from covariate_groupings(model, {panel.time, treatment.name if treatment else None})


def floats_of(value: Value) -> Array:
    """Numbers in the order of the values, whatever their type, with NaN in the gaps."""
    data = np.asarray(value.sortable)
    floats = data.astype(float, copy=False) if data.dtype.kind in "biufmM" else pd.factorize(data)[0] * 1.0
    return np.where(value.missing(len(floats)), np.nan, floats) if value.gaps else floats


def binned(values: Array, cuts: Array = _CUTS) -> Array:
    """Groups between some quantiles. The greatest value is always above the last cut, and gaps join the least."""
    ordered = np.sort(values[:: 1 + len(values) // _CUT_FROM])
    ordered = ordered[: ordered.searchsorted(np.nan)]
    if not len(ordered):
        return _above(values, [])
    highest = ordered[max(ordered.searchsorted(ordered[-1]) - 1, 0)]
    return _above(values, set(np.minimum(ordered[(cuts * len(ordered)).astype(int)], highest).tolist()))


def _above(values: Array, cuts: Collection[float]) -> Array:
    codes = np.zeros(len(values), np.min_scalar_type(-len(cuts) - 1))
    for cut in cuts:
        codes += values > cut
    return codes


def _treatment_before(rows: ClauseRows) -> Grouping | None:
    """The treatment on the row before a decision, or on the row of a loss."""
    model = rows.model
    panel, is_decision = model.panel, model.target.is_treatment
    if (stage := int(rows.steps[-1]) - is_decision) < 0:
        return None
    treatment = panel.treatment_at(stage)
    column = panel.column(treatment.name)

    def codes(some: ClauseRows) -> Array:
        values = floats_of(column.take(some.previous if is_decision else some.rows))
        if is_decision:
            values[: some.counts[0]] = treatment.reference
        return _above(values, sorted(treatment.coding.numbers)[:-1]) if treatment.coding else binned(values)

    if not is_decision and column.gaps and np.isnan(floats_of(column.take(rows.rows))).any():  # a gap may mark the loss
        return None
    return Grouping("treatment", treatment.name + "_lag" * (treatment.name == model.part.clause.variable), codes)


def _after_first(values: Array, rows: ClauseRows, cuts: Array) -> Array:
    """First rows are a group of their own."""
    return np.concatenate([np.zeros(rows.counts[0], np.int8), 1 + binned(values[rows.counts[0] :], cuts)])


def _clock(rows: ClauseRows, at: Array) -> Array:
    panel = rows.model.panel
    return floats_of(panel.raw(str(panel.time), at))


def by_time(counts_rows: bool, rows: ClauseRows) -> Array:
    if counts_rows:
        return _after_first(rows.steps * 1.0, rows, _TIME_CUTS)
    return binned(_clock(rows, rows.rows), _TIME_CUTS)


def _by_length(rows: ClauseRows) -> Array:
    """That of the row before, which is short if a change of treatment cut it."""
    lengths = _clock(rows, rows.rows) - _clock(rows, rows.previous)
    return _after_first((lengths / (lengths.max() or 1)).round(6), rows, _CUTS)


def _crossed(first: Grouping, second: Grouping, rows: ClauseRows) -> Array:
    codes = first.codes(rows)
    return codes + (int(codes.max()) + 1) * second.codes(rows).astype(np.int16)


def _by_history(treatment: Grouping, rows: ClauseRows) -> Array:
    """Sets apart those who have kept their first treatment, as the followers of a static regime have."""
    layout, taken = rows.model.panel.layout, rows.model.target.response
    has_changed = layout.accumulate(np.logical_or, taken != layout.spread(taken[layout.at[0]]))
    return 2 * treatment.codes(rows).astype(np.int16) + has_changed[rows.previous]


def covariate_groupings(model: ProbabilityModel, taken: set[str | None]) -> Iterator[Grouping]:
    """The columns that the terms read, and the terms that read the past."""
    terms, panel = model.part.clause.terms, model.panel
    for factor in terms.factors if terms else ():
        if factor.name in panel.names:
            columns = [str(factor.name)]
        elif any(use.through for use in uses(factor, panel.names)):
            if factor.text not in taken:
                yield Grouping("covariate", factor.code, partial(_by_factor, factor))
            continue
        else:
            columns = sorted({use.column for use in uses(factor, panel.names)})
        for column in (column for column in columns if column not in taken):
            taken.add(column)
            yield Grouping("covariate", as_code(column), partial(by_column, column))


def by_column(name: str, rows: ClauseRows) -> Array:
    return binned(floats_of(rows.model.panel.raw(name, rows.rows)))


def _by_factor(factor: Expression, rows: ClauseRows) -> Array:
    model = rows.model
    with suppress(CausalRegimesError):  # a spline may need more values than these rows have
        value = evaluate(factor, View(model.panel, rows.rows, undecided=model.target.is_treatment), model.scope)
        if not isinstance(value.data, Basis) and np.shape(value.data) == rows.rows.shape:
            return binned(floats_of(value))
    return np.zeros(len(rows.rows), np.int8)
