"""Treatment that changes without a decision, or never changes where a model expects it to."""

import re

import numpy as np
import pytest
from helpers import LONG
from slip_data import ARMS, as_wide, until_failure, world
from slip_helpers import (
    BY_REGIME,
    FOR_GOOD,
    FREE,
    SURV,
    TREAT,
    assert_contrast,
    said,
)

import causalregimes as cr

FIXED = world(habit="fixed")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Y ~ regime | treat: A ~ L if A_lag == 0", BY_REGIME),
        ("Y ~ regime | treat: A ~ L if t == 0", BY_REGIME),
        ("Y ~ regime | treat: A ~ L if L > -0.5", BY_REGIME),
        ("Y ~ regime | treat: A if lag(cum(A)) == 0 | outcome: L + cum(A)", BY_REGIME),
        ("Y ~ cum(A) | treat: A ~ L if A_lag == 0", LONG),
        ("Y ~ blip(A) | treat: A ~ L if A_lag == 0", LONG),
    ],
)
def test_a_change_of_treatment_without_a_decision_is_a_warning(formula, options):
    assert re.search("'A' changes on .* no decision", said(formula, FREE, **options))


def test_a_stage_that_varies_without_a_decision_is_a_warning():
    formula = "Y ~ regime | treat: A0 ~ L0 | treat: A1 ~ L1 if A0 == 0"
    assert "'A1' changes on" in said(formula, as_wide(FREE), regimes=ARMS)
    assert not said(formula, as_wide(FOR_GOOD), regimes=ARMS)


@pytest.mark.parametrize(
    ("taken", "condition"),
    [
        (FREE["A"] * (FREE["L"] < 1), "L < 1"),
        (FREE["A"].mask(FREE["L"].abs() > 1, FREE["L"] > 0).astype(int), "abs(L) <= 1"),
        (FREE["A"] * (FREE.groupby("id")["A"].cumsum() < 2), "lag(cum(A)) == 0"),
        (FREE["A"].where(FREE["t"] < 2), "t < 2"),
        (FREE["A"], "t > 0"),
    ],
)
def test_a_treatment_that_is_forced_or_comes_before_the_decisions_may_change(taken, condition):
    assert not said(f"Y ~ regime | treat: A ~ L if {condition}", FREE.assign(A=taken), **BY_REGIME)


def test_a_model_of_the_first_treatment_alone_lets_it_change_later():
    assert not said("Y ~ baseline(A) | treat: A ~ L if t == 0", FREE, **LONG)


@pytest.mark.parametrize("habit", ["fixed", "for good", "never resumed"])
def test_the_condition_offered_for_a_treatment_that_does_not_change_gives_the_truth(habit):
    data, formula = world(3000, habit=habit), "Y ~ regime | treat: A ~ L"
    (condition,) = re.findall("never changes.* the condition '(.*)'", said(formula, data, **BY_REGIME))
    assert_contrast(3, f"{formula} {'by time' * (habit == 'never resumed')} {condition}", data)


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("Y ~ regime | treat: A ~ L if A_lag == 0", FIXED, BY_REGIME),
        ("Y ~ regime | treat: A ~ known(0.5)", FIXED, BY_REGIME),
        ("Y ~ regime | treat: A ~ L + A_lag", world(habit="even times"), BY_REGIME),
        ("Y ~ cum(A) | treat: A ~ L", FIXED.assign(A=FIXED.groupby("id")["L"].transform("last")), LONG),
        ("Y ~ blip(A) | treat: A ~ L", FOR_GOOD, LONG),
        ("Y ~ regime | treat: A0 ~ L0 | treat: A1 ~ L1", as_wide(FOR_GOOD), {"regimes": ARMS}),
        (f"{SURV} | treat: A ~ L", until_failure(FIXED, -0.5 * FIXED["A"]), LONG),
    ],
)
def test_a_decision_that_is_never_made_is_a_warning(formula, data, options):
    assert "never changes" in said(formula, data, **options)


def test_known_probabilities_may_say_that_treatment_is_for_good():
    assert not said("Y ~ regime | treat: A ~ known(where(A_lag == 1, 1, 0.3))", FOR_GOOD, **BY_REGIME)


def test_a_condition_that_leaves_out_the_choice_to_start_is_a_warning_and_the_hint_cures_it():
    data = world(4000, habit="never resumed")
    with pytest.warns(cr.DataWarning, match="first row fails 'if A_lag == 1'.*Add 'or t == 0'"):
        cr.fit("Y ~ regime | treat: A ~ L if A_lag == 1", data, **BY_REGIME)
    res = cr.fit("Y ~ regime | treat: A ~ L if A_lag == 1 or t == 0", data, **BY_REGIME)
    assert abs(res.params.iloc[1] - 3) < 3 * res.bse.iloc[1]


def test_a_lag_does_not_tell_the_first_row_from_those_who_never_resume():
    with pytest.warns(cr.DataWarning, match="the treatment never changes"):
        cr.fit(f"Y ~ regime | {TREAT}", world(habit="never resumed"), **BY_REGIME)


@pytest.mark.parametrize("terms", ["L + t", "L + C(t)", "L + A_lag + t"])
def test_a_time_term_does_not_stand_for_times_without_a_decision(terms):
    with pytest.warns(cr.DataWarning, match="never changes"):
        cr.fit(f"Y ~ regime | treat: A ~ {terms}", world(periods=5, habit="even times"), **BY_REGIME)


def test_a_product_with_a_covariate_does_not_tell_a_model_that_treatment_is_for_good():
    formula, data = "Y ~ cum(A) | treat: A ~ L + {}".format, world(habit="for good")
    assert "never changes" in said(formula("L:A_lag"), data, **LONG)
    assert "never changes" not in said(formula("L * A_lag"), data, **LONG)


def test_g_computation_must_tell_who_is_on_a_treatment_that_is_never_stopped():
    data, formula = world(4000, 5, "for good"), "Y ~ regime | treat: A ~ L if A_lag == 0 | outcome: L + cum(A)"
    options = {**LONG, "regimes": ARMS, "method": "gcomp"}
    assert "Add '+ A'" in said(formula, data, **options)
    cured = cr.fit(f"{formula} + A", data, **options)
    assert abs(cured.params.iloc[1] - 5) < 3 * cured.bse.iloc[1] < 0.3


def test_a_stray_change_does_not_hide_a_treatment_that_is_never_stopped():
    data, options = world(2000, 4, "for good"), {**LONG, "regimes": ARMS}
    data["before"] = data.groupby("id")["A"].shift(fill_value=0)
    data.loc[data.query("t == 3 and before == 1").index[:3], "A"] = 0
    assert "hardly ever changes" in said("Y ~ regime | treat: A ~ L", data, **options)
    for lag in ("A_lag", "before"):
        cured = cr.fit(f"Y ~ regime | treat: A ~ L + {lag}", data, **options)
        assert abs(cured.params.iloc[1] - 4) < 3 * cured.bse.iloc[1]


def test_sound_twins_of_the_checks_for_kept_treatment_are_silent():
    data, options = world(2000, 4, "for good"), {**LONG, "regimes": ARMS}
    start = "Y ~ regime | treat: A ~ L if A_lag == 0 | outcome: L"
    assert not said(f"{start} + C(cum(A))", data, **options, method="gcomp")
    assert "Q-learning" not in said(start.replace("regime", "blip(A) by time"), data, **LONG, method="qlearning")
    data.loc[data.index[(data["t"] == 3) & (data.groupby("id")["A"].shift() == 1)][:3], "A"] = 0
    assert not said("Y ~ regime | treat: A ~ known(where(A_lag == 1, 0.999, expit(0.6 * L - 0.8)))", data, **options)


def test_a_blank_between_two_decisions_hides_no_change():
    data = FREE.assign(A=FREE["A"].mask(FREE["t"] == 1))
    assert not said("Y ~ regime | treat: A ~ L if t != 1", data, **LONG, regimes=ARMS)


@pytest.mark.parametrize("other", ["natural(A)", "initially(1)", {}])
def test_stopping_needs_no_decision_if_no_regime_has_followers_who_could_stop(other):
    formula = "Y ~ regime | treat: A ~ L if A_lag == 0"
    assert not said(formula, FREE, **LONG, regimes={"never": 0, "other": other})
    assert "no decision" in said(formula, FREE, **LONG, regimes={"always": 1, "other": other})
    assert "no decision" in said(formula, FREE, **LONG, regimes={"when high": "L > 0", "other": other})


def test_never_treating_needs_only_a_model_of_starting():
    res = cr.fit("Y ~ 1 | regime: 0 | treat: A ~ L if A_lag == 0", FREE, **LONG)
    assert abs(res.params["Intercept"]) < 3 * res.bse["Intercept"]


@pytest.mark.parametrize(("rate", "is_warned"), [(0.02, False), (0.3, True)])
def test_a_first_supply_that_nobody_can_stop_matters_only_if_stopping_is_common(rate, is_warned):
    data = world(2000, 6, "fixed")
    changes = (np.random.default_rng(0).random(len(data)) < rate) & (data["t"] > 1)
    data["A"] = (data["A"] + changes.groupby(data["id"]).cumsum()) % 2
    formula = "Y ~ regime | treat: A ~ L if t == 0 | treat: A ~ L + A_lag if t > 0"
    assert ("never changes" in said(formula, data, **BY_REGIME)) == is_warned
