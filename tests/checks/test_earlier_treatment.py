"""Earlier treatment that has an effect, and that an outcome model or a structural model leaves out."""

import re

import numpy as np
import pytest
from helpers import LONG
from scipy.special import expit
from slip_data import ARMS, as_wide, until_event, world
from slip_helpers import (
    BY_REGIME,
    FREE,
    TREAT,
    assert_contrast,
    said,
)

import causalregimes as cr

STAGES = "Y ~ regime | treat: A0 | treat: A1 | treat: A2 | outcome: L0 + A0 | outcome: {} | outcome: L2 + A0 + A1 + A2"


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


@pytest.mark.parametrize(("effect", "is_warned"), [(0, False), (0.1, True), (1, True)])
def test_in_large_data_earlier_treatment_is_told_from_a_curve_in_the_terms(effect, is_warned):
    data = world(13_000, effect=effect, feedback=1)
    data["Y"] += data.groupby("id")["L"].transform("last") ** 2
    found = said(f"Y ~ regime | {TREAT} | outcome: L + A", data, **LONG, regimes=ARMS, method="gcomp")
    assert ("Earlier treatment" in found) == is_warned


@pytest.mark.parametrize("term", ["cum(A * V)", "V:cum(A)"])
def test_earlier_treatment_that_is_only_crossed_with_a_covariate_is_a_warning_if_it_acts_on_everyone(term):
    formula, options = f"Y ~ regime | {TREAT} | outcome: L + A + {term}", {**LONG, "regimes": ARMS, "method": "gcomp"}
    assert "Earlier treatment" in said(formula, FREE, **options)
    only_some = FREE.assign(Y=FREE["Y"] - (1 - FREE["V"]) * FREE.groupby("id")["A"].transform("sum"))
    assert not said(formula, only_some, **options)


def test_a_middle_stage_that_forgets_treatment_is_a_warning_and_the_cure_gives_the_truth():
    data = as_wide(FREE)
    (terms,) = re.findall(r"'outcome: L1 \+ A1'.* as in '(.*?)'", said(STAGES.format("L1 + A1"), data, regimes=ARMS))
    found = cr.fit(STAGES.format(f"L1 + A1 {terms}"), data, regimes=ARMS).contrast("always", "never").iloc[0]
    assert abs(found["estimate"] - 3) < 4 * found["std_error"]


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("effect", [0, 1])
def test_a_middle_stage_may_omit_a_treatment_that_acts_only_through_later_ones(effect, is_binary):
    data, random = as_wide(world(3000, feedback=1)), np.random.default_rng(1)
    data["A2"] = random.binomial(1, expit(2 * data["A0"] - 1))
    mean = data["L2"] + 2 * data["A2"] + effect * data["A0"] - 2
    data["Y"] = random.binomial(1, expit(mean)) if is_binary else random.normal(mean)
    assert ("Earlier treatment" in said(STAGES.format("L1 + A1"), data, regimes=ARMS)) == bool(effect)


def test_the_users_own_lag_in_the_numerator_is_earlier_treatment():
    data = world(3000, 4).assign(A_lag=lambda d: d.groupby("id")["A"].shift(fill_value=0)).eval("M = A_lag + L")
    assert "numerator of the weights keeps" in said(f"repeated(M) ~ A + C(t) | {TREAT}", data, **LONG)
    assert not said(f"repeated(M) ~ A + A_lag + C(t) | {TREAT}", data.drop(columns="A_lag"), **LONG)


def test_q_learning_is_warned_of_an_outcome_model_that_forgets_earlier_treatment():
    formula, options = "Y ~ blip(A) | treat: A | outcome: L", {**LONG, "method": "qlearning"}
    assert "Q-learning finds only" in said(formula, FREE, **options)
    assert not said(f"{formula} + lag(cum(A))", FREE, **options)
