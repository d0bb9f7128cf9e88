"""Which columns describe a subject at entry."""

from causalregimes._formula.syntax.clauses import Clause
from causalregimes._panel.panel import Panel


def later_columns(panel: Panel) -> set[str]:
    """Those of long data that tell what happened during a row: its outcomes and losses."""
    usage = panel.usage
    events = usage.formula.response.arguments[-1:] if usage.formula and usage.formula.response.form == "Surv" else ()
    return set() if panel.is_wide else {*panel.late, *(e.name for e in (*events, *usage.losses) if e.name)}


def clauses_at_entry(panel: Panel) -> list[Clause]:
    """Those whose covariates are known at entry. In wide data, a later stage's are not."""
    formula = panel.usage.formula
    assert formula is not None
    if not panel.is_wide or len(panel.treatment_columns) == 1:
        return [*formula.clauses, *formula.structure]
    first = next(iter(panel.treatment_columns))
    clauses = [clause for clause in formula.labelled("treat") if clause.variable == first]
    return [*clauses, *formula.labelled("outcome")[:1], *formula.labelled("censor")[:1], *formula.structure[:1]]
