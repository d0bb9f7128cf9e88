"""How a regime, or a treatment history, treats simulated lives."""

from dataclasses import replace

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._models.gformula.forward import Lives, Policy
from causalregimes._models.probability.propensity import Propensities
from causalregimes._msm.structure.histories import Histories
from causalregimes._panel.decisions import Decisions
from causalregimes._regimes.rules.assignment import DoseAssignment
from causalregimes._regimes.rules.evaluation import Rules
from causalregimes._regimes.rules.joint import JointRules


def policy_of(
    regimes: JointRules | Histories, regime: int, propensities: Propensities, numerators: Propensities
) -> Policy:
    def of_history(lives: Lives, slot: int, decisions: Decisions, deciding: Array) -> Array:
        assert isinstance(regimes, Histories)
        levels = np.array(decisions.panel.treatment_at(0).levels)
        is_level = levels[:, None] == regimes.level(regime, lives.step, slot)
        return levels[lives.pick(np.tile(is_level, len(deciding)), deciding)]

    def of_rules(lives: Lives, slot: int, decisions: Decisions, deciding: Array) -> Array:
        assert isinstance(regimes, JointRules)
        real = regimes.parts[slot]
        treatment = decisions.panel.treatment_at(0)
        fits = propensities.of_treatment(slot).treatment
        column = lives.columns[treatment.name][lives.step]
        rows = lives.panel.layout.at[-1]
        levels = np.array(treatment.levels)
        if regimes.needs_natural(regime, slot):
            # On the row where a life starts, the first treatment's natural value is the one observed.
            drawn = deciding if slot else deciding[lives.launch[deciding] < lives.step]
            column[drawn] = lives.draw_treatment(fits, drawn)
        if real.rules[regime] is None:
            return column[deciding]

        def from_numerator(_: int) -> Array:
            """For mix(), a draw in place of each level's probability."""
            drawn = np.zeros(decisions.indicators.shape)
            drawn[:, rows.start + deciding] = levels[:, None] == lives.draw_treatment(
                numerators.of_treatment(slot).treatment, deciding
            )
            return drawn

        if not regimes.allowed(slot):  # only a fallback remembers the earlier decisions
            decisions = replace(decisions, made=np.pad(decisions.made[rows], (rows.start, 0)))
        rules = Rules(real.regimes, real.rules, decisions, real.scope, real)
        assignment = regimes.assign_one(rules, regime, slot, {}, from_numerator)
        if isinstance(assignment, DoseAssignment):
            return assignment.dose.values[rows][deciding]
        values = levels[lives.pick(assignment.probabilities[:, rows][:, deciding], deciding)]
        if assignment.odds is not None and (applies := ~np.isnan(odds := assignment.odds[rows])[deciding]).any():
            values[applies] = lives.draw_treatment(fits, deciding[applies], odds)
        return values

    return of_history if isinstance(regimes, Histories) else of_rules
