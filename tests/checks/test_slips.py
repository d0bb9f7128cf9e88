"""Slips in the formula or the data get a warning whose cure works, and their sound twins get none."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import LONG
from scipy.special import expit
from slip_data import ARMS, as_wide, until_event, until_failure, world

import causalregimes as cr

FREE, FOR_GOOD, FIXED = world(), world(habit="for good"), world(habit="fixed")
BY_REGIME = {**LONG, "regimes": ARMS}
SURV = "Surv(time, died, end=end) ~ aft(A)"


def said(formula, data, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        cr.fit(formula, data, **options)
    return " ".join(str(w.message) for w in caught if w.category is cr.DataWarning)


def assert_contrast(truth, formula, data, **options):
    found = cr.fit(formula, data, **BY_REGIME, **options).contrast("always", "never").iloc[0]
    assert abs(found["estimate"] - truth) < 4 * found["std_error"]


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


def ready_made(data):
    a, by = data["A"], data["id"]
    total = a.groupby(by).cumsum()
    return {
        "copy": a,
        "total": total,
        "ever": total > 0,
        "mean": total / (data["t"] + 1),
        "product": a * data["L"],
        "product with a column outside the formula": a * data["V"],
        "label": pd.Series(np.where(a > 0, "on", "off")),
        "whole study": a.groupby(by).transform("sum"),
        "ever in the study": a.groupby(by).transform("max"),
        "milligrams": (a * (2 + data["L"].abs())).groupby(by).cumsum(),
        "switched": a != a.groupby(by).shift(fill_value=0),
    }


@pytest.mark.parametrize("kind", ready_made(FREE))
@pytest.mark.parametrize("data", [FREE, FOR_GOOD], ids=["free", "for good"])
def test_a_column_made_from_the_current_treatment_is_a_warning(kind, data):
    formula, data = "Y ~ regime | treat: A | outcome: L + cum(A) + X", data.assign(X=ready_made(data)[kind])
    assert "'X' is a function of the current" in said(formula, data, **BY_REGIME)


@pytest.mark.parametrize(
    ("formula", "kind", "options"),
    [
        ("Y ~ regime | treat: A ~ L + X", "total", BY_REGIME),
        ("Y ~ X | regime: L > 0 | treat: A ~ L", "ever in the study", LONG),
        ("Y ~ blip(A) | treat: A ~ L | outcome: L + X", "product", LONG),
        ("Y ~ blip(A + A:X) | treat: A ~ L", "total", LONG),
    ],
)
def test_every_model_is_checked_for_such_a_column(formula, kind, options):
    assert "'X' is a function" in said(formula, FREE.assign(X=ready_made(FREE)[kind]), **options)


@pytest.mark.parametrize("kind", ["total", "product", "whole study"])
def test_a_column_made_from_a_dose_is_a_warning(kind):
    data = world(habit="dose")
    formula = "Y ~ blip(A) | treat: A ~ L | outcome: L + X"
    assert "'X' is a function" in said(formula, data.assign(X=ready_made(data)[kind]), **LONG, optimal=False)


def test_in_wide_data_a_total_is_a_warning_only_at_the_stage_that_it_includes():
    wide = as_wide(FREE.assign(X=ready_made(FREE)["total"]))
    formula = "Y ~ regime | treat: A0 ~ L0 | treat: A1 ~ L1 + X0 | outcome: L0 + A0 | outcome: L1 + A1 + {}".format
    assert "'X1' is a function" in said(formula("X1"), wide, regimes=ARMS)
    assert not said(formula("X0"), wide, regimes=ARMS)


def test_the_term_offered_for_a_ready_made_total_gives_the_truth():
    formula, data = "Y ~ regime | treat: A | outcome: L + {}".format, FREE.assign(X=ready_made(FREE)["total"])
    (term,) = re.findall("Write (.*) in its place", said(formula("X"), data, **BY_REGIME))
    assert_contrast(3, formula(term), data)


@pytest.mark.parametrize("kind", ["copy", "total", "product", "milligrams"])
@pytest.mark.parametrize("data", [FREE, FOR_GOOD], ids=["free", "for good"])
def test_a_column_made_from_earlier_treatment_is_a_covariate(kind, data):
    data = data.assign(X=ready_made(data)[kind].groupby(data["id"]).shift(fill_value=0))
    assert not said("Y ~ regime | treat: A | outcome: L + cum(A) + X", data, **BY_REGIME)


@pytest.mark.parametrize("forced", [0, 1])
def test_a_covariate_that_forces_the_treatment_is_a_covariate(forced):
    data = FREE.assign(X=(FREE["L"] > 0.5) * 1, A=FREE["A"].mask(FREE["L"] > 0.5, forced))
    assert not said("Y ~ regime | treat: A | outcome: L + cum(A) + X", data, **BY_REGIME)


def labelled(data, untreated="Placebo", treated="Drug"):
    return data.assign(A=np.where(data["A"], treated, untreated))


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("Y ~ 1 | regime: 'Drug' | treat: A ~ L if A_lag == 'Placebo'", labelled(FOR_GOOD), {}),
        ("Y ~ 1 | regime: 'Drug' | treat: A ~ L + A_lag", labelled(FREE, "Rest"), {}),
        ("Y ~ 1 | regime: L > 0 | treat: A ~ L", labelled(FREE), {}),
        ("Y ~ 1 | regime: L > 0 | treat: A ~ L", labelled(FREE).astype({"A": "category"}), {}),
        ("Y ~ regime | treat: A ~ L", labelled(FREE, "Control", "Active"), {"regimes": ARMS}),
        ("Y ~ 1 | treat: A ~ L", labelled(FREE), {"regimes": lambda history: history.L > 0}),
        ("Y ~ cum(A) | treat: A ~ L", labelled(FREE, "Untreated", "Treated"), {}),
        ("Y ~ blip(A) | treat: A ~ L", labelled(FREE), {}),
        (f"{SURV} | treat: A ~ L", labelled(until_failure(FREE, -0.5 * FREE["A"])), {}),
    ],
)
def test_a_reference_level_that_the_alphabet_chose_is_a_warning_until_it_is_ordered(formula, data, options):
    assert "alphabetical" in said(formula, data, **LONG, **options)
    ordered = pd.Categorical(data["A"], sorted(set(data["A"]), reverse=True), ordered=True)
    assert not said(formula, data.assign(A=ordered), **LONG, **options)


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("Y ~ 1 | regime: L > 0 | treat: A ~ L + A_lag", labelled(FREE, "No", "Yes")),
        ("Y ~ 1 | regime: where(L > 0, 'Drug', 'Placebo') | treat: A ~ L + A_lag by time", labelled(FREE)),
        ("Y ~ 1 | regime: 'Drug' | treat: A ~ L + lag(A, fill='Placebo')", labelled(FREE)),
        ("Y ~ blip(A) | treat: A ~ L", labelled(FREE, "Surgery")),
    ],
)
def test_a_reference_level_that_is_right_or_decides_nothing_is_no_warning(formula, data):
    assert not said(formula, data, **LONG)


def test_the_terms_offered_for_forgotten_treatment_give_the_truth():
    formula = "Y ~ regime | treat: A | outcome: L + A"
    (terms,) = re.findall("Earlier treatment.* as in '(.*?)'", said(formula, FREE, **BY_REGIME))
    assert_contrast(3, formula + terms, FREE)


@pytest.mark.parametrize("effect", [0, 1])
def test_earlier_treatment_is_a_warning_only_if_it_acts_beyond_the_covariates(effect):
    data = world(2000, effect=effect, feedback=1)
    total = data.groupby("id")["A"].cumsum()
    events = until_event(data, expit(-2 + 0.5 * data["L"] - effect * total))
    analyses = [
        ("Y ~ regime | treat: A | outcome: L + A", data, LONG),
        ("Y ~ regime | treat: A | outcome: L + A", data.assign(Y=data["Y"] > 2), LONG),
        ("Y ~ regime | treat: A | outcome: L + A + A_lag", data, LONG),
        (
            "Y ~ regime | treat: A0 | treat: A1 | treat: A2 | outcome: L0 | outcome: L1 | outcome: L2 + A2",
            as_wide(data),
            {},
        ),
        ("repeated(M) ~ regime * C(t) | treat: A | outcome: L + A", data.assign(M=data["L"] + effect * total), LONG),
        ("risk(D) ~ regime * C(t) | treat: A | outcome: L + A", events, LONG),
        ("risk(D) ~ regime * C(t) | treat: A | outcome: L + A | covariate: L ~ L_lag + A_lag", events, LONG),
    ]
    for formula, frame, options in analyses:
        assert ("Earlier treatment" in said(formula, frame, regimes=ARMS, **options)) == bool(effect), formula


@pytest.mark.parametrize("effect", [0, 1])
def test_reduced_covariates_may_carry_earlier_treatment(effect):
    data, formula = world(effect=effect, feedback=1), "Y ~ regime | treat: A ~ L + A_lag | outcome: A"
    assert ("Earlier treatment" in said(formula, data, **BY_REGIME, method="gcomp", reduce=True)) == bool(effect)


def test_a_curve_in_a_covariate_is_not_blamed_on_earlier_treatment():
    data = world(5000, effect=0, feedback=2)
    data["Y"] += data.groupby("id")["L"].transform("last") ** 2
    assert not said("Y ~ regime | treat: A | outcome: L + A", data, **BY_REGIME)


EVENTS = until_event(world(periods=5), 0.1)
JITTER = np.random.default_rng(0).uniform(-1, 1, len(EVENTS))


@pytest.mark.parametrize(
    ("times", "terms", "is_slip"),
    [
        ((2 - EVENTS["A"]).groupby(EVENTS["id"]).cumsum() - 2 + EVENTS["A"], "A + t", True),
        ((6 - EVENTS["A"]).groupby(EVENTS["id"]).cumsum() - 6 + EVENTS["A"], "A", True),
        (EVENTS["t"] + 0.45 * JITTER, "A", True),
        (EVENTS["t"] ** 2, "A", True),
        (EVENTS["t"] ** 2, "A + C(t)", False),
        (EVENTS["t"] + 0.1 * JITTER, "A", False),
        (EVENTS["t"] + EVENTS["id"] / 7, "A", False),
        (pd.to_datetime({"year": 2021, "month": EVENTS["t"] + 1, "day": 1}), "A", False),
    ],
)
def test_a_hazard_on_rows_of_unequal_length_is_a_warning(times, terms, is_slip):
    assert ("unequal length" in said(f"hazard(D) ~ {terms} | treat: A ~ L", EVENTS.assign(t=times), **LONG)) == is_slip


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
