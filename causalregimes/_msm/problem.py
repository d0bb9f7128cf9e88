"""Prepares a marginal structural model: everything that does not depend on the subjects' weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from causalregimes._arrays import Array, Recomputed
from causalregimes._formula.names import Scope
from causalregimes._models.gformula import GFormula, prepare_likelihood
from causalregimes._models.learning import CrossFitting
from causalregimes._models.numerators import numerator_models
from causalregimes._models.outcome import OutcomeModel
from causalregimes._models.outcome_design import outcome_stages
from causalregimes._models.outcome_halves import in_halves
from causalregimes._models.probability import (
    ProbabilityModel,
    Target,
    censoring_targets,
    own_models,
    treatment_targets,
)
from causalregimes._msm import checks
from causalregimes._msm.conditions import Conditions
from causalregimes._msm.histories_as_regimes import Histories
from causalregimes._msm.over_histories import HistoryStructure
from causalregimes._msm.over_regimes import RegimeStructure
from causalregimes._msm.request import Request
from causalregimes._notes import Notes
from causalregimes._panel.decisions import Decisions, read_decisions
from causalregimes._panel.losses import widen_gap
from causalregimes._panel.outcome import FollowUp, read_follow_up
from causalregimes._panel.over_time import read_over_time
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import MissingValues
from causalregimes._regimes.assignment import Assigner
from causalregimes._regimes.rules import Rules
from causalregimes._regimes.weights import WeightModels, Weights


@dataclass(frozen=True, eq=False)
class Problem:
    """`regimes` is None where each subject stands for their own treatment history alone."""

    request: Request
    scope: Scope
    follow_up: FollowUp
    decisions: Decisions
    structure: RegimeStructure | HistoryStructure
    regimes: Rules | Histories | None
    weights: WeightModels
    outcome: OutcomeModel | None
    likelihood: GFormula | None
    cross_fitting: CrossFitting | None = None
    """If a learner fits the outcome model."""

    @property
    def panel(self) -> Panel:
        return self.follow_up.panel

    @property
    def lost_rows(self) -> Array:
        return self.follow_up.censoring.lost

    @property
    def is_stabilised(self) -> bool:
        return self.request.regimes is None

    @cached_property
    def x(self) -> Recomputed[Array]:
        """The structural design of each regime."""
        structure = self.structure
        return Recomputed(lambda regime: structure.x(structure.regimes[regime]), np.size)

    def assigner(self, weights: Weights) -> Assigner | None:
        regimes = self.request.regimes
        return self._assigner(weights) if regimes and regimes.consults_models else self._fixed_assigner

    @cached_property
    def _fixed_assigner(self) -> Assigner | None:
        return self._assigner(None)

    def _assigner(self, weights: Weights | None) -> Assigner | None:
        if (regimes := self.regimes) is None:
            return None
        return Assigner(lambda d: regimes.assign(d, weights), regimes.labels, self.decisions, self.follow_up, weights)

    def until(self, n_horizons: int) -> "Problem":
        """The same model over regimes, of the first times alone."""
        assert self.request.regimes is not None
        follow_up = replace(self.follow_up, n_horizons=n_horizons)
        structure = RegimeStructure(self.request, self.request.regimes, follow_up, self.decisions, self.scope)
        return replace(self, follow_up=follow_up, structure=structure)


def prepare(request: Request, scope: Scope, panel: Panel, notes: Notes) -> Problem:
    formula, listed = request.formula, request.regimes
    if formula.response.form in ("", "last"):
        follow_up = read_follow_up(formula, panel, scope, notes)
    else:
        follow_up = read_over_time(formula, panel, scope, notes, by_row=request.method in ("ipw", "naive"))
    panel = follow_up.panel
    checks.check_outcome(request, follow_up, notes)
    decisions = read_decisions(formula, panel, scope)
    treated, censored = treatment_targets(decisions), censoring_targets(follow_up.censoring)
    modelled = (
        [*treated, *censored]
        if request.uses_weights or request.reduce
        else treated
        if listed and listed.uses_prob
        else []
    )
    denominators = [model for target in modelled for model in _models(target, follow_up, scope)]
    conditions = Conditions(request.terms, follow_up, scope, listed.index.columns if listed else ())
    structure: RegimeStructure | HistoryStructure
    regimes: Rules | Histories | None = None
    if listed is not None:
        structure, regimes = (
            RegimeStructure(request, listed, follow_up, decisions, scope),
            Rules(listed, decisions, scope),
        )
        if request.simulates:
            regimes.remember()
        numerators = list(numerator_models(formula, treated, panel, scope, conditions.hold)) if listed.uses_q else []
        if formula.labelled("numer") and not listed.uses_q:
            notes.remark("numer: is not used: the weights of a regime are not stabilised.")
    else:
        structure = HistoryStructure(request.terms, conditions, follow_up, decisions, scope)
        lists_histories, numerators = request.uses_outcome_model or follow_up.kind == "risk", []
        if request.method != "naive" or lists_histories:
            numerators = list(numerator_models(formula, [*treated, *censored], panel, scope, conditions.hold))
            checks.check_numerators(formula, [*treated, *censored], numerators, conditions, lists_histories, notes)
        regimes = Histories(structure, numerators) if lists_histories else None
    lost, outcome, likelihood = follow_up.censoring.lost, None, None
    weights = WeightModels(panel.layout, lost, denominators, [model for model, _ in numerators], request.uses_weights)
    if request.uses_outcome_model:
        checks.check_outcome_model(request, panel, notes)
        if not request.simulates:
            stages = outcome_stages(formula, decisions, ~lost, scope, notes, follow_up.n_steps)
            if follow_up.censoring.left is not None:
                stages = in_halves(stages, follow_up, decisions.indicators, formula.response.arguments[0].text)
            outcome = OutcomeModel(follow_up, stages, decisions.indicators)
        elif not request.reduce:
            likelihood = prepare_likelihood(formula, follow_up, decisions, scope, notes)
    return Problem(request, scope, follow_up, decisions, structure, regimes, weights, outcome, likelihood)


def _models(target: Target, follow_up: FollowUp, scope: Scope) -> list[ProbabilityModel]:
    try:
        return list(own_models([target], follow_up.panel, scope))
    except MissingValues as gap:
        if target.is_late:
            widen_gap(gap, target.placed, follow_up, scope)
        raise
