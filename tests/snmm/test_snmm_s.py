"""The user's own S function in g-estimation."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, assert_influence_is_derivative, assert_same, flat, quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from snmm_data import TRUTH, simulate, simulate_counts

import causalregimes as cr

AZT = cr.datasets.azt_trial(confounded=True)
SHARED = "Y ~ blip(A + A:X) | treat: A ~ X | censor: C ~ X | outcome: X"
DEFAULTS = {
    "binary": lambda a, h: [a, a * h["X"]],
    "multinomial": lambda a, h: np.column_stack([(a == level) * x for x in (1, h.X) for level in "bc"]),
    "dose": lambda a, h: pd.DataFrame({"a": a, "square": a**2, "product": h["A"] * h["X"]}).iloc[::-1],
}


def bounded(a, history):
    return [a, a * np.tanh(history["X"])]


@pytest.mark.parametrize("kind", DEFAULTS)
def test_the_blips_own_terms_give_the_default(kind):
    data, terms = simulate(kind, 500, censor=True), TRUTH[kind][0]
    formula = SHARED.replace("A + A:X", terms)
    for s in (terms, DEFAULTS[kind]):
        assert_same(quiet_fit(formula, data, s=s, **LONG), quiet_fit(formula, data, **LONG))


def test_equation_one_with_another_s_is_solved_as_by_hand():
    data = simulate("binary", 500, periods=1)
    centred = data["A"] - smf.logit("A ~ X", data).fit(disp=0).predict()
    u, x = np.array([centred, centred * np.tanh(data["X"])]), np.array([data["A"], data["A"] * data["X"]])
    res = cr.fit("Y ~ blip(A + A:X) | treat: A ~ X", data, s=bounded)
    assert_allclose(res.params, np.linalg.solve(u @ x.T, u @ data["Y"]))
    assert "the S of s=" in flat(res)


def test_text_and_functions_agree_on_lags_stages_and_the_callers_variables():
    data, scale = simulate("binary", 500, periods=2).sample(frac=1, random_state=0), 2.0  # noqa: F841
    formula = "Y ~ blip(A + A:X) by time | treat: A ~ X"
    text = quiet_fit(formula, data, s="A + A:I(X + X_lag / 2 + A_lag)", **LONG)
    assert_same(text, quiet_fit(formula, data, s=lambda a, h: [a, a * (h.X + h.X_lag / 2 + h.A_lag)], **LONG))
    with warnings.catch_warnings(action="ignore"):
        assert_same(text, cr.fit(formula, data, s="A + A:I(X + X_lag / scale + A_lag)", **LONG))
    wide = cr.fit(AZT.formula, AZT.data, s=["A1 + A1:I(X1 > 400)", None])
    assert_same(wide, cr.fit(AZT.formula, AZT.data, s=[lambda a, h: [a, a * (h.X1 > 400)], "A2 + A2:X2"]))
    assert_allclose(wide.params[2:], cr.fit(AZT.formula, AZT.data).params[2:])


@settings(max_examples=6)
@given(st.floats(-5, 5), st.floats(-5, 5), st.integers(0, 9))
def test_s_may_be_recombined_and_shifted_by_a_function_of_the_history(mix, shift, seed):
    data = simulate("binary", 400, seed)
    found = quiet_fit(SHARED, data, s=lambda a, h: [a * (h.X + mix) + shift * h.X**2, 1e6 * (1 - a)], **LONG)
    assert_same(found, quiet_fit(SHARED, data, **LONG), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"piecewise": True}, {"family": "poisson"}])
def test_influence_is_the_derivative_with_another_s(options):
    assert_influence_is_derivative(SHARED, simulate_counts("binary", 400, censor=True), s=bounded, **LONG, **options)


def test_influence_counts_a_doses_variance_when_only_s_holds_its_square():
    formula = "Y ~ blip(A + A:X) by time | treat: A ~ X"
    assert_influence_is_derivative(formula, simulate("dose", 400, periods=2), s="I(A^2) + A:X", optimal=False, **LONG)


def test_weighting_s_by_the_precision_keeps_the_truth_and_narrows_the_intervals():
    data = simulate("binary", 20_000, periods=1)
    data["Y"] += np.random.default_rng(1).normal(0, 10, len(data)) * (data["id"] % 2)
    data["precision"], formula = 1 / (2 + 100 * (data["id"] % 2)), "Y ~ blip(A + A:X) | treat: A ~ X | outcome: X"
    res = cr.fit(formula, data, s="A:precision + A:X:precision")
    assert (np.abs(res.params - [0.3, -1]) < 4 * res.bse).all()
    assert (res.bse < cr.fit(formula, data).bse / 2).all()


def test_s_is_kept_by_resampling_sensitivity_pickling_and_missing():
    data = simulate("binary", 40, periods=1).assign(W=lambda d: np.tanh(d["X"]))
    formula, s = "Y ~ blip(A + A:X) | treat: A ~ X", lambda a, h: [a, a * h.W]
    res = pickle.loads(pickle.dumps(quiet_fit(formula, data, s=s)))
    other = 1 - np.abs(1 - data["A"] - smf.logit("A ~ X", data).fit(disp=0).predict())
    corrected = data.assign(Y=data["Y"] - (2 * data["A"] - 1) * other)
    assert_allclose(res.sensitivity(1)["estimate"], quiet_fit(formula, corrected, s=s).params)
    gap = data.assign(W=data["W"].mask(data["id"] == 3))
    assert_same(quiet_fit(formula, gap, s=s, missing="drop"), quiet_fit(formula, data.drop(3), s=s))
    with pytest.raises(cr.DataError, match="'W' is missing"):
        cr.fit(formula, gap, s=lambda a, h: [a, a * (h.W > 0)])


@pytest.mark.parametrize(
    ("s", "words"),
    [
        ("A1", "1 column, and the blip has 2 parameters"),
        (lambda a, h: a, "1 column, and the blip has 2 parameters"),
        ("A1 + X1", "lacks the treatment"),
        ("A1 + A1:X3", "not a column"),
        ("A1 + A1:Y", "reads 'Y'"),
        (lambda a, h: [a, a * h.Y], "reads 'Y'"),
        ("A1 + A1:A2", "later stage"),
        (lambda a, h: [a, a * h.A2], "later stage"),
        (lambda a, h: [a, h.X1], "Column 2 of s= for A1 does not change"),
        (lambda a, h: [a, np.log(a)], "missing or infinite"),
        (lambda a, h: [a, a[:5]], "must each have 500 values"),
        (lambda h: h, r"called as function\(a, history\)"),
        (3, "takes terms as text"),
        ("blip(A1 + A1:X1)", "takes terms as text"),
    ],
)
def test_a_bad_s_is_refused(s, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        cr.fit(AZT.formula, AZT.data, s=[s, None])


def test_s_is_refused_where_it_cannot_apply():
    with pytest.raises(cr.OptionError, match="2 blips, and s= gives 1"):
        cr.fit(AZT.formula, AZT.data, s="A1 + A1:X1")
    with pytest.raises(cr.OptionError, match="belongs to g-estimation"):
        cr.fit(AZT.formula, AZT.data, s=[None, None], method="dwols")
    for s in ("I(A^3)", lambda a, h: a**3):
        with pytest.raises(cr.CausalRegimesError, match="neither linear nor quadratic"):
            cr.fit("Y ~ blip(A) | treat: A ~ X", simulate("dose", 50, periods=1), s=s)


@pytest.mark.parametrize("s", ["A1 + A1:X2", lambda a, h: [a, a * h.X2]])
def test_an_s_that_looks_ahead_is_warned_of(s):
    with pytest.warns(cr.DataWarning, match="'X2' seems to be measured just before 'A2'"):
        cr.fit(AZT.formula, AZT.data, s=[s, None])


def test_an_s_that_reads_a_column_made_from_the_treatment_is_warned_of():
    data = simulate("binary", 500, periods=1).assign(AX=lambda d: d["A"] * d["X"])
    with pytest.warns(cr.DataWarning, match="'AX'"):
        cr.fit("Y ~ blip(A + A:X) | treat: A ~ X", data, s=lambda a, h: [a, a * h.AX])
