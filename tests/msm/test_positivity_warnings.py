"""Warnings for capped weights, impossible treatments and results beyond the data."""

import pytest
from helpers import LONG, assert_same
from scipy.special import expit
from visits_data import ARMS, assert_near, coin, sticky, visits

import causalregimes as cr


@pytest.mark.parametrize(("terms", "options", "name"), [("regime", ARMS, "always"), ("A", LONG, "A = 1")])
def test_a_cap_that_flattens_a_group_is_named(terms, options, name):
    data = visits(6000, 1, lambda marker, _: expit(-3 - 0.5 * marker))
    formula = f"Y ~ {terms} | treat: A ~ L" + " | numer: A ~ known(0.5)" * (terms == "A")
    with pytest.warns(cr.PositivityWarning, match=f"caps the weights of most subjects under {name}"):
        cr.fit(formula, data, **options, truncate="95%")
    assert_near(cr.fit(formula, data, **options, truncate="99.9%").tidy().iloc[1], 0.5)


def test_a_treatment_that_is_impossible_for_some_matters_only_if_a_regime_assigns_it():
    data = visits(800, 2, coin).assign(responds=lambda d: (d.t == 1) & (d.L > 0), A=lambda d: d.A * ~d.responds)
    found = cr.fit("Y ~ 1 | treat: A ~ responds", data, **LONG, regimes="not responds")
    assert_same(found, cr.fit("Y ~ 1 | treat: A ~ 1 if not responds", data, **LONG, regimes=1))
    with pytest.warns(cr.PositivityWarning) as caught:
        cr.fit("Y ~ 1 | treat: A ~ responds", data, **LONG, regimes=1)
    assert any("assigns a treatment with probability 0" in str(warning.message) for warning in caught)


def test_results_beyond_the_data_are_called_extrapolations():
    data = visits(600, 1, sticky).assign(dose=lambda d: d.id % 6, V=lambda d: d.id % 10)
    doses = cr.fit("Y ~ dose + V | treat: dose ~ L", data)
    grid = cr.fit("Y ~ theta + V | treat: A ~ L", data, regimes="L < theta", grid={"theta": [0, 1]})
    blips = cr.fit("Y ~ blip(A + A:V) | treat: A ~ L", data)
    for call in (
        lambda far: doses.contrast(5 * far, 0),
        lambda far: doses.predict({"dose": 5 * far, "V": 1}),
        lambda far: doses.contrast(5, 0, newdata={"V": 9 * far}),
        lambda far: grid.predict({"theta": far, "V": 1}),
        lambda far: grid.regime_means({"V": 9 * far}),
        lambda far: blips.recommend({"V": 9 * far}),
    ):
        call(1)
        with pytest.warns(cr.PositivityWarning, match="runs from 0 to"):
            call(2)
