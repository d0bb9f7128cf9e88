"""The general accelerated failure time model, with the user's own rate."""

import pickle
import warnings

import by_hand
import numpy as np
import pandas as pd
import pytest
from aft_data import FORMULA, ML, TRIAL, Q, added_variable_tests, switching_trial
from helpers import LONG, assert_influence_is_derivative, assert_same, flat, quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import causalregimes as cr
from causalregimes.datasets import lifetimes

DATA = lifetimes(400).data
TWO = FORMULA.replace("aft(A)", "aft(A + A:L)")


def linear(psi, z):
    return 1 + psi @ z


@pytest.mark.parametrize(("formula", "treatment"), [(FORMULA + " | outcome: I(end - t) * L", "dose"), (TWO, "binary")])
def test_the_exponential_rate_is_the_default(formula, treatment):
    data = lifetimes(400, treatment=treatment).data
    own, usual = (quiet_fit(formula, data, rate=rate, **LONG) for rate in (lambda psi, z: np.exp(psi @ z), None))
    assert_same(own, usual)
    for method in ("time_ratio", "predict", "untreated_times", "curves"):
        assert_allclose(getattr(own, method)(), getattr(usual, method)(), rtol=1e-6)


@pytest.mark.parametrize(("more", "method"), [("", "gest"), (ML, "ml")])
def test_for_two_levels_a_linear_rate_is_the_usual_model_on_another_scale(more, method):
    own, usual = (cr.fit(FORMULA + more, DATA[:700], rate=rate, method=method, **LONG) for rate in (linear, None))
    assert_allclose(own.params, np.expm1(usual.params), rtol=1e-5)
    assert_allclose(own.bse, usual.bse * np.exp(usual.params), rtol=1e-4)
    assert_allclose(own.time_ratio({"A": [0, 1]}), usual.time_ratio({"A": [0, 1]}), rtol=1e-4)
    assert_allclose(own.predict(), usual.predict(), rtol=1e-5)
    assert_allclose(own.curves([1, 3])["estimate"], usual.curves([1, 3])["estimate"], rtol=1e-5)
    assert "your own rate" in flat(own) and "Log of the rate" not in flat(own)
    if method == "gest":
        assert_allclose(pickle.loads(pickle.dumps(own)).time_ratio(), usual.time_ratio(), rtol=1e-5)
        assert_allclose(own.sensitivity(0.05)["conf_low"], np.expm1(usual.sensitivity(0.05)["conf_low"]), rtol=1e-5)


def test_the_hazard_ratio_does_not_depend_on_the_rates_scale():
    data = switching_trial(400, 0)
    own, usual = (cr.fit(TRIAL, data, rate=rate, **LONG).hazard_ratio() for rate in (linear, None))
    assert_allclose(own, usual, rtol=1e-6)


@settings(max_examples=5)
@given(st.floats(-0.7, 1))
def test_artificial_censoring_takes_the_slowest_rate_even_at_a_middling_value(psi):
    data = DATA.assign(V=DATA["id"] % 3 + 1)
    res = quiet_fit(
        "Surv(time, died, end=end) ~ aft(A:V) | treat: A ~ L + A_lag + V",
        data,
        rate=lambda psi, z: 1 + psi[0] * z[0] * (4 - z[0]) / 4,
        **LONG,
    )
    rows = by_hand.untreated_rows(data, 1 + psi * data["A"] * data["V"] * (4 - data["V"]) / 4, min(1, 1 + psi))
    expected = added_variable_tests(rows, [Q["remaining"](rows) * rows["V"]], "L + A_lag + V")[0]
    assert_allclose(res.g_test(psi).statistic, expected, rtol=1e-6, atol=1e-9)


def emax(psi, z):
    return 1 + psi[0] * z[0] / (np.exp(psi[1]) + z[0])


def emax_study(n):
    random = np.random.default_rng(0)
    level = random.normal(size=n)
    dose = np.array([0, 0.5, 4])[random.binomial(2, expit(level))]
    time = np.exp(random.normal(-0.5 * level, 0.3)) / (1 - 0.6 * dose / (0.5 + dose))
    return pd.DataFrame({"L": level, "A": dose, "time": time, "died": 1})


EMAX = "Surv(time, died) ~ aft(A + I(A^2)) | treat: multinomial(A) ~ L | outcome: L"


def test_both_parameters_of_an_emax_curve_are_recovered():
    res = quiet_fit(EMAX, emax_study(4000), rate=emax)
    assert (np.abs(res.params - [-0.6, np.log(0.5)]) < 3.5 * res.bse).all()
    assert (res.bse < [0.02, 0.15]).all()
    ratio = res.time_ratio({"A": [0.5]}).iloc[0]
    assert abs(ratio["estimate"] - 1 / 0.7) < 3.5 * ratio["std_error"]
    with pytest.raises(cr.OptionError, match="Pass newdata="):
        res.time_ratio()
    with pytest.raises(cr.OptionError, match="is no rate"):
        res.tidy(exponentiate=True)


def test_influence_under_a_rate_is_the_derivative_with_respect_to_a_subjects_weight():
    sim = lifetimes(300, treatment="ordinal", censoring="both")
    assert_influence_is_derivative(sim.formula, sim.data, rate=lambda psi, z: 1 + psi * z / (1 + z), **LONG)


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        ("1 + psi * A", {}, "takes a function"),
        (lambda psi, z: psi @ z, {}, "must be 1 at psi = 0"),
        (lambda psi, z: np.exp(psi[0] * (z[0] + 1)), {}, "must be 1 without treatment"),
        (lambda psi, z: 1 + psi[1] * z[0], {}, "failed with IndexError"),
        (lambda psi, z: 1.0, {}, "one number for each row"),
        (lambda psi, z: 1 + psi[0] * z[0] * z.mean(), {}, "that row's z alone"),
        (lambda psi, z: 1 + psi[0] ** 2 * z[0], {}, "does not change with psi"),
        (linear, {"bounds": (-2, 2)}, r"positive and finite. It is -1 at psi = \[-2\] and z = \[1\]"),
    ],
)
def test_a_rate_that_breaks_the_papers_conditions_is_refused(rate, options, message):
    with pytest.raises(cr.OptionError, match=message):
        cr.fit(FORMULA, DATA, rate=rate, **LONG, **options)


def test_no_result_is_given_where_the_rate_is_not_positive():
    res = quiet_fit(FORMULA, lifetimes(400, psi=-0.3, treatment="dose").data, rate=linear, **LONG)
    for ask in (lambda: res.g_test(-3), lambda: res.predict({"A": [50]}), lambda: res.curves(treatments=50)):
        with pytest.raises(cr.OptionError, match="must be positive"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ask()
