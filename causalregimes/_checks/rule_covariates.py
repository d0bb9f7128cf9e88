"""Whether g-computation's outcome model knows the covariates that choose the treatment, or the eligible."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd

from causalregimes._checks.analysis import Analysis
from causalregimes._checks.rule_inputs import mentioned_names, rules_in, with_stages
from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.syntax.clauses import Clause
from causalregimes._panel.panel import Panel
from causalregimes._panel.subsample import as_floats, some_of
from causalregimes._panel.usage import columns_of

_MOST_ROWS, _FEW_VALUES = 2_000, 20


def check_rule_covariates(analysis: Analysis, findings: Findings) -> None:
    """A model without the covariate gives those whom the rule treats the effect that it found among everyone."""
    if analysis.formula.backend != "msm" or not analysis.method.rests_on_outcome_model:
        return
    panel, lacking = analysis.panel, dict[str, None]()
    modelled = [c for c in analysis.clauses if c.label in ("outcome", "competing", "covariate", "treat", "censor")]
    is_by_stage = panel.is_wide and all(clause.label == "outcome" for clause in modelled)
    staged = with_stages(modelled, panel) if is_by_stage else []
    for names, stage in _rule_columns(analysis):
        clauses = [clause for clause, at in staged if at == stage] or modelled
        read = _covariates(columns_of([e for clause in clauses for e in clause.inputs()], panel.names), panel)
        unread = sorted(_covariates(names, panel) - read)
        lacking |= dict.fromkeys(name for name in unread if not _is_told_by(name, read, panel))
    if lacking:
        first = next(iter(lacking))
        findings.add(
            "outcome-lacks-rule-covariate", columns=list(lacking), first=first, treatment=panel.treatment_at(0).name
        )


def check_eligibility_covariates(analysis: Analysis, findings: Findings) -> None:
    """The regressions use all rows. Without such a covariate, they give the eligible the outcomes of everyone.

    A mark of earlier treatment is left to the test of the treatment history.
    """
    if not (analysis.method.rests_on_outcome_model and (trials := analysis.formula.labelled("trials"))):
        return
    panel, layout = analysis.panel, analysis.panel.layout
    criteria, read = (
        _covariates(columns_of([e for clause in clauses for e in clause.inputs()], panel.names), panel)
        for clauses in (trials, analysis.formula.labelled("outcome"))
    )
    treated = [1.0 * (np.nan_to_num(decisions.taken) != 0) for decisions in analysis.prepared.treatments]
    earlier = [layout.previous(x) for now in treated for x in (now, layout.accumulate(np.maximum, now))]
    if lacking := [name for name in sorted(criteria - read) if not _is_told_by(name, read, panel, earlier)]:
        findings.add("outcome-lacks-eligibility", columns=lacking, first=lacking[0])


def _rule_columns(analysis: Analysis) -> Iterator[tuple[set[str], int | None]]:
    """The columns that each rule and each allowed: clause reads, with its stage if it is for one stage of wide data."""
    panel, formula = analysis.panel, analysis.formula
    for rule, stage in rules_in(analysis.options["regimes"], panel):
        if callable(rule):
            yield set(mentioned_names(rule)) & panel.names - columns_of(panel.usage.outcomes, panel.names), stage
        else:
            yield columns_of([rule], panel.names), stage
    for label in ("regime", "allowed"):
        for clause, stage in _staged(formula.labelled(label), panel):
            yield columns_of(list(clause.inputs()), panel.names), stage


def _staged(clauses: tuple[Clause, ...], panel: Panel) -> list[tuple[Clause, int | None]]:
    return [*with_stages(clauses, panel)] if panel.is_wide and clauses else [(clause, None) for clause in clauses]


def _covariates(names: Iterable[str], panel: Panel) -> set[str]:
    """The data's own lag of a column stands for that column."""
    columns = {lag.of if (lag := panel.supplied_lag(name)) else name for name in names}
    return columns - {panel.id, panel.time, *panel.decided}


def _is_told_by(name: str, others: Collection[str], panel: Panel, more: Iterable[Array] = ()) -> bool:
    """Whether the column never varies at one time, or is one of the others on another scale or in groups.

    `more` are others that are no columns, on all the rows.
    """
    rows = some_of(panel.layout.n_rows, _MOST_ROWS)
    if (value := panel.if_readable(name, rows)) is None:
        return True
    values = as_floats(value)
    columns = (as_floats(panel.raw(other, rows)) for other in others)
    for other in (*(x[rows] for x in (panel.layout.step, *more)), *columns):
        pairs = pd.DataFrame({"x": other, "y": values}).dropna().drop_duplicates().sort_values(["x", "y"])
        steps = np.diff(pairs["y"])
        if (
            pairs["x"].is_unique
            and len(pairs)
            and (len(pairs) <= _FEW_VALUES or (steps >= 0).all() or (steps <= 0).all())
        ):
            return True
    return False
