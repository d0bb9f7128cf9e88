"""Treatment histories that are followed as far as allowed: van der Laan and Petersen (2007), sections 2.1 and 4.2.

Each history becomes a regime that lists its levels, so that weights, fallbacks and diagnostics are those of any regime.
The structural model stays in the intended history, with the numerator of the weights as its h.
"""

from dataclasses import replace

import pandas as pd

from causalregimes._core.findings.finding import Findings
from causalregimes._formula.names import uses_of
from causalregimes._models.probability.model import probability_models
from causalregimes._models.probability.numerator_rows import numerator_rows
from causalregimes._models.probability.numerators import numerator_models
from causalregimes._models.probability.targets import treatment_targets
from causalregimes._msm.checks import specification as checks
from causalregimes._msm.model import Model, RealisticHistories
from causalregimes._msm.request import MSMRequest
from causalregimes._msm.structure.conditions import Conditions
from causalregimes._msm.structure.histories import Histories
from causalregimes._msm.structure.over_histories import HistoryStructure
from causalregimes._panel.panel import Panel
from causalregimes._regimes.rules.options import Choice, RegimeList, Rule

_CURE = "With allowed:, every method lists them. Name those that matter with regimes=, as lists of levels."


def with_listed_histories(model: Model, findings: Findings, cure: str) -> Model:
    """A model over treatment histories in which each is a regime, whether or not its method needs that."""
    if model.regimes is not None:
        return model
    request, nodes, structure = model.request, model.nodes, model.structure
    assert isinstance(structure, HistoryStructure)
    conditions = Conditions(request, model.entries, model.scope)
    rows = numerator_rows(request.formula, nodes, model.scope, conditions.hold)
    numerators = list(numerator_models(request.formula, rows.targets, model.panel, model.scope, conditions.hold))
    checks.check_numerators(request.formula, rows, numerators, conditions, True, findings)
    histories = Histories(structure, nodes, numerators, True, findings, cure)
    return replace(model, regimes=histories, numerators=[numerator for numerator, _ in numerators])


def require_limitable(request: MSMRequest, panel: Panel) -> None:
    assert request.regimes is not None
    if not any(use.column in panel.decided for use in uses_of(request.terms.factors, panel.names)):
        raise request.regimes.allowed[0].place.error(
            "allowed: limits a regime or a treatment history, and there is none. Add regime:, pass regimes=, or put "
            "the treatment in the structural model."
        )
    if not all(treatment.coding for treatment in panel.treatments.values()):
        raise request.regimes.allowed[0].place.error(
            "allowed: takes a treatment with levels. Write ordinal() around it in treat:, or remove this clause."
        )


def as_far_as_allowed(model: Model, allowed: RegimeList, findings: Findings) -> Model:
    """From the model over treatment histories without limits. `allowed` has the limits, and as yet no rules."""
    model, scope = with_listed_histories(model, findings, _CURE), model.scope
    histories = model.regimes
    assert isinstance(histories, Histories)
    listed = replace(
        allowed,
        rules=[_as_rule(histories, regime) for regime in range(histories.n_regimes)],
        index=pd.DataFrame({"history": histories.labels}),
    )
    request, rules = replace(model.request, regimes=listed), RealisticHistories(listed, model.nodes, scope, histories)
    if request.simulates:
        for of_treatment in rules.parts:
            of_treatment.remember()
    if request.uses_outcome_model:
        checks.check_outcome_model(request, model.panel, findings)
    denominators = model.denominators
    if not denominators:
        needed = [
            t for t in treatment_targets(model.nodes) if rules.needs_propensity(t.nodes[0].slot, request.simulates)
        ]
        denominators = list(probability_models(needed, model.panel, scope))
    return replace(model, request=request, regimes=rules, denominators=denominators)


def _as_rule(histories: Histories, regime: int) -> Rule:
    """Before the first decision and after the last outcome, the level is of no account."""
    structure = histories.structure
    last, rules = structure.lead + len(histories.paths[regime]) - 1, {}
    for slot, decisions in enumerate(structure.row):
        choices = []
        for step in range(structure.panel.layout.n_steps):
            treatment = decisions.panel.treatment_at(step)
            assert treatment.coding is not None
            code = int(decisions.open_levels(treatment.name).argmax())
            if structure.lead <= step <= last:
                code = treatment.levels.index(histories.level(regime, step, slot))
            choices.append(Choice(treatment.coding.labels[code]))
        rules[treatment.name] = Rule(by_time=tuple(choices))
    return Rule(named=rules) if len(rules) > 1 else rules[treatment.name]
