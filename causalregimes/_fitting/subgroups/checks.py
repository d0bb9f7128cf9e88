"""Whether the nuisance models, which were written for the whole population, can serve its subgroups."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._fitting.backend import Job
from causalregimes._fitting.subgroups.variables import Variable
from causalregimes._inference.variance.sample import Sample
from causalregimes._models.balance.check import Estimate, WeightModels, check_balance
from causalregimes._models.balance.groups import Grouping, covariate_groupings
from causalregimes._models.balance.rows import ClauseRows
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._panel.view import View
from causalregimes._results.effects.levels import ByLevel

_WITHIN_LEVELS = "the levels of a subgroup"


def with_balance_in_levels(job: Job[Any], variable: Variable, entries: View) -> Job[Any]:
    """The job, with a test of balance within the levels in place of the checks that the first fit has had."""
    if not job.weight_models or job.learnt or variable.codes is None:
        return replace(job, weight_models=None, check_with_errors=None)
    layout = entries.panel.layout
    at_entry = np.full(layout.n_rows, -1, np.int16)
    at_entry[entries.rows] = variable.codes
    by_row = at_entry[layout.latest(at_entry >= 0)].clip(0)
    return replace(
        job, weight_models=None, check_with_errors=partial(_check_balance, job.weight_models, variable, by_row)
    )


def _check_balance(
    models_of: Callable[[Any], WeightModels],
    variable: Variable,
    by_row: Array,
    fit: Any,
    influence: Array,
    sample: Sample,
    findings: Findings,
) -> None:
    def levels(rows: ClauseRows) -> Array:
        return np.asarray(by_row[rows.rows])

    def crossed(other: Grouping, rows: ClauseRows) -> Array:
        return np.asarray(levels(rows) + len(variable.labels) * other.codes(rows).astype(np.int16))

    def groupings(model: ProbabilityModel) -> Iterator[Grouping]:
        yield Grouping("covariate", _WITHIN_LEVELS, levels)
        for other in covariate_groupings(model, set()):
            yield Grouping("covariate", _WITHIN_LEVELS, partial(crossed, other))

    models, misfits = replace(models_of(fit), of_design=groupings), Findings()
    check_balance(models, sample, partial(Estimate, fit.names, fit.params, influence), misfits)
    for fields in (finding.fields for finding in misfits if finding.fields.get("variable") == _WITHIN_LEVELS):
        findings.add(
            "imbalance-in-subgroups",
            variable=variable.text,
            response=fields["response"],
            clause=fields["clause"],
            errors=fields["move"]["errors"],
        )


def check_sparse_levels(effects: list[ByLevel], variable: Variable, has_errors: bool, findings: Findings) -> None:
    """The level of the missing values is never in the test."""
    tested = np.arange(len(variable.labels)) < len(variable.labels) - variable.has_missing
    lacking = np.any([np.isnan(each.estimates.values) for each in effects], axis=0)
    left_out = np.any([~each.is_compared for each in effects], axis=0) & tested & ~lacking & has_errors
    for case, levels in (("lacking", lacking), ("left_out", left_out)):
        if levels.any():
            labels = [variable.labels[level] for level in np.flatnonzero(levels)]
            findings.add("sparse-subgroup", case=case, variable=variable.text, levels=labels)
