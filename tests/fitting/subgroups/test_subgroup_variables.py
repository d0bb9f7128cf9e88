"""How subgroups' variables are read, what is warned of, and the subgroups of blip() and aft()."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG
from over_time_data import ARMS, WEIGHTS, sample
from population_data import point
from scipy.special import expit

import causalregimes as cr

CURVES, OPTIONS = f"risk(D) ~ regime * C(t) | {WEIGHTS}", {**LONG, "regimes": ARMS}


@pytest.fixture(scope="module")
def data():
    data = sample("D", 1500, 0).assign(age=lambda d: 30 + d["id"] % 57, name=lambda d: "P" + d["id"].astype(str))
    data["body mass"] = pd.Series(np.where(data["id"] % 3, "low", "$high$"), data.index).mask(data["id"] % 5 == 0)
    return data.sample(frac=1, random_state=0).set_axis(np.arange(len(data)) // 2)


@pytest.fixture(scope="module")
def res(data):
    return cr.fit(CURVES, data, **OPTIONS, missing="drop")


def test_a_variable_is_read_at_entry_and_a_gap_is_a_level(data, res):
    limit, first = 65, data[data["t"] == 0]
    variables = {"Old": "age >= limit", "Age": "cut(age, [0, 50, 65, inf])", "Ill": "L", "Mass": "body mass"}
    table = res.subgroups(variables)
    assert table.loc["Old", "subjects"].to_dict() == {
        "no": (first["age"] < limit).sum(),
        "yes": (first["age"] >= limit).sum(),
    }
    assert table.loc["Age"].index.tolist() == ["(0,50]", "(50,65]", "(65,Inf]"]
    assert table.loc["Ill", "subjects"].tolist() == first["L"].value_counts().sort_index().tolist()
    assert table.loc["Mass", "subjects"].to_dict() == first["body mass"].fillna("missing").value_counts().to_dict()
    filled = cr.fit(CURVES.replace("C(t)", "C(t) * M"), data.assign(M=data["body mass"].fillna("missing")), **OPTIONS)
    expected = filled.contrast("always", "never", newdata=pd.DataFrame({"M": ["$high$", "low", "missing"]}))
    np.testing.assert_allclose(table.loc["Mass", "estimate"], expected["estimate"], rtol=1e-6)
    test = filled.wald_test("regime[T.always]:M[T.low] + regime[T.always]:C(t)[T.2]:M[T.low] = 0")
    assert table.loc["Mass", "p_interaction"].iloc[0] == pytest.approx(float(test.pvalue), rel=1e-5)


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ("age", r"too many for subgroups. Group them"),
        ("name", r"too many for subgroups. Merge"),
        ("id", "names the subjects"),
        ("A", "not known at entry"),
        ("ever(D)", "not known at entry"),
        ("A_lag", "one value at entry"),
        ("agee", "Did you mean 'age'"),
        ("cut(age, [40, 60, 100])", "lies outside"),
        ([], "names of columns"),
    ],
)
def test_what_defines_no_subgroups_is_refused(res, variable, message):
    with pytest.raises(cr.CausalRegimesError, match=message):
        res.subgroups(variable)


def test_no_small_count_follows_by_subtraction(data, res):
    rare = "where(id < 7, 'rare', where(id < 500, 'some', 'most'))"
    with pytest.warns(cr.PositivityWarning):
        shown, text = (res.subgroups([rare, "V"], min_count=10, formatted=formatted) for formatted in (False, True))
    assert (
        text.loc[(rare, "rare"), "Subjects"] == "<10"
        and shown.loc[(rare, "rare"), ["estimate", "p_value"]].isna().all()
    )
    for name in ("subjects", "reference_subjects"):
        assert shown.loc[rare, name].isna().sum() >= 2
    assert shown.loc["V", "subjects"].tolist() == [750, 750] and shown.loc["V", "estimate"].notna().all()


def instrumented(n=4000):
    """V changes only who is treated, and the effect is 1 in everyone."""
    random = np.random.default_rng(0)
    x, v = random.normal(size=n), random.integers(0, 2, n)
    a = random.binomial(1, expit(-1 + x + 2 * v))
    return pd.DataFrame({"X": x, "V": v, "A": a, "Y": a + 2 * x + random.normal(size=n)})


def test_a_propensity_score_that_lacks_the_variable_is_found():
    res = cr.fit("Y ~ regime | treat: A ~ X", instrumented(), regimes=ARMS)
    with pytest.warns(cr.DataWarning, match="imbalance-in-subgroups"):
        assert res.subgroups("V")["conf_low"].max() > 1
    cured = res.update("treat: . + V").subgroups("V")
    assert ((cured["conf_low"] < 1) & (cured["conf_high"] > 1)).all()


def test_a_later_stages_covariate_is_refused():
    random = np.random.default_rng(0)
    frailty, (first, second) = random.normal(size=3000), random.integers(0, 2, (2, 3000))
    data = pd.DataFrame({"A1": first, "A2": second, "X2": frailty + first, "Y": frailty + random.normal(size=3000)})
    res = cr.fit("Y ~ blip(A1) + blip(A2) | treat: A1 ~ 1 | treat: A2 ~ X2", data, optimal=False)
    with pytest.raises(cr.DataError, match="Only the models of later stages read 'X2'"):
        res.subgroups("X2 > 0.5")
    table = res.update(data=data.assign(V=data.index % 2)).subgroups("V")
    assert (
        table["contrast"].tolist() == ["A1", "A1", "A2", "A2"]
        and (table["estimate"].abs() < 3 * table["std_error"]).all()
    )


def test_g_computation_needs_the_variable_in_its_outcome_model():
    data = point(500, 0).assign(high=lambda d: d["X"] > 0)
    with pytest.warns(cr.DataWarning, match=r"no term in 'V'.*'\+ A \* V'"):
        cr.fit("Y ~ regime * V | treat: A | outcome: A * X", data, regimes=ARMS)
    cr.fit("Y ~ regime * high + V | treat: A | outcome: A * X", data, regimes=ARMS)
    res = cr.fit("Y ~ regime | treat: A | outcome: A * X + V", data, regimes=ARMS)
    with pytest.warns(cr.DataWarning, match="no product of 'V' with the treatment"):
        res.subgroups(["V", "X > 0"])
    res.update("outcome: . + A * V").subgroups(["V", "X > 0"])
    with pytest.warns(cr.DataWarning, match="'V' only in a product with the treatment"):
        res.update("outcome: . - V + A:V").subgroups("V")
    res.update("outcome: . - V + C(A):V").subgroups("V")


def test_a_likelihood_does_not_take_prognosis_for_effect_modification():
    """The treatment stretches everyone's life by half, and V shortens it to a quarter."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.integers(0, 2, (600, 2)), columns=["A", "V"]).assign(end=1000.0, died=1)
    data["time"] = random.exponential(16 / 4.0 ** data["V"]) * 1.5 ** data["A"]
    res = cr.fit("Surv(time, died, end=end) ~ aft(A) | treat: A ~ 1", data, method="ml")
    with pytest.raises(cr.OptionError, match="a difference in their prognosis would pass for one in the effect"):
        res.subgroups("V")
    for sound in (res.update(method="gest"), res.update("covariate: V ~ U")):
        table = sound.subgroups("V", alpha=0.001)
        assert (table["conf_low"] < 1.5).all() and (table["conf_high"] > 1.5).all()


@pytest.mark.parametrize("backend", ["blip", "aft"])
def test_one_term_gets_an_effect_in_each_level(backend):
    if backend == "blip":
        data, options, sign = point(800, 0), {}, 0
        formula = "Y ~ blip(A) | treat: A ~ X + V | outcome: X + V"
    else:
        sim, sign = cr.datasets.lifetimes(600), -1
        data, options, formula = sim.data.assign(V=sim.data["id"] % 2), sim.options, sim.formula
    res = cr.fit(formula, data, **options)
    crossed, table = res.update(". ~ . + A:V"), res.subgroups("V")
    limits = crossed.t_test(["A = 0", "A + A:V = 0"]).conf_int()
    np.testing.assert_allclose(
        table[["conf_low", "conf_high"]], np.exp(-limits[:, ::-1]) if sign else limits, rtol=1e-4
    )
    assert table["p_interaction"].iloc[0] == pytest.approx(crossed.pvalues["A:V"], rel=1e-3)
    assert set(table["measure"]) == {"time ratio" if sign else "mean difference"}
    with pytest.raises(cr.OptionError, match="needs one effect in each level"):
        crossed.subgroups("V")


def test_a_level_in_which_nobody_is_treated_has_no_blip():
    data = point(800, 0).assign(G=lambda d: np.where((d.index < 30) & (d["A"] == 0), 2, d["V"]))
    res = cr.fit("Y ~ blip(A) | treat: A ~ X + V | outcome: X + V", data)
    with pytest.warns(cr.PositivityWarning, match="Where 'G' is 2, the data give no estimate"):
        table = res.subgroups("G")
    assert table["estimate"].notna().tolist() == [True, True, False] and table["p_interaction"].notna().all()
