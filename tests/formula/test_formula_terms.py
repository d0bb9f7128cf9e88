"""Design matrices against formulaic, patsy and pandas, and the traps that those libraries leave open."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import LONG, RULES, assert_same
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline, CubicSpline
from scipy.stats import zscore

import causalregimes as cr
from causalregimes._formula.design import Design
from causalregimes._formula.syntax.terms import parse_terms
from causalregimes._formula.syntax.tokens import tokenize
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RANDOM.normal(size=60),
        "z": RANDOM.uniform(1, 2, 60),
        "k": RANDOM.integers(0, 3, 60),
        "g": RANDOM.choice(["a", "b", "c"], 60),
        "h": RANDOM.choice(["u", "v"], 60),
    }
)


def whole(frame, **layout):
    panel = Panel.of(frame, **layout)
    return View(panel, panel.layout.all)


def fitted(terms, frame=FRAME, scope=None, **layout):
    """The design, and its matrix in the frame's own order."""
    design, view = Design(parse_terms(tokenize(terms)), scope or {}, "the model"), whole(frame, **layout)
    x = design.fit(view)
    return design, pd.DataFrame(x.T[np.argsort(view.panel.source)], columns=design.names)


def column(term, frame=FRAME, **options):
    return fitted(f"0 + {term}", frame, **options)[1].iloc[:, 0].to_numpy()


def assert_same_span(a, b):
    a, b = np.asarray(a), np.asarray(b)
    assert np.linalg.matrix_rank(a) == np.linalg.matrix_rank(b) == np.linalg.matrix_rank(np.hstack([a, b]), tol=1e-8)


FACTORS = st.sampled_from(["x", "g", "h", "C(k)", "log(z)", "I(x**2)", "poly(z, 2)", "C(g, contr.sum)", "bs(x, df=4)"])


@given(st.sampled_from(["", "0 + "]), FACTORS, st.lists(st.tuples(st.sampled_from("+*:/"), FACTORS), max_size=3))
def test_names_order_and_values_are_formulaics(start, first, rest):
    terms = start + first + "".join(f" {operator} {factor}" for operator, factor in rest)
    expected, found = formulaic.model_matrix(terms, FRAME), fitted(terms)[1]
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found, expected.astype(float), atol=1e-12)


def joined(parts, operators):
    rest = st.lists(st.tuples(st.sampled_from(operators), parts).map(" ".join), max_size=2)
    return st.tuples(parts, rest.map(" ".join)).map(" ".join)


NAMES = st.sampled_from("xzghk")
GROUPS = st.tuples(joined(NAMES, "+:"), st.sampled_from(["", "^2", "**3"])).map(lambda group: "({}){}".format(*group))
PRODUCTS = joined(NAMES | GROUPS, ["*", ":", "/", "%in%"])


@given(joined(PRODUCTS | st.sampled_from("01"), ["+", "-", "+ -"]))
def test_terms_expand_as_in_formulaic(terms):
    expected = [[factor.expr for factor in term.factors] for term in formulaic.Formula(terms)]
    assert [[factor.text for factor in term] or ["1"] for term in parse_terms(tokenize(terms)).terms] == expected


@pytest.mark.parametrize("terms", ["x - x:1", "(1 - z):z - z + x", "0:x + z", "-0:x", "z + 0 * x"])
def test_a_0_or_1_inside_a_product_means_what_it_does_in_formulaic(terms):
    expected = [[factor.expr for factor in term.factors if factor.expr != "1"] for term in formulaic.Formula(terms)]
    assert [[factor.text for factor in term] for term in parse_terms(tokenize(terms)).terms] == expected


@given(st.lists(st.lists(st.sampled_from(["x", "g", "h", "C(k)"]), min_size=1, unique=True), min_size=1, max_size=4))
def test_the_same_factors_give_up_a_column_as_in_formulaic(products):
    terms = " + ".join(map(":".join, products))
    assert fitted(terms)[0].names == list(formulaic.model_matrix(terms, FRAME).columns)


@pytest.mark.parametrize(
    "terms",
    [
        "x*g",
        "g:h",
        "(x + g + h)**2 - g:h",
        "g/x",
        "C(g, Treatment(reference='b')) - 1",
        "C(k, Sum):x",
        "bs(x, df=5)",
        "cr(x, df=4)",
        "standardize(x) + center(z) + Q('k')",
    ],
)
def test_the_model_space_is_patsys(terms):
    assert_same_span(fitted(terms)[1], patsy.dmatrix(terms, FRAME, eval_env=patsy.EvalEnvironment([{}])))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", FRAME.k**2),
        ("I(-x^2 + 2^-1)", 0.5 - FRAME.x**2),
        ("I(x > 0 & k == 1)", (FRAME.x > 0) & (FRAME.k == 1)),
        ("I(x > 0 | !(k == 1))", (FRAME.x > 0) | (FRAME.k != 1)),
        ("I(x > 0 and not k == 1 or z < 1.2)", (FRAME.x > 0) & (FRAME.k != 1) | (FRAME.z < 1.2)),
        ("I(-1 < x < 0)", FRAME.x.between(-1, 0)),
        ("I(g in ['a', 'c'])", FRAME.g != "b"),
        ("I(k %in% c(0, 2))", FRAME.k != 1),
        ("I(k not in (0, 2))", FRAME.k == 1),
        ("I((x > 0) + (k > 0))", (FRAME.x > 0) * 1 + (FRAME.k > 0)),
        ("ifelse(x > 0, sqrt(z), TRUE)", np.where(FRAME.x > 0, FRAME.z**0.5, 1)),
        ("where(g == 'a', minimum(x, 0), maximum(x, 0))", FRAME.x.clip(upper=0).where(FRAME.g == "a", FRAME.x.clip(0))),
        ("np.log(z)", np.log(FRAME.z)),
        ("x.clip(0, 1)", FRAME.x.clip(0, 1)),
        ("{x * 2}", FRAME.x * 2),
    ],
)
def test_rs_and_pythons_spellings_work_row_by_row(term, expected):
    np.testing.assert_allclose(column(term), np.asarray(expected, float))


def test_small_integers_do_not_overflow():
    assert column("I(a * a)", pd.DataFrame({"a": np.array([100, 120], np.int8)})).tolist() == [10_000, 14_400]


def test_dotted_quoted_and_reserved_names_work_inside_calls():
    frame = pd.DataFrame({"cd4.sqrt": FRAME.x, "cd4": FRAME.k, "a b": FRAME.z, "class": FRAME.k})
    found = fitted("cd4.sqrt + I(cd4.sqrt^2) + log(`a b`) + I(class + 1)", frame)[1]
    assert list(found.columns[1:]) == ["cd4.sqrt", "I(cd4.sqrt ** 2)", "log(`a b`)", "I(class + 1)"]
    np.testing.assert_allclose(found.iloc[:, 1:], np.c_[FRAME.x, FRAME.x**2, np.log(FRAME.z), FRAME.k + 1])


def test_columns_called_c_and_i_coexist_with_the_functions():
    frame = FRAME.rename(columns={"k": "C", "x": "I"})
    np.testing.assert_allclose(fitted("I + C(C) + I(I * C)", frame)[1], fitted("x + C(k) + I(x * k)")[1])


def test_cr_is_the_spline_though_the_package_is_imported_as_cr(complete):
    res = cr.fit("Y ~ cum(A) | treat: A ~ cr(L, df=4)", complete, **LONG)
    assert len(res.models["treat"].params) == 4


def test_columns_win_over_the_callers_variables(complete):
    L, cut = 5.0, 0.5

    def low(x):
        return x <= cut

    found = cr.fit("Y ~ 1 | treat: A ~ L | regime: low(L) and L <= cut", complete, **LONG)
    assert_same(found, cr.fit(f"Y ~ 1 | treat: A ~ L | regime: L <= {L / 10}", complete, **LONG))


def test_a_callers_number_cannot_pass_for_a_missing_column(complete):
    age = 40
    with pytest.raises(cr.FormulaError, match="'age' is not a column"):
        cr.fit("Y ~ cum(A) | treat: A ~ L + age", complete.assign(years=age), **LONG)


def test_a_callers_array_is_sorted_with_the_rows(complete):
    shuffled = complete.sample(frac=1, random_state=0)
    marker = shuffled["L"].to_numpy()
    found = cr.fit("Y ~ cum(A) | treat: A ~ marker", shuffled.assign(L=marker[::-1]), **LONG)
    assert_same(found, cr.fit("Y ~ cum(A) | treat: A ~ L", complete, **LONG))


def test_a_spec_remembers_its_context(complete):
    def make():
        cut, squared = 0.5, lambda x: x**2  # noqa: F841
        return cr.ModelSpec("Y ~ 1 | treat: A ~ squared(L) | regime: L <= cut", **LONG)

    expected = cr.fit("Y ~ 1 | treat: A ~ I(L^2) | regime: L <= 0.5", complete, **LONG)
    assert_same(pickle.loads(pickle.dumps(make())).fit(complete), expected)


@st.composite
def panels(draw):
    lengths = draw(st.lists(st.integers(1, 5), min_size=1, max_size=6))
    random = np.random.default_rng(draw(st.integers(0, 99)))
    frame = pd.DataFrame({"id": np.repeat(random.permutation(len(lengths)), lengths)})
    return frame.assign(t=frame.groupby("id").cumcount() * 1.5, x=random.normal(size=len(frame)))


@given(panels())
def test_history_never_crosses_subjects(frame):
    by, first = frame.groupby("id")["x"], frame.groupby("id")["x"].transform("first")
    expected = {
        "lag(x)": by.shift().fillna(first),
        "x_lag2": by.shift(2).fillna(first),
        "lag(x, k=2, fill=9)": by.shift(2).fillna(9),
        "cum(x)": by.cumsum(),
        "cummean(x)": by.cumsum() / (by.cumcount() + 1),
        "baseline(x)": first,
        "lag(cum(x), fill=0)": by.cumsum() - frame["x"],
    }
    shuffled = frame.sample(frac=1, random_state=0)
    for term, values in expected.items():
        np.testing.assert_allclose(column(term, shuffled, **LONG), values[shuffled.index], atol=1e-12)


def test_a_treatment_starts_at_its_reference_level():
    frame = pd.DataFrame({"id": 1, "t": [0, 1, 2], "A": [2, 1, 2]})
    assert column("A_lag", frame, stages={"A": ""}, **LONG).tolist() == [1, 2, 1]


def test_a_column_called_like_a_lag_wins():
    assert column("x_lag", pd.DataFrame({"id": 1, "t": [0, 1], "x": [1, 2], "x_lag": [7, 8]}), **LONG).tolist() == [
        7,
        8,
    ]


@pytest.mark.parametrize("term", ["x.shift()", "np.cumsum(x)", "x.diff().abs()"])
def test_functions_that_would_cross_subjects_are_refused(term):
    with pytest.raises(cr.FormulaError, match="across subjects"):
        fitted(term)


@pytest.mark.parametrize("term", ["x", "bs(x, df=4)", "poly(x, 2)", "center(x)", "I(x > 0)", "C(x > 0)", "sign(x)"])
def test_a_missing_value_is_an_error_that_names_its_column(term):
    with pytest.raises(cr.DataError, match=r"'x' is missing on 1 row \(index 3\)"):
        fitted(term, FRAME.assign(x=FRAME.x.mask(FRAME.index == 3)))


@pytest.mark.parametrize("term", ["where(k == 0, 0, x)", "I(k > 0 and x > 0)", "fillna(x, 0)", "is.na(x)"])
def test_a_missing_value_that_is_not_needed_is_no_error(term):
    found = column(term, FRAME.assign(x=FRAME.x.mask(FRAME.k == 0)))
    assert (found[FRAME.k == 0] == (term == "is.na(x)")).all()


@pytest.mark.parametrize("term", ["log(x)", "I(log(x) > 0)", "I(1 / k)"])
def test_a_term_that_is_not_finite_is_an_error(term):
    with pytest.raises(cr.DataError, match="not a finite number"):
        fitted(term)


def test_an_unseen_level_is_an_error_and_not_the_reference():
    with pytest.raises(cr.DataError, match="'g' is d on 1 row.*never saw"):
        fitted("g")[0].matrix(whole(pd.DataFrame({"g": ["a", "d"]})))


def test_true_is_level_one_of_a_zero_one_factor():
    design, _ = fitted("C(a)", pd.DataFrame({"a": [0, 1, 1]}))
    assert design.matrix(whole(pd.DataFrame({"a": [True, False]})))[1].tolist() == [1, 0]


def test_a_label_that_the_column_never_takes_is_an_error():
    with pytest.raises(cr.FormulaError, match="'A' is a value that the column never takes. Did you mean 'a'"):
        fitted("I(g == 'A')")


def test_bs_continues_its_polynomials_outside_the_training_range():
    design, _ = fitted("0 + bs(x, knots=[0])")
    knots = [FRAME.x.min()] * 4 + [0] + [FRAME.x.max()] * 4
    expected = BSpline.design_matrix([-5.0, 5.0], knots, 3, extrapolate=True).toarray()[:, 1:]
    np.testing.assert_allclose(design.matrix(whole(pd.DataFrame({"x": [-5.0, 5.0]}))).T, expected, atol=1e-10)


@pytest.mark.parametrize("terms", ["cr(x, df=4)", "0 + cr(x, df=4)", "cc(x, df=4)", "ns(x, 3)"])
def test_cubic_splines_have_full_rank(terms):
    x = fitted(terms)[1]
    assert np.linalg.matrix_rank(x) == x.shape[1] == 4


def test_ns_spans_the_natural_splines_with_knots_at_quantiles():
    knots = np.quantile(FRAME.x, [0, 1 / 3, 2 / 3, 1])
    assert_same_span(fitted("ns(x, df=3)")[1], CubicSpline(knots, np.eye(4), bc_type="natural")(FRAME.x))


@pytest.mark.parametrize("terms", ["center(x)", "I(x - mean(x))", "I(x - x.median())", "poly(x, 2)", "ns(x, 3)"])
def test_what_a_term_learns_is_kept_for_other_rows(terms):
    design, x = fitted(terms)
    np.testing.assert_allclose(design.matrix(whole(FRAME[:5])).T, x[:5])


def test_labels_are_escaped_in_html_and_latex(complete):
    summary = cr.fit("Y ~ I(theta<0.2) | treat: A ~ L + A_lag", complete, **RULES).summary()
    assert "I(theta &lt; 0.2)" in summary.as_html()
    assert "theta < 0.2" not in summary.as_html()
    assert r"I(theta \textless{} 0.2)" in summary.as_latex()
    assert r"A\_lag" in summary.as_latex()


def test_signs_that_pdflatex_lacks_are_written_as_commands(complete):
    data = complete.assign(age=np.where(complete["V"] == 1, "≥65", "<65"))
    text = cr.fit("Y ~ theta + age | treat: A ~ L + A_lag", data, **RULES).summary().as_latex()
    assert r"$\geq$65" in text and text.isascii()


@pytest.mark.parametrize("term", ["zscore(x)", "C(pd.qcut(x, 3, labels=False))"])
def test_a_function_of_the_whole_sample_serves_only_on_the_rows_that_it_first_saw(term):
    design, x = fitted(term, scope={"zscore": zscore, "pd": pd})
    np.testing.assert_allclose(design.matrix(whole(FRAME)).T, x)
    with pytest.raises(cr.FormulaError, match="depends on the whole sample"):
        design.matrix(whole(FRAME.nlargest(9, "x")))


@pytest.mark.parametrize("term", ["ns(x)", "ns(x, df=1)"])
def test_a_natural_spline_without_inner_knots_is_a_line(term):
    design, x = fitted(term)
    assert_same_span(x, fitted("x")[1])
    np.testing.assert_allclose(design.matrix(whole(FRAME[:5])).T, x[:5])
