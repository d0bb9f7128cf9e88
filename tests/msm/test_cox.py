"""The marginal structural Cox model, and the results that trials report."""

import expanded
import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_influence_is_derivative, assert_same, flat, quiet_fit, read
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from statsmodels.duration.hazard_regression import PHReg

import causalregimes as cr

MODELS = "treat: A ~ V + L + A_lag | censor: C ~ L + A"
COX = f"Surv(start, stop, D) ~ A + V | {MODELS}"
ARMS = {"never": 0, "always": 1}


@pytest.fixture
def visits():
    return read("trials_visits.csv")


def partial_likelihood(params, rows):
    """Efron's, with the tied events sharing their mean weight."""
    eta, total = rows[["A", "V"]].to_numpy() @ params, 0
    risks = rows.weight.to_numpy() * np.exp(eta)
    for time in rows.stop[rows.D == 1].unique():
        tied, at_risk = ((rows.stop == time) & (rows.D == 1)).to_numpy(), (rows.start < time) & (time <= rows.stop)
        sums = risks[at_risk].sum() - np.arange(tied.sum()) / tied.sum() * risks[tied].sum()
        total += rows.weight[tied] @ eta[tied] - rows.weight[tied].mean() * np.log(sums).sum()
    return total


@settings(max_examples=4)
@given(st.integers(0, 100), st.booleans())
def test_the_estimate_maximises_the_weighted_partial_likelihood(seed, late_loss):
    data = expanded.cohort(seed, 150, late_loss, True).eval("start = t\nstop = t + 1")
    at_risk = data[(data.D == 0) & (data.t < expanded.TIMES - 1)] if late_loss else data
    treated = [expanded.logistic(f"A ~ {terms}", data).predict(data) for terms in ("before", "L + before")]
    stays = [1 - expanded.logistic(f"C ~ {terms}", at_risk).predict(data) for terms in ("1", "L")]
    losses = (
        (stays[0] / stays[1]).groupby(data.id).shift(fill_value=1) if late_loss else stays[0] / stays[1] * (1 - data.C)
    )
    ratios = np.where(data.A, treated[0] / treated[1], (1 - treated[0]) / (1 - treated[1])) * losses
    rows = data.assign(weight=ratios.groupby(data.id).cumprod() * data.w)
    expected = minimize(lambda params: -partial_likelihood(params, rows), np.zeros(2))
    text = f"Surv(start, stop, D) ~ A + V | treat: A ~ L + A_lag | censor: C ~ L {'after outcome' * late_loss}"
    np.testing.assert_allclose(quiet_fit(text, data, id="id", weights="w").params, expected.x, atol=1e-4)


def test_the_naive_fit_is_an_ordinary_cox_model(visits):
    rows = visits[visits.C == 0]
    expected = PHReg(rows.stop, rows[["A", "V"]], rows.D, rows.start + 1e-6, ties="efron").fit()
    np.testing.assert_allclose(quiet_fit(COX, visits, id="id", method="naive").params, expected.params, rtol=1e-6)


@pytest.mark.parametrize(("suffix", "options"), [("", {"truncate": 1.5}), (" after outcome", {})])
def test_influence_is_the_derivative_in_a_subjects_weight(visits, suffix, options):
    assert_influence_is_derivative(COX + suffix, visits, **options)


def test_one_failure_time_for_each_subject_is_the_same_model(visits):
    ends = visits.groupby("id")[["stop", "D"]].transform("last")
    data = visits.assign(time=ends.stop, died=ends.D)
    for suffix in ("", " after outcome"):
        by_subject = quiet_fit(f"Surv(time, died) ~ A + V | {MODELS}{suffix}", data, id="id", time="start")
        assert_same(by_subject, quiet_fit(COX + suffix, visits, id="id"))


def test_a_point_treatment_needs_no_long_data(visits):
    people = visits.groupby("id").agg({"A": "first", "L": "first", "stop": "last", "D": "last"})
    long = people.reset_index().assign(start=0.0)
    expected = quiet_fit("Surv(start, stop, D) ~ A | treat: A ~ L", long, id="id")
    assert_same(quiet_fit("Surv(stop, D) ~ A | treat: A ~ L", people), expected)


def test_dates_give_what_numbers_give(visits):
    dates = {
        name: pd.Timestamp("2020-01-01") + pd.to_timedelta((visits[name] * 10).round(), "D")
        for name in ("start", "stop")
    }
    assert_same(quiet_fit(COX, visits.assign(**dates), id="id"), quiet_fit(COX, visits, id="id"))


def test_a_cox_model_has_diagnostics_and_a_bootstrap_but_no_curves(visits):
    res = cr.fit(COX, visits, id="id")
    assert "Marginal structural Cox model" in flat(res) and list(res.params.index) == ["A", "V"]
    assert res.truncation_path([None])["estimate"].tolist() == pytest.approx(res.params.tolist())
    assert res.positivity()["mean_weight"].between(0.7, 1.3).all() and len(res.weights) == res.nobs
    np.testing.assert_allclose(
        quiet_fit(COX, visits, id="id", cov_type="bootstrap", n_boot=60, seed=0).bse, res.bse, rtol=0.3
    )
    for ask in (res.curves, res.rmst, res.regime_means, res.predict, lambda: res.contrast(1, 0)):
        with pytest.raises(cr.OptionError, match="gives hazard ratios"):
            ask()


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (COX, {"regimes": ARMS}, "written in the treatment history"),
        (COX + " | outcome: L", {}, "does not serve a Cox model"),
        (COX, {"family": "poisson"}, "no family"),
        (COX.replace("A + V |", "A + L |"), {}, "varies within"),
        (COX.replace("A + V |", "A + I(0 * V) |"), {}, "aliased"),
        (COX.replace("~ V + L", "~ stop + L"), {}, "gives away the failure time"),
        (COX + " | trials: V == 1", {}, "outcome on every row"),
    ],
)
def test_what_a_cox_model_cannot_do_is_refused(visits, text, options, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        quiet_fit(text, visits, id="id", **options)


def test_events_that_are_dated_at_the_ends_of_staggered_rows_are_warned_of():
    data = read("trials_stops.csv").eval("start = t + id % 7 / 7\nstop = start + 1")
    with pytest.warns(cr.DataWarning, match="dated at the ends of rows"):
        cr.fit(COX, data, id="id")
    cr.fit(COX, data.eval("start = t\nstop = t + 1"), id="id")
    cr.fit(COX, data.assign(stop=data.stop - data.D * np.random.default_rng(0).random(len(data))), id="id")


def test_time_that_all_at_risk_share_is_aliased_with_the_baseline_hazard():
    data = read("trials_stops.csv").eval("stop = t + 1")
    with pytest.raises(cr.EstimationError, match=r"'t' is aliased"):
        quiet_fit(f"Surv(t, stop, D) ~ A + t | {MODELS}", data, id="id")


def test_a_restricted_mean_is_the_sum_of_the_survival_curve():
    data = read("trials_stops.csv")
    res = quiet_fit(f"hazard(D) ~ cum(A) + t + V | {MODELS}", data, **LONG)
    for newdata in (None, data.head(1)):
        sums = res.curves("survival", newdata=newdata)["estimate"].groupby("regime").cumsum()
        np.testing.assert_allclose(res.rmst(3, newdata=newdata)["estimate"], sums.xs(3, level="t"))
        gains = res.contrast(1, 0, "rmst", time=[1, 3], newdata=newdata)
        np.testing.assert_allclose(gains["estimate"], (sums.loc[1] - sums.loc[0])[[1, 3]])
    first = res.contrast(0, 1, time=0, newdata=data.head(3))
    np.testing.assert_allclose(res.contrast(1, 0, "rmst", time=0, newdata=data.head(3)), first)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_contrast_at_several_times_has_a_row_for_each(scale):
    res = quiet_fit(f"risk(D) ~ regime * t + V | {MODELS}", read("trials_stops.csv"), **LONG, regimes=ARMS)
    for newdata in (None, pd.DataFrame({"V": [0, 1]})):
        each = [res.contrast("always", "never", scale, time=time, newdata=newdata) for time in (4, 2)]
        together = res.contrast("always", "never", scale, time=[4, 2], newdata=newdata)
        np.testing.assert_allclose(together, pd.concat(each))
        assert together.index.unique("t").tolist() == [4, 2]


@pytest.mark.parametrize(
    ("left", "options", "words"),
    [
        ("risk(D)", {"times": [1, 3]}, "without times="),
        ("risk(D, competing=E)", {}, "events compete"),
        ("repeated(Y)", {}, "needs an event"),
    ],
)
def test_a_restricted_mean_is_refused_where_it_would_mislead(left, options, words):
    data = expanded.cohort(0, competing=True)
    res = quiet_fit(
        f"{left} ~ regime + t | {MODELS} | censor: ~ 1 after outcome", data, **LONG, regimes=ARMS, **options
    )
    with pytest.raises(cr.OptionError, match=words):
        res.rmst()


def test_late_entry_gives_the_product_limit_curve_from_the_first_time():
    data = read("trials_late.csv").query("C == 0").assign(A=lambda d: d.id % 2)
    hazards = data.groupby(["A", "t"]).D.mean()
    expected = 1 - (1 - hazards).groupby("A").cumprod()
    over_regimes = quiet_fit("hazard(D) ~ regime * C(t) | treat: A", data, **LONG, regimes=ARMS, method="naive")
    over_histories = quiet_fit("hazard(D) ~ A * C(t) | treat: A", data, **LONG, method="naive")
    for res in (over_regimes, over_histories):
        np.testing.assert_allclose(res.curves()["estimate"], expected)


def test_curves_span_more_times_than_anyone_is_followed_for():
    data = read("trials_complete.csv")
    data = data[(data.t >= data.id % 3 * 2 - 1) & (data.t <= data.id % 3 * 2 + 1)].assign(A=lambda d: d.id % 2)
    expected = 1 - (1 - data.groupby(["A", "t"]).D.mean()).groupby("A").cumprod()
    for terms, regimes in (("regime", ARMS), ("A", None)):
        res = quiet_fit(f"hazard(D) ~ {terms} * C(t) | treat: A", data, **LONG, regimes=regimes, method="naive")
        np.testing.assert_allclose(res.curves()["estimate"], expected, atol=1e-8)


def test_late_entry_is_warned_of_only_if_those_subjects_seem_to_be_on_treatment_already():
    data, text = read("trials_starts.csv"), "hazard(D) ~ A + t | treat: A ~ V + L if A_lag == 0 | censor: C ~ L"
    is_cut, was_treated = (data.id % 3 == 0), data.query("t == 2").set_index("id").A.reindex(data.id).to_numpy() == 1
    cr.fit(text, data[~is_cut | ((data.t >= 3) & ~was_treated)], **LONG)
    with pytest.warns(cr.DataWarning, match="earlier rows are missing"):
        cr.fit(text, data[~is_cut | (data.t >= 3)], **LONG)
