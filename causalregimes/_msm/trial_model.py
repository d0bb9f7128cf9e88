"""What a fit needs if its weights are built from each entry on: in a sequence of trials, or to stabilise them."""

from dataclasses import dataclass, field

import numpy as np

from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope
from causalregimes._models.probability.model import ProbabilityModel, Target
from causalregimes._models.probability.numerators import numerator_models
from causalregimes._msm.checks import trials as trial_checks
from causalregimes._msm.request import Request
from causalregimes._msm.structure.conditions import Conditions
from causalregimes._panel.coverage import Placed
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.entries import Entries
from causalregimes._panel.trials import Trials
from causalregimes._regimes.rules.evaluation import Rules
from causalregimes._regimes.rules.joint import JointRules
from causalregimes._regimes.rules.levels import RANDOM
from causalregimes._regimes.rules.trials import TrialRules, reads_trial
from causalregimes._regimes.weights.continued import Continuation


@dataclass(frozen=True, eq=False)
class TrialModel:
    """`rules` holds, for each treatment, those that depend on the trial. A regime that `is_fixed` in advance is
    stabilised by the `numerators`."""

    rules: list[TrialRules]
    is_fixed: list[bool]
    numerators: list[tuple[ProbabilityModel, list[Placed]]]
    continuations: dict[int, Continuation] = field(default_factory=dict)

    def rules_of(self, regime: int) -> dict[int, TrialRules]:
        return {slot: rules for slot, rules in enumerate(self.rules) if rules.rules[regime]}


def prepare_trials(
    request: Request, entries: Entries, joint: JointRules, targets: list[Target], scope: Scope, findings: Findings
) -> TrialModel:
    regimes, panel, formula = joint.regimes, entries.panel, request.formula
    conditions = Conditions(request.terms, entries, scope, regimes.index.columns)
    is_fixed, numerators = [False] * len(regimes), []
    if request.stabilize and not entries.shares_times:
        raise OptionError(
            "Subjects differ in their times, so a stabilised weight would depend on when they entered, which the "
            "structural model does not hold. Remove stabilize=, or start a trial on each first row with trials:."
        )
    if request.stabilize:
        limits = filter(None, (target.placed.clause.condition for target in targets))
        is_settled = all(_is_settled_without_decision(own.decisions) for own in joint.parts)
        if is_settled and all(map(conditions.hold, limits)) and not regimes.allowed:
            is_fixed = [all(_is_fixed(own, d, entries, conditions) for own in joint.parts) for d in range(len(regimes))]
        if any(is_fixed) or regimes.uses_q:
            numerators = list(numerator_models(formula, targets, panel, scope, conditions.hold, conditions.hold_time))
        trial_checks.check_stabilised(request, entries, is_fixed, numerators, conditions, findings)
    rules: list[TrialRules] = []
    if isinstance(entries, Trials):
        if regimes.uses_q or (regimes.allowed and regimes.fallback != "resume"):
            raise OptionError(
                "A sequence of trials takes neither mix() nor ratio(), and allowed: only with fallback='resume', as "
                "the others remember what happened before a trial's start. Write the limits into the rule with where()."
            )
        trial_checks.check_entry_rows(request, entries, joint, conditions, findings)
        apart = zip(joint.parts, joint.set_apart(reads_trial), strict=True)
        rules = [TrialRules(regimes, own, part.decisions, scope) for part, own in apart]
        for own in rules:
            own.check(entries.followups[-1] + 1)
    return TrialModel(rules, is_fixed, numerators)


def _is_settled_without_decision(decisions: Decisions) -> bool:
    """Whether, at each step, the rows without a decision all keep their treatment or all have the same."""
    layout, taken = decisions.panel.layout, decisions.taken
    is_open = ~decisions.made & ~np.isnan(taken)
    changes = is_open & (taken != layout.previous(taken, decisions.panel.treatment_at(0).reference))
    return not any(changes[step].any() and np.ptp(taken[step][is_open[step]]) for step in layout.at)


def _is_fixed(rules: Rules, regime: int, entries: Entries, conditions: Conditions) -> bool:
    """Whether the structural model's covariates and the time decide the treatment."""
    if (rule := rules.rules[regime]) is None or rule.function:
        return False
    if any(rules.calls(regime, name) for name in (*RANDOM, "natural", "incremental", "grace", "initially")):
        return False
    if isinstance(entries, Trials) and any(map(conditions.reads_treatment, rule.expressions())):
        return False  # it may reach back before the trial's start
    return all(map(conditions.hold, rule.expressions()))
