"""A refit is the fit of the formula that a user would write out, to the data as they were."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import LONG, assert_same, flat
from hypothesis import given
from hypothesis import strategies as st
from over_time_data import ARMS, WEIGHTS, sample

import causalregimes as cr
from causalregimes._formula.syntax.parser import parse_formula
from causalregimes._formula.syntax.updating import updated

CURVES, OPTIONS = f"risk(D) ~ regime * C(t) | {WEIGHTS}", {**LONG, "regimes": ARMS}
STAGES = "Y ~ blip(A1) + blip(A2 + A2:X) | treat: A1 ~ X | treat: A2 ~ Z if A1 == 0"
BY_CONDITION = "Y ~ A | treat: A ~ L if t == 0 | treat: A ~ L + A_lag if t > 0"


@pytest.fixture
def data():
    return sample("D", 800, 0)


@pytest.mark.parametrize(
    ("old", "changes", "new"),
    [
        ("Y ~ A + x | treat: A ~ L", ". ~ . - x", "Y ~ A | treat: A ~ L"),
        ("risk(D) ~ A | treat: A ~ L", "risk(N) ~ .", "risk(N) ~ A | treat: A ~ L"),
        ("risk(D) ~ A | treat: A ~ L", "hazard(.) ~ . + t", "hazard(D) ~ A + t | treat: A ~ L"),
        ("Y ~ A | treat: A ~ L + K", "treat: ~ . * V", "Y ~ A | treat: A ~ (L + K) * V"),
        ("Y ~ A | treat: A ~ 0 + L + K", "treat: . * V", "Y ~ A | treat: A ~ 0 + (L + K) * V"),
        ("Y ~ A | treat: A ~ 1", "treat: A ~ . + I(s == 'a  b')", "Y ~ A | treat: A ~ I(s == 'a  b')"),
        ("Y ~ A | treat: lognormal(A) ~ L", "treat: A ~ . + V", "Y ~ A | treat: lognormal(A) ~ L + V"),
        ("Y ~ A | treat: A ~ L by time if k", "treat: A ~ V", "Y ~ A | treat: A ~ V by time if k"),
        ("Y ~ A | treat: A ~ L by time if k", "treat: . pooled if . and j", "Y ~ A | treat: A ~ L pooled if k and j"),
        ("Y ~ A | censor: C ~ L after outcome", "censor: ~ . + V", "Y ~ A | censor: C ~ L + V after outcome"),
        ("Y ~ A | censor: C ~ L", "censor: . | censor: M ~ 1", "Y ~ A | censor: C ~ L | censor: M ~ 1"),
        ("Y ~ A | trials: a or b", "trials: . and age > 65", "Y ~ A | trials: (a or b) and age > 65"),
        ("Y ~ A | treat: A ~ L | outcome: L", "outcome: None | numer: A ~ 1", "Y ~ A | treat: A ~ L | numer: A ~ 1"),
        ("Surv(t, d) ~ aft(A) | treat: A ~ L", ". ~ . + A:V", "Surv(t, d) ~ aft(A + A:V) | treat: A ~ L"),
        (STAGES, "treat: A2 ~ . + V", STAGES.replace("~ Z", "~ Z + V")),
        (STAGES, ". ~ blip(.) + blip(. - A2:X)", STAGES.replace(" + A2:X", "")),
        (BY_CONDITION, "treat: A ~ . + V if t == 0", BY_CONDITION.replace("L if", "L + V if")),
        (BY_CONDITION, "treat: . | treat: . + V", BY_CONDITION.replace("A_lag", "A_lag + V")),
    ],
)
def test_the_text_replaces_the_parts_that_it_names(old, changes, new):
    assert updated(old, changes)[0] == new


@pytest.mark.parametrize(
    ("old", "changes", "message"),
    [
        (BY_CONDITION, "treat: A ~ . + V", "any of 2 clauses"),
        (STAGES, ". ~ . + A1:V", "dot inside each blip"),
        ("Y ~ A + bs(x) | treat: A ~ L", ". ~ . - x", "'x' is no term"),
        ("Y ~ A | treat: A ~ L", "outcome: . + V", "no such outcome: clause"),
        ("Y ~ A | treat: A ~ L", "outcome: None", "no such outcome: clause to remove"),
        ("Y ~ A | treat: A ~ known(0.5)", "treat: . + V", "has no terms"),
        ("Y ~ A | treat: A ~ L", "traet: A ~ .", "Did you mean 'treat'"),
        ("Y ~ A | treat: A ~ L", ". + V", "Say which part"),
    ],
)
def test_a_change_without_one_meaning_is_refused(old, changes, message):
    with pytest.raises(cr.FormulaError, match=message):
        updated(old, changes)


TERMS = st.lists(st.sampled_from(["a", "b", "c:d", "log(e)", "`f g`"]), min_size=1, unique=True)


@given(TERMS, TERMS, st.data())
def test_terms_are_added_and_removed_as_sets(old, added, draw):
    removed = draw.draw(st.sampled_from(old + added))
    text = updated(f"Y ~ A | treat: A ~ {' + '.join(old)}", f"treat: . + {' + '.join(added)} - {removed}")[0]
    terms = parse_formula(text).clauses[0].terms.text.split(" + ")
    assert set(terms) - {"1"} == {*old, *added} - {removed} and "-" not in text


def test_a_refit_is_the_fit_of_the_whole_formula(data):
    res = cr.fit(CURVES, data, **OPTIONS, truncate=50, cov_type="robust")
    again = res.update("treat: A ~ . + V | outcome: L + A", truncate=None, cov_type=None)
    whole = "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag + V | censor: C ~ L + A | outcome: L + A"
    assert_same(again, cr.fit(whole, data, **OPTIONS))
    assert whole in flat(again) and (again.method, res.method) == ("dr", "ipw")
    half = data[data["V"] == 1]
    assert_same(
        again.update(data=half.assign(V=half["id"] % 4)), cr.fit(whole, half.assign(V=half["id"] % 4), **OPTIONS)
    )


def test_later_changes_to_the_frame_the_options_and_the_variables_do_not_reach_a_refit(data):
    regimes, levels = dict(ARMS), [1]
    res = cr.fit(CURVES.replace("A ~ L", "A ~ I(L in levels)"), data, **LONG, regimes=regimes)
    data.loc[:, "L"], regimes["always"], levels[0] = 0, "L == 1", 7
    assert_same(res.update(), res)
    assert_same(pickle.loads(pickle.dumps(res)).update(), res)


def test_new_names_are_the_callers_and_one_name_cannot_have_two_values(data):
    first, second = 1, 2
    res = cr.fit(CURVES.replace("A ~ L", "A ~ I(t >= first) + L"), data, **OPTIONS)
    first = 0
    expected = cr.fit(CURVES.replace("A ~ L + A_lag", "A ~ I(t >= 1) + L + A_lag + I(t >= 2)"), data, **OPTIONS)
    assert_same(res.update("treat: . + I(t >= second)"), expected)
    with pytest.raises(cr.FormulaError, match="'first' has changed"):
        res.update("censor: . + I(t > first)")
    restated = res.update("treat: A ~ I(t > first) + L + A_lag")
    assert (first, second) == (0, 2) and np.allclose(restated.params, res.params)


def test_gaps_are_repaired_afresh(data):
    data["L"] = data["L"].mask((data["t"] == 1) & (data["id"] % 50 == 0))
    res = cr.fit(CURVES, data, **OPTIONS, missing="locf")
    with pytest.raises(cr.DataError, match="'L' is missing"):
        res.update(missing=None)


@pytest.mark.parametrize("seed", [None, np.random.default_rng(0)])
def test_a_refit_draws_the_same_resamples(data, seed):
    res = cr.fit(CURVES, data, **OPTIONS, cov_type="bootstrap", n_boot=3, seed=seed)
    assert_same(res.update(), res)
    assert not np.allclose(res.update(seed=1).bse, res.bse)


def test_an_option_that_no_longer_applies_says_how_to_remove_it(data):
    res = cr.fit(CURVES, data, **OPTIONS, truncate=50)
    with pytest.raises(cr.OptionError, match="pass truncate=None"):
        res.update(method="naive")
    with pytest.raises(cr.OptionError, match="Did you mean 'truncate'"):
        res.update(truncat=5)


def test_pooled_fits_are_each_made_again(data):
    copies = [data.assign(X=np.random.default_rng(seed).normal(size=len(data))) for seed in range(2)]
    formula = CURVES.replace("A_lag", "A_lag + X")
    pooled = cr.pool(cr.fit(formula, copy, **OPTIONS) for copy in copies)
    expected = cr.pool(cr.fit(formula.replace("+ X", "+ X + V"), copy, **OPTIONS) for copy in copies)
    assert_same(pooled.update("treat: . + V"), expected)
    with pytest.raises(cr.OptionError, match="list of 2 frames"):
        pooled.update(data=data)


def test_a_function_whose_outside_variable_has_changed_is_not_refitted(data):
    limit, settings, calls = 0, {"level": 1}, []

    def marked(x):
        calls.append(1)
        return x == settings["level"]

    rules = {"never": 0, "if ill": lambda history: history["L"] > limit}
    res = cr.fit(CURVES.replace("A ~ L", "A ~ marked(L)"), data, **LONG, regimes=rules)
    calls.clear()  # which changes no result
    assert_same(res.update(), res)
    limit = -1
    for refit in (res.update, lambda: res.subgroups("V"), lambda: res.update(data=data)):
        with pytest.raises(cr.FormulaError, match="'limit', whose value has changed since the fit"):
            refit()
    always = cr.fit(CURVES, data, **OPTIONS).params
    np.testing.assert_allclose(res.update("treat: A ~ L + A_lag", regimes=rules).params, always, atol=1e-8)
    limit, settings["level"] = 0, 2
    with pytest.raises(cr.FormulaError, match="'settings', whose value has changed"):
        res.update(truncate=50)


def test_an_object_whose_attribute_has_changed_is_not_refitted(data):
    settings = SimpleNamespace(limit=0, title="")
    res = cr.fit(CURVES, data, **LONG, regimes={"never": 0, "if ill": "L > settings.limit"})
    settings.title = "Results"
    assert_same(pickle.loads(pickle.dumps(res)).update(), res)
    settings.limit = -1
    with pytest.raises(cr.FormulaError, match=r"'settings\.limit', whose value has changed"):
        res.subgroups("V")
