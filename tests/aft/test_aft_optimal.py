"""The optimal q of a working likelihood."""

import numpy as np
import pandas as pd
import pytest
from aft_data import FORMULA, ML, TRIAL, switching_trial, with_delayed_effect
from helpers import LONG, assert_same, flat, quiet_fit
from numpy.testing import assert_allclose

import causalregimes as cr
from causalregimes.datasets import lifetimes


def test_in_a_trial_with_weibull_lifetimes_the_variance_is_the_likelihoods():
    """With shape k and even arms, that is 4 / (n k^2). The ratio of the means has 1.6 times as much at k = 0.4."""
    random, n, shape = np.random.default_rng(0), 8000, 0.4
    a = np.arange(n) % 2
    data = pd.DataFrame({"A": a, "time": random.weibull(shape, n) * np.exp(0.5 * a), "died": 1})
    res = cr.fit("Surv(time, died) ~ aft(A) | treat: A ~ 1", data, q="optimal")
    assert abs(res.params["A"] + 0.5) < 3.5 * res.bse["A"]
    assert_allclose(res.bse, 2 / shape / np.sqrt(n), rtol=0.1)


@pytest.mark.parametrize("censoring", [None, "both"])
@pytest.mark.parametrize("clause", [ML, " | covariate: L ~ I(U > 6)"])
def test_the_truth_is_recovered_more_precisely_whether_or_not_the_working_likelihood_is_right(censoring, clause):
    sim = lifetimes(2000, censoring=censoring)
    res, usual = (cr.fit(sim.formula + clause, sim.data, q=q, **LONG) for q in ("optimal", None))
    assert abs(res.params["A"] + 0.5) < 3.5 * res.bse["A"]
    assert res.bse["A"] < usual.bse["A"]


def test_a_delayed_effect_and_an_assigned_arm_are_recovered():
    data = with_delayed_effect(1500, lambda a, lag, cum: -0.5 * a + 0.3 * lag)
    delayed = quiet_fit("Surv(time, died, end=6) ~ aft(A + A_lag) | treat: A ~ L + A_lag", data, q="optimal", **LONG)
    assert (np.abs(delayed.params - [-0.5, 0.3]) < 3.5 * delayed.bse).all()
    trial = cr.fit(TRIAL, switching_trial(3000, 0), q="optimal", **LONG)
    assert abs(trial.params["A"] + 0.6) < 3.5 * trial.bse["A"] < 0.4


def test_a_covariate_that_may_follow_the_decision_counts_only_from_the_next_row():
    data = lifetimes(500).data
    data["M"] = data["A"] + np.random.default_rng(0).normal(size=len(data)) + data["time"]
    formula = FORMULA + " if t == 0 | covariate: M ~ U"
    first, other = (quiet_fit(formula, d, q="optimal", **LONG) for d in (data, data.assign(M=data["M"] - data["A"])))
    assert "only from the next row on" in flat(first)
    assert abs(first.params["A"] - other.params["A"]) < 0.05 * first.bse["A"]


def test_the_unit_of_time_does_not_matter_and_resamples_agree_with_the_sandwich():
    """100 resamples give a standard error to 7%; the bound is four times that."""
    data = lifetimes(600).data
    days = data.assign(**{name: data[name] * 365 for name in ("t", "time", "end")})
    res = cr.fit(FORMULA + ML, data, q="optimal", **LONG)
    assert_same(cr.fit(FORMULA + ML, days, q="optimal", **LONG), res, rtol=1e-5)
    resampled = cr.fit(FORMULA + ML, data, q="optimal", cov_type="bootstrap", n_boot=100, seed=0, **LONG)
    assert_allclose(resampled.bse, res.bse, rtol=0.28)
    with pytest.raises(cr.OptionError, match="Fit with the default q"):
        res.sensitivity(0.1)
