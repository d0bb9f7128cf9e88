"""Slips in how events, levels and times are coded, and in which rows hold decisions, with their sound twins."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, quiet_fit
from scipy.special import expit
from slip_data import ARMS, until_event, until_failure, world

import causalregimes as cr

TREAT = "treat: A ~ L + A_lag"
RULES = {**LONG, "regimes": ARMS}
FREE = world()
EVENTS = until_event(world(periods=4), 0.1)
CURVE = "~ regime * C(t) | " + TREAT


def yes_no(column):
    return column.map({0: "No", 1: "Yes"})


@pytest.mark.parametrize("event", ["I(1 - alive)", "I(not alive)", "I(fatal or fatal)"])
def test_yes_and_no_are_one_and_zero_within_an_expression(event):
    data = EVENTS.assign(alive=yes_no(1 - EVENTS["D"]), fatal=yes_no(EVENTS["D"]))
    assert_same(cr.fit(f"risk({event}) {CURVE}", data, **RULES), cr.fit(f"risk(D) {CURVE}", data, **RULES))


def test_other_text_is_no_number_within_an_expression():
    data = EVENTS.assign(alive=yes_no(1 - EVENTS["D"]).mask(EVENTS.index == 3, "Unsure"))
    with pytest.raises(cr.CausalRegimesError, match="alive"):
        cr.fit(f"risk(I(1 - alive)) {CURVE}", data, **RULES)


def test_an_event_that_is_one_while_alive_is_a_warning_and_the_hint_cures_it():
    data = EVENTS.assign(S=1 - EVENTS["D"])
    with pytest.warns(cr.DataWarning, match=r"'S' seems to be reversed.*I\(S == 0\)"):
        cr.fit(f"hazard(S) ~ A | {TREAT}", data, **LONG)
    assert_same(cr.fit(f"risk(I(S == 0)) {CURVE}", data, **RULES), cr.fit(f"risk(D) {CURVE}", data, **RULES))


@pytest.mark.parametrize(("name", "is_staggered"), [("status", False), ("CNSR", True)])
def test_a_reversed_event_is_found_without_end(name, is_staggered):
    random = np.random.default_rng(0)
    arm, end = random.binomial(1, 0.5, 400), random.uniform(1, 3, 400) if is_staggered else 2.0
    time = random.exponential(2, 400)
    data = pd.DataFrame({"A": arm, "time": np.minimum(time, end), name: (time > end) * 1})
    with pytest.warns(cr.DataWarning, match=f"'{name}' seems to be reversed"):
        cr.fit(f"Surv(time, {name}) ~ A | treat: A ~ 1", data)
    assert abs(cr.fit(f"Surv(time, I({name} == 0)) ~ A | treat: A ~ 1", data).tvalues["A"]) < 3


def test_a_censoring_column_that_is_one_for_a_seen_outcome_is_named_beside_the_error():
    data = world(periods=1).assign(seen=lambda d: (d["L"] < 1) * 1)
    data["Y"] = data["Y"].where(data["seen"] == 1)
    with pytest.raises(cr.DataError, match="'seen' seems to be reversed"):
        cr.fit("Y ~ A | treat: A ~ L | censor: seen ~ V", data)
    assert np.isfinite(cr.fit("Y ~ A | treat: A ~ L | censor: I(1 - seen) ~ V", data).bse).all()


def test_dates_packed_into_text_are_not_taken_for_numbers():
    days = pd.date_range("2020-01-25", periods=3, freq="7D").strftime("%Y%m%d")
    with pytest.raises(cr.DataError, match="to_datetime"):
        cr.fit(f"Y ~ cum(A) | {TREAT}", FREE.assign(t=days[FREE["t"]]), **LONG)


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


def test_an_ordinal_treatment_in_plain_words_needs_its_order():
    random, words = np.random.default_rng(0), np.array(["low", "medium", "high"])
    level = np.digitize((x := random.normal(size=600)) + random.logistic(size=600), [-1, 1])
    data = pd.DataFrame({"L": x, "A": words[level], "Y": x + level + random.normal(size=600)})
    formula = "Y ~ C(A) | treat: ordinal(A) ~ L"
    with pytest.warns(cr.DataWarning, match="takes the levels in alphabetical order: 'high', 'low'"):
        cr.fit(formula, data)
    right = cr.fit(formula, data.assign(A=level))
    assert_same(cr.fit(formula, data.assign(A=pd.Categorical(data["A"], words, ordered=True))), right)
    assert_same(cr.fit(formula, data.assign(A=np.array(["0 mg", "10 mg", "20 mg"])[level])), right)


def test_two_doses_stored_as_text_are_a_warning():
    formula = f"Y ~ cum(A) | {TREAT}"
    with pytest.warns(cr.DataWarning, match="counts them as 0 and 1"):
        cr.fit(formula, FREE.assign(A=(50 * FREE["A"]).astype(str)), **LONG)
    assert_same(cr.fit(formula, FREE.assign(A=FREE["A"].astype(str)), **LONG), cr.fit(formula, FREE, **LONG))


def test_a_cap_that_takes_much_of_a_regimes_weight_is_a_warning():
    sim = cr.datasets.start_stop()
    with pytest.warns(cr.PositivityWarning, match="caps many of the weights under"):
        cr.fit(sim.formula, sim.data, **sim.options, truncate=5)
    mild, whole = (cr.fit(sim.formula, sim.data, **sim.options, truncate=cap) for cap in ("99%", None))
    assert (abs(mild.params - whole.params) < whole.bse).all()


def test_a_condition_that_leaves_out_the_choice_to_start_is_a_warning_and_the_hint_cures_it():
    data = world(4000, habit="never resumed")
    with pytest.warns(cr.DataWarning, match="first row fails 'if A_lag == 1'.*Add 'or t == 0'"):
        cr.fit("Y ~ regime | treat: A ~ L if A_lag == 1", data, **RULES)
    res = cr.fit("Y ~ regime | treat: A ~ L if A_lag == 1 or t == 0", data, **RULES)
    assert abs(res.params.iloc[1] - 3) < 3 * res.bse.iloc[1]


def test_a_lag_does_not_tell_the_first_row_from_those_who_never_resume():
    with pytest.warns(cr.DataWarning, match="the treatment never changes"):
        cr.fit(f"Y ~ regime | {TREAT}", world(habit="never resumed"), **RULES)


@pytest.mark.parametrize("terms", ["L + t", "L + C(t)", "L + A_lag + t"])
def test_a_time_term_does_not_stand_for_times_without_a_decision(terms):
    with pytest.warns(cr.DataWarning, match="never changes"):
        cr.fit(f"Y ~ regime | treat: A ~ {terms}", world(periods=5, habit="even times"), **RULES)


def test_a_wave_without_an_outcome_is_skipped_when_visits_are_irregular():
    random = np.random.default_rng(0)
    data = FREE.assign(Z=(FREE["A"] + FREE["L"] + random.normal(size=len(FREE))).where(FREE["t"] != 1))
    formula = f"repeated(Z) ~ A + A_lag | {TREAT}"
    irregular = data.assign(t=data["t"] + random.uniform(0, 0.5, len(data)) * (data["t"] > 0))
    assert_same(cr.fit(formula, irregular, **LONG), cr.fit(formula, data, **LONG))


def test_a_closing_row_holds_the_outcome_of_two_treatments():
    data = FREE.assign(B=np.random.default_rng(0).binomial(1, expit(FREE["L"])))
    closing = data.loc[data["t"] == 2, ["id", "V", "Y"]].assign(t=3)
    formula = f"Y ~ cum(A) + cum(B) | {TREAT} | treat: B ~ L"
    longer = pd.concat([data.assign(Y=np.nan), closing], ignore_index=True)
    assert_same(quiet_fit(formula, longer, **LONG), quiet_fit(formula, data, **LONG))


def test_simulation_needs_no_censor_clause_when_some_are_lost_on_the_last_row():
    last = np.random.default_rng(0).choice([0, 1, 2, 3], 800, p=[0.1, 0.1, 0.1, 0.7])[FREE["id"]]
    data = FREE.assign(Y=FREE["Y"].where(last == 3))[FREE["t"] <= last]
    formula = f"Y ~ regime | {TREAT} | covariate: L ~ L_lag + A_lag | outcome: L + cum(A)"
    res = cr.fit(formula, data, **RULES, method="gcomp", seed=0)
    assert abs(res.params.iloc[1] - 3) < 3 * res.bse.iloc[1]


def smart(n=3000):
    """Responders carry on, and the others are randomised again. Adding gains 1 over switching."""
    random = np.random.default_rng(0)
    first, responds = random.binomial(1, 0.5, n), random.binomial(1, 0.4, n)
    second = np.where(responds == 1, "continue", random.choice(["add", "switch"], n))
    second = pd.Categorical(second, ["continue", "add", "switch"])
    return pd.DataFrame({"A0": first, "R1": responds, "A1": second, "Y": (second == "add") + random.normal(size=n)})


def test_a_trial_that_randomises_non_responders_again_fits_without_a_warning():
    regimes = {"switch": [1, "switch"], "add": [1, "add"]}
    res = cr.fit("Y ~ regime | treat: A0 ~ 1 | treat: A1 ~ 1 if R1 == 0", smart(), regimes=regimes)
    assert abs(res.params.iloc[1] - 0.6) < 3 * res.bse.iloc[1]
