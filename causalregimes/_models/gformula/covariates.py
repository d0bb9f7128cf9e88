"""The rows and the response of each covariate: clause."""

from collections.abc import Iterator
from dataclasses import replace

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.evaluate import complete
from causalregimes._formula.names import Scope, uses
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._panel.coverage import Part, Placed, disjoint_masks, parts_of, place
from causalregimes._panel.panel import Panel
from causalregimes._panel.treatment import Treatment, levels_of, read_treatment
from causalregimes._panel.view import View


def covariate_parts(
    formula: Formula, panel: Panel, scope: Scope, findings: Findings, within: Array | None = None
) -> Iterator[Part]:
    """In the order of the clauses, which is the order in which the covariates of a row arise."""
    placed = place(formula.labelled("covariate"), panel)
    names = list(dict.fromkeys(item.clause.variable for item in placed))
    for position, name in enumerate(names):
        clauses = [
            replace(item, tags=tuple(dict.fromkeys((name, *item.tags))))
            for item in placed
            if item.clause.variable == name
        ]
        for item, mask in zip(clauses, disjoint_masks(clauses, panel, scope, within, undecided=True), strict=True):
            _check_order(item, names[position:], panel)
            yield from _parts(item, mask, names[position:], panel, findings)


def _check_order(item: Placed, later: list[str], panel: Panel) -> None:
    clause = item.clause
    if clause.left is None or clause.left.name not in panel.names or not (clause.terms or clause.rule):
        raise clause.place.error("covariate: takes a column and its terms, as in 'covariate: L ~ L_lag + A_lag'.")
    for expression in clause.inputs():
        for column, through in uses(expression, panel.names):
            if column in later and through.isdisjoint({"lag", "filled lag", "baseline"}):
                raise expression.error(
                    f"The current '{column}' is not known yet when '{clause.variable}' arises. "
                    "Use its lag, or put the covariate: clauses in time order."
                )


def _parts(item: Placed, mask: Array, later: list[str], panel: Panel, findings: Findings) -> Iterator[Part]:
    """On a first row a lag or a baseline is the variable itself, so those rows get a model without such terms."""

    def is_known_at_first(factor: Expression) -> bool:
        return all(use.column not in later or "filled lag" in use.through for use in uses(factor, panel.names))

    terms, is_first = item.clause.terms, panel.layout.step == 0
    if terms and (mask & is_first).any() and not all(map(is_known_at_first, terms.factors)):
        findings.add("first-row-covariate-model", covariate=item.clause.variable)
        clause = replace(item.clause, terms=terms.keeping(is_known_at_first), by_time=None)
        yield from parts_of(replace(item, clause=clause, tags=(*item.tags, "first row")), mask & is_first, panel)
        mask = mask & ~is_first
    yield from parts_of(item, mask, panel)


def covariate_response(part: Part, panel: Panel) -> tuple[Treatment, Array]:
    """The covariate's kind, which is found as a treatment's is, and its levels' positions or its numbers."""
    name, view = part.clause.variable, View(panel, part.rows)
    raw = panel.raw(name)
    variable = read_treatment(name, part.clause.form, raw, levels_of(raw, True), role="covariate")
    data = variable.coded(complete(view.column(name), view, part.purpose)).data
    return variable, variable.coding.codes(data) if variable.coding else data
