"""From a request and a panel to a `Model`, by way of the follow-up, the entries, the nodes and each model's design."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from causalregimes._core.errors import DataError
from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import must_agree
from causalregimes._formula.names import Scope
from causalregimes._formula.syntax.clauses import Formula
from causalregimes._formula.syntax.parser import with_inferred_losses
from causalregimes._models.probability.model import ProbabilityModel, probability_models
from causalregimes._models.probability.numerator_rows import numerator_rows
from causalregimes._models.probability.numerators import numerator_models
from causalregimes._models.probability.targets import Target, censoring_targets, treatment_targets
from causalregimes._msm.checks import specification as checks
from causalregimes._msm.checks.additive_risk import check_additive_covariates
from causalregimes._msm.checks.trials import check_entry_rows
from causalregimes._msm.model import ByRegression, BySimulation, Model
from causalregimes._msm.realistic_histories import as_far_as_allowed, require_limitable
from causalregimes._msm.request import MSMRequest
from causalregimes._msm.stabiliser import Stabiliser
from causalregimes._msm.structure.conditions import Conditions
from causalregimes._msm.structure.histories import Histories
from causalregimes._msm.structure.offsets import with_row_offsets
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._msm.structure.over_regimes import RegimeStructure
from causalregimes._panel.clause_levels import with_levels_for_doses
from causalregimes._panel.decisions import read_decisions
from causalregimes._panel.entries import Entries
from causalregimes._panel.follow_up.losses import widen_gap
from causalregimes._panel.follow_up.outcome import FollowUp, read_follow_up
from causalregimes._panel.follow_up.over_time import read_over_time
from causalregimes._panel.nodes import Nodes
from causalregimes._panel.panel import Panel
from causalregimes._panel.trials import Trials, read_trials
from causalregimes._panel.view import MissingValues
from causalregimes._regimes.adherence import Adherence, for_each_regime
from causalregimes._regimes.rules.joint import JointRules
from causalregimes._regimes.rules.options import RegimeList
from causalregimes._regimes.rules.trials import TrialRules, reads_trial

if TYPE_CHECKING:
    from causalregimes._regimes.rules.trial_states import TrialStates


def prepare(request: MSMRequest, scope: Scope, panel: Panel, findings: Findings) -> Model:
    if request.regimes is None or not request.regimes.are_histories:
        return _prepare(request, scope, panel, findings)
    require_limitable(request, panel)
    return as_far_as_allowed(
        _prepare(replace(request, regimes=None), scope, panel, findings), request.regimes, findings
    )


def _prepare(request: MSMRequest, scope: Scope, panel: Panel, findings: Findings) -> Model:
    request, follow_up = _with_follow_up(request, scope, panel, findings)
    checks.check_outcome(request, follow_up, findings)
    entries, nodes = _entries_and_nodes(request, follow_up, scope, findings)
    # G-computation lets a regime give any dose, unless another stage has levels.
    has_levels = any(follow_up.panel.treatments[name].coding for name in panel.treatment_columns)
    takes_any_dose = request.regimes is not None and request.uses_outcome_model and not request.uses_weights
    if (has_levels or not takes_any_dose) and (with_levels := with_levels_for_doses(panel, nodes.by_treatment)):
        return _prepare(request, scope, with_levels, findings)
    if request.regimes is None:
        model = _over_histories(request, entries, nodes, scope, findings)
    else:
        model = _over_regimes(request, request.regimes, entries, nodes, scope, findings)
    checks.check_time_term(request, entries, findings)
    must_agree(model.subgroups and model.subgroups.n)
    return replace(model, means=_conditional_means(model, findings))


def _with_follow_up(request: MSMRequest, scope: Scope, panel: Panel, findings: Findings) -> tuple[MSMRequest, FollowUp]:
    """The simulated g-formula fits no model of loss, so rows that stop early need no censor: clause there."""

    def read(formula: Formula) -> FollowUp:
        if formula.response.form == "Surv":
            from causalregimes._panel.follow_up.intervals import read_intervals

            return read_intervals(formula, panel, scope, findings)
        if formula.response.form in ("", "last"):
            return read_follow_up(formula, panel, scope, findings)
        return read_over_time(formula, panel, scope, findings, by_row=not request.uses_outcome_model)

    try:
        return request, read(request.formula)
    except DataError as error:
        if request.uses_weights or not request.simulates or request.reduce or request.formula.labelled("censor"):
            raise
        if isinstance(error, MissingValues) and not error.is_at_early_end:
            raise
    formula = with_inferred_losses(request.formula)
    findings.add("inferred-losses")
    return replace(request, formula=formula), read(formula)


def _entries_and_nodes(
    request: MSMRequest, follow_up: FollowUp, scope: Scope, findings: Findings
) -> tuple[Entries, Nodes]:
    formula, panel = request.formula, follow_up.panel
    treatments = [
        read_decisions(formula, panel.focused(name), scope)
        for name in panel.joint_treatments or list(panel.treatment_columns)[:1]
    ]
    decisions = treatments[0]
    if panel.joint_treatments:
        decisions = replace(decisions, made=np.logical_or.reduce([treatment.made for treatment in treatments]))
    entries = Entries(follow_up, decisions)
    if formula.labelled("trials"):
        entries = read_trials(formula, entries, request.max_followup, scope, findings)
    if request.times is not None:
        entries = entries.choose(request.times)
    entries = with_row_offsets(request, entries, scope)
    return entries, Nodes(treatments, entries.follow_up.censoring, entries.follow_up)


def _over_regimes(
    request: MSMRequest, listed: RegimeList, entries: Entries, nodes: Nodes, scope: Scope, findings: Findings
) -> Model:
    formula, rules = request.formula, JointRules(listed, nodes, scope)
    for of_treatment in rules.parts:
        checks.check_grace_lengths(of_treatment, entries, findings)
        if request.simulates:
            of_treatment.remember()
    treated = treatment_targets(nodes)
    targets = [*treated, *censoring_targets(nodes)]
    modelled = targets
    if not (request.uses_weights or request.reduce):  # only what a regime or the population consults
        consulted = [target for target in treated if rules.needs_propensity(target.nodes[0].slot, request.simulates)]
        modelled = _for_population(request, nodes) or consulted
    denominators = weight_models(modelled, rules, entries.follow_up, scope)
    conditions = Conditions(request, entries, scope, listed.index.columns)
    structure = RegimeStructure(request, listed, entries, scope)
    stabiliser = (
        Stabiliser.of(request, entries, rules, targets, conditions, scope, findings)
        if request.stabilize
        else Stabiliser()
    )
    trial_rules = (
        _trial_rules(request, entries, rules, conditions, scope, findings) if isinstance(entries, Trials) else []
    )
    numerators = stabiliser.numerators
    if listed.uses_q and not numerators:
        numerators = list(numerator_models(formula, treated, entries.panel, scope, conditions.hold))
    if formula.labelled("numer") and not numerators:
        findings.add(
            "unused-numerator", can_stabilize="stabilize=" in request.capabilities.serves and not request.stabilize
        )
    models = [model for model, _ in numerators]
    model = Model(request, scope, entries, nodes, structure, rules, denominators, models, None, stabiliser, trial_rules)
    return replace(model, additive=check_additive_covariates(request, models, conditions, findings))


def _trial_rules(
    request: MSMRequest, trials: Trials, rules: JointRules, conditions: Conditions, scope: Scope, findings: Findings
) -> list[TrialRules]:
    check_entry_rows(request, trials, [part.decisions for part in rules.parts if any(part.rules)], conditions, findings)
    set_apart = zip(rules.parts, rules.set_apart(reads_trial), strict=True)
    trial_rules = [TrialRules(rules.regimes, timed, part.decisions, scope) for part, timed in set_apart]
    for of_treatment in trial_rules:
        of_treatment.check(trials.followups[-1] + 1)
    return trial_rules


def _over_histories(request: MSMRequest, entries: Entries, nodes: Nodes, scope: Scope, findings: Findings) -> Model:
    """A risk, or an outcome model, needs each possible history as a regime. Otherwise subjects stand for their own."""
    formula, targets = request.formula, [*treatment_targets(nodes), *censoring_targets(nodes)]
    denominators = weight_models(
        targets if request.uses_weights or request.reduce else _for_population(request, nodes),
        None,
        entries.follow_up,
        scope,
    )
    structure, conditions = _history_structure(request, entries, nodes, scope, findings)
    lists_histories, numerators = request.uses_outcome_model or entries.follow_up.kind == "risk", []
    additive = None
    if request.uses_weights or lists_histories:
        rows = numerator_rows(formula, nodes, scope, conditions.hold)
        may_keep = conditions.adjust_for, conditions.adjust_for_time
        numerators = list(numerator_models(formula, rows.targets, entries.panel, scope, *may_keep))
        additive = check_additive_covariates(request, [model for model, _ in numerators], conditions, findings)
        checks.check_numerators(formula, rows, numerators, conditions, lists_histories, findings)
    needs_followers = not request.capabilities.rests_on_outcome_model
    histories = Histories(structure, nodes, numerators, needs_followers, findings) if lists_histories else None
    models = [model for model, _ in numerators]
    return Model(request, scope, entries, nodes, structure, histories, denominators, models, None, additive=additive)


def _history_structure(
    request: MSMRequest, entries: Entries, nodes: Nodes, scope: Scope, findings: Findings
) -> tuple[HistoryStructure, Conditions]:
    if isinstance(entries, Trials):
        from causalregimes._msm.structure.as_treated.prepare import as_treated_structure

        return as_treated_structure(request, entries, nodes, scope, findings)
    conditions = Conditions(request, entries, scope)
    structure = HistoryStructure(request.terms, conditions, entries, nodes.by_treatment, scope)
    if conditions.entry_lags:
        findings.add("lag-before-entry", columns=list(conditions.entry_lags))
    return structure, conditions


def _for_population(request: MSMRequest, nodes: Nodes) -> list[Target]:
    """The treatment models that a method without weights must fit, if their scores define the population."""
    if not (request.estimand and request.estimand.needs_score):
        return []
    targets = treatment_targets(nodes)
    if bare := [target.placed.clause for target in targets if not target.placed.clause.has_model]:
        raise bare[0].place.error(
            f"The population of {request.estimand.code} is defined by the propensity score. Write its terms, as in "
            f"'{bare[0].start} ~ L'."
        )
    return targets


def _conditional_means(model: Model, findings: Findings) -> ByRegression | BySimulation | None:
    request, nodes, follow_up = model.request, model.nodes, model.follow_up
    if not request.uses_outcome_model:
        return None
    from causalregimes._models.gformula.likelihood import prepare_likelihood  # not loaded for a weighted fit
    from causalregimes._models.outcome.design import OutcomeModel

    checks.check_outcome_model(request, model.panel, findings)
    checks.check_outcome_offsets(request, follow_up, model.scope)
    if request.simulates:
        if request.reduce:
            return BySimulation(None)
        return BySimulation(prepare_likelihood(request.formula, follow_up, nodes.by_treatment, model.scope, findings))
    design = OutcomeModel(request.formula, nodes, follow_up, model.scope, findings)
    if request.regresses_by_distance:
        from causalregimes._msm.checks.schedules import check_schedules

        check_schedules(model, findings)
    if not model.panel.joint_treatments:  # with several treatments, each regime has its own runs
        design.until(follow_up.n_steps - 1, nodes.runs)
    return ByRegression(design, states=_trial_states(model) if model.trial_rules else {})


def _trial_states(model: Model) -> "dict[int, TrialStates]":
    from causalregimes._regimes.rules.trial_states import TrialStates

    by_regime: dict[int, dict[int, TrialRules]] = {}
    for slot, rules in enumerate(model.trial_rules):
        for regime in (regime for regime, rule in enumerate(rules.rules) if rule):
            by_regime.setdefault(regime, {})[slot] = rules
    last = model.entries.horizons[-1]
    return {regime: TrialStates(rules, regime, model.entries, last) for regime, rules in by_regime.items()}


def weight_models(
    targets: list[Target], regimes: JointRules | Histories | None, follow_up: FollowUp, scope: Scope
) -> list[ProbabilityModel]:
    if isinstance(regimes, JointRules):
        targets = list(for_each_regime(targets, regimes))
    return [model for target in targets for model in _models(target, follow_up, scope)]


def _models(target: Target, follow_up: FollowUp, scope: Scope) -> list[ProbabilityModel]:
    scope = {**scope, **target.index} if isinstance(target, Adherence) else scope
    try:
        return list(probability_models([target], follow_up.panel, scope))
    except MissingValues as gap:
        widen_gap(gap, target.placed, follow_up, scope)
        raise
