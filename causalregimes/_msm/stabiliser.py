"""How `stabilize=True` steadies the weights of each regime."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from causalregimes._core.errors import OptionError
from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import Scope
from causalregimes._models.probability.model import ProbabilityModel
from causalregimes._models.probability.numerators import numerator_models
from causalregimes._models.probability.targets import Target
from causalregimes._msm.checks.trials import check_stabilised
from causalregimes._msm.request import MSMRequest
from causalregimes._msm.structure.conditions import Conditions
from causalregimes._panel.coverage import Placed
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.entries import Entries
from causalregimes._panel.trials import Trials
from causalregimes._regimes.rules.evaluation import Rules
from causalregimes._regimes.rules.joint import JointRules
from causalregimes._regimes.rules.levels import RANDOM

if TYPE_CHECKING:
    from causalregimes._regimes.weights.continued import Continuation


@dataclass(frozen=True, eq=False)
class Stabiliser:
    """The regimes that are `fixed` in advance are stabilised by the `numerators`, and any others by the share who still
    follow them. Without stabilize= it is empty."""

    fixed: frozenset[int] = frozenset()
    numerators: list[tuple[ProbabilityModel, list[Placed]]] = field(default_factory=list)
    continuations: dict[int, "Continuation"] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        request: MSMRequest,
        entries: Entries,
        rules: JointRules,
        targets: list[Target],
        conditions: Conditions,
        scope: Scope,
        findings: Findings,
    ) -> "Stabiliser":
        if not entries.shares_times:
            raise OptionError(
                "Subjects differ in their times, so a stabilised weight would depend on when they entered, which the "
                "structural model does not hold. Remove stabilize=, or start a trial on each first row with trials:."
            )
        listed, limits = rules.regimes, filter(None, (target.placed.clause.condition for target in targets))
        is_settled = all(_is_settled_without_decision(part.decisions) for part in rules.parts)
        may_be_fixed = is_settled and all(map(conditions.adjust_for, limits)) and not listed.allowed
        is_fixed = [
            may_be_fixed and all(_is_fixed(part, regime, entries, conditions) for part in rules.parts)
            for regime in range(len(listed))
        ]
        numerators = []
        if any(is_fixed) or listed.uses_q:
            may_keep, may_keep_time = conditions.adjust_for, conditions.adjust_for_time
            if listed.uses_q:  # the numerator then defines a regime
                may_keep, may_keep_time = conditions.hold, conditions.hold_time
            numerators = list(numerator_models(request.formula, targets, entries.panel, scope, may_keep, may_keep_time))
        check_stabilised(request, entries, is_fixed, numerators, conditions, findings)
        return cls(frozenset(np.flatnonzero(is_fixed).tolist()), numerators)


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
    return all(map(conditions.adjust_for, rule.expressions()))
