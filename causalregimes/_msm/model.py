"""Prepares a marginal structural model: everything that does not depend on the subjects' weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from causalregimes._core.arrays import Array, Cache
from causalregimes._core.errors import DataError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.parser import with_inferred_losses
from causalregimes._models.learning import CrossFitting
from causalregimes._models.probability.model import (
    ProbabilityModel,
    Target,
    censoring_targets,
    own_models,
    treatment_targets,
)
from causalregimes._models.probability.numerators import numerator_models
from causalregimes._models.probability.propensity import Propensities
from causalregimes._msm.checks import specification as checks
from causalregimes._msm.request import Request
from causalregimes._msm.structure.conditions import Conditions
from causalregimes._msm.structure.histories import Histories
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._panel.decisions import Decisions, read_decisions
from causalregimes._panel.entries import Entries
from causalregimes._panel.follow_up.losses import widen_gap
from causalregimes._panel.follow_up.outcome import FollowUp, read_follow_up
from causalregimes._panel.follow_up.over_time import read_over_time
from causalregimes._panel.nodes import Nodes
from causalregimes._panel.panel import Panel
from causalregimes._panel.trials import read_trials
from causalregimes._panel.view import MissingValues
from causalregimes._regimes.adherence import Adherence, for_each_regime
from causalregimes._regimes.rules.assignment import Assignments
from causalregimes._regimes.rules.joint import JointRules

if TYPE_CHECKING:
    from causalregimes._models.gformula.likelihood import GFormula
    from causalregimes._models.outcome.design import OutcomeModel
    from causalregimes._msm.trial_model import TrialModel
    from causalregimes._panel.follow_up.intervals import Intervals


@dataclass(frozen=True, eq=False)
class Model:
    """What a fit starts from. `regimes` is None where each subject stands for their own treatment history alone."""

    request: Request
    scope: Scope
    entries: Entries
    nodes: Nodes
    structure: RegimeStructure | HistoryStructure
    regimes: JointRules | Histories | None
    denominators: list[ProbabilityModel]
    numerators: list[ProbabilityModel]
    outcome: "OutcomeModel | None"
    likelihood: "GFormula | None"
    trials: "TrialModel | None" = None
    """In a sequence of trials, or if the weights of regimes are stabilised."""
    intervals: "Intervals | None" = None
    """For a Cox model."""
    cross_fitting: CrossFitting | None = None
    """If a learner fits the outcome model."""
    histories: Histories | None = None
    """The working model, if the `regimes` are treatment histories as far as allowed."""
    consulted: tuple[Propensities, ...] = ()
    """What the regimes consult in place of the fit's own models, to find how much a learnt set matters."""

    @property
    def follow_up(self) -> FollowUp:
        return self.entries.follow_up

    @property
    def panel(self) -> Panel:
        return self.follow_up.panel

    @property
    def decisions(self) -> Decisions:
        return self.nodes.decisions

    @property
    def lost_rows(self) -> Array:
        return self.follow_up.censoring.lost

    def assignments(self, *consulted: Propensities) -> Cache[Assignments]:
        """Each regime's. Those that consult no fitted model are the same in every resample."""
        return (
            self._assignments(*(self.consulted or consulted))
            if self.request.regimes and self.request.regimes.consults_models
            else self._fixed
        )

    @cached_property
    def _fixed(self) -> Cache[Assignments]:
        return self._assignments()

    def _assignments(self, *consulted: Propensities) -> Cache[Assignments]:
        def assign(regime: int) -> Assignments:
            assert self.regimes is not None
            return self.regimes.assign(regime, *consulted)

        return Cache(assign, lambda found: found.size, self.nodes.layout.budget)

    def before(self, step: int) -> "Model":
        """The same model over regimes, of the earlier times alone."""
        assert self.request.regimes is not None
        entries = self.entries.before(step)
        structure = RegimeStructure(self.request, self.request.regimes, entries, self.scope)
        return replace(self, entries=entries, structure=structure)


def prepare(request: Request, scope: Scope, panel: Panel, findings: Findings) -> Model:
    if request.regimes is not None and request.regimes.are_histories:
        from causalregimes._msm.realistic_histories import prepare_realistic

        return prepare_realistic(request, scope, panel, findings)
    intervals = None
    if request.formula.response.form == "Surv":
        from causalregimes._panel.follow_up.intervals import read_intervals

        follow_up, intervals = read_intervals(request.formula, panel, scope, findings)
    else:
        request, follow_up = _with_follow_up(request, scope, panel, findings)
    formula, listed, panel = request.formula, request.regimes, follow_up.panel
    checks.check_outcome(request, follow_up, findings)
    row = [read_decisions(formula, panel.focused(name), scope) for name in panel.row or list(panel.stages)[:1]]
    decisions = replace(row[0], made=np.logical_or.reduce([own.made for own in row])) if panel.row else row[0]
    entries = Entries(follow_up, decisions)
    if formula.labelled("trials"):
        entries = read_trials(formula, entries, request.max_followup, scope, findings)
    if request.times is not None:
        entries = entries.choose(request.times)
    follow_up = entries.follow_up
    nodes = Nodes(row, follow_up.censoring, follow_up)
    rules = JointRules(listed, nodes, scope) if listed else None
    for own in rules.parts if rules else ():
        checks.check_grace_lengths(own, entries, findings)
    for own in rules.parts if rules and request.simulates else ():
        own.remember()
    treated, censored = treatment_targets(nodes), censoring_targets(nodes)
    modelled = [*treated, *censored]
    if not (request.uses_weights or request.reduce):
        modelled = [t for t in treated if rules and rules.needs_propensity(t.nodes[0].slot, request.simulates)]
    denominators = weight_models(modelled, rules, follow_up, scope)
    conditions = Conditions(request.terms, entries, scope, listed.index.columns if listed else ())
    structure: RegimeStructure | HistoryStructure
    regimes: JointRules | Histories | None = None
    trials = None
    if listed is not None and rules is not None:
        structure, regimes, numerators = RegimeStructure(request, listed, entries, scope), rules, []
        if request.stabilize or formula.labelled("trials"):
            from causalregimes._msm.trial_model import prepare_trials

            trials = prepare_trials(request, entries, rules, [*treated, *censored], scope, findings)
            numerators = trials.numerators
        if listed.uses_q and not numerators:
            numerators = list(numerator_models(formula, treated, panel, scope, conditions.hold))
        if formula.labelled("numer") and not numerators:
            findings.add("unused-numerator", can_stabilize=request.method == "ipw" and not request.stabilize)
    else:
        structure = HistoryStructure(request.terms, conditions, entries, row, scope)
        lists_histories, numerators = request.uses_outcome_model or follow_up.kind == "risk", []
        if request.method != "naive" or lists_histories:
            numerators = list(numerator_models(formula, [*treated, *censored], panel, scope, conditions.hold))
            checks.check_numerators(formula, [*treated, *censored], numerators, conditions, lists_histories, findings)
        regimes = (
            Histories(structure, nodes, numerators, request.method != "gcomp", findings) if lists_histories else None
        )
    checks.check_time_term(request, entries, findings)
    outcome, likelihood = None, None
    if request.uses_outcome_model:
        from causalregimes._models.gformula.likelihood import prepare_likelihood
        from causalregimes._models.outcome.design import OutcomeModel

        checks.check_outcome_model(request, panel, findings)
        if not request.simulates:
            outcome = OutcomeModel(formula, nodes, follow_up, scope, findings)
            if not panel.row:  # with several treatments, each regime has its own runs
                outcome.until(follow_up.n_steps - 1, nodes.runs)
        elif not request.reduce:
            likelihood = prepare_likelihood(formula, follow_up, row, scope, findings)
    stabilisers = [model for model, _ in numerators]
    return Model(
        request,
        scope,
        entries,
        nodes,
        structure,
        regimes,
        denominators,
        stabilisers,
        outcome,
        likelihood,
        trials,
        intervals,
    )


def _with_follow_up(request: Request, scope: Scope, panel: Panel, findings: Findings) -> tuple[Request, FollowUp]:
    """The simulated g-formula fits no model of loss, so rows that stop early need no censor: clause there."""

    def read(formula: Formula) -> FollowUp:
        if formula.response.form in ("", "last"):
            return read_follow_up(formula, panel, scope, findings)
        return read_over_time(formula, panel, scope, findings, by_row=request.method in ("ipw", "naive"))

    try:
        return request, read(request.formula)
    except DataError as error:
        if request.method != "gcomp" or not request.simulates or request.reduce or request.formula.labelled("censor"):
            raise
        if isinstance(error, MissingValues) and not error.is_at_early_end:
            raise
    formula = with_inferred_losses(request.formula)
    findings.add("inferred-losses")
    return replace(request, formula=formula), read(formula)


def weight_models(
    targets: list[Target], regimes: JointRules | Histories | None, follow_up: FollowUp, scope: Scope
) -> list[ProbabilityModel]:
    each = for_each_regime(targets, regimes) if isinstance(regimes, JointRules) else targets
    return [model for target in each for model in _models(target, follow_up, scope)]


def _models(target: Target, follow_up: FollowUp, scope: Scope) -> list[ProbabilityModel]:
    scope = {**scope, **target.index} if isinstance(target, Adherence) else scope
    try:
        return list(own_models([target], follow_up.panel, scope))
    except MissingValues as gap:
        widen_gap(gap, target.placed, follow_up, scope)
        raise
