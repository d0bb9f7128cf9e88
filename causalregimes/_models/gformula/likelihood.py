"""The factors of the likelihood that the g-formula simulates from: Yu and van der Laan (2003), equation 4."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import DataError, as_code, lag_as_code
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.evaluate import as_numbers, complete, evaluate
from causalregimes._formula.functions import State
from causalregimes._formula.names import Scope, uses
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.expression import Expression
from causalregimes._formula.values import Coding
from causalregimes._inference.blocks import Block
from causalregimes._inference.offsets import fit_with_offsets, least_squares
from causalregimes._models.gformula.covariates import covariate_parts, covariate_response
from causalregimes._models.matrix import ModelMatrix
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._models.probability.targets import Target
from causalregimes._panel.coverage import Part, disjoint_masks, parts_of, place, refuse_uncovered
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.follow_up.outcome import FollowUp
from causalregimes._panel.panel import Panel
from causalregimes._panel.treatment import Treatment
from causalregimes._panel.view import View

_FEW_VALUES = 12
_BINARY = Coding((0, 1), (0.0, 1.0))


class Exact:
    """A covariate that is a function of the past: written with exact(), or found to be linear in its terms."""

    def __init__(
        self, part: Part, scope: Scope, matrix: ModelMatrix | None = None, slopes: Array | None = None
    ) -> None:
        self.part, self.scope, self.matrix, self.slopes = part, scope, matrix, slopes
        self.state: State = {}

    def values(self, view: View) -> Array:
        if self.matrix is not None:
            return self.slopes @ self.matrix.terms_on(view)
        assert self.part.clause.rule is not None
        return as_numbers(self.part.clause.rule, view, self.scope, self.part.purpose, self.state)


@dataclass(frozen=True, eq=False)
class GFormula:
    """`covariates` are in time order. `competing` models the competing event among those without the outcome."""

    follow_up: FollowUp
    row: Sequence[Decisions]
    scope: Scope
    variables: dict[str, Treatment]
    covariates: list[ProbabilityModel | Exact]
    outcome: list[ProbabilityModel]
    competing: list[ProbabilityModel]
    drawn_outcome: str | None
    """The outcome's column, if later rows depend on it."""

    @property
    def models(self) -> list[ProbabilityModel]:
        return [m for m in (*self.covariates, *self.outcome, *self.competing) if isinstance(m, ProbabilityModel)]

    @property
    def is_certain(self) -> bool:
        """Whether a survivor's future follows from the past and the treatment, with nothing left to draw."""
        return self.drawn_outcome is None and all(isinstance(model, Exact) for model in self.covariates)

    def check_simulated(self, expressions: Iterable[Expression]) -> None:
        panel = self.follow_up.panel
        for expression in expressions:
            for column, through in uses(expression, panel.names):
                if not (column in (*self.variables, panel.time) or "baseline" in through or panel.is_constant(column)):
                    if panel.supplied_lag(column):
                        raise expression.error(
                            f"Simulation cannot update the data's own column '{column}'. Drop it from the frame, and "
                            "the lag is made for you."
                        )
                    raise expression.error(
                        f"'{column}' changes over time, so simulation needs a model of it. Add a clause such as "
                        f"'covariate: {as_code(column)} ~ {lag_as_code(column)} + A_lag', without reduce=True."
                    )


def prepare_likelihood(
    formula: Formula, follow_up: FollowUp, row: Sequence[Decisions], scope: Scope, findings: Findings
) -> GFormula:
    panel, layout = follow_up.panel, follow_up.panel.layout
    panel.require_long("Simulation needs long data. Pass id= and time=, or leave out covariate: and reduce=.")
    panel.common_times("Simulation")
    for name, decisions in zip(panel.decided, row, strict=True):
        _require_carried(panel, name, ~decisions.made & (layout.step > 0), "treat")
    variables, covariates = dict(panel.treatments), []
    covered: dict[str, Array] = {}
    for part in covariate_parts(formula, panel, scope, findings, within=layout.step > 0):
        variable, y = covariate_response(part, panel)
        variables[variable.name] = variable
        covered.setdefault(variable.name, layout.step == 0)[part.rows] = True
        covariates.append(_covariate_model(part, variable, y, panel, scope))
        if isinstance(covariates[-1], ProbabilityModel) and not (variable.coding or part.clause.form):
            _note_gaussian(variable.name, y, findings)
    for name, mask in covered.items():
        _require_carried(panel, name, ~mask, "covariate")
    name, measured = formula.response.arguments[0].text, np.zeros(layout.n_rows, bool)
    measured[follow_up.measured_rows] = True
    variable = Treatment(name, "binary", _BINARY) if follow_up.is_binary else Treatment(name, "gaussian", None)
    outcome = list(_outcome_models(formula, panel, scope, variable, follow_up.values, measured, ()))
    competing = []
    if follow_up.competing is not None:
        spared = measured & (follow_up.values == 0)
        competing = list(_outcome_models(formula, panel, scope, variable, follow_up.competing, spared, ("competing",)))
    drawn = name if name in panel.late else None
    variables |= dict.fromkeys(panel.late, variable)
    g_formula = GFormula(
        follow_up,
        row,
        scope,
        variables,
        covariates,
        outcome,
        competing,
        drawn if follow_up.kind == "repeated" else None,
    )
    clauses = [*formula.labelled("covariate"), *formula.labelled("outcome"), *formula.labelled("competing")]
    g_formula.check_simulated(
        [*(e for c in clauses for e in c.inputs()), *filter(None, (c.condition for c in formula.labelled("treat")))]
    )
    for clause in formula.labelled("covariate"):
        _require_first_values(clause.inputs(), panel, scope)
    return g_formula


def _require_first_values(expressions: Iterable[Expression], panel: Panel, scope: Scope) -> None:
    """A covariate's model is fitted on later rows, but simulated lives copy what it reads from the first."""
    first = View(panel, panel.layout.at[0])
    for expression in expressions:
        if any(first.column(use.column).gaps for use in uses(expression, panel.names)):
            complete(evaluate(expression, first, scope), first, "simulation")


def _note_gaussian(name: str, values: Array, findings: Findings) -> None:
    findings.add("gaussian-covariate", covariate=name)
    if (count := len(np.unique(values))) <= _FEW_VALUES:
        findings.add("discrete-covariate", covariate=name, count=count)


def _require_carried(panel: Panel, name: str, rows: Array, label: str) -> None:
    view = View(panel, np.flatnonzero(rows))
    now, before = view.column(name), view.earlier(1)[0].column(name)
    if (changed := (np.asarray(now.data) != np.asarray(before.data)) & ~now.missing(view.size)).any():
        raise DataError(
            f"'{name}' changes on {view.locate(changed)} that no {label}: clause covers, and simulation would carry it "
            "forward there. Add a clause for those rows."
        )


def _covariate_model(part: Part, variable: Treatment, y: Array, panel: Panel, scope: Scope) -> ProbabilityModel | Exact:
    view = View(panel, part.rows, undecided=True)
    observed = np.take(variable.levels, y) if variable.coding else y
    exact = Exact(part, scope)
    if part.clause.terms is not None:
        matrix = ModelMatrix(part.clause.terms, scope, part.purpose, view, takes_offsets=True)
        exact = Exact(part, scope, matrix, _least_squares(matrix, observed))
    if not (odd := np.abs(exact.values(view) - observed) > 1e-7 * np.abs(observed).max()).any():
        return exact
    if part.clause.terms is None:
        raise DataError(f"'{part.clause.place.text}' does not hold on {view.locate(odd)}. Correct it, or fit a model.")
    response = np.zeros(panel.layout.n_rows, y.dtype)
    response[part.rows] = y
    return ProbabilityModel(part, Target(part.placed, np.ones(len(response), bool), response, variable), panel, scope)


def _least_squares(matrix: ModelMatrix, y: Array) -> Array:
    x, weights = matrix.take_x(), np.ones(len(y))
    positions = matrix.positions if matrix.is_factored else {0: slice(None)}
    blocks = [Block(matrix.loading(step), x[:, at], y[at], weights[at]) for step, at in positions.items()]
    return (
        fit_with_offsets(blocks, matrix.is_held, least_squares).params
        if matrix.design.n_offsets
        else least_squares(blocks).params
    )


def _outcome_models(
    formula: Formula, panel: Panel, scope: Scope, variable: Treatment, values: Array, rows: Array, tags: Sequence[str]
) -> Iterator[ProbabilityModel]:
    competing_clauses = [
        replace(clause, label="outcome", left=None) for clause in formula.labelled("competing") if tags
    ]
    placed = [
        replace(item, tags=(*tags, *item.tags))
        for item in place(competing_clauses or formula.labelled("outcome"), panel)
    ]
    masks = disjoint_masks(placed, panel, scope, rows)
    refuse_uncovered(placed, masks, rows, panel)
    for item, mask in zip(placed, masks, strict=True):
        target = Target(item, mask, values.astype(np.int8) if variable.coding else values, variable)
        yield from (ProbabilityModel(part, target, panel, scope) for part in parts_of(item, mask, panel))
