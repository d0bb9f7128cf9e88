"""Prepares a marginal structural model: everything that does not depend on the subjects' weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from causalregimes._arrays import Array, Recomputed
from causalregimes._backends.msm.histories_as_regimes import HistoryAssigner
from causalregimes._backends.msm.over_histories import HistoryStructure
from causalregimes._backends.msm.over_regimes import RegimeStructure
from causalregimes._errors import DataError, DataWarning, EstimationError, OptionError, first_few
from causalregimes._formula.clauses import Formula
from causalregimes._formula.expression import Expression
from causalregimes._formula.names import Scope, uses_of
from causalregimes._inference.families import Family
from causalregimes._notes import Notes
from causalregimes._nuisance.numerators import numerator_models
from causalregimes._nuisance.outcome import OutcomeModel
from causalregimes._nuisance.outcome_design import check_determined, outcome_stages
from causalregimes._nuisance.probability import (
    ProbabilityModel,
    Target,
    censoring_targets,
    own_models,
    treatment_targets,
)
from causalregimes._panel.decisions import Decisions, read_decisions
from causalregimes._panel.outcome import FollowUp, read_follow_up
from causalregimes._panel.panel import Panel
from causalregimes._regimes.assignment import Assigner, RuleAssigner
from causalregimes._regimes.options import RegimeList
from causalregimes._regimes.weights import Truncation, WeightModels

METHODS = {
    "ipw": "Inverse probability weighting (ipw)",
    "gcomp": "G-computation by iterated regression (gcomp)",
    "dr": "Doubly robust (dr)",
    "naive": "Naive: no adjustment for confounding or censoring (naive)",
}


@dataclass(frozen=True)
class Request:
    """What to estimate, and by which method."""

    formula: Formula
    regimes: RegimeList | None
    regime_weights: Expression | None
    family: Family
    method: str
    truncation: Truncation | None

    @property
    def uses_weights(self) -> bool:
        return self.method in ("ipw", "dr")

    @property
    def uses_outcome_model(self) -> bool:
        return self.method in ("gcomp", "dr")


def default_method(formula: Formula) -> str:
    has_weights = all(clause.has_model for clause in (*formula.labelled("treat"), *formula.labelled("censor")))
    has_outcome = bool(formula.labelled("outcome"))
    if not (has_weights or has_outcome):
        bare = next(c for c in formula.clauses if c.label in ("treat", "censor") and not c.has_model)
        raise bare.place.error(
            f"Nothing adjusts for confounding. Give this clause terms ('{bare.label}: {bare.variable} ~ L'), "
            "add an outcome: clause, or pass method='naive'."
        )
    return "dr" if has_weights and has_outcome else "ipw" if has_weights else "gcomp"


@dataclass(frozen=True, eq=False)
class Problem:
    """`assigner` is None where each subject's own history is the only one that they stand for."""

    request: Request
    follow_up: FollowUp
    decisions: Decisions
    structure: RegimeStructure | HistoryStructure
    assigner: Assigner | None
    weights: WeightModels
    outcome: OutcomeModel | None

    @property
    def panel(self) -> Panel:
        return self.follow_up.panel

    @cached_property
    def x(self) -> Recomputed[Array]:
        """The structural design of each regime."""
        structure = self.structure
        return Recomputed(lambda regime: structure.x(structure.regimes[regime]), np.size)  # type: ignore[arg-type]

    @cached_property
    def reach(self) -> Array:
        """For each subject, the greatest probability that any regime gives their treatments; 0 if censored."""
        if not isinstance(self.assigner, RuleAssigner):
            return self.follow_up.finished.astype(float)
        reach = np.zeros(self.panel.layout.n_subjects)
        for subjects, chance in map(self.assigner.followers, range(len(self.assigner))):
            reach[subjects] = np.maximum(reach[subjects], chance)
        return reach


def prepare(request: Request, scope: Scope, panel: Panel, notes: Notes) -> Problem:
    formula = request.formula
    follow_up = read_follow_up(formula, panel, scope, notes)
    panel, finished = follow_up.panel, follow_up.finished
    _check_variables(request, follow_up, notes)
    decisions = read_decisions(formula, panel, scope)
    targets = [*treatment_targets(decisions), *censoring_targets(follow_up.censoring)]
    denominators = list(own_models(targets, panel, scope)) if request.uses_weights else []
    terms, numerators = formula.structure[0].terms, []
    assert terms is not None
    structure: RegimeStructure | HistoryStructure
    assigner: Assigner | None = None
    if request.regimes is not None:
        structure = RegimeStructure(terms, request.regimes, request.regime_weights, decisions, scope)
        assigner = RuleAssigner(request.regimes, decisions, finished, scope)
        if formula.labelled("numer"):
            notes.remark("numer: is not used: the weights of a regime are not stabilised.")
    else:
        structure = HistoryStructure(terms, decisions, finished, scope)
        if request.method != "naive":
            _check_numerators(request, targets, structure, notes)
            numerators = list(numerator_models(formula, targets, panel, scope, structure.conditions_on))
            _check_main_effects([model for model, _ in numerators], structure, notes)
        if request.uses_outcome_model:
            assigner = HistoryAssigner(structure, numerators)
    weights = WeightModels(panel.layout, follow_up.censoring.lost, denominators, [model for model, _ in numerators])
    outcome = _outcome_model(request, follow_up, decisions, assigner, scope, notes)
    problem = Problem(request, follow_up, decisions, structure, assigner, weights, outcome)
    if not problem.reach.any():
        raise EstimationError(
            "No subject follows any regime to the end, so the data say nothing of them. Check the rule and the "
            "grid against the data's values. If treatment cannot stop once started, add 'if A_lag == 0' to treat:."
        )
    return problem


def _check_variables(request: Request, follow_up: FollowUp, notes: Notes) -> None:
    for treatment in follow_up.panel.treatments.values():
        if treatment.kind != "binary":
            values = first_few(np.unique(follow_up.panel.raw(treatment.name).data.astype(str)))
            raise DataError(
                f"A marginal structural model takes a treatment with two levels, but '{treatment.name}' "
                f"has more ({values}). Recode it."
            )
    low, high = request.family.bounds
    if (outside := follow_up.finished & ((follow_up.outcome < low) | (follow_up.outcome > high))).any():
        raise DataError(
            f"The {request.family.name} family needs an outcome {'from 0 to 1' if high == 1 else 'of 0 or more'}, "
            f"but it is {first_few(follow_up.outcome[outside], 3)} for {follow_up.panel.name_subjects(outside)}. "
            "Recode it, or choose another family."
        )
    if np.ptp(follow_up.outcome[follow_up.finished]) == 0:
        notes.warn("The outcome is the same for every subject, so the standard errors mean nothing.", DataWarning)


def _check_numerators(request: Request, targets: list[Target], structure: HistoryStructure, notes: Notes) -> None:
    """Whatever a numerator depends on stays a confounder, unless the structural model holds it."""
    conditions = [target.placed.clause.condition for target in targets]
    written = [e for clause in request.formula.labelled("numer") for e in clause.inputs()]
    for expression in (*filter(None, conditions), *written):
        if not structure.conditions_on(expression):
            problem = (
                f"The numerator of the weights depends on '{expression.text}', which is not in the structural model, "
                "so confounding by it remains. Put its baseline value in the structural model, remove it, "
                "or compare regimes with regime:."
            )
            if request.uses_outcome_model:
                raise expression.error(problem)
            notes.warn(problem, DataWarning)


def _check_main_effects(numerators: list[ProbabilityModel], structure: HistoryStructure, notes: Notes) -> None:
    read = uses_of((e for model in numerators for e in model.part.clause.inputs()), structure.panel.names)
    for column in sorted(structure.without_main_effect() & {use.column for use in read}):
        notes.warn(
            f"The numerator of the weights depends on '{column}', but the structural model gives it no term of its "
            f"own, so confounding by it remains. Add '{column}', or leave it out with a numer: clause.",
            DataWarning,
        )


def _outcome_model(
    request: Request, follow_up: FollowUp, decisions: Decisions, assigner: Assigner | None, scope: Scope, notes: Notes
) -> OutcomeModel | None:
    if assigner is None or not request.uses_outcome_model:
        return None
    clauses, panel, stays = request.formula.labelled("outcome"), follow_up.panel, ~follow_up.censoring.lost
    if not clauses:
        raise OptionError(f"method='{request.method}' needs an outcome model. Add a clause such as '| outcome: L*A'.")
    stages = outcome_stages(request.formula, decisions, stays, scope, notes)
    read = {use.column for use in uses_of((e for c in clauses for e in c.inputs()), panel.names)}
    if request.method == "gcomp" and read.isdisjoint(panel.stages):
        notes.warn(
            "The outcome model has no treatment term, so g-computation can find no effect. Add one.", DataWarning
        )
    if any(stage.unknown.any() for stage in stages):
        for regime in range(len(assigner)):
            check_determined(stages, assigner.chances(regime), decisions, notes)
    return OutcomeModel(panel.layout, stages, decisions.indicators, stays, follow_up.outcome, follow_up.is_binary)
