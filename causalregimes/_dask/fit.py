"""Fits a model to a Dask frame."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._checks.rows.competing_events import columns_for_competing_events
from causalregimes._core.errors import CausalRegimesError, DataWarning
from causalregimes._core.findings.finding import Findings, emit
from causalregimes._core.partitions import NeedsAllRows
from causalregimes._dask.collect import collect
from causalregimes._dask.frames import by_subject, with_index_as_column, with_plain_types
from causalregimes._dask.messages import findings_of
from causalregimes._dask.passes import Passes, constant, persisted
from causalregimes._dask.preparing import Opener, opener
from causalregimes._dask.results import PartitionedResults, solve
from causalregimes._dask.shared import Named, Piece
from causalregimes._dask.survey import agree, check_sample
from causalregimes._fitting.steps import Fitting
from causalregimes._formula.names import check_names, unknown_name
from causalregimes._msm.plan import MSMPlan
from causalregimes._panel.reading.cohort import as_frame, series_of
from causalregimes._results.base import Results


def fit_dask_frame(fitting: Fitting, data: Any, unserved: str | None) -> Results:
    """One partition at a time, unless the table of capabilities or the data give a reason why that cannot be."""
    if unserved is None:
        try:
            return _fit_partitions(fitting, data)
        except NeedsAllRows as reason:
            unserved = str(reason)
    frame, findings = collect(data, unserved, fitting.settings.ignore, is_kept=True)
    results = fitting.results(frame)
    results._findings.extend(findings)
    return results


def _fit_partitions(fitting: Fitting, given: Any) -> PartitionedResults:
    data, id = with_index_as_column(given), str(fitting.id)
    named, kept = _columns(fitting, data)
    partitions, n_rows = by_subject(with_plain_types(data[kept]), id, str(fitting.time))
    if not n_rows:
        as_frame(data._meta)
    for name, variable in fitting.scope.items():
        if name not in data.columns and isinstance(variable, np.ndarray | pd.Series) and variable.shape == (n_rows,):
            raise NeedsAllRows(f"'{name}' has a value for each row, and is not in the frame. Make it a column.")
    (shared, _, known, _, token), survey = agree(fitting, partitions, named)
    checked = check_sample(fitting, partitions, shared, n_rows)
    for counted in survey.errors.values():
        in_sample = checked.reading.error  # it also names any slip that may be the cause
        is_same = in_sample is not None and in_sample.key == counted.key
        raise (replace(counted, causes=in_sample.causes) if in_sample and is_same else counted).as_error()
    if checked.reading.error:
        raise checked.reading.error.as_error()
    of_client, opened = partial(Piece.of, shared.iloc[:0], shared, id), partial(opener, id, token, True)
    copies = persisted(constant(shared))
    passes: Passes[Opener] = Passes(partitions, of_client, fitting.options["progress"], opened, copies)
    try:
        solved = passes.run(partial(solve, fitting), known)
    except CausalRegimesError as error:  # a slip in the data may be the cause
        slips = Findings(checked.findings({}, survey.findings)).ignoring(fitting.settings.ignore)
        error._explain(finding for finding in slips if finding.category is DataWarning)
        raise
    findings = [*checked.findings(solved.preparing, survey.findings), *findings_of(solved.totals.findings)]
    passes = replace(passes, opened=partial(opener, id, token, False))  # two questions may use one place in the order
    return PartitionedResults(fitting, solved, emit(findings, fitting.settings.ignore), passes, known, given)


def _columns(fitting: Fitting, data: Any) -> tuple[Named, list[str]]:
    """Those that the formula and the rules name, and those to read. A function may read any."""
    plan, settings, names = fitting.plan, fitting.settings, list(data.columns)
    options = {"id": fitting.id, "time": fitting.time, "weights": settings.weights, "cluster": settings.cluster}
    for option, name in options.items():
        if name is not None:
            series_of(data._meta, name, option)
    for clause in fitting.formula.labelled("treat"):
        if clause.left is not None and clause.variable not in names:
            raise unknown_name(clause.left, clause.variable, names)
    check_names(fitting.expressions, {*names, *plan.index_names, *plan.built_in}, fitting.scope)
    named = Named.of([*fitting.expressions, *fitting.possible], names, str(fitting.time))
    competing = columns_for_competing_events(fitting.formula, data._meta)
    wanted = {*named.columns, *options.values(), *plan.index_names, *competing}
    assert isinstance(plan, MSMPlan)
    has_function = plan.regimes and any(rule.has_function for rule in plan.regimes.distinct_rules())
    return named, [name for name in names if has_function or name in wanted]
