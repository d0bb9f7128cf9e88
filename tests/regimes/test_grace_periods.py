"""grace(), initially(), ever() and since()."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_influence_is_derivative, assert_same, quiet_fit, read
from hypothesis import given
from hypothesis import strategies as st

import causalregimes as cr
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.syntax.expression import expression_from
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View

MODELS = "treat: A ~ L + A_lag | censor: C ~ L + A"


def fit(rule, data, clauses=MODELS, **options):
    return quiet_fit(f"risk(D) ~ t | {clauses}", data, **LONG, regimes=rule, **options)


@pytest.fixture
def data():
    return read("trials_stops.csv").query("id <= 400")


@given(st.lists(st.lists(st.sampled_from([0.0, 1.0, np.nan]), min_size=1, max_size=5), min_size=1, max_size=4))
def test_ever_and_since_look_back_within_a_subject_and_are_unknown_only_where_a_gap_matters(histories):
    frame = pd.DataFrame([(i, t, x) for i, own in enumerate(histories) for t, x in enumerate(own)], columns=[*"itx"])
    panel, expected = Panel.of(frame, "i", "t"), []
    for own in (whole[: t + 1] for whole in histories for t in range(len(whole))):
        first = own.index(1) if 1 in own else len(own)
        is_known = not np.isnan(own[:first]).any()
        expected.append((len(own) - 1 - first if is_known else np.nan, 1 if 1 in own else 0 if is_known else np.nan))
    for text, column in zip(("since(x == 1)", "ever(x)"), np.array(expected).T, strict=True):
        value = evaluate(expression_from(text), View(panel, panel.layout.all), {})
        np.testing.assert_array_equal(np.where(value.missing(len(frame)), np.nan, value.data), column[panel.source])


def test_a_grace_period_is_its_rule_written_out(data):
    clock = "since(L > 0.5)"
    natural = f"where(A_lag == 1 or {clock} >= 2, 1, where({clock} < 0, 0, natural(A)))"
    uniform = f"bernoulli(where(A_lag == 1 or {clock} >= 2, 1, where({clock} < 0, 0, 1 / (3 - minimum({clock}, 2)))))"
    clauses = f"{MODELS} | outcome: L + A + clip({clock}, -1, 2)"
    for method in ("ipw", "tmle"):
        assert_same(fit("grace(L > 0.5, 2)", data, clauses, method=method), fit(natural, data, clauses, method=method))
    assert_same(fit("grace(L > 0.5, m=2, kind='uniform')", data), fit(uniform, data))
    assert_same(fit("grace(L > 0.5, 0)", data), fit("ever(L > 0.5)", data))


def test_the_clock_counts_rows_that_hold_no_decision(data):
    kept = data.assign(A=data.A.where(data.t != 1, data.groupby("id").A.shift()).astype(int))
    clauses = "treat: A ~ L + A_lag if t != 1 | censor: C ~ L"
    assert_same(fit("grace(t >= 1, 1)", kept, clauses), fit("t >= 2", kept, clauses))


def test_the_rule_need_not_be_known_once_it_has_held(data):
    has_held = (data.L > 0.5).groupby(data.id).cummax().groupby(data.id).shift(fill_value=False)
    assert_same(fit("grace(M > 0.5, 2)", data.assign(M=data.L.mask(has_held))), fit("grace(L > 0.5, 2)", data))
    with pytest.raises(cr.DataError, match="'M' is missing"):
        fit("grace(M > 0.5, 2)", data.assign(M=data.L.mask(data.t == 1)))


def test_whoever_was_treated_before_their_first_row_stays_on(data):
    lagged = data.assign(A_lag=data.groupby("id").A.shift().fillna(data.V))
    assert_same(fit("grace(False, 2)", lagged), fit("V == 1", lagged))


def test_initially_takes_a_label_among_several(data):
    coded = data.assign(A=data.A * (1 + data.id % 2))
    labelled = coded.assign(A=pd.Categorical.from_codes(coded.A, ["none", "x", "y"]))
    clauses = "treat: multinomial(A) ~ L | censor: C ~ L"
    assert_same(fit("initially('x')", labelled, clauses), fit("initially(1)", coded, clauses))


def test_initially_shifts_a_first_dose_alone():
    data = read("complete.csv").assign(A=lambda d: d.A + d.L + np.random.default_rng(0).normal(size=len(d)))
    text = "Y ~ 1 | treat: A ~ L + A_lag | outcome: L + A"
    rules = "initially(natural(A) + 0.2)", "natural(A) + 0.2 * (t == 0)"
    assert_same(*(quiet_fit(text, data, **LONG, regimes=rule) for rule in rules))


@pytest.mark.parametrize("method", ["dr", "tmle"])
def test_influence_is_the_derivative_under_a_grace_period(data, method):
    text, regimes = f"risk(D) ~ regime + t | {MODELS} | outcome: L + A", {"a": "grace(L > 0, 1)", "b": "initially(0)"}
    assert_influence_is_derivative(text, data.query("t < 3"), time="t", regimes=regimes, method=method)


def test_the_users_own_functions_are_not_hidden(data):
    def grace(x, limit):
        return x > limit

    def ever(x):
        return x * 2

    own = cr.fit(f"risk(D) ~ t | {MODELS}", read("trials_stops.csv"), **LONG, regimes="grace(ever(L), 1)")
    assert_same(own, fit("L > 0.5", read("trials_stops.csv")))


def test_g_computation_is_warned_of_an_outcome_model_without_the_clock():
    data = read("trials_stops.csv")
    with pytest.warns(cr.DataWarning, match="how much of it is left"):
        cr.fit("risk(D) ~ t | treat: A | censor: C | outcome: L + A", data, **LONG, regimes="grace(L > 0, 2)")


def test_initially_warns_of_a_first_row_without_a_decision(data):
    with pytest.warns(cr.DataWarning, match="that row holds no decision"):
        cr.fit("risk(D) ~ t | treat: A ~ L + A_lag if t > 0 | censor: C ~ L", data, **LONG, regimes="initially(1)")


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("grace(L > 0)", r"Write grace\(rule, m\)"),
        ("grace(L > 0, 2, 'even')", r"Write grace\(rule, m\)"),
        ("grace(L > 0, 1.5)", "whole number of rows"),
        ("grace(L > 0, -1)", "whole number of rows"),
        ("grace(L, 2)", "true or false"),
        ("grace(A == 1, 2)", "not decided yet"),
        ("1 - grace(L > 0, 2)", "stand alone"),
        ("initially(1, 0)", "first row's treatment"),
        ("initially(2)", "lacks"),
        ("mix(0.5, grace(L > 0, 2))", "read the natural treatment"),
    ],
)
def test_a_malformed_period_is_refused(data, rule, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        fit(rule, data)
