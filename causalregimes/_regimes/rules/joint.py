"""The user's regimes over all the treatments of a row: which rule is whose, and what each then assigns."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.errors import FormulaError, OptionError, first_few, suggestion
from causalregimes._formula.names import Scope, reads_current
from causalregimes._formula.syntax.clauses import Clause
from causalregimes._formula.syntax.expression import expression_from
from causalregimes._models.probability.propensity import Propensities
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.nodes import Nodes, Role
from causalregimes._regimes.rules.allowed import Allowed
from causalregimes._regimes.rules.assignment import Assignment, Assignments, DoseAssignment
from causalregimes._regimes.rules.doses import assign_dose
from causalregimes._regimes.rules.evaluation import Earlier, Rules
from causalregimes._regimes.rules.fallback import with_fallback
from causalregimes._regimes.rules.options import Choice, RegimeList, Rule


class JointRules:
    """`parts` holds each treatment's rules, in the order of the row."""

    def __init__(self, regimes: RegimeList, nodes: Nodes, scope: Scope) -> None:
        self.regimes, self.nodes, self.scope, self.labels = regimes, nodes, scope, regimes.labels
        split = {rule: _by_treatment(rule, nodes.by_treatment) for rule in regimes.distinct_rules()}
        self.parts = [
            Rules(regimes, [split[rule][slot] for rule in regimes.rules], decisions, scope)
            for slot, decisions in enumerate(nodes.by_treatment)
        ]
        self._allowed = [[c for c in regimes.allowed if self._last_read(c) == slot] for slot in range(len(self.parts))]

    def set_apart(self, is_apart: Callable[[Rules, int], bool]) -> list[list[Rule | None]]:
        """Takes out some rules, whose treatments then run their natural course here, and returns them."""
        removed = []
        for rules in self.parts:
            picks = [is_apart(rules, regime) for regime in range(len(rules.rules))]
            removed.append([rule if pick else None for rule, pick in zip(rules.rules, picks, strict=True)])
            rules.rules = [None if pick else rule for rule, pick in zip(rules.rules, picks, strict=True)]
        return removed

    def _last_read(self, clause: Clause) -> int:
        """An allowed: clause limits the last treatment of the row that it reads."""
        assert clause.rule is not None
        panel = self.nodes.decisions.panel
        return max(
            (slot for slot, name in enumerate(panel.joint_treatments) if reads_current(clause.rule, name, panel.names)),
            default=0,
        )

    def allowed(self, slot: int, decisions: Decisions | None = None) -> Allowed | None:
        if self._allowed[slot] and not any(self.parts[slot].rules):
            name = self.parts[slot].panel.treatment_at(0).name
            raise self._allowed[slot][0].place.error(
                f"This limits '{name}', which no regime sets. Give '{name}' a rule, or remove the clause."
            )
        if self._allowed[slot] and self.parts[slot].is_dose:
            raise self._allowed[slot][0].place.error(
                "allowed: takes a treatment with levels. For a dose, use clip() in the rule."
            )
        return (
            Allowed(self._allowed[slot], decisions or self.nodes.by_treatment[slot], self.scope)
            if self._allowed[slot]
            else None
        )

    def needs_natural(self, regime: int, slot: int) -> bool:
        """Whether simulation has to draw the natural treatment."""
        rules, is_released = self.parts[slot], bool(self._allowed[slot]) and self.regimes.fallback == "natural"
        return rules.rules[regime] is None or is_released or rules.reads_natural(regime) or rules.releases(regime)

    def needs_propensity(self, slot: int, simulates: bool) -> bool:
        """Whether a method without weights must fit this treatment's model."""
        rules = self.parts[slot]
        return self.regimes.uses_prob or any(
            (simulates and self.needs_natural(regime, slot)) or (rule and rules.calls(regime, "incremental"))
            for regime, rule in enumerate(rules.rules)
        )

    def assign(self, regime: int, *consulted: Propensities) -> Assignments:
        """`consulted` are the fitted treatment models and numerators, if mix(), prob() or ratio() need them."""
        assignments: list[Assignment | DoseAssignment | None] = []
        roles: list[Role] = []
        earlier: dict[str, Array] = {}
        unknown: set[str] = set()
        for slot, rules in enumerate(self.parts):
            is_set = rules.rules[regime] is not None
            roles.append(
                Role.NATURAL if not is_set else Role.STARTS if self._starts_run(regime, slot, unknown) else Role.JOINS
            )
            if roles[-1] is not Role.JOINS:
                earlier, unknown = {}, set()
            fitted = partial(_probabilities, consulted, slot)
            assignment = self.assign_one(rules, regime, slot, earlier, fitted) if is_set else None
            assignments.append(assignment)
            name = next(iter(rules.panel.treatment_columns))
            if assignment and assignment.is_fixed and slot + 1 < len(self.parts):
                earlier[name] = _as_set(assignment, rules.decisions)
            elif assignment:
                unknown.add(name)
        return Assignments(tuple(assignments), self.nodes.runs_for(tuple(roles)))

    def _starts_run(self, regime: int, slot: int, unknown: set[str]) -> bool:
        """Whether this treatment needs the row's earlier ones as they turned out, and so cannot be set with them.

        A rule may read those that the history alone decides, which are all but the `unknown`.
        """
        rules = self.parts[slot]
        rule, panel = rules.rule(regime), rules.panel
        if (
            not slot
            or self.parts[slot - 1].rules[regime] is None
            or rule.function
            or rules.calls(regime, "natural")
            or rules.calls(regime, "incremental")
            or rules.releases(regime)
        ):
            return True
        clauses = [*(item.clause for item in rules.decisions.placed), *rule.clauses]
        limits = [*filter(None, (c.condition for c in clauses)), *(e for c in self._allowed[slot] for e in c.inputs())]
        pairs = [(limits, list(panel.joint_treatments)[:slot]), (list(rule.expressions()), list(unknown))]
        is_learnt = rules.calls(regime, "mix") or (self._allowed[slot] and self.regimes.consults_models)
        return bool(is_learnt) or any(
            reads_current(e, name, panel.names) for es, names in pairs for e in es for name in names
        )

    def assign_one(
        self, rules: Rules, regime: int, slot: int, earlier: Earlier, fitted: Callable[[int], Array]
    ) -> Assignment | DoseAssignment:
        """`rules` may be on simulated lives. `fitted(0)` gives the propensities, and `fitted(1)` the numerator's."""
        decisions, allowed, is_real = rules.decisions, self.allowed(slot, rules.decisions), rules.real is rules
        if rules.is_dose:
            return assign_dose(rules, regime, earlier)
        probabilities, drawn, odds, released = rules.probabilities(regime, earlier)
        reads_natural, label = rules.real.reads_natural(regime), self.labels[regime]
        is_incremental, is_limited_or_mixed = odds is not None, allowed is not None or drawn is not None
        if (reads_natural or released is not None) + is_incremental + is_limited_or_mixed > 1:
            hint = "" if released is None else "grace() and initially() read the natural treatment. "
            raise OptionError(
                f"For {label}, a policy that reads the natural treatment or is incremental() takes no allowed: clause, "
                f"no mix() and not the other of the two. {hint}Write the limits into the rule, with where()."
            )
        if drawn is not None:
            probabilities += drawn * fitted(1)
        assignment = Assignment(probabilities, decisions.indicators, released, drawn, odds=odds)
        if reads_natural and is_real:
            by_natural = [
                rules.under(regime, decisions.setting(code, only_open=True), earlier)
                for code in range(len(probabilities))
            ]
            of_observed = [Assignment(given, decisions.indicators).of_observed for given in by_natural]
            return replace(assignment, given_natural=np.array(of_observed) * decisions.made)
        if allowed is None:
            return assignment
        is_allowed = allowed.options(
            self.regimes.extras(regime),
            fitted if self.regimes.uses_prob else None,
            label,
            lambda key: rules.state(regime, key),
        )
        return with_fallback(assignment, is_allowed, self.regimes.fallback, decisions, label)


def _probabilities(consulted: Sequence[Propensities], slot: int, which: int) -> Array:
    return consulted[which].of_treatment(slot).probabilities


def _as_set(assignment: Assignment | DoseAssignment, decisions: Decisions) -> Array:
    if isinstance(assignment, DoseAssignment):
        return assignment.dose.values
    return np.where(decisions.made, np.array(decisions.panel.treatment_at(0).levels) @ assignment.probabilities, np.nan)


def _by_treatment(rule: Rule, row: list[Decisions]) -> list[Rule | None]:
    """Each treatment's own rule. The stages of wide data count as one treatment."""
    panel, named = row[0].panel, rule.by_name()
    names = list(panel.decided)
    if named is None:
        if len(row) > 1:
            raise OptionError(
                f"There are several treatments ({', '.join(names)}), so a regime must say which it sets. Write "
                f"'regime: {names[0]} = 1', or regimes={{'name': {{'{names[0]}': 1, '{names[1]}': 0}}}}."
            )
        return [rule]
    if unknown := [name for name in named if name not in names]:
        name = unknown[0]
        raise FormulaError(
            f"A regime sets '{name}', which is no treatment.{suggestion(name, names)} Use {first_few(names)}."
        )
    if len(panel.treatment_columns) == 1:
        return [named.get(name) for name in names]
    natural = {name: Choice(text := f"natural(`{name}`)", expression_from(text)) for name in names}
    choices = [named[name].as_choice() if name in named else natural[name] for name in names]
    return [Rule(by_time=tuple(choices))]
