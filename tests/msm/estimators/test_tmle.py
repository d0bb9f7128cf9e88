"""Targeted maximum likelihood. Its other kinds of regime and outcome are tested beside the other methods."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    LONG,
    MODELS,
    RULES,
    THETAS,
    assert_influence_is_derivative,
    derivative,
    quiet_fit,
    read,
    with_weights,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import causalregimes as cr


def by_hand(data, outcome, family):
    """The definition, with statsmodels' regressions, for `outcome ~ theta + V` on data without censoring."""
    chance = sm.Logit.from_formula("A ~ L", data).fit(disp=0).predict(data)
    data = data.assign(p=np.where(data["A"] == 1, chance, 1 - chance))
    steps = [step.reset_index(drop=True) for _, step in data.groupby("t")]
    x = np.vstack(
        [np.column_stack([np.ones(len(steps[0])), 0 * steps[0]["V"] + theta, steps[0]["V"]]) for theta in THETAS]
    )
    v = [steps[0][outcome]] * len(THETAS)
    for t in reversed(range(len(steps))):
        now, observed, assigned, weights = steps[t], [], [], []
        for theta, y in zip(THETAS, v, strict=True):
            q = sm.GLM.from_formula("y ~ L*A", now.assign(y=y), family=family).fit(tol=1e-12)
            observed.append(q.predict(now, which="linear"))
            assigned.append(q.predict(now.assign(A=(now["L"] <= theta) * 1), which="linear"))
            weights.append(np.prod([(s["A"] == (s["L"] <= theta)) / s["p"] for s in steps[: t + 1]], axis=0))
        kept = np.hstack(weights) > 0
        fluctuation = sm.GLM(
            np.hstack(v)[kept], x[kept], family, np.hstack(observed)[kept], var_weights=np.hstack(weights)[kept]
        )
        v = np.split(family.link.inverse(np.hstack(assigned) + x @ fluctuation.fit(tol=1e-12).params), len(THETAS))
    return sm.GLM(np.hstack(v), x, family).fit(tol=1e-12).params


@pytest.mark.parametrize(("outcome", "family"), [("Y", sm.families.Gaussian()), ("B", sm.families.Binomial())])
def test_agrees_with_its_definition(complete, outcome, family):
    formula = f"{outcome} ~ theta + V | treat: A ~ L | outcome: L*A"
    res = cr.fit(formula, complete, **RULES, method="tmle", family=family)
    np.testing.assert_allclose(res.params, by_hand(complete, outcome, family), rtol=1e-6)


@pytest.mark.parametrize("suffix", ["", " pooled"])
@pytest.mark.parametrize(
    ("structure", "options"),
    [
        ("Y ~ theta*V", {**RULES, "regime_weights": "1 + theta**2", "truncate": 8}),
        ("B ~ theta + V", {**RULES, "family": "binomial"}),
        ("B ~ theta + V", {**RULES, "family": sm.families.Binomial(sm.families.links.Probit())}),
        ("Y ~ cum(A) + V", {**LONG, "truncate": 2}),
    ],
)
def test_influence(cohort, structure, options, suffix):
    assert_influence_is_derivative(
        f"{structure} | {MODELS}{suffix}", cohort.query("id <= 500"), **options, method="tmle"
    )


def test_an_outcome_models_errors_count_the_later_fluctuations(cohort):
    def first(data):
        return quiet_fit(f"Y ~ theta | {MODELS}", data, **RULES, method="tmle", weights="w").models[
            "outcome[t=0, theta=0.5]"
        ]

    data = with_weights(cohort.query("id <= 40"))
    ids = data["id"].unique()
    slopes = [
        derivative(lambda d: first(d).params, data, pd.Series(ids == i, ids) * data.groupby("id")["w"].first())
        for i in ids
    ]
    np.testing.assert_allclose(first(data).bse, np.linalg.norm(slopes, axis=0), rtol=1e-4)


def test_robust_errors_are_those_of_the_efficient_influence_function(cohort):
    fits = [cr.fit(f"Y ~ theta | {MODELS}", cohort, **RULES, method=m, cov_type="robust") for m in ("tmle", "dr")]
    np.testing.assert_allclose(fits[0].bse, fits[1].bse, rtol=0.03)


@settings(max_examples=15)
@given(st.integers(0, 10_000))
def test_risks_stay_within_range_under_wild_weights(seed):
    data = read("complete.csv")
    data = data[data["id"].isin(np.random.default_rng(seed).choice(data["id"].unique(), 60))]
    formula = "B ~ C(theta) | treat: A ~ known(clip(0.5 + L, 0.01, 0.99)) | outcome: L + A"
    means = quiet_fit(formula, data, **RULES, method="tmle").regime_means()[["estimate", "conf_low", "conf_high"]]
    assert ((means > -1e-9) & (means < 1 + 1e-9)).all(axis=None)


def test_simulation_is_refused(cohort):
    with pytest.raises(cr.OptionError, match="Leave out covariate:"):
        cr.fit(f"Y ~ theta | {MODELS} | covariate: L ~ L_lag", cohort, **RULES, method="tmle")
