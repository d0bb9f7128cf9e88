"""Blips on many times, whose time indicators and whose models for each time are not columns."""

import tracemalloc

import numpy as np
import pytest
from helpers import LONG, assert_influence_is_derivative, quiet_fit
from numpy.testing import assert_allclose
from snmm_data import simulate, simulate_counts

import causalregimes as cr

MODELS = "treat: A ~ X + C(t) | censor: C ~ X * C(t)"
OPTIONS = [
    {},
    {"piecewise": True},
    {"method": "dwols"},
    {"method": "imor"},
    {"family": "poisson"},
    {"family": "poisson", "optimal": False},
]


def counts(kind="binary"):
    """`t0`, `t1` and `t2` are indicators of the times, as ordinary columns."""
    data = simulate_counts(kind, 600, censor=True)
    return data.assign(V=data["id"] % 2, **{f"t{k}": (data["t"] == k) * 1.0 for k in range(3)})


def assert_same_numbers(found, expected):
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-7)
    assert_allclose(found.value(), expected.value(), rtol=1e-7)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_time_indicators_in_a_blip_give_what_columns_of_them_do(options):
    found, expected = (
        quiet_fit(f"Y ~ blip({blip}) | {MODELS} | outcome: {outcome} pooled", counts(), **LONG, **options)
        for blip, outcome in [
            ("A:X + A:C(t)", "X * C(t)"),
            ("A:X + A:t0 + A:t1 + A:t2", "X * (t1 + t2)"),
        ]
    )
    assert_same_numbers(found, expected)
    assert_allclose(found.predict(), expected.predict(), atol=1e-9)


def test_an_outcome_model_for_each_time_is_one_with_every_interaction():
    found, expected = (
        quiet_fit(f"Y ~ blip(A + I(A^2) + A:X) | {MODELS} | outcome: {outcome}", counts("dose"), **LONG)
        for outcome in ("X if V == 0 | outcome: X if V == 1", "X * V * (t1 + t2) pooled")
    )
    assert_same_numbers(found, expected)


def test_a_blip_with_time_indicators_recommends_what_one_for_each_time_does():
    found, expected = (
        quiet_fit(f"Y ~ {blip} | {MODELS} | outcome: X", counts(), **LONG)
        for blip in ("blip(A:C(t) + A:C(t):X)", "blip(A + A:X) by time")
    )
    new = {"id": [1, 1, 2], "t": [0, 1, 0], "X": [0.5, -1, 2], "A": [0, 1, 1]}
    for newdata in (None, new):
        assert_allclose(found.recommend(newdata), expected.recommend(newdata), atol=1e-9)


def test_the_influence_is_the_derivative_with_time_indicators_in_the_blip_and_in_s():
    formula = f"Y ~ blip(A:X + A:C(t)) | {MODELS} | outcome: X"
    assert_influence_is_derivative(formula, counts(), **LONG, s="A:I(X^3) + A:C(t)")


def test_a_function_of_time_that_is_not_finite_is_reported_on_all_its_rows():
    with pytest.raises(cr.DataError, match="not a finite number on 600 rows"):
        cr.fit(f"Y ~ blip(A + A:log(t)) | {MODELS}", counts(), **LONG)


@pytest.mark.parametrize(("blip", "outcome"), [("A + A:X", "X"), ("A:C(t)", "X + C(t) pooled")])
def test_memory_grows_with_the_rows_and_not_with_rows_times_times(blip, outcome):
    def peak_for_each_row(periods):
        data = simulate("binary", 1000, periods=periods)
        tracemalloc.start()
        quiet_fit(f"Y ~ blip({blip}) | treat: A ~ X + C(t) | outcome: {outcome}", data, **LONG).recommend()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most / len(data)

    peak_for_each_row(2)  # loads the code
    assert peak_for_each_row(20) < 1.2 * peak_for_each_row(5)


@pytest.mark.parametrize("options", [{}, {"family": "poisson"}], ids=str)
def test_a_sensitivity_value_gives_the_same_alone_as_among_many(options):
    res = quiet_fit(f"Y ~ blip(A + A:X) | {MODELS} | outcome: X", counts(), **LONG, **options)
    values = np.linspace(-0.2, 0.2, 8)
    many, alone = (res.sensitivity(own).select_dtypes("number").tail(2) for own in (values, values[-1:]))
    assert_allclose(many, alone, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"family": "poisson"}], ids=str)
def test_memory_does_not_grow_with_the_square_of_the_periods(options):
    def peak_for_each_row(periods):
        data = simulate_counts("binary", 150, periods=periods, size=0.01)
        tracemalloc.start()
        quiet_fit("Y ~ blip(A) | treat: A ~ X | outcome: X + I(X^2)", data, **LONG, optimal=False, **options)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most / len(data)

    peak_for_each_row(2)  # loads the code
    assert peak_for_each_row(120) < 1.2 * peak_for_each_row(30)
