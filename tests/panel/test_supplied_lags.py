"""A column of the user's that is called A_lag counts as that lag, unless its values show that it cannot be one."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, quiet_fit
from slip_data import ARMS, until_event, until_failure, world

import causalregimes as cr
from causalregimes._dask import shared
from causalregimes._panel.panel import Panel

FREE = world(periods=4)
BY_REGIME = {**LONG, "regimes": ARMS}


def with_lag(data, fill=0):
    return data.assign(A_lag=data.groupby("id")["A"].shift(fill_value=fill))


def finding_names(formula, data, **options):
    return set(quiet_fit(formula, data, **options).findings["name"])


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("A_lag", [0, 1, 0, 0, 0, 1], ("A", 1, True)),
        ("A_lag", [np.nan, 1, 0, np.nan, 0, 1], ("A", 1, True)),
        ("A_lag2", [0, 0, 1, 0, 0, 0], ("A", 2, True)),
        ("A_lag", [1, 1, 0, 0, 0, 1], ("A", 1, False)),  # treated before entry
        ("A_lag", [0, 1, 1, 0, 0, 1], ("A", 1, False)),  # treated at a visit that has no row
        ("A_lag", [-9, 1, 0, -9, 0, 1], ("A", 1, False)),
        ("L_lag", [0, 0.1, 0.2, 0, 0.4, 0.5], ("L", 1, False)),  # in other units
        ("A_lag", [1, 1, 1, 0, 0, 0], None),
        ("L_lag", [30, 30, 30, 12, 12, 12], None),
        ("A_lag", [0, 1, 2, 3, 2, 1], None),
        ("M_lag", [0, 1, 0, 0, 0, 1], None),
    ],
)
def test_a_column_named_like_a_lag_is_one_unless_it_cannot_be(name, values, expected):
    frame = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "t": [0, 1, 2] * 2, "A": [1, 0, 1, 0, 1, 1], "L": range(1, 7)})
    assert Panel.of(frame.assign(**{name: values}), "id", "t", {"A": ""}).supplied_lag(name) == expected


def test_in_wide_data_a_lag_is_never_redundant():
    frame = pd.DataFrame({"A": [1, 0, 1, 0], "A_lag": 0})
    assert Panel.of(frame, stages={"A": ""}).supplied_lag("A_lag") == ("A", 1, False)


def test_a_lag_that_knows_of_treatment_before_entry_is_a_covariate_to_the_numerator():
    data, formula = with_lag(FREE), "Y ~ cum(A) | treat: A ~ L + {}"
    assert_same(cr.fit(formula.format("A_lag"), data, **LONG), cr.fit(formula.format("A_lag"), FREE, **LONG))
    data["A_lag"] = data["before"] = data["A_lag"].mask(data["t"] == 0, data["V"])
    assert_same(*(cr.fit(formula.format(name), data, **LONG) for name in ("A_lag", "before")))


def test_one_subject_who_was_treated_before_entry_counts_in_every_partition(monkeypatch):
    monkeypatch.setattr(shared, "_AT_RANDOM", 20)
    data, formula = with_lag(world(300)), "Y ~ cum(A) | treat: A ~ L + A_lag"
    data.loc[(data["id"] == 250) & (data["t"] == 0), "A_lag"] = 1
    with dask.config.set(scheduler="synchronous"):
        partitioned = cr.fit(formula, dd.from_pandas(data, npartitions=3), **LONG)
    assert_same(partitioned, cr.fit(formula, data, **LONG), rtol=1e-6)


def test_a_shape_does_not_recode_a_column_that_only_has_the_name_of_a_lag():
    data = FREE.assign(A=FREE["A"] + 1, A_lag=FREE["id"] % 5, delay=FREE["id"] % 5)
    res = quiet_fit("Y ~ regime | treat: A ~ L + lag(A)", data, **LONG, regimes={"never": 1, "always": 2})
    pd.testing.assert_frame_equal(*(res.sensitivity([0.1], f"A * {name}") for name in ("A_lag", "delay")))


def test_a_numerator_keeps_a_fixed_column_that_only_has_the_name_of_a_lag_after_the_event():
    data = until_event(FREE, 0.15).assign(A_lag=lambda d: d["V"])
    formula = "risk(D) ~ regime * C(t) + {0} | treat: A ~ L + {0} + lag(A) | numer: A ~ {0} + lag(A)"
    fits = (quiet_fit(formula.format(name), data, **BY_REGIME, stabilize=True) for name in ("A_lag", "V"))
    assert_same(*fits)


def test_a_model_that_reads_the_supplied_lag_knows_that_treatment_is_for_good():
    data = with_lag(world(habit="for good"))
    assert "absorbing-treatment" in finding_names("Y ~ regime | treat: A ~ L", data, **BY_REGIME)
    assert "absorbing-treatment" not in finding_names("Y ~ regime | treat: A ~ L + A_lag", data, **BY_REGIME)


def test_a_condition_on_the_supplied_lag_tells_that_treatment_is_kept():
    data, formula = with_lag(world(habit="for good")), "Y ~ regime | treat: A if A_lag == 0 | outcome: L + cum(A)"
    assert "outcome-lacks-current-treatment" in finding_names(formula, data, **BY_REGIME, method="gcomp")


def test_a_likelihood_needs_a_model_of_a_confounder_that_only_has_the_name_of_a_lag():
    data, formula = until_failure(FREE, -0.5 * FREE["A"]), "Surv(time, died, end=end) ~ aft(A) | treat: A ~ A_lag"
    assert "unmodelled-confounder" not in finding_names(formula, with_lag(data), **LONG, method="ml")
    assert "unmodelled-confounder" in finding_names(formula, data.assign(A_lag=data["V"]), **LONG, method="ml")


@pytest.mark.parametrize(("untreated", "treated"), [(0, 1), (1, 2), (False, True), ("off", "on")])
def test_the_never_treated_have_no_earlier_treatment_in_the_supplied_lag(untreated, treated):
    data = with_lag(world(2000, 4))
    data = until_failure(data, -0.5 * (data["A"] | data["A_lag"])).drop(columns="A_lag")
    data["A"] = np.where(data["A"], treated, untreated)
    exposed = f"I(A == {treated!r} or A_lag == {treated!r})"
    formula = f"Surv(time, died, end=end) ~ aft({exposed}) | treat: A ~ L + I(A_lag == {treated!r})"
    supplied, built_in = (cr.fit(formula, frame, **LONG) for frame in (with_lag(data, untreated), data))
    assert_same(supplied, built_in)
    assert abs(supplied.params.iloc[0] + 0.5) < 3 * supplied.bse.iloc[0]
    new = pd.DataFrame({"A": [untreated, treated], "A_lag": treated})
    pd.testing.assert_frame_equal(supplied.time_ratio(new), built_in.time_ratio(new))
