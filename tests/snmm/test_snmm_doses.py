"""The range in which the best dose is sought."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causalregimes as cr

LINEAR = "Y ~ blip(A) | treat: A ~ L | outcome: L"


def doses(draw="normal", blip=lambda a, x: 2 * a, n=1000, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=n)
    a = {"normal": random.normal(0.3 * x), "uniform": random.random(n), "tablets": random.integers(0, 5, n)}[draw]
    return pd.DataFrame({"L": x, "A": a, "Y": blip(a, x) + x + random.normal(size=n)})


@pytest.mark.parametrize("maximize", [True, False])
def test_a_value_at_the_samples_most_extreme_dose_is_a_warning(maximize):
    res = cr.fit(LINEAR, doses(), maximize=maximize)
    with pytest.warns(cr.DataWarning, match=r"extreme.*doses=\(low, high\)"):
        res.value()


@pytest.mark.parametrize(
    ("terms", "data"),
    [("A", doses("uniform")), ("A", doses("tablets")), ("A + I(A^2)", doses(blip=lambda a, x: a - a**2))],
)
def test_a_sharp_end_or_a_peak_within_the_range_is_no_warning(terms, data):
    cr.fit(LINEAR.replace("blip(A)", f"blip({terms})"), data).value()


def test_within_a_given_range_the_values_standard_error_is_its_spread():
    values = pd.concat(cr.fit(LINEAR, doses(n=300, seed=seed), doses=(-2, 2)).value() for seed in range(100))
    assert abs(values["estimate"].mean() - 4) < 4 * values["estimate"].std() / 10
    assert_allclose(values["std_error"].mean(), values["estimate"].std(), rtol=0.25)


def test_rules_recommendations_regrets_and_value_share_the_given_range():
    data = doses(blip=lambda a, x: a * x)
    res = cr.fit("Y ~ blip(A + A:L) | treat: A ~ L | outcome: L", data, doses=(-1, 1.5))
    slope = res.params["A"] + res.params["A:L"] * data["L"]
    best = np.where(slope > 0, 1.5, -1)
    assert_allclose(res.recommend()["treatment"], best)
    assert_allclose(res.regrets["A"], slope * (best - data["A"]))
    assert_allclose(res.value()["estimate"], (data["Y"] + slope * (best - data["A"])).mean())
    assert "give A = 1.5 when" in res.rules()[0] and res.rules()[0].endswith("else -1")


@pytest.mark.parametrize("given", [3, (1,), (2, 1), (0, np.inf), ("0", "1"), (0, None), [[0, 1], [2]], "01"])
def test_doses_must_be_a_finite_range(given):
    with pytest.raises(cr.OptionError, match="two finite numbers"):
        cr.ModelSpec(LINEAR, doses=given)


def test_doses_must_suit_the_data():
    data = doses()
    with pytest.raises(cr.OptionError, match="has levels"):
        cr.fit(LINEAR, data.assign(A=data["A"] > 0), doses=(0, 1))
    with pytest.warns(cr.DataWarning, match="far beyond the data"):
        cr.fit(LINEAR, data, doses=(0, 50))
