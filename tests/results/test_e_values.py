"""E-values of hazard ratios and of differences: VanderWeele and Ding (2017), Table 2."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from over_time_data import ARMS, WEIGHTS, sample

import causalregimes as cr

COX = f"Surv(t, stop, D) ~ A | {WEIGHTS}"


def e_value(ratio):
    ratio = max(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))


def converted(ratio):
    return (1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio))


def events(is_rare=False, seed=0):
    data = sample("D", 3000, seed).eval("stop = t + 1")
    had_event = data.groupby("id").D.transform("max") == 1
    return data[~had_event | (data.id % 5 == 0)] if is_rare else data


@pytest.mark.parametrize("is_rare", [False, True])
@pytest.mark.parametrize(
    ("text", "options", "term"),
    [(COX, {}, "A"), (f"hazard(D) ~ regime + C(t) | {WEIGHTS}", {"regimes": ARMS}, "regime[T.always]")],
)
def test_a_hazard_ratio_is_converted_unless_the_event_is_rare(text, options, term, is_rare):
    res = quiet_fit(text, events(is_rare), **LONG, **options)
    ratios = np.exp([res.params[term], res.conf_int().loc[term].iloc[1]])
    assert ratios[1] < 1
    expected = {True: list(map(e_value, ratios)), False: list(map(e_value, converted(ratios)))}
    assert res.e_value().loc[term].tolist() == pytest.approx(expected[is_rare])
    assert res.e_value(term, rare=not is_rare).loc[term].tolist() == pytest.approx(expected[not is_rare])
    assert ("rare" in res.e_value().index.name) == is_rare


def test_a_hazard_ratio_of_4_for_a_common_event_is_a_risk_ratio_in_closed_form():
    """(1 - 1/4) / (1 - 1/√2) is 2.5607, and its E-value is 4.5597."""
    data = pd.DataFrame({"id": range(200), "t": 0, "A": [0] * 100 + [1] * 100})
    data["D"] = 1 * (data.id % 100 < 10 + 30 * data.A)
    res = quiet_fit("hazard(D) ~ A | treat: A ~ 1", data, **LONG, family="poisson")
    assert res.e_value()["estimate"].item() == pytest.approx(4.5597, abs=1e-4)
    assert res.e_value(rare=True)["estimate"].item() == pytest.approx(4 + np.sqrt(12))


def test_a_cox_model_takes_the_two_levels_and_leaves_out_products():
    res = quiet_fit(COX, events(), **LONG)
    pd.testing.assert_frame_equal(res.e_value(1, 0), res.e_value("A"))
    assert quiet_fit(COX.replace("~ A |", "~ A * V |"), events(), **LONG).e_value().index.tolist() == ["A"]


@settings(max_examples=5)
@given(st.floats(0.01, 100), st.floats(-50, 50), st.sampled_from([1, 2]))
def test_a_difference_is_standardised_by_the_outcomes_at_that_time(unit, origin, time):
    data = sample("Y", 500, 0)
    res = quiet_fit(f"repeated(Y) ~ regime * C(t) | {WEIGHTS}", data, **LONG, regimes=ARMS)
    row = res.contrast("always", "never", time=time).iloc[0]
    d, error = row[["estimate", "std_error"]] / data.Y[data.t == time].std()
    expected = [e_value(np.exp(0.91 * d)), e_value(np.exp(0.91 * d + 1.78 * error))]
    moved = quiet_fit(res._formula, data.assign(Y=origin + unit * data.Y), **LONG, regimes=ARMS)
    assert moved.e_value("always", "never", time).iloc[0].tolist() == pytest.approx(expected, rel=1e-3)


def test_half_a_standard_deviation_and_a_ratio_of_means_have_their_closed_forms():
    """exp(0.91 / 2) is 1.5762, and its E-value is 2.5291."""
    data = pd.DataFrame({"A": [0, 0, 1, 1] * 5, "Y": [0, 2, 0, 6] * 5})
    res = quiet_fit("Y ~ regime | treat: A ~ 1", data, regimes=ARMS)
    assert res.e_value("always", "never", sd=4)["estimate"].item() == pytest.approx(2.5291, abs=1e-4)
    assert res.e_value("always", "never", alpha=1e-6)["limit"].item() == 1
    res = quiet_fit("Y ~ regime | treat: A ~ 1", data, regimes=ARMS, family="poisson")
    assert res.e_value("always", "never")["estimate"].item() == pytest.approx(3 + np.sqrt(6))


def test_pooled_fits_give_the_e_value_of_the_pooled_hazard_ratio():
    data = events()
    copies = [data.assign(L=data.L + np.random.default_rng(seed).normal(0, 0.1, len(data))) for seed in range(2)]
    pooled = cr.pool([quiet_fit(COX, copy, **LONG) for copy in copies])
    ratios = np.exp([pooled.params["A"], pooled.conf_int().loc["A"].iloc[1]])
    assert pooled.e_value().loc["A"].tolist() == pytest.approx(list(map(e_value, converted(ratios))))


@pytest.mark.parametrize(
    ("right", "ask", "words"),
    [
        ("regime * C(t)", lambda res: res.e_value(), "no one hazard ratio"),
        ("regime + C(t)", lambda res: res.e_value("always"), "no hazard ratio of the treatment"),
        ("regime + C(t)", lambda res: res.e_value(time=1), "Remove time="),
        ("regime + C(t)", lambda res: res.e_value(sd=1), "sd= applies only"),
        ("regime + C(t)", lambda res: res.e_value(rare="yes"), "rare"),
        ("regime + C(t)", lambda res: res.e_value("always", "never", rare=True), "rare= applies only"),
    ],
)
def test_an_e_value_without_a_meaning_is_refused(right, ask, words):
    res = quiet_fit(f"hazard(D) ~ {right} | {WEIGHTS}", sample("D", 300, 0), **LONG, regimes=ARMS)
    with pytest.raises(cr.OptionError, match=words):
        ask(res)


def test_a_time_whose_outcomes_have_no_spread_needs_a_given_one():
    data = sample("Y", 300, 0)
    data = data.assign(Y=data.Y.where((data.t < data.t.max()) | data.Y.isna(), 0.0))
    res = quiet_fit(f"repeated(Y) ~ regime + t | {WEIGHTS}", data, **LONG, regimes={"a": 1, "b": 0})
    with pytest.raises(cr.OptionError, match="no spread. Give sd="):
        res.e_value("a", "b")
    assert np.isfinite(res.e_value("a", "b", sd=1)).all(axis=None)
