"""The sequentially doubly robust estimator, and regressions by steps ahead, in single cohorts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from expanded import cohort as four_rows
from helpers import LONG, MODELS, RULES, assert_influence_is_derivative, assert_same, quiet_fit, read
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import causalregimes as cr

ARMS = {"regimes": {"no": 0, "yes": 1}}


def test_it_equals_lmtp():
    """lmtp_sdr of lmtp 1.5.3, with one fold, linear outcome models, logistic propensity scores and no trimming."""
    past = ["V + L0", "V + L0 + A0 + L1", "V + L0 + A0 + L1 + A1 + L2"]
    clauses = "".join(f" | treat: A{t} ~ {terms} | outcome: {terms} + A{t}" for t, terms in enumerate(past))
    res = quiet_fit("Y ~ regime" + clauses, read("three_stages.csv"), **ARMS, method="sdr", cov_type="robust")
    means = res.regime_means()
    np.testing.assert_allclose(means["estimate"], [1.085053041324, 2.187490765007], rtol=1e-7)
    np.testing.assert_allclose(means["std_error"], [0.1254540428649, 0.1535636337083], rtol=1e-3)  # R divides by n - 1
    assert "sequentially doubly robust" in res.methods_text()


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from(["Y", "D"]))
def test_with_one_decision_it_is_aipw(seed, outcome):
    data = four_rows(seed, 300).query("t == 0 and C == 0")
    assert_same(
        *(
            quiet_fit(f"{outcome} ~ regime | treat: A ~ L | outcome: L + A", data, **ARMS, method=m)
            for m in ("sdr", "dr")
        )
    )


def test_least_squares_takes_over_where_the_logistic_score_has_no_root():
    """One rare follower's large weight takes the mean corrected risk of a group below 0. Nothing is clipped."""
    random, n = np.random.default_rng(0), 400
    data = pd.DataFrame({"V": np.arange(n) < 20, "A0": np.arange(n) % 2, "A1": random.random(n) < 0.5}) * 1
    data["Y"] = (random.random(n) < 0.3) * (1 - data.V)
    data["p"] = np.where(data.V == 1, 0.05, 0.5)
    formula = "Y ~ regime | treat: A0 ~ known(0.5) | treat: A1 ~ known(p) | outcome: V + A0 | outcome: A1"
    res = quiet_fit(formula, data, **ARMS, method="sdr")
    last = data.Y[data.A1 == 1].mean()
    corrected = last + data.A1 / data.p * (data.Y - last)
    assert corrected[data.V == 1].mean() < 0
    first = sm.OLS(corrected, sm.add_constant(data[["V", "A0"]])).fit()
    value = first.predict(sm.add_constant(data[["V", "A0"]]).assign(A0=1))
    expected = (value + data.A0 / 0.5 * (corrected - value)).mean()
    assert res.regime_means()["estimate"]["yes"] == pytest.approx(expected, rel=1e-9)
    assert_influence_is_derivative(formula, data.assign(id=range(n)), **ARMS, method="sdr")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("B ~ theta + V", {**RULES, "family": "binomial", "truncate": 6}),
        ("Y ~ cum(A) + V", LONG),
        ("Y ~ cum(A)", {**LONG, "truncate": 1.5}),
        ("Y ~ regime", {**LONG, "regimes": {"a": "mix(0.5, 1)", "b": "incremental(0.5)"}}),
        ("Y ~ regime | allowed: A == 0 or ok == 1", {**LONG, **ARMS, "fallback": "natural"}),
    ],
)
def test_its_influence_is_the_derivative_in_the_subjects_weights(cohort, formula, options):
    assert_influence_is_derivative(f"{formula} | {MODELS}", cohort, **options, method="sdr")


@pytest.mark.parametrize("method", ["gcomp", "dr"])
@pytest.mark.parametrize(
    "options", [RULES, {**RULES, "truncate": 5}, {**LONG, "truncate": 1.5}], ids=["", "cap", "histories"]
)
def test_for_an_outcome_at_the_end_steps_ahead_are_times(cohort, method, options):
    """Each distance then has a single time, so two recursions that share no sandwich must agree."""
    options = {**options, "method": method} | ({"truncate": None} if method == "gcomp" else {})
    formula = f"B ~ {'theta' if 'grid' in options else 'cum(A)'} + V | {MODELS}"
    assert_same(quiet_fit(formula + " by steps ahead", cohort, **options), quiet_fit(formula, cohort, **options), 1e-6)


@pytest.mark.parametrize(
    ("terms", "options"), [("theta", {**RULES, "truncate": 5}), ("cum(A)", {**LONG, "truncate": 1.5})]
)
def test_the_influence_of_tmle_by_steps_ahead_is_its_derivative(cohort, terms, options):
    assert_influence_is_derivative(f"B ~ {terms} + V | {MODELS} by steps ahead", cohort, **options, method="tmle")


@pytest.mark.parametrize("method", ["gcomp", "dr", "tmle", "sdr"])
@pytest.mark.parametrize("left", ["risk(D) ~ regime * C(t)", "hazard(D) ~ regime + t + V"])
def test_a_cohort_is_a_single_trial(method, left):
    data, models = four_rows(1, 600), " | treat: A ~ L + A_lag | censor: C ~ L | outcome: L + V + A by steps ahead"
    options = {**LONG, "regimes": {"never": 0, "if ill": "L > 0"}, "method": method}
    trial = left.replace("(t)", "(followup)").replace("+ t", "+ followup") + " | trials: t == 0"
    fits = [quiet_fit(formula + models, data, **options) for formula in (left, trial)]
    np.testing.assert_allclose(*([fit.params, fit.bse] for fit in fits), rtol=1e-7)


def test_rare_events_separate_the_regressions_by_time_but_not_those_by_steps_ahead():
    random, n, rows = np.random.default_rng(0), 1500, []
    who, a = np.arange(n), np.zeros(n)
    for t in range(12):
        level = random.normal(size=len(who))
        a = (random.random(len(who)) < expit(level + 5 * a - 2.5)) * 1
        event = (random.random(len(who)) < expit(-6.5 + level)) * 1
        rows.append(pd.DataFrame({"id": who, "t": t, "L": level, "A": a, "D": event}))
        who, a = who[event == 0], a[event == 0]
    formula = "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | outcome: L * A"
    fits = [quiet_fit(formula + suffix, pd.concat(rows), **LONG, **ARMS) for suffix in ("", " by steps ahead")]
    greatest = [
        max(m.params.abs().max() for name, m in fit.models.items() if "outcome" in name and len(m.params))
        for fit in fits
    ]
    assert greatest[0] > 15 > greatest[1]


def test_a_pooled_outcome_model_is_refused(cohort):
    with pytest.raises(cr.OptionError, match="Write 'by steps ahead' or 'by time'"):
        cr.fit(f"Y ~ theta | {MODELS} pooled", cohort, **RULES, method="sdr")
