"""Gaps on a first row or before it, closing rows, and times that cross a change of the clocks."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, flat, quiet_fit, read

import causalregimes as cr

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
TREAT = "treat: A ~ L + A_lag"


def test_gaps_on_the_first_row_are_warned_of_where_those_removed_differ(complete):
    formula, first = f"Y ~ regime | {TREAT} | censor: ~ V", complete["t"] == 0
    for selected, name in ((complete["V"] == 1, "V"), (complete["Y"] > 2, "Y")):
        data = complete.assign(L=complete["L"].mask(first & selected & (complete["id"] % 2 == 0)))
        with pytest.warns(cr.DataWarning, match=f"gap on the first row \\(in 'L'\\).*differ.*'{name}'"):
            cr.fit(formula, data, **ARMS, missing="censor")
    gone = complete["id"] % 5 == 0
    found = cr.fit(formula, complete.assign(L=complete["L"].mask(first & gone)), **ARMS, missing="censor")
    assert_same(found, cr.fit(formula, complete[~gone], **ARMS))


@pytest.mark.parametrize(("time", "offered"), [(0, ["drop"]), (1, ["locf", "censor", "drop"])])
def test_every_policy_that_an_error_offers_repairs_the_gap(cohort, time, offered):
    data = cohort.assign(L=cohort["L"].mask((cohort["t"] == time) & (cohort["id"] % 200 == 0)))
    formula = f"Y ~ regime | {TREAT} | censor: C ~ V"
    with pytest.raises(cr.DataError) as caught:
        cr.fit(formula, data, **ARMS)
    assert re.findall(r'"(\w+)"', str(caught.value)) == offered
    for policy in offered:
        cr.fit(formula, data, **ARMS, missing=policy)


def test_rows_that_are_lacking_before_the_first_are_warned_of_where_history_is_read(complete):
    data = complete.query("t > 0 or id % 10 > 0")
    with pytest.warns(cr.DataWarning, match="first row of 80 subjects.*after t=0"):
        cr.fit("repeated(L) ~ cum(A) | treat: A ~ A_lag", data, **LONG)
    cr.fit("repeated(L) ~ A | treat: A ~ 1", data, **LONG)
    for times in (data.groupby("id").cumcount(), data["t"] + data["id"] % 7):
        cr.fit("repeated(L) ~ cum(A) | treat: A ~ A_lag", data.assign(t=times), **LONG)


def closed(data, **columns):
    """Moves the outcome to a row of its own, for those who have one."""
    last = data.dropna(subset="Y").groupby("id").tail(1)
    return pd.concat([data.drop(columns="Y"), last[["id", "V", "Y"]].assign(t=last["t"] + 1, **columns)])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"Y ~ cum(A) + V | {TREAT} if t < 3 | censor: C ~ L + A", LONG),
        (f"last(Y) ~ cummean(A) | {TREAT} | censor: ~ L + A", LONG),
        (f"Y ~ regime | {TREAT} | censor: C ~ L | outcome: L + cum(A)", ARMS),
        (f"Y ~ blip(A) | {TREAT} | censor: C ~ L | outcome: L", LONG),
    ],
)
@pytest.mark.parametrize("columns", [{}, {"C": 0, "L": 0.5}])
def test_a_closing_row_gives_the_fit_with_the_outcome_on_the_row_before(cohort, formula, options, columns):
    found = cr.fit(formula, closed(cohort, **columns), **options)
    assert_same(found, cr.fit(formula, cohort, **options))
    assert "closing rows" in flat(found)


def test_a_loss_on_a_closing_row_counts_on_the_row_before(complete):
    lost, formula = complete["id"] % 6 == 0, f"Y ~ cum(A) | {TREAT} | censor: C ~ L"
    tidy = complete.assign(C=lost * (complete["t"] == 2), Y=complete["Y"].mask(lost))
    last = tidy.query("t == 2")[["id", "C", "Y"]].assign(t=3)
    data = pd.concat([complete.drop(columns="Y").assign(C=0), last])
    assert_same(cr.fit(formula, data, **LONG), cr.fit(formula, tidy, **LONG))


@pytest.mark.parametrize("formula", [f"Y ~ A_lag | {TREAT}", "last(L) ~ cum(A) | treat: A ~ L"])
def test_a_closing_row_is_not_removed_where_that_would_change_a_term(complete, formula):
    with pytest.raises(cr.DataError, match="last rows hold the outcome and no treatment"):
        cr.fit(formula, closed(complete, L=0.5), **LONG)


def test_a_last_treatment_that_only_some_lack_is_a_gap(complete):
    data = complete.assign(A=complete["A"].mask((complete["t"] == 2) & (complete["id"] > 5)))
    with pytest.raises(cr.DataError, match="'A' is missing"):
        cr.fit(f"Y ~ cum(A) | {TREAT}", data, **LONG)


def zoned(hours, start="2023-10-29 00:00", zone="Europe/Berlin"):
    return (pd.Timestamp(start, tz="UTC") + pd.to_timedelta(hours, "h")).dt.tz_convert(zone)


@pytest.mark.parametrize("hours", [1, 2 / 3])
@pytest.mark.parametrize("start", ["2023-10-29 00:00", "2023-03-26 00:00"])
@pytest.mark.parametrize(
    "formula",
    [
        "repeated(L) ~ regime * C(t) | treat: A ~ A_lag by time",
        "Y ~ regime | treat: A ~ L + t",
        "Y ~ regime | treat: A ~ L + center(t):V + I(t - baseline(t))",
    ],
)
def test_times_keep_their_order_and_spacing_across_a_change_of_the_clocks(complete, formula, start, hours):
    data = complete.assign(t=zoned(complete["t"] * hours, start))
    assert_same(cr.fit(formula, data, **ARMS), cr.fit(formula, complete, **ARMS), 1e-5)


def test_zoned_times_are_read_from_arrow_and_from_objects(complete):
    times, formula = zoned(complete["t"]), f"Y ~ regime | {TREAT}"
    objects = pd.Series([pd.Timestamp(str(time)).to_pydatetime() for time in times], dtype=object)
    for column in (times.convert_dtypes(dtype_backend="pyarrow"), objects):
        assert_same(cr.fit(formula, complete.assign(t=column), **ARMS), cr.fit(formula, complete, **ARMS))


def test_a_lifetime_is_the_time_that_passed_whatever_the_zones():
    data, formula = read("survival.csv"), f"Surv(time, died, end=end) ~ aft(A) | {TREAT}"
    times = data.assign(t=zoned(data["t"]), time=zoned(data["time"], zone="Asia/Tokyo"), end=zoned(data["end"]))
    assert_same(cr.fit(formula, times, **LONG), cr.fit(formula, data, **LONG), 1e-5)


def test_calendar_days_with_a_zone_are_whole_days_apart(complete):
    days = (pd.Timestamp("2023-03-25") + pd.to_timedelta(complete["t"], "D")).dt.tz_localize("Europe/Berlin")
    formula = "Y ~ 1 | treat: A ~ L + t | regime: t - baseline(t) >= 2"
    assert_same(quiet_fit(formula, complete.assign(t=days), **LONG), quiet_fit(formula, complete, **LONG), 1e-6)


def responders(n=4000):
    """Responders have no second decision. They drop out more often after the second visit, and have higher outcomes."""
    random = np.random.default_rng(0)
    first, second, responds = random.integers(0, 2, (3, n))
    lost = random.random(n) < np.where(responds, 0.6, 0.1)
    outcome = first + 3 * responds + second * (1 - responds) + random.normal(size=n)
    columns = {"A1": first, "R": responds, "A2": np.where(responds, np.nan, second), "C": lost * 1}
    return pd.DataFrame({"id": range(n), **columns, "Y": np.where(lost, np.nan, outcome)})


@pytest.mark.parametrize("loss", ["~ R", "C ~ R"])
def test_a_loss_after_a_stage_without_a_decision_is_weighted_for_there(loss):
    clauses = f"treat: A1 ~ 1 | treat: A2 ~ 1 if R == 0 | censor: ~ 1 | censor: {loss}"
    res = cr.fit(f"Y ~ blip(A1) + blip(A2) | {clauses}", responders())
    value = res.value().iloc[0]
    assert abs(value["estimate"] - 3) < 3 * value["std_error"] < 0.3
    assert_same(res, cr.fit(f"Y ~ blip(A1) + blip(A2) | {clauses}", responders().fillna({"A2": 0})))


@pytest.mark.parametrize("left", ["Y ~ regime", "repeated(M) ~ regime * C(t)"])
def test_a_loss_after_a_row_without_a_decision_is_that_of_a_marked_one(left):
    wide = responders()
    rows = pd.concat(
        [wide.assign(t=0, A=wide["A1"], R=0, C=0, M=wide["id"] % 3), wide.assign(t=1, A=wide["A2"], M=wide["Y"])]
    )
    start = f"{left} | treat: A ~ 1 if R == 0 | censor:"
    marked = cr.fit(f"{start} C ~ R + A_lag by time", rows, **ARMS)
    assert marked.regime_means().loc["always", "estimate"] == pytest.approx(3, abs=0.2)
    for data in (rows, dd.from_pandas(rows.reset_index(drop=True), npartitions=2)):
        assert_same(cr.fit(f"{start} ~ R + A_lag by time", data, **ARMS), marked)


@pytest.mark.parametrize("filled", ["L", "0 * L", "L + (id == 1)"])
@pytest.mark.parametrize("terms", ["L", "L + age"])
def test_values_that_are_carried_forward_or_filled_in_do_not_make_padding_a_visit(filled, terms):
    first = responders().eval("L = R").assign(t=0, A=lambda d: d["A1"], age=lambda d: d["id"] % 40)
    first.loc[1, ["C", "Y"]] = 1, np.nan
    second = first.assign(t=1, A=np.nan, L=first.eval(filled).where(first["C"] == 1, first["A1"]), age=first["age"] + 1)
    formula = f"Y ~ regime | treat: A ~ 1 if t == 0 | censor: ~ {terms} by time"
    assert_same(*(cr.fit(formula, pd.concat([first, own]), **ARMS) for own in (second, second[second["C"] == 0])))


def test_a_baseline_covariate_does_not_show_that_a_subject_reached_a_stage():
    data = responders().assign(A2=lambda d: d["A2"].mask(d["C"] == 1), sex=lambda d: d["id"] % 2, never=0)
    start = "Y ~ blip(A1) + blip(A2) | treat: A1 ~ 1 | treat: A2 ~ 1 if R == 0"
    marked = cr.fit(f"{start} | censor: C ~ R | censor: never ~ 1", data)
    assert_same(cr.fit(f"{start} | censor: ~ R | censor: ~ R + sex", data), marked)
