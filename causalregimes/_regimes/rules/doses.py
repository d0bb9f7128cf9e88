"""What a rule assigns to a continuous treatment, and how that depends on the natural dose."""

from functools import partial

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._panel.nodes import Dose
from causalregimes._regimes.rules.assignment import Dependence, DoseAssignment
from causalregimes._regimes.rules.evaluation import Earlier, Rules

_PROBES = np.array([0, 1, 0.13, 0.37, 0.62, 0.88])
"""Shares of the range of doses, at which a rule is tried. The first two draw the line that the others must lie on."""


def assign_dose(rules: Rules, regime: int, earlier: Earlier) -> DoseAssignment:
    dose = Dose((regime, next(iter(rules.panel.treatment_columns))), rules.doses(regime, earlier))
    probe = partial(_dependence, rules, regime, dict(earlier), dose)
    return DoseAssignment(dose, rules.decisions.taken, not rules.real.reads_natural(regime), probe)


def _dependence(rules: Rules, regime: int, earlier: Earlier, dose: Dose) -> Dependence:
    made, taken = rules.decisions.made, rules.decisions.taken
    low, spread = taken[made].min(), np.ptp(taken[made])
    tolerance = 1e-9 * (spread + np.abs(dose.values[made]).max())
    naturals = low + spread * _PROBES
    at_low, at_high = (rules.under(regime, natural, earlier)[0] for natural in naturals[:2])
    slope = (at_high - at_low) / spread

    def is_on_line(natural: Array | float, assigned: Array) -> bool:
        return bool((np.abs(at_low + slope * (natural - low) - assigned)[made] <= tolerance).all())

    if is_on_line(taken, dose.values) and all(is_on_line(a, rules.under(regime, a, earlier)[0]) for a in naturals[2:]):
        is_flat = bool((np.abs(slope[made]) * spread <= tolerance).any())
        return Dependence(None if is_flat else (at_low - slope * low, slope), is_flat)
    nudged = [rules.under(regime, taken + sign * 1e-6 * spread, earlier)[0] for sign in (1, -1)]
    is_flat = bool(((nudged[0] == dose.values) & (nudged[1] == dose.values))[made].any())
    return Dependence(None, is_flat)
