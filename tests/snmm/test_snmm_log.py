"""Blips on the log scale against closed forms, hand fits and known truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import LONG, assert_influence_is_derivative, assert_same, derivative, flat, quiet_fit, with_weights
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from snmm_data import COUNT_VALUE, TRUTH, simulate_counts

import causalregimes as cr

LOG = {**LONG, "family": "poisson"}
LINKS = sm.families.links
SHARED = "Y ~ blip(A + A:X) | treat: A ~ X | outcome: X"


def formula(kind, suffix=""):
    return f"Y ~ blip({TRUTH[kind][0]}) {suffix} | treat: A ~ X | censor: C ~ X | outcome: X"


def is_near(res, truth):
    return (np.abs(res.params - np.resize(truth, len(res.params))) < 4 * res.bse).all()


def test_a_randomised_stage_gives_the_log_risk_ratio_and_its_textbook_error():
    data = pd.DataFrame(
        {"A": np.repeat([1, 1, 0, 0], [30, 70, 24, 126]), "Y": np.repeat([1, 0, 1, 0], [30, 70, 24, 126])}
    )
    res = cr.fit("Y ~ blip(A) | treat: A ~ 1", data, family=sm.families.Binomial(LINKS.Log()), maximize=False)
    ratio = np.log(0.3 / 0.16)
    assert_allclose([res.params["A"], res.bse["A"]], [ratio, np.sqrt(1 / 30 - 1 / 100 + 1 / 24 - 1 / 150)])
    assert_allclose(res.value().iloc[0, :2], [0.16, np.sqrt(0.16 * 0.84 / 150)])
    assert_allclose(res.regrets.iloc[:, 0], data["A"] * ratio)
    assert_allclose(res.predict(), data["A"] * ratio)
    assert_allclose(res.recommend()[["treatment", "gain"]], [[0, ratio]] * 250)
    assert res.rules()[0].startswith("A: treat no one (gain 0.6286 in the log of the mean")
    assert all(words in flat(res) for words in ("Multiplicative", "log of the mean of Y", "Only the link"))
    assert "log ratio" in res.plot().get_ylabel()
    assert_same(pickle.loads(pickle.dumps(res)), res)


@pytest.mark.parametrize("optimal", [True, False])
def test_a_shared_blip_solves_the_multiplicative_equations(optimal):
    data = simulate_counts("binary", 800).sort_values(["id", "t"])
    res = quiet_fit(f"{SHARED} pooled", data, optimal=optimal, **LOG)
    gain = res.params["A"] + res.params["A:X"] * data["X"]
    regret = optimal * gain.clip(0) - data["A"] * gain
    data["H"] = data["Y"] * np.exp(regret[::-1].groupby(data["id"]).cumsum() - regret - data["A"] * gain)
    free = smf.glm("H ~ X", data, family=sm.families.Poisson()).fit(tol=1e-13)
    terms = free.resid_response * (data["A"] - smf.logit("A ~ X", data).fit(disp=0).predict())
    assert_allclose([terms.sum(), terms @ data["X"]], 0, atol=1e-6)
    assert_allclose(res.models["outcome"].params, free.params)
    assert_allclose(res.value()["estimate"], (data["Y"] * np.exp(regret.groupby(data["id"]).transform("sum"))).mean())


@pytest.mark.parametrize(
    ("kind", "suffix", "options"),
    [
        ("binary", "by time", {}),
        ("binary", "by time", {"piecewise": True}),
        ("binary", "", {"optimal": False}),
        ("multinomial", "", {"maximize": False}),
        ("dose", "by time", {}),
    ],
)
def test_influence_is_the_derivative_on_the_log_scale(kind, suffix, options):
    data = simulate_counts(kind, 600, censor=True, size=0.3, periods=2)
    assert_influence_is_derivative(formula(kind, suffix), data, **LOG, **options)


@pytest.mark.parametrize("statistic", [lambda res: res.value().iloc[0], lambda res: res.sensitivity(0.3).iloc[0]])
def test_derived_standard_errors_are_the_infinitesimal_jackknifes_on_the_log_scale(statistic):
    data = with_weights(simulate_counts("binary", 400, censor=True, periods=2)).assign(site=lambda d: d["id"] % 3)
    weights = data.groupby("id")["w"].first()

    def row(data):
        return statistic(quiet_fit(formula("binary", "by time"), data, weights="w", cluster="site", **LOG))

    shares = [derivative(lambda d: row(d)["estimate"], data, weights * (weights.index % 3 == k)) for k in range(3)]
    assert_allclose(row(data)["std_error"], np.linalg.norm(shares), rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "suffix", "risk"),
    [("binary", "by time", False), ("binary", "", True), ("ordinal", "", False), ("dose", "by time", False)],
)
def test_log_blips_and_the_value_are_recovered_with_a_wrong_treatment_free_model(kind, suffix, risk):
    res = cr.fit(formula(kind, suffix), simulate_counts(kind, 20_000, censor=True, size=0.3, risk=risk), **LOG)
    assert is_near(res, 0.3 * np.array(TRUTH[kind][1])) and res.bse.max() < 0.04
    value, error = res.value().iloc[0, :2]
    assert abs(value - COUNT_VALUE / (8 if risk else 1)) < 4 * error < 0.15 * value


def test_a_right_log_linear_treatment_free_model_makes_up_for_a_wrong_treatment_model():
    data = simulate_counts("binary", 40_000, periods=1).assign(best=lambda d: (0.3 - d["X"]).clip(0))
    right, wrong = (
        cr.fit(f"Y ~ blip(A + A:X) | treat: A ~ 1 | outcome: {terms}", data, family="poisson")
        for terms in ("np.tanh(X) + best", "X")
    )
    assert is_near(right, [0.15, -0.5]) and not is_near(wrong, [0.15, -0.5])


def test_learners_recover_log_blips():
    from sklearn.linear_model import LinearRegression, LogisticRegression

    learners = {"treat": LogisticRegression(), "outcome": LinearRegression()}
    data = simulate_counts("binary", 5000)
    res, parametric = quiet_fit(SHARED, data, learners=learners, folds=2, **LOG), cr.fit(SHARED, data, **LOG)
    assert is_near(res, [0.15, -0.5])
    assert_allclose(res.bse, parametric.bse, rtol=0.15)


def test_the_true_sensitivity_value_removes_confounding_that_multiplies_the_outcome():
    """At each time, those who take the treatment would have had exp(0.3) times the others' outcome in any case."""
    data = simulate_counts("binary", 10_000)
    bias = 0.3 * data["A"] - np.log1p(expit(0.7 * data["X"]) * np.expm1(0.3))
    data["Y"] *= np.exp(bias.groupby(data["id"]).transform("sum"))
    res = cr.fit(SHARED, data, **LOG)
    table = res.sensitivity([-0.1, 0.3]).iloc[2:]
    assert (np.abs(table["estimate"] - [0.15, -0.5]) < 4 * table["std_error"]).all() and not is_near(res, [0.15, -0.5])
    assert_allclose(res.sensitivity(res.tipping_point().loc["A", "estimate"])["estimate"][0], 0, atol=1e-7)


def test_risks_above_one_are_warned_of():
    data = simulate_counts("binary", 2000, risk=True)
    res = cr.fit(SHARED, data, **LOG)
    with pytest.warns(cr.ConvergenceWarning, match="risk above 1"):
        res.sensitivity(2)
    with pytest.warns(cr.ConvergenceWarning, match="no estimate"):
        assert res.sensitivity(1000)["estimate"].isna().all()
    common = quiet_fit(SHARED, data.assign(Y=(simulate_counts("binary", 2000)["Y"] > 0) * 1), **LOG)
    with pytest.warns(cr.ConvergenceWarning, match="risk above 1"):
        common.value()


@settings(max_examples=8)
@given(st.sampled_from(list(TRUTH)), st.floats(-9, 9), st.integers(0, 9))
def test_log_blips_do_not_depend_on_the_outcomes_unit(kind, power, seed):
    data = simulate_counts(kind, 600, seed, periods=2, size=0.3)
    plain, scaled = (quiet_fit(formula(kind), data.assign(Y=data["Y"] * unit), **LOG) for unit in (1, 10**power))
    assert_same(scaled, plain, rtol=1e-6)


def test_a_dose_far_from_zero_gives_the_same_log_blip():
    data, text = simulate_counts("dose", 1000, size=0.3), "Y ~ blip(A + I(A^2) + A:X) | treat: A ~ X | outcome: X"
    near, far = (quiet_fit(text, data.assign(A=data["A"] + shift), **LOG) for shift in (0, 400))
    assert_allclose([far.params[1:], far.bse[1:]], [near.params[1:], near.bse[1:]], rtol=1e-4)
    assert_allclose(far.value(), near.value(), rtol=1e-4)


def test_only_a_familys_link_matters():
    data = simulate_counts("binary", 500, periods=1)
    assert_same(cr.fit(SHARED, data, family=sm.families.Gamma(LINKS.Log())), cr.fit(SHARED, data, family="poisson"))
    assert_same(cr.fit(SHARED, data, family=sm.families.Poisson(LINKS.Identity())), cr.fit(SHARED, data))


@pytest.mark.parametrize(
    ("outcome", "options", "words"),
    [
        ("Y", {"family": sm.families.Gamma()}, "inversepower link"),
        *(("Y", {"method": method}, "has no log link") for method in ("dwols", "qlearning", "imor")),
        ("Y - 1", {}, "negative for"),
        ("Y", {"family": sm.families.Binomial(LINKS.Log())}, "not binomial"),
        ("0 * Y", {}, "0 for everyone"),
        ("Y * A", {}, "no finite estimate"),
        ("Y * (1 - A)", {}, "no finite estimate"),
        ("Y * (A | (X > 0))", {}, "no finite estimate"),
        ("Y * ((1 - A) | (X > 0))", {}, "no finite estimate"),
    ],
)
@pytest.mark.parametrize("free", ["", "| outcome: X"])
def test_what_has_no_log_blip_is_refused(outcome, options, words, free):
    data = simulate_counts("binary", 300, periods=1)
    data["Y"] = data.eval(outcome, engine="python")
    with pytest.raises(cr.CausalRegimesError, match=words):
        quiet_fit(f"Y ~ blip(A + A:I(X > 0)) | treat: A ~ X {free}", data, **{"family": "poisson", **options})
