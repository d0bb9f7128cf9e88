"""Covariates that another clause names and a treatment model lacks, as groups for the test of balance."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import as_code
from causalregimes._formula.names import uses_of
from causalregimes._formula.syntax.clauses import Clause, Formula
from causalregimes._models.balance.groups import OMITTED, Grouping, binned, by_column, floats_of
from causalregimes._models.balance.rows import ClauseRows
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._panel.usage import columns_of


def omitted_covariates(formula: Formula, model: ProbabilityModel) -> Iterator[Grouping]:
    """Those of outcome: and covariate: come before the row's treatment. Those of censor: may follow it, so there it is
    the value on the row before that counts. A covariate with gaps is left out, since treatment may cause those."""
    panel, clause, stage = model.panel, model.part.clause, model.part.placed.stage
    if not model.target.is_treatment or clause.known or model.is_dose:  # a dose's move has no test
        return

    def read_now(clauses: Iterable[Clause]) -> set[str]:
        expressions = [e for c in clauses for e in (*c.inputs(), *filter(None, [c.left]))]
        return {use.column for use in uses_of(expressions, panel.names) if not use.through}

    outcomes = formula.labelled("outcome")
    if stage is not None:  # wide data have one for each stage
        outcomes = outcomes[stage : stage + 1] if len(outcomes) == len(panel.treatment_columns) else ()
    earlier = read_now([*outcomes, *formula.labelled("covariate")])
    later = read_now(formula.labelled("censor")) - earlier if stage is None and panel.layout.n_steps > 1 else set()
    known = {panel.id, panel.time, *panel.decided, *panel.supplied_lags(panel.decided), *read_now([clause])}
    known |= columns_of([*panel.usage.outcomes, *panel.usage.losses, *formula.structure[0].inputs()], panel.names)
    for name in sorted((earlier | later) - known):
        if (value := panel.if_readable(name, np.flatnonzero(model.target.mask))) and not value.gaps:
            yield Grouping(OMITTED, as_code(name), partial(by_column if name in earlier else _by_row_before, name))


def _by_row_before(name: str, rows: ClauseRows) -> Array:
    """First rows are a group of their own."""
    values = floats_of(rows.model.panel.raw(name, rows.previous))
    return (rows.steps > 0) * (1 + binned(values))
