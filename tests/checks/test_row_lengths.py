"""Rows of unequal length, and event times that are rounded to the ends of rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same
from slip_data import until_event, until_failure, world
from slip_helpers import EVENTS, FREE, SURV, TREAT, said

import causalregimes as cr

FIVE_VISITS = until_event(world(periods=5), 0.1)
JITTER = np.random.default_rng(0).uniform(-1, 1, len(FIVE_VISITS))


@pytest.mark.parametrize(
    ("times", "terms", "is_slip"),
    [
        ((2 - FIVE_VISITS["A"]).groupby(FIVE_VISITS["id"]).cumsum() - 2 + FIVE_VISITS["A"], "A + t", True),
        ((6 - FIVE_VISITS["A"]).groupby(FIVE_VISITS["id"]).cumsum() - 6 + FIVE_VISITS["A"], "A", True),
        (FIVE_VISITS["t"] + 0.45 * JITTER, "A", True),
        (FIVE_VISITS["t"] ** 2, "A", True),
        (FIVE_VISITS["t"] ** 2, "A + C(t)", False),
        (FIVE_VISITS["t"] + 0.1 * JITTER, "A", False),
        (FIVE_VISITS["t"] + FIVE_VISITS["id"] / 7, "A", False),
        (pd.to_datetime({"year": 2021, "month": FIVE_VISITS["t"] + 1, "day": 1}), "A", False),
    ],
)
def test_a_hazard_on_rows_of_unequal_length_is_a_warning(times, terms, is_slip):
    assert (
        "unequal length" in said(f"hazard(D) ~ {terms} | treat: A ~ L", FIVE_VISITS.assign(t=times), **LONG)
    ) == is_slip


@pytest.mark.parametrize("method", ["gest", "ml"])
@pytest.mark.parametrize(("steps", "is_slip"), [(1, True), (30, False)])
def test_failure_times_rounded_to_the_ends_of_rows_are_a_warning(method, steps, is_slip):
    data = until_failure(FREE, -0.5 * FREE["A"])
    data["time"] = np.ceil(data["time"] * steps) / steps
    data["stop"] = np.minimum(data["t"] + 1, data["time"])
    data["event"] = data["died"] * (data["stop"] == data["time"])
    for left in ("time, died", "t, stop, event"):
        formula = f"Surv({left}, end=end) ~ aft(A) | treat: A ~ L + A_lag"
        assert ("rounded" in said(formula, data, **LONG, method=method)) == is_slip


def test_rounding_to_short_rows_is_no_warning():
    data = world(300, periods=60)
    data = until_failure(data, -0.5 * data["A"], mean=200)
    assert not said(f"{SURV} | treat: A ~ L + A_lag", data.assign(time=np.ceil(data["time"])), **LONG)


def test_months_packed_into_numbers_are_rows_of_one_length():
    months = np.array([202011, 202012, 202101, 202102])[EVENTS["t"]]
    formula = f"hazard(D) ~ A + A_lag | {TREAT}"
    assert_same(cr.fit(formula, EVENTS.assign(t=months), **LONG), cr.fit(formula, EVENTS, **LONG))


def test_rows_that_are_counted_are_measured_by_their_starts():
    formula = f"hazard(D) ~ A + A_lag | {TREAT}"
    with pytest.warns(cr.DataWarning, match="By 'tstart', the rows are of unequal length, from 1 to 9"):
        cr.fit(formula, EVENTS.assign(tstart=np.array([0, 1, 4, 13])[EVENTS["t"]]), **LONG)
    assert_same(cr.fit(formula, EVENTS.assign(tstart=30 * EVENTS["t"]), **LONG), cr.fit(formula, EVENTS, **LONG))


def test_failures_dated_on_the_last_day_of_their_row_are_a_warning():
    data = until_failure(start := world(periods=6), -0.5 * start["A"])
    formula = f"Surv(time, died, end=end) ~ aft(A) | {TREAT}"
    late = data["time"].mask(data["died"] == 1, np.ceil(data["time"]) - 1 / 30)
    with pytest.warns(cr.DataWarning, match="seem to be rounded"):
        cr.fit(formula, data.assign(time=late), **LONG)
    res = cr.fit(formula, data, **LONG)
    assert abs(res.params.iloc[0] + 0.5) < 3 * res.bse.iloc[0]


@pytest.mark.parametrize(
    ("times", "terms", "is_slip"),
    [([0, 1, 12, 13, 24], "t", True), ([0, 1, 12, 13, 24], "C(t)", False), ([0, 1, 3, 6, 10], "t", False)],
)
def test_a_line_in_time_cannot_follow_rows_that_are_long_and_short_by_turns(times, terms, is_slip):
    data = until_event(world(periods=5), 0.1)
    data = data.assign(t=np.take(times, data["t"]))
    assert ("unequal length" in said(f"hazard(D) ~ A + {terms} | treat: A ~ L", data, **LONG)) == is_slip
