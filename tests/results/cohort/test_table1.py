"""Table 1 equals the means that pandas gives, under weights from statsmodels' propensity scores."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, quiet_fit, read, with_weights
from hypothesis import given, settings
from hypothesis import strategies as st
from over_time_data import ARMS, WEIGHTS, cohort
from statsmodels.api import families

import causalregimes as cr

RISK = f"risk(D) ~ regime * C(t) | {WEIGHTS}"
DATA = with_weights(cohort(500, 0)).sort_values(["id", "t"], ignore_index=True)
DATA = DATA.assign(age=40.0 + DATA["id"] % 37 + 5 * DATA["L"], before=DATA.groupby("id")["A"].shift(fill_value=0))
FIRST = DATA[DATA["t"] == 0]


def scores(formula="A ~ L + before", weights=None):
    return smf.glm(formula, DATA, family=families.Binomial(), var_weights=weights).fit(tol=1e-12).fittedvalues


def weighted(rows, weights, level):
    return np.average(rows["age"], weights=(rows["A"] == level) * weights[rows.index])


def inverse(p):
    return 1 / p.where(DATA["A"] == 1, 1 - p)


@pytest.fixture(scope="module")
def res():
    odd = {
        "stage": pd.Categorical(np.where(DATA["L"], "II", "I"), ["III", "II", "I"]),
        "a b$`": DATA["id"] % 3 == 0,
        "site": DATA["id"] % 3 + 1.0,
        "ward": np.where(DATA["t"] > 0, "later", np.where(DATA["V"], "west", None)),
        "born": pd.Timestamp("1950-01-01") + pd.to_timedelta(DATA["id"] % 2 * 2, "D"),
        "name": "N" + DATA["id"].astype(str),
        "huge": 1e9 + DATA["age"],
    }
    data = DATA.assign(**odd).sample(frac=1, random_state=0)
    return quiet_fit(RISK, data.set_axis([7] * len(data)), **LONG, regimes=ARMS)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, inverse),
        ({"stabilize": True}, inverse),
        ({"truncate": 2}, lambda p: inverse(p).clip(upper=2)),
        ({"estimand": "ATT"}, lambda p: inverse(p) * p),
        ({"estimand": "ATO", "truncate": 1}, lambda p: inverse(p) * p * (1 - p)),
        ({"weights": "w", "truncate": 2}, lambda p: inverse(p).clip(upper=2) * DATA["w"]),
        ({"regime_weights": "1 + V"}, lambda p: inverse(p) * (1 + DATA["V"])),
    ],
)
def test_the_weighted_columns_have_the_treatment_weights_at_entry(options, expected):
    formula = RISK.replace("C(t)", "C(t) * V") if "regime_weights" in options else RISK
    fit = quiet_fit(formula, DATA, **LONG, regimes=ARMS, **options)
    found, weights = (
        fit.table1(["age"]).loc["age"],
        expected(scores(weights=DATA["w"] if "weights" in options else None)),
    )
    np.testing.assert_allclose(
        found[["never weighted", "always weighted"]], [weighted(FIRST, weights, a) for a in (0, 1)]
    )
    np.testing.assert_allclose(found[["smd", "smd weighted"]], fit.balance("age").iloc[0, 1:].astype(float))


@pytest.mark.parametrize("left", ["hazard(D) ~ A + V + t", "Surv(t, t + 1, D) ~ A + V"])
def test_over_histories_the_cap_is_on_the_stabilised_weight_and_the_numerator_is_divided_out(left):
    fit = quiet_fit(f"{left} | {WEIGHTS} | numer: A ~ V", DATA, **LONG, truncate=1.2)
    numerator = 1 / inverse(scores("A ~ V"))
    weights, found = (numerator * inverse(scores())).clip(upper=1.2) / numerator, fit.table1(["age"]).loc["age"]
    np.testing.assert_allclose(found[["A=0 weighted", "A=1 weighted"]], [weighted(FIRST, weights, a) for a in (0, 1)])
    np.testing.assert_allclose(found[["smd", "smd weighted"]], fit.balance("age").iloc[0, 1:].astype(float))


def test_trials_are_described_at_their_first_rows_without_those_trimmed_and_a_grace_period_takes_everyone():
    formula = "hazard(D) ~ regime | trials: A_lag == 0 | treat: A ~ age + A_lag | censor: C ~ L"
    fit = quiet_fit(formula, DATA, **LONG, regimes={"never": 0, "soon": "grace(1, 1)"}, trim=(0.45, 1))
    p = scores("A ~ age + before")
    entries, found = DATA[(DATA["before"] == 0) & (p >= 0.45)], fit.table1(["age", "trial"])
    assert 0 < len(entries) < (DATA["before"] == 0).sum()
    assert found.loc["age", "never weighted"] == pytest.approx(weighted(entries, inverse(p), 0))
    np.testing.assert_allclose(found[["soon", "soon weighted"]].T, [entries[["age", "t"]].mean()] * 2)
    assert fit.table1(["age"], formatted=True).loc["Number of person-trials", "soon"] == str(len(entries))


def test_each_kind_of_column_has_its_rows(res):
    found = res.table1(["stage", "a b$`", "age > 65", "C(site)", "site", "ward", "born", "cut(age, [0, 30, 60, 99])"])
    assert list(found.index) == [
        *("stage = III", "stage = II", "stage = I", "a b$`", "age > 65", "site = 1", "site = 2", "site = 3", "site"),
        *("ward = west", "born", *(f"cut(age, [0, 30, 60, 99]) = {k}" for k in ("(0,30]", "(30,60]", "(60,99]"))),
    ]
    treated = FIRST[FIRST["A"] == 1]
    expected = [0, treated["L"].mean(), (treated["age"] > 65).mean(), 1, 1950 + treated["V"].mean() * 2 / 365.25]
    np.testing.assert_allclose(
        found.loc[["stage = III", "stage = II", "age > 65", "ward = west", "born"], "always"], expected, atol=1e-3
    )
    assert found.loc["ward = west", "missing"] == 250
    assert list(res.table1("relevel(stage, 'I') + L").index) == ["stage = I", "stage = III", "stage = II", "L"]


def test_the_formatted_table_has_sizes_means_and_percentages(res):
    found, treated = res.table1(["age", "L", "huge", "born"], formatted=True)["always"], FIRST[FIRST["A"] == 1]
    assert list(found[:3]) == [
        str(len(treated)),
        f"{treated['age'].mean():.1f} ({treated['age'].std():.1f})",
        f"{treated['L'].sum()} ({treated['L'].mean():.1%})",
    ]
    assert found["huge"].endswith(f"({treated['age'].std():.1f})") and found["born"].startswith("1950-01-0")


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        (["id"], "subjects' id"),
        (["name"], "a level for nearly each subject"),
        (["C(w)"], "a level for nearly each subject"),
        (["where(V + L == 2, name, 'none')"], "a level of their own"),
        (["D"], "not known until the end of a row"),
        (["C"], "not known until the end of a row"),
        (["agee"], "Did you mean 'age'"),
        (["bs(age, df=4)"], "one value for each subject"),
        (["cut(age, [50, 60])"], "outside"),
        ([], "list of columns"),
        ({"Age": "age"}, "list of columns"),
        (True, "list of columns"),
    ],
)
def test_what_is_no_baseline_characteristic_is_refused(res, variables, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        res.table1(variables)


def test_the_default_variables_are_the_covariates_that_the_models_read_at_entry():
    formula = "hazard(D) ~ regime + t | treat: A ~ C(V) + bs(age, df=4) + A_lag + t | censor: C ~ lag(L) + A"
    assert list(quiet_fit(formula, pl.from_pandas(DATA), **LONG, regimes=ARMS).table1().index) == [
        *("V = 0", "V = 1", "age", "L")
    ]
    sim = cr.datasets.azt_trial()
    assert list(quiet_fit(sim.formula, sim.data).table1().index) == ["X1"]
    with pytest.raises(cr.OptionError, match="Name the variables"):
        quiet_fit("hazard(D) ~ A | treat: A ~ A_lag | censor: C ~ 1", DATA, **LONG).table1()


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_of_three_arms_the_smd_is_the_largest_of_any_pair(seed):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"A": random.choice(["x", "y", "z"], 90), "X": random.normal(size=90), "Y": random.random(90)})
    fit = quiet_fit("Y ~ regime | treat: A ~ X", data, regimes={"smd": "x", "b": "y", "c": "z"})
    means, variances = data.groupby("A")["X"].mean(), data.groupby("A")["X"].var(ddof=0)
    pairs = [abs(means[a] - means[b]) / np.sqrt((variances[a] + variances[b]) / 2) for a, b in ("xy", "xz", "yz")]
    assert fit.table1().loc["X", ["regime=smd", "smd"]].tolist() == pytest.approx([means["x"], max(pairs)])


def test_g_estimation_has_overlap_weights_and_a_fit_without_a_propensity_score_has_none():
    data = FIRST.dropna().assign(time=lambda d: np.exp(d["Y"]), died=1)
    p = smf.logit("A ~ L", data).fit(disp=0).predict(data)
    expected = [weighted(data, (data["A"] - p).abs(), a) for a in (0, 1)]
    for left in ("Y ~ blip(A)", "Surv(time, died) ~ aft(A)"):
        found = quiet_fit(f"{left} | treat: A ~ L", data).table1(["age"])
        np.testing.assert_allclose(found.loc["age", ["A=0 weighted", "A=1 weighted"]], expected)
    for formula, method in [
        ("Y ~ blip(A) | treat: A | outcome: L", "qlearning"),
        ("Y ~ A | treat: A ~ L", "naive"),
        ("Y ~ A | treat: A | outcome: L + A", "gcomp"),
    ]:
        assert list(quiet_fit(formula, data, method=method).table1(["age"])) == ["A=0", "A=1", "missing", "smd"]


def test_a_dose_has_one_arm_and_several_treatments_have_their_combinations():
    data = read("complete.csv")
    first = data[data["t"] == 0]
    dose = quiet_fit("Y ~ cum(dose) | treat: dose ~ L", data.assign(dose=data["A"] + np.sin(data.index)), **LONG)
    assert dose.table1().loc["L", "everyone"] == pytest.approx(first["L"].mean())
    both = quiet_fit("Y ~ cum(A) + cum(Z) | treat: A ~ L | treat: Z ~ L + A", data.assign(Z=data.index % 2), **LONG)
    expected = first["L"].groupby([first["A"], first.index % 2]).mean()
    np.testing.assert_allclose(both.table1().loc["L", ["A=0 Z=0", "A=0 Z=1", "A=1 Z=0", "A=1 Z=1"]], expected)


def test_pooled_fits_average_the_copies_and_hide_what_any_copy_would():
    rare = [np.where(DATA["id"] < size, "seldom", "often") for size in (0, 12)]
    fits = [
        quiet_fit(
            RISK,
            DATA.assign(age=DATA["age"] + k, L=DATA["L"] + k * (DATA["id"] % 5 == 0), rare=rare[k]),
            **LONG,
            regimes=ARMS,
        )
        for k in (0, 1)
    ]
    pooled, (a, b) = cr.pool(fits), (fit.table1(["age", "rare"]).iloc[:, :4] for fit in fits)
    pd.testing.assert_frame_equal(pooled.table1(["age", "rare"]).iloc[:, :4], a.add(b, fill_value=0) / 2)
    assert pooled.table1(["rare"], min_count=10).iloc[:, :4].isna().all(axis=None)
    pd.testing.assert_frame_equal(pooled.flow(), fits[0].flow())
    with pytest.raises(cr.OptionError, match="list of breaks"):
        pooled.table1(["cut(age, 3)"])


def test_an_entry_that_the_model_adjusts_for_has_no_weight():
    formula = f"hazard(D) ~ regime + baseline(L) | trials: A_lag == 0 | {WEIGHTS}"
    found = quiet_fit(formula, DATA, **LONG, regimes=ARMS, entry="adjust").table1(["age"]).loc["age"]
    np.testing.assert_allclose(found.iloc[:4], [*DATA[DATA["before"] == 0].groupby("A")["age"].mean()] * 2)
