"""A resample starts from the fit, and gives what a fresh fit to the resampled subjects gives."""

from functools import cache

import expanded
import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quiet_fit

from causalregimes._inference import projection
from causalregimes._regimes.weights.product import RatioProduct

ARMS = {"regimes": {"never": 0, "always": 1}}
MODELS = " | treat: A ~ L + A_lag | censor: C ~ L"
TRIALS = " | trials: A_lag == 0" + MODELS
BOOTSTRAP = {"cov_type": "bootstrap", "n_boot": 3, "seed": 0}


@cache
def cohort():
    return expanded.cohort(1, 400).assign(stop=lambda data: data["t"] + 1)


def resampled(data, number):
    """Each subject as often as the bootstrap draws them."""
    subjects = [rows for _, rows in data.groupby("id")]
    drawn = np.random.default_rng([0, number]).integers(0, len(subjects), len(subjects))
    return pd.concat([subjects[subject].assign(id=copy) for copy, subject in enumerate(drawn)])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("hazard(D) ~ regime * followup + baseline(L)" + TRIALS, ARMS),
        ("hazard(D) ~ regime + t + I(V + 1e6)" + MODELS, {**ARMS, "family": "poisson"}),
        ("hazard(D) ~ A + t" + MODELS, {"truncate": 2}),
        (
            "risk(D) ~ regime + followup" + TRIALS,
            {"regimes": {"never": 0, "soon": "grace(L > 0, 1)"}, "family": "binomial", "stabilize": True},
        ),
    ],
)
def test_each_draw_is_a_fresh_fit_to_the_resampled_subjects(formula, options):
    draws = quiet_fit(formula, cohort(), **LONG, **options, **BOOTSTRAP)._inference.resamples.draws
    fresh = [quiet_fit(formula, resampled(cohort(), number), **LONG, **options).params for number in range(3)]
    np.testing.assert_allclose(draws, fresh, rtol=1e-6, atol=1e-7)


def test_each_draw_of_a_cox_model_is_a_fresh_fit_with_the_counts_as_weights():
    """Under Efron's method a subject's copies would be tied with each other, so they are not the same as a weight."""
    formula, data = "Surv(t, stop, D) ~ A + V" + MODELS, cohort()
    for number, draw in enumerate(quiet_fit(formula, data, id="id", **BOOTSTRAP)._inference.resamples.draws):
        counts = np.bincount(np.random.default_rng([0, number]).integers(0, 400, 400), minlength=400)
        fresh = quiet_fit(formula, data.assign(count=counts[data["id"]]), id="id", weights="count")
        np.testing.assert_allclose(draw, fresh.params, rtol=1e-6)


def test_a_resample_in_which_a_term_is_aliased_is_not_fitted():
    data, formula = cohort().copy(), "hazard(D) ~ regime + followup + rare" + TRIALS
    untreated = data.groupby("id").filter(lambda rows: rows["D"].any() and not rows["A"].any() and len(rows) > 2)
    data["rare"] = (data["id"] == untreated["id"].iloc[0]) * 1
    res = quiet_fit(formula, data, **LONG, **ARMS, **BOOTSTRAP | {"n_boot": 10})
    has_rare = [number for number in range(10) if resampled(data, number)["rare"].any()]
    assert res._inference.resamples.numbers == has_rare != list(range(10))


def test_a_resample_makes_one_pass_over_its_own_person_trials_and_conditions_no_design(monkeypatch):
    fit = quiet_fit("hazard(D) ~ regime * followup + baseline(L)" + TRIALS, cohort(), **LONG, **ARMS)._fit
    weights, followed, steps = np.arange(len(fit.sampling)) % 3 * 1.0, [], RatioProduct.steps

    def recorded(product, *given):
        for step in steps(product, *given):
            followed.append(fit.model.entries.subjects[step.followers.entries])
            yield step

    monkeypatch.setattr(RatioProduct, "steps", recorded)
    monkeypatch.delattr(projection, "Conditioner")
    fit.refit(weights)
    assert len(followed) == len(fit.weights.working.pairs)
    assert weights[np.concatenate(followed)].all()
