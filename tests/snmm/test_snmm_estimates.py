"""Structural nested mean models against hand fits and known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, assert_influence_is_derivative, assert_same, derivative, flat, quiet_fit, read, with_weights
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from snmm_data import TRUTH, simulate, widened

import causalregimes as cr

METHODS = {
    "gest": {},
    "piecewise": {"piecewise": True},
    "dwols": {"method": "dwols"},
    "imor": {"method": "imor"},
    "qlearning": {"method": "qlearning"},
    "not optimal": {"optimal": False},
    "minimize": {"maximize": False},
}
AZT = "Y ~ blip(A1 + A1:X1) + blip(A2 + A2:X2) | treat: A1 ~ X1 | treat: A2 ~ X2 if A1 == 0"


def formula(kind, suffix="", outcome="X + I(X^2)", treat="X"):
    return f"Y ~ blip({TRUTH[kind][0]}) {suffix} | treat: A ~ {treat} | censor: C ~ X | outcome: {outcome}"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("suffix", ["by time", "pooled"])
@pytest.mark.parametrize("kind", TRUTH)
def test_influence_is_the_derivative_with_respect_to_a_subjects_weight(kind, suffix, method):
    assert_influence_is_derivative(formula(kind, suffix), simulate(kind, 500, censor=True), **LONG, **METHODS[method])


@pytest.mark.parametrize("method", METHODS)
def test_influence_is_the_derivative_when_some_have_no_decision(method):
    assert_influence_is_derivative(
        f"{AZT} | outcome: X1", cr.datasets.azt_trial(confounded=True).data, **METHODS[method]
    )


@pytest.mark.parametrize("method", ["gest", "dwols", "imor"])
@pytest.mark.parametrize(
    "statistic", [lambda res: res.value().iloc[0], lambda res: res.models["censor"].tidy().iloc[1]]
)
def test_derived_standard_errors_are_the_infinitesimal_jackknifes(statistic, method):
    data = with_weights(simulate("binary", 400, censor=True)).assign(site=lambda d: d["id"] % 8)
    weights = data.groupby("id")["w"].first()

    def row(data):
        return statistic(
            quiet_fit(formula("binary", "by time"), data, weights="w", cluster="site", method=method, **LONG)
        )

    shares = [derivative(lambda d: row(d)["estimate"], data, weights * (weights.index % 8 == k)) for k in range(8)]
    assert_allclose(row(data)["std_error"], np.linalg.norm(shares), rtol=1e-5)


@pytest.mark.parametrize("method", ["gest", "dwols", "imor"])
@pytest.mark.parametrize("suffix", ["by time", "pooled"])
@pytest.mark.parametrize("kind", TRUTH)
def test_the_truth_is_recovered_with_a_wrong_treatment_free_model(kind, suffix, method):
    data = simulate(kind, 20_000, censor=True)
    res = cr.fit(formula(kind, suffix, outcome="X"), data, method=method, **LONG)
    assert (np.abs(res.params - np.tile(TRUTH[kind][1], 3 if suffix == "by time" else 1)) < 4 * res.bse).all()
    assert res.bse.max() < 0.15
    assert abs(res.value()["estimate"].item() - 2.5) < 4 * res.value()["std_error"].item()


@pytest.mark.parametrize("method", ["gest", "dwols", "qlearning"])
@pytest.mark.parametrize("kind", TRUTH)
def test_a_right_treatment_free_model_makes_up_for_a_wrong_treatment_model(kind, method):
    data = simulate(kind, 20_000, periods=1)
    data["best"] = {"binary": (0.3 - data["X"]).clip(0), "dose": 0}.get(
        kind, np.maximum(0.3 - data["X"], 0.8 * data["X"] - 0.2).clip(0)
    )
    right, wrong = (
        cr.fit(formula(kind, outcome=terms, treat="1"), data, method=method) for terms in ("X + I(X^2) + best", "X")
    )
    assert (np.abs(right.params - TRUTH[kind][1]) < 4 * right.bse).all()
    assert (np.abs(wrong.params - TRUTH[kind][1]) > 4 * wrong.bse).any()


@pytest.mark.parametrize("method", ["dwols", "qlearning"])
def test_least_squares_methods_are_regressions_on_the_outcome_plus_regrets(method):
    data, expected = read("stages.csv"), []
    y = data["Y"]
    for k in (3, 2, 1):
        stage = data.assign(y=y, X=data[f"X{k}"], A=data[f"A{k}"])
        weights = abs(stage["A"] - smf.logit("A ~ X", stage).fit(disp=0).predict()) if method == "dwols" else 1
        psi = (
            smf.wls("y ~ X1 + X*A" if k > 1 else "y ~ X*A", stage, weights=weights)
            .fit()
            .params[["A", "X:A"]]
            .to_numpy()
        )
        gain = psi[0] + psi[1] * stage["X"]
        y, expected = y + gain.clip(0) - stage["A"] * gain, [*psi, *expected]
    blips = " + ".join(f"blip(A{k} + A{k}:X{k})" for k in "123")
    res = quiet_fit(
        f"Y ~ {blips} | {' | '.join(f'treat: A{k} ~ X{k}' for k in '123')} | outcome: X1", data, method=method
    )
    assert_allclose(res.params, expected)
    assert_allclose(res.value()["estimate"], y.mean())
    assert_allclose(res.regrets.sum(axis=1), y - data["Y"], atol=1e-9)
    assert "gets a main effect" in flat(res)


def azt_pieces(data):
    """For each stage: its covariates, treatment, fitted probability and rows with a decision."""
    later = (data["A1"] == 0).to_numpy()
    p2 = smf.logit("A2 ~ X2", data[later]).fit(disp=0).predict(data) * later
    p = [smf.logit("A1 ~ X1", data).fit(disp=0).predict(), p2.to_numpy()]
    x = [np.c_[np.ones(len(data)), data[name]] for name in ("X1", "X2")]
    return list(zip(x, data[["A1", "A2"]].to_numpy().T, p, [later | True, later], strict=True))


def regrets(stages, psi):
    return [
        decides * (np.maximum(x @ own, 0) - a * (x @ own)) for (x, a, _, decides), own in zip(stages, psi, strict=True)
    ]


def test_imor_is_where_murphys_iteration_stops():
    data = cr.datasets.azt_trial(1000, confounded=True).data
    stages, psi, n = azt_pieces(data), np.zeros((2, 2)), len(data)
    design = np.zeros((2 * n, 5))
    for j, (x, a, p, _) in enumerate(stages):
        design[j * n : (j + 1) * n, 2 * j : 2 * j + 2] = x * (a - p)[:, None]
    design[:, 4] = -1
    for _ in range(200):
        first, second = regrets(stages, psi)
        psi = np.linalg.lstsq(design, np.r_[data["Y"] + second, data["Y"] + first], rcond=None)[0][:4].reshape(2, 2)
    assert_allclose(quiet_fit(AZT, data, method="imor").params, psi.ravel())


def test_the_piecewise_fit_solves_equation_two_with_the_appendixs_mean():
    data = cr.datasets.azt_trial(confounded=True).data
    res, stages = cr.fit(f"{AZT} | outcome: X1", data, piecewise=True), azt_pieces(data)
    best_outcome = data["Y"] + sum(regrets(stages, res.params.to_numpy().reshape(2, 2)))
    for x, a, p, decides in stages:
        residuals = smf.ols("best_outcome ~ X1", data.assign(best_outcome=best_outcome)[decides]).fit().resid
        assert_allclose(x[decides].T @ ((a - p)[decides] * residuals), 0, atol=1e-5)


def test_a_shared_blip_solves_equation_one_summed_over_times():
    data = simulate("binary", 800).sort_values(["id", "t"])
    psi = cr.fit("Y ~ blip(A + A:X) | treat: A ~ X", data, **LONG).params
    gain = psi["A"] + psi["A:X"] * data["X"]
    regret = gain.clip(0) - data["A"] * gain
    h = data["Y"] - data["A"] * gain + regret[::-1].groupby(data["id"]).cumsum() - regret
    terms = h * (data["A"] - smf.logit("A ~ X", data).fit(disp=0).predict())
    assert_allclose([terms.sum(), terms @ data["X"]], 0, atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["binary", "multinomial", "dose"])
def test_wide_and_long_give_the_same_numbers(kind, method):
    data = simulate(kind, 1000, censor=True)
    blips = " + ".join(f"blip({TRUTH[kind][0].replace('A', f'A{t}').replace('X', f'X{t}')})" for t in range(3))
    clauses = " | ".join(f"treat: A{t} ~ X{t} | censor: C{t} ~ X{t} | outcome: X{t}" for t in range(3))
    long = f"Y ~ blip({TRUTH[kind][0]}) by time | treat: A ~ X by time | censor: C ~ X by time | outcome: X"
    assert_same(
        quiet_fit(f"Y ~ {blips} | {clauses}", widened(data), **METHODS[method]),
        quiet_fit(long, data, **LONG, **METHODS[method]),
    )


@pytest.mark.parametrize("method", ["gest", "dwols", "piecewise"])
def test_a_stage_that_a_subject_lacks_is_a_stage_without_a_decision(method):
    wide = cr.datasets.azt_trial().data
    expected = cr.fit(f"{AZT} | outcome: X1", wide, **METHODS[method])
    absent = wide.assign(A2=wide["A2"].mask(wide["A1"] == 1), X2=wide["X2"].mask(wide["A1"] == 1))
    assert_same(cr.fit(AZT.replace("A1 == 0", "not isna(A2)") + " | outcome: X1", absent, **METHODS[method]), expected)
    long = pd.wide_to_long(absent.reset_index(names="id"), ["X", "A"], "id", "t").dropna()
    for blips in ("blip(A + A:X) by time", "blip(A + A:X) + blip(A + A:X)"):
        found = cr.fit(f"Y ~ {blips} | treat: A ~ X by time | outcome: baseline(X)", long, **LONG, **METHODS[method])
        assert_same(found, expected)
    assert list(found.params.index) == ["A[t=1]", "A:X[t=1]", "A[t=2]", "A:X[t=2]"]


def test_known_probabilities_leave_nothing_to_count():
    data = cr.datasets.azt_trial().data.assign(centred=lambda d: d["A1"] - 0.5)
    res = cr.fit("Y ~ blip(A1) | treat: A1 ~ known(0.5)", data)
    assert_allclose(res.params, data["centred"] @ data["Y"] / (data["centred"] @ data["A1"]))
    assert_same(res, cr.fit("Y ~ blip(A1) | treat: A1 ~ known(0.5)", data, cov_type="robust"))


@settings(max_examples=12)
@given(st.sampled_from(list(TRUTH)), st.sampled_from(["gest", "dwols", "imor"]), st.floats(-6, 6), st.integers(0, 9))
def test_minimizing_is_maximizing_the_negative_in_any_unit(kind, method, power, seed):
    data, options = simulate(kind, 600, seed), {"method": method, **LONG}
    most = quiet_fit(formula(kind), data, **options)
    least = quiet_fit(formula(kind), data.assign(Y=data["Y"] * -(10**power)), maximize=False, **options)
    assert_allclose(least.params, most.params * -(10**power), rtol=1e-6)
    assert_allclose(least.regrets, most.regrets * 10**power, rtol=1e-5, atol=1e-7 * 10**power)


@pytest.mark.parametrize("labels", [[1, 2], [False, True], ["no", "yes"]])
def test_the_treatments_coding_does_not_matter(labels):
    data, text = simulate("binary", 600), "Y ~ blip(A + A:X + A:A_lag) | treat: A ~ X | outcome: X + I(X^2)"
    found = cr.fit(
        text.replace("A_lag", f"I(A_lag == {labels[1]!r})"), data.assign(A=np.take(labels, data["A"])), **LONG
    )
    assert_same(found, cr.fit(text, data, **LONG))


@pytest.mark.parametrize("method", ["gest", "imor"])
def test_the_bootstrap_agrees_with_the_sandwich(method):
    """400 resamples give a standard error to 3.5%; the bound is four times that."""
    data, options = simulate("binary", 3000, censor=True), {"method": method, **LONG}
    sandwich = cr.fit(formula("binary"), data, **options)
    resampled = cr.fit(formula("binary"), data, cov_type="bootstrap", n_boot=400, seed=0, **options)
    assert_allclose(resampled.bse, sandwich.bse, rtol=0.14)
    assert_allclose(resampled.value(), sandwich.value(), rtol=0.14)


def test_a_dose_far_from_zero_gives_the_same_curvature():
    data, text = simulate("dose", 2000, periods=1), "Y ~ blip(A + I(A^2) + A:X) | treat: A ~ X | outcome: X"
    assert_allclose(cr.fit(text, data.assign(A=data["A"] + 400)).params[1:], cr.fit(text, data).params[1:], rtol=1e-4)


def test_three_known_probabilities_make_three_levels():
    data = simulate("ordinal", 900, periods=1).assign(A=lambda d: d["id"] % 3)
    assert_same(*(cr.fit(f"Y ~ blip(C(A)) | treat: {a} ~ known(1/3, 1/3, 1/3)", data) for a in ("A", "multinomial(A)")))
