"""The simulators after Yu and van der Laan, and forward simulation when little or nothing is left to chance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import flat, quiet_fit
from scipy import stats

import causalregimes as cr
from causalregimes.datasets import activity, decline


@pytest.mark.parametrize("simulate", [decline, activity])
def test_the_seed_fixes_the_data(simulate):
    pd.testing.assert_frame_equal(simulate(50, seed=3).data, simulate(50, seed=3).data)
    assert not simulate(50, seed=3).data.equals(simulate(50, seed=4).data)


@pytest.mark.parametrize(("simulate", "n"), [(decline, 10_000), (activity, 20_000)])
def test_true_params_are_recovered_and_the_naive_fit_misses_them(simulate, n):
    sim = simulate(n)
    res = cr.fit(sim.formula, sim.data, **sim.options, cov_type="robust")
    assert list(res.params.index) == list(sim.true_params.index)
    assert (abs(res.params - sim.true_params) < 4 * res.bse).all()
    naive = cr.fit(sim.formula, sim.data, **{**sim.options, "reduce": False}, method="naive")
    assert abs(naive.params["A"] - sim.true_params["A"]) > 5 * naive.bse["A"]


@pytest.mark.parametrize(("confounding", "theta"), [("normal", [-0.9, 0, 0.04]), ("extreme", [-6.7, 0, 0.5])])
def test_treatment_starts_as_in_the_paper(confounding, theta):
    data = decline(20_000, confounding=confounding).data
    before = data.groupby("id")["A"].shift(fill_value=0)
    is_open = (before == 0) & data["t"].isin([0, 5])
    assert (data["A"] == before)[~is_open].all()
    peer = smf.logit("A ~ t + L", data[is_open]).fit(disp=0)
    assert (abs(peer.params - theta) < 4 * peer.bse).all()


def test_the_gamma_marker_has_its_distribution_and_leaves_the_hazard_model_true():
    sim = decline(10_000, marker="gamma")
    first = sim.data.query("t == 0")
    assert stats.kstest(first["L"], stats.gamma(1.25, scale=6.5 / 1.25).cdf).pvalue > 0.001
    res = cr.fit(sim.formula, sim.data, **sim.options, method="ipw")
    assert (abs(res.params - sim.true_params) < 4 * res.bse).all()


@pytest.mark.parametrize(
    ("marker", "law", "correlation"),
    [("uniform", stats.uniform(0, 30), 0.8), ("gamma", stats.gamma(1.25, scale=5.2), 0.865)],
)
def test_the_first_failures_follow_the_markers_correlation(marker, law, correlation):
    first = decline(20_000, marker=marker).data.query("t == 0 and A == 0")
    score = stats.norm.ppf(law.cdf(first["L"]))
    peer = smf.probit("D ~ score", first.assign(score=score)).fit(disp=0)
    assert abs(peer.params["score"] - correlation / np.sqrt(1 - correlation**2)) < 3 * peer.bse["score"]


def test_true_means_are_recovered():
    sim = decline(20_000)
    formula = "risk(D) ~ C(start) * C(t) | regime: t >= start | treat: A ~ L if A_lag == 0 and t in (0, 5)"
    curves = cr.fit(formula, sim.data.query("t < 10"), **sim.options, grid={"start": [0, 5, 20]}).curves()
    truth = sim.true_means.query("t < 10")["mean"].to_numpy()
    assert (abs(curves["estimate"] - truth) < 4 * curves["std_error"]).all()
    sim = activity(20_000)
    res = cr.fit(sim.formula.replace("t + A", "C(t) * A", 1), sim.data, id="id", time="t", method="ipw")
    np.testing.assert_allclose(res.predict(sim.true_means), sim.true_means["mean"], atol=0.025)


@pytest.mark.parametrize(
    "options", [{"n": 0}, {"confounding": "mild"}, {"confounding": ["normal"]}, {"marker": "beta"}]
)
def test_bad_options(options):
    with pytest.raises(cr.OptionError, match="must be"):
        decline(**options)


def under(rule, **options):
    sim = decline(200)
    formula = f"risk(D) ~ C(t) | regime: {rule} | {sim.formula.split('|', 1)[1]}"
    return quiet_fit(formula, sim.data.query("t < 8"), **sim.options, method="gcomp", **options)


def test_lives_that_would_all_be_the_same_are_not_repeated():
    res, data = under("t >= 5"), decline(200).data.query("t < 8")
    assert "2 lives for each subject" in flat(res)
    peer, first = smf.logit("D ~ t + L + A:L", data).fit(disp=0), data.query("t == 0")
    hazards = [peer.predict(first.assign(t=t, A=int(t >= 5), L=first["L"] + (t >= 5))) for t in range(8)]
    np.testing.assert_allclose(res.curves()["estimate"], 1 - np.cumprod(1 - np.array(hazards), axis=0).mean(axis=1))


def test_a_random_regime_keeps_all_its_lives():
    res = under("bernoulli(0.5)")
    assert "100 lives for each subject" in flat(res)
    assert (res.mc_error > 0).all()


def test_the_natural_course_keeps_all_its_lives():
    courses = [under("0", seed=seed).natural_course().loc["A", "simulated"] for seed in range(6)]
    assert np.std(courses, axis=0).max() < 0.008  # about 0.0035 from 20,000 lives, and 0.025 from 400
