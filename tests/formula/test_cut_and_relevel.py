"""cut() and relevel() against R's output, pandas, and the same factors as columns."""

import pickle
from contextlib import nullcontext

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, quiet_fit
from hypothesis import given
from hypothesis import strategies as st

import causalregimes as cr
from causalregimes._dask import shared
from causalregimes._formula.evaluate import evaluate
from causalregimes._formula.syntax.expression import expression_from
from causalregimes._panel.panel import Panel
from causalregimes._panel.view import View

X = [0.37, 1.2, 5, 7.77, 10, 12.345]
ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}


def value_of(text, x=X, **scope):
    panel = Panel.of(pd.DataFrame({"x": x}))
    return evaluate(expression_from(text), View(panel, panel.layout.all), scope)


@pytest.fixture
def people():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"age": random.uniform(5, 120, 400), "drug": random.choice(["a", "b", "c"], 400)})
    return data.assign(A=random.integers(0, 2, 400), k=random.integers(0, 3, 400), Y=random.normal(data.age / 50))


@pytest.mark.parametrize(
    ("text", "levels", "codes"),  # as R gives them
    [
        ("cut(x, 3)", "(0.358,4.36] (4.36,8.35] (8.35,12.4]", "112233"),
        ("cut(x, 4, right=FALSE)", "[0.358,3.36) [3.36,6.36) [6.36,9.35) [9.35,12.4)", "112344"),
        ("cut(x, 2, include.lowest=TRUE)", "[0.358,6.36] (6.36,12.4]", "111222"),
        ("cut(x, c(0, 5, Inf))", "(0,5] (5,Inf]", "111222"),
        ("cut(x, breaks=c(0.37, 5, 12.345), include.lowest=TRUE, dig.lab=3)", "[0.37,5] (5,12.3]", "111222"),
        ("cut(x, [0.37, 5, 12.345], include_lowest=True, right=False, dig_lab=5)", "[0.37,5) [5,12.345]", "112222"),
        ("cut(x + 1000, 3)", "(1000,1004] (1004,1008] (1008,1012]", "112233"),
        ("cut(x * 0 + 5, 2)", "(4.995,5] (5,5.005]", "111111"),
        ("cut(x, c(0, 1, 6, 13), labels=c('out', 'in', 'out'))", "out in", "122111"),
    ],
)
def test_cut_has_the_levels_of_r(text, levels, codes):
    found = value_of(text).data
    assert list(found.categories) == levels.split() and "".join(map(str, found.codes + 1)) == codes


@given(st.lists(st.integers(-4, 4), min_size=2, max_size=5, unique=True), st.booleans())
def test_cut_agrees_with_pandas_on_and_between_the_breaks(breaks, right):
    x = np.append(np.arange(-5, 5, 0.5), np.nan)
    found = value_of("cut(x, breaks, labels=FALSE, right=right)", x, breaks=breaks, right=right)
    expected = pd.cut(x, sorted(breaks), labels=False, right=right) + 1
    np.testing.assert_array_equal(found.data, expected)
    np.testing.assert_array_equal(found.missing(len(x)), np.isnan(expected))


def test_the_levels_keep_their_natural_order_and_give_the_groups_means(people):
    res = quiet_fit("Y ~ A + cut(age, c(0, 20, 100, Inf)) | treat: A ~ 1", people)
    assert [name.split("[T.")[1] for name in res.params.index[2:]] == ["(20,100]]", "(100,Inf]]"]
    banded = people.assign(band=pd.cut(people.age, [0, 20, 100, np.inf], labels=False))
    assert_same(res, quiet_fit("Y ~ A + C(band) | treat: A ~ 1", banded))


def test_the_order_outlasts_a_fill_and_where(cohort):
    band = "cut(L, [-Inf, 0, 1, Inf], labels=['low', 'mid', 'high'])"
    for term, last in ((f"lag({band}, fill='first')", "first"), (f"where(t > 0, {band}, 'early')", "early")):
        names = (
            quiet_fit(f"Y ~ regime | treat: A ~ {term} | censor: C ~ 1", cohort, **ARMS).models["treat"].params.index
        )
        assert [name.split("[T.")[1][:-1] for name in names[1:]] == ["mid", "high", last]


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_value_outside_the_breaks_is_an_error(people, missing):
    with pytest.raises(cr.DataError, match=rf"covers only \(0,100\].* {(people.age > 100).sum()} rows"):
        cr.fit("Y ~ A | treat: A ~ cut(age, [0, 50, 100])", people, missing=missing)


def test_rows_that_a_clause_does_not_cover_may_lie_outside(people):
    formula = "Y ~ A | treat: A ~ {} if age <= 100 | treat: A ~ 1 if age > 100"
    assert_same(*(quiet_fit(formula.format(term), people) for term in ("cut(age, [0, 50, 100])", "I(age > 50)")))


def test_learnt_breaks_are_kept_for_new_data(people):
    res = pickle.loads(pickle.dumps(quiet_fit("Y ~ A * cut(age, 2) | treat: A ~ 1", people)))
    young = people[(people.age <= (people.age.min() + people.age.max()) / 2) & (people.A == 1)]
    np.testing.assert_allclose(res.predict(pd.DataFrame({"A": 1, "age": [10, 20]})), young.Y.mean())
    with pytest.raises(cr.DataError, match="covers only"):
        res.predict(pd.DataFrame({"A": 1, "age": [10, 130]}))


def test_partitions_share_the_breaks_and_the_levels(cohort, monkeypatch):
    monkeypatch.setattr(shared, "_AT_RANDOM", 10)
    formula = "Y ~ relevel(regime, 'always') | treat: A ~ relevel(cut(L, 3), 2) + cum(A_lag, 2) | censor: C ~ 1"
    with dask.config.set(scheduler="synchronous"):
        parted, whole = (quiet_fit(formula, data, **ARMS) for data in (dd.from_pandas(cohort, npartitions=2), cohort))
        assert_same(parted, whole)
        pd.testing.assert_series_equal(parted.models["treat"].params, whole.models["treat"].params)


@pytest.mark.parametrize(
    ("term", "column", "reference"),
    [
        ("relevel(drug, ref='b')", "drug", "b"),
        ("relevel(factor(drug), 3)", "drug", "c"),
        ("C(relevel(drug, 'c'))", "drug", "c"),
        ("relevel(k, 2)", "k", 2),
        ("relevel(factor(k), ref='1')", "k", 1),
        ("relevel(relevel(drug, 'c'), 'b')", "drug", "b"),
    ],
)
def test_the_intercept_is_the_mean_of_the_reference(people, term, column, reference):
    res = quiet_fit(f"Y ~ A * {term} | treat: A ~ 1", people)
    assert res.params["Intercept"] == pytest.approx(people.Y[(people[column] == reference) & (people.A == 0)].mean())


def test_the_treatment_and_the_regime_can_be_relevelled(people):
    means = people.groupby("drug").Y.mean()
    expected = [means["b"], means["a"] - means["b"], means["c"] - means["b"]]
    by_history = quiet_fit("Y ~ relevel(drug, 'b') | treat: drug ~ 1", people)
    by_regime = quiet_fit("Y ~ relevel(regime, 'b') | treat: drug ~ 1", people, regimes={k: repr(k) for k in "abc"})
    for res in (by_history, by_regime):
        np.testing.assert_allclose(res.params, expected)
        assert res.contrast("c", "a")["estimate"].item() == pytest.approx(means["c"] - means["a"])
    blips = quiet_fit("Y ~ blip(relevel(drug, 'b')) | treat: drug ~ 1", people)
    np.testing.assert_allclose(blips.params, expected[1:])


def test_the_users_own_names_come_first(people):
    def cut(x):
        return x // 30

    data = people.assign(relevel=people.k, Inf=people.k**2, decade=cut(people.age))
    found = cr.fit("Y ~ A + cut(age) + relevel + Inf | treat: A ~ 1", data)
    assert_same(found, quiet_fit("Y ~ A + decade + k + I(k^2) | treat: A ~ 1", data))


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("cut(age)", "missing a required argument: 'breaks'"),
        ("cut(age, 1)", "so many intervals"),
        ("cut(age, [0, 50, 50, Inf])", "50 is there twice"),
        ("cut(age, [0, 50, inf])", "write Inf"),
        ("cut(age, [0, 50, Inf], right=F)", "write FALSE"),
        ("cut(age, [0, 50, Inf], right='no')", "True or False"),
        ("cut(age, [0, 50, Inf], labels=['young'])", "make 2 intervals"),
        ("cut(age, bins=3)", "takes x, breaks, labels"),
        ("cut(age, k)", "cannot be a column"),
        ("cut(drug, 2)", "needs numbers"),
        ("relevel(drug)", "missing a required argument: 'ref'"),
        ("relevel(drug, 'd')", "no level 'd'.* 'a', 'b'"),
        ("relevel(drug, 0)", "no level 0"),
        ("relevel(cut(age, [-5, 0, 50, Inf]), 1)", r"never '\(-5,0\]'"),
    ],
)
def test_a_slip_gets_its_cure(people, term, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        cr.fit(f"Y ~ A | treat: A ~ {term}", people)


@pytest.mark.parametrize(("breaks", "is_learnt"), [("2", True), ("[0, 60, Inf]", False)])
def test_pooling_notices_breaks_that_each_copy_has_learnt(people, breaks, is_learnt):
    formula = f"Y ~ A + cut(age, {breaks}, labels=['young', 'old']) | treat: A ~ 1"
    fits = [quiet_fit(formula, people.assign(age=people.age + shift, Y=people.Y + shift)) for shift in (0, 1)]
    with pytest.warns(cr.DataWarning, match="differ-in-knots") if is_learnt else nullcontext():
        assert len(cr.pool(fits).params) == 3
