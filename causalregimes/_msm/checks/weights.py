"""The checks on the fitted weights of a marginal structural model, in the order in which they report."""

from functools import partial

import numpy as np

from causalregimes._core.findings.finding import Findings
from causalregimes._core.partitions import together
from causalregimes._models.probability.checks import NEGLIGIBLE, certain_rows, check_probabilities
from causalregimes._msm.checks.adherence import check_adherence_models
from causalregimes._msm.checks.followers import check_follower_outcomes, check_followers, check_followers_of_histories
from causalregimes._msm.checks.policies import check_doses, check_heaps
from causalregimes._msm.checks.regimes import (
    check_allowed,
    check_fallback_order,
    check_impossible_assignments,
    check_periods,
    check_sequences,
    note_fallbacks,
)
from causalregimes._msm.checks.truncation import check_heavy_truncation, note_truncation
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._regimes.rules.joint import JointRules


def check_weights(weights: FittedWeights, findings: Findings) -> None:
    model = weights.model
    checks = [
        partial(_check_models, weights),
        partial(check_followers_of_histories if model.has_realistic_histories else check_followers, weights),
    ]
    if np.isfinite(weights.cap.value):
        checks += [partial(note_truncation, weights), partial(check_heavy_truncation, weights)]
    if isinstance(model.regimes, JointRules):
        checks.append(partial(check_doses, model.regimes, weights.assignment))
        if model.request.uses_weights:
            checks.append(partial(check_heaps, model.regimes, weights.assignment))
        for slot, rules in enumerate(model.regimes.parts):
            if allowed := model.regimes.allowed(slot):
                checks.append(partial(note_fallbacks, weights, slot, rules.regimes.fallback))
                checks.append(partial(check_fallback_order, weights, rules, slot))
                checks.append(partial(check_allowed, rules, allowed))
            if not model.has_realistic_histories:
                checks.append(partial(check_sequences, weights, rules, slot))
            checks.append(partial(check_periods, weights, rules))
    if (
        model.follow_up.is_binary
        and not model.request.capabilities.rests_on_outcome_model
        and not model.has_realistic_histories
    ):
        is_timed = model.follow_up.kind == "hazard" and model.nodes.layout.n_steps > 1
        checks.append(partial(check_follower_outcomes, weights.reported, is_timed))
    together(partial(check, findings) for check in checks)


def _check_models(weights: FittedWeights, findings: Findings) -> None:
    """Checks each weight model. With regimes, a probability of 0 matters only if a regime assigns that treatment.
    It never matters outside a chosen population."""
    regimes, slots = weights.model.request.regimes, range(len(weights.model.nodes.by_treatment))
    if weights.of_adherence:
        check_adherence_models(weights, findings)
        slots = range(0)
    is_harmless = bool(regimes) and not [
        slot for slot in slots if check_impossible_assignments(weights, slot, findings)
    ]
    if not regimes and (population := weights.population):
        is_within = population.rows_within(population.tilt > NEGLIGIBLE)
        certain = (certain_rows(fit, fit.model.needed_levels) for fit in weights.propensities.treatment)
        is_harmless = not any(is_within[rows].any() for rows in certain)
    for fit in (*weights.propensities.fits, *weights.numerators.fits):
        check_probabilities(fit, findings, may_be_certain=is_harmless or bool(regimes and regimes.allowed))
