"""Each MSM estimator against the same thing done by hand."""

import by_hand
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import LONG, MODELS, RULES, THETAS, assert_same, flat, quiet_fit
from numpy.testing import assert_allclose
from scipy.optimize import fsolve
from scipy.special import expit

import causalregimes as cr

FAMILIES = sm.families
pytestmark = pytest.mark.filterwarnings("ignore:.*(does not respect the domain|rank-deficient)")


@pytest.fixture
def data(cohort):
    return by_hand.with_history(cohort).assign(N=lambda d: np.round(np.exp(d["Y"] / 3)), P=lambda d: np.exp(d["Y"] / 3))


@pytest.mark.parametrize(
    ("outcome", "ours", "theirs"),
    [
        ("Y", "gaussian", FAMILIES.Gaussian()),
        ("B", "binomial", FAMILIES.Binomial()),
        ("N", "poisson", FAMILIES.Poisson()),
        ("B", FAMILIES.Binomial(FAMILIES.links.Probit()), None),
        ("B", FAMILIES.Binomial(FAMILIES.links.Log()), None),
        ("B", FAMILIES.Binomial(FAMILIES.links.Identity()), None),
        ("P", FAMILIES.Gamma(FAMILIES.links.Log()), None),
        ("P", FAMILIES.Gamma(), None),
    ],
)
def test_ipw_is_a_weighted_regression_on_clones(data, outcome, ours, theirs):
    clones = by_hand.clones(data, by_hand.inverse_weights(data), THETAS)
    model = smf.glm(f"{outcome} ~ theta*V", clones, family=theirs or ours, var_weights=clones["W"])
    found = cr.fit(f"{outcome} ~ theta*V | {MODELS}", data, method="ipw", family=ours, **RULES)
    assert_allclose(found.params, model.fit(tol=1e-13).params, rtol=1e-5)


def test_robust_errors_are_statsmodels_clustered_ones(data):
    clones = by_hand.clones(data, by_hand.inverse_weights(data), THETAS)
    expected = smf.wls("Y ~ theta", clones, weights=clones["W"]).fit(
        cov_type="cluster", cov_kwds={"groups": clones["id"], "use_correction": False}
    )
    assert_same(cr.fit(f"Y ~ theta | {MODELS}", data, method="ipw", cov_type="robust", **RULES), expected)


def test_naive_is_the_regression_on_followers(data):
    expected = smf.ols("Y ~ theta", by_hand.clones(data, 1 - data["C"], THETAS)).fit()
    assert_allclose(cr.fit(f"Y ~ theta | {MODELS}", data, method="naive", **RULES).params, expected.params)


def test_regime_weights_multiply_the_clones_weights(data):
    clones = by_hand.clones(data, by_hand.inverse_weights(data), THETAS)
    expected = smf.wls("Y ~ theta", clones, weights=clones.eval("W * (1 + V) / (1 + theta**2)")).fit()
    found = cr.fit(f"Y ~ theta | {MODELS}", data, method="ipw", regime_weights="(1 + V) / (1 + theta^2)", **RULES)
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize("truncate", [8, "95%"])
def test_truncation_caps_the_cumulative_weight(data, truncate):
    clones = by_hand.clones(data, by_hand.inverse_weights(data), THETAS)
    cap = truncate if truncate == 8 else np.percentile(clones.groupby("id")["W"].first(), 95)
    found = cr.fit(f"Y ~ theta | {MODELS}", data, method="ipw", truncate=truncate, **RULES)
    assert_allclose(found.params, smf.wls("Y ~ theta", clones, weights=clones["W"].clip(upper=cap)).fit().params)
    assert_allclose(found.weights.max(axis=None), cap)
    assert f"caps those of {clones.query('W > @cap')['id'].nunique()} subjects" in flat(found)


@pytest.mark.parametrize("outcome", ["Y", "B"])
@pytest.mark.parametrize(("method", "cap"), [("gcomp", None), ("dr", None), ("dr", 6)])
def test_only_the_current_treatment_is_replaced_in_the_outcome_model(data, outcome, method, cap):
    weights = by_hand.inverse_weights(data).clip(upper=cap) if method == "dr" else None
    expected = by_hand.iterated(data, (data["L"] <= 0.5) * 1, "L:A + L + I((before + A)**2)", outcome, weights)
    formula = f"{outcome} ~ 1 | treat: A ~ L + A_lag | censor: C ~ L + A | outcome: L:A + L + I(cum(A)^2)"
    found = cr.fit(formula, data, regimes="L <= 0.5", method=method, truncate=cap, **LONG)
    assert_allclose(found.params, expected.mean())


@pytest.mark.parametrize(("outcome", "mean"), [("Y", lambda eta: eta), ("B", expit)])
@pytest.mark.filterwarnings("ignore:Earlier treatment")
def test_a_pooled_outcome_model_solves_murphys_equation(data, outcome, mean):
    def design(a):
        return np.column_stack([np.ones(len(data)), data["t"], data["L"], a, data["L"] * a])

    def under_regime(params):
        return pd.Series(mean(design(data["L"] <= 0) @ params))

    def equations(params):
        target = under_regime(params).groupby(data["id"]).shift(-1).fillna(data[outcome])
        return design(data["A"]).T @ (target - mean(design(data["A"]) @ params)).where(data["C"] == 0, 0)

    expected = under_regime(fsolve(equations, np.zeros(5), xtol=1e-12))[data["t"] == 0].mean()
    found = cr.fit(f"{outcome} ~ 1 | treat: A | censor: C | outcome: t + L*A pooled | regime: L <= 0", data, **LONG)
    assert_allclose(found.params, expected)


@pytest.mark.parametrize("outcome", ["Y", "B"])
@pytest.mark.parametrize(
    "clauses",
    [
        "outcome: C(t) * L * A pooled",
        "outcome: L*A if t == 0 | outcome: t*L*A pooled if t > 0",
        "outcome: L if A == 0 | outcome: L if A == 1",
    ],
)
def test_saturated_ways_to_write_the_outcome_model_agree(data, outcome, clauses):
    start = f"{outcome} ~ theta | treat: A ~ L + A_lag | censor: C ~ L"
    assert_same(cr.fit(f"{start} | {clauses}", data, **RULES), cr.fit(f"{start} | outcome: L*A", data, **RULES))


def test_rows_without_a_decision_have_weight_one_and_bind_no_regime(complete):
    data = by_hand.with_history(complete.assign(A=complete.groupby("id")["A"].cummax()))
    decides = data["A_lag"] == 0
    weights = by_hand.cumulative(data, 1 / by_hand.probability("A ~ L", data, decides))
    clones = by_hand.clones(data, weights, THETAS, decides)
    start = "Y ~ theta | treat: A ~ L if A_lag == 0"
    assert_allclose(
        cr.fit(start, complete.assign(A=data["A"]), **RULES).params,
        smf.wls("Y ~ theta", clones, weights=clones["W"]).fit().params,
    )
    expected = by_hand.iterated(data, ((data["L"] <= 0) | ~decides) * 1, "L*A", weights=weights).mean()
    assert_allclose(
        cr.fit("Y ~ 1 | treat: A ~ L if A_lag == 0 | outcome: L*A | regime: L <= 0", data, **LONG).params, expected
    )


def test_known_probabilities_are_used_as_they_are(complete):
    data = complete.assign(p=expit(-0.7 * complete["L"]))
    clones = by_hand.clones(data, by_hand.cumulative(data, 1 / data["p"].where(data["A"] == 1, 1 - data["p"])), THETAS)
    found = quiet_fit("Y ~ theta | treat: A ~ known(p)", data, **RULES)
    assert_allclose(found.params, smf.wls("Y ~ theta", clones, weights=clones["W"]).fit().params)
    assert_same(found, quiet_fit("Y ~ theta | treat: A ~ known(1 - p, p)", data, cov_type="robust", **RULES))


def test_a_later_cause_of_censoring_is_fitted_among_those_whom_the_earlier_spared(data):
    data = data.assign(moved=data["C"] * (data["id"] % 2), quit=data["C"] * (1 - data["id"] % 2))
    chances = by_hand.probability("moved ~ L", data) * by_hand.probability("quit ~ A", data, data["moved"] == 0)
    weights = by_hand.cumulative(data, (1 - data["C"]) / chances / by_hand.probability("A ~ L", data))
    clones = by_hand.clones(data, weights, THETAS)
    expected = smf.wls("Y ~ theta", clones, weights=clones["W"]).fit().params
    for second in ("quit ~ A", "~ A"):
        found = cr.fit(f"Y ~ theta | treat: A ~ L | censor: moved ~ L | censor: {second}", data, **RULES)
        assert_allclose(found.params, expected)


@pytest.mark.parametrize(
    ("clause", "numerator"),
    [("", "A ~ A_lag + V + t"), ("| numer: A ~ 1", "A ~ 1"), ("| numer: A ~ V by time", "A ~ C(t) * V")],
)
def test_histories_get_stabilised_weights(complete, clause, numerator):
    data = by_hand.with_history(complete).drop(columns="C")
    ratio = by_hand.probability(numerator, data) / by_hand.probability("A ~ L + A_lag + V + t + L:V", data)
    last = data.assign(W=by_hand.cumulative(data, ratio)).groupby("id").tail(1)
    found = cr.fit(f"Y ~ cum(A) + V | treat: A ~ L + A_lag + V + t + L:V {clause}", complete, **LONG)
    assert_allclose(found.weights, last["W"])
    assert_allclose(found.params, smf.wls("Y ~ I(before + A) + V", last, weights=last["W"]).fit().params)


@pytest.mark.parametrize("method", ["gcomp", "dr"])
def test_histories_are_regimes_weighted_by_the_numerator(complete, method):
    data = by_hand.with_history(complete)
    weights = by_hand.cumulative(data, 1 / by_hand.probability("A ~ L + A_lag + V", data)) if method == "dr" else None
    numerator, stacked = smf.logit("A ~ A_lag + V", data).fit(disp=0), []
    for path in np.ndindex(2, 2, 2):
        imposed = by_hand.with_history(data.assign(A=np.array(path)[data["t"]]))
        p = numerator.predict(imposed)
        h = p.where(imposed["A"] == 1, 1 - p).groupby(data["id"]).prod()
        y = by_hand.iterated(data, imposed["A"], "V + L*A + before", weights=weights)
        stacked.append(pd.DataFrame({"y": y, "h": h, "dose": sum(path), "V": data.groupby("id")["V"].first()}))
    stacked = pd.concat(stacked)
    formula = "Y ~ cum(A) + V | treat: A ~ L + A_lag + V | outcome: V + L*A + lag(cum(A))"
    expected = smf.wls("y ~ dose + V", stacked, weights=stacked["h"]).fit().params
    assert_allclose(cr.fit(formula, complete, method=method, **LONG).params, expected)


@pytest.mark.parametrize("condition", ["", "if A_lag == 0", "if t > 0", "if V == 1"])
def test_with_saturated_models_every_method_gives_the_same_history_model(condition):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(4000), 2), "t": [0, 1] * 4000, "L": random.integers(0, 2, 8000)})
    data = data.assign(V=data["id"] % 2, A=random.binomial(1, 0.3 + 0.3 * data["L"]))
    data["A"] = {"if A_lag == 0": data.groupby("id")["A"].cummax(), "if V == 1": data["A"] * data["V"]}.get(
        condition, data["A"]
    )
    data["Y"] = (data["A"] * (1 + data["L"]) + random.normal(size=8000)).groupby(data["id"]).transform("sum")
    past = "L * L_lag * A_lag * V"
    structure = "cum(A) + V" + (" + baseline(A)" if condition == "if t > 0" else "")
    formula = f"Y ~ {structure} | treat: A ~ {past} by time {condition} | outcome: {past} * A"
    if condition == "if t > 0":  # with no decision at the start, its confounders must be in the structural model
        formula = formula.replace("baseline(A)", "baseline(A) + baseline(L)")
    ipw, gcomp, dr = (cr.fit(formula, data, method=method, **LONG) for method in ("ipw", "gcomp", "dr"))
    assert_same(gcomp, ipw)
    assert_same(dr, ipw)


@pytest.mark.parametrize(
    ("regimes", "rule"),
    [
        (1, "L == L"),
        (True, "1"),
        ([0, 1, 1], "t > 0"),
        (["L <= 0", 1, 0], "where(t == 0, L <= 0, t == 1)"),
        (lambda history: history["L"] <= 0, "L <= 0"),
        (lambda history: (history.L_lag > 0) | (history["A_lag"] == 1), "L_lag > 0 or A_lag == 1"),
        (lambda history: history.groupby("id")["L"].cumsum().le(0).astype(int).to_numpy(), "cum(L) <= 0"),
        ("t == 0 or L < 0", "1 if t == 0 | regime: L < 0 if t > 0"),
    ],
)
def test_every_way_to_give_a_regime_agrees_with_the_clause(cohort, regimes, rule):
    found = cr.fit(f"Y ~ V | {MODELS}", cohort.sample(frac=1, random_state=0), regimes=regimes, **LONG)
    assert_same(found, cr.fit(f"Y ~ V | {MODELS} | regime: {rule}", cohort, **LONG))


def test_a_grid_is_crossed_or_given_row_by_row(cohort):
    formula = f"Y ~ a + b | {MODELS}"
    crossed = cr.fit(formula, cohort, regimes="L <= a + b*t", grid={"a": [0, 0.5], "b": [0, 0.3]}, **LONG)
    rows = pd.DataFrame({"a": [0.5, 0, 0.5, 0], "b": [0, 0, 0.3, 0.3]})
    assert_same(crossed, cr.fit(formula, cohort, regimes=lambda h, a, b: a + b * h.t >= h.L, grid=rows, **LONG))


def test_continuous_covariates_and_many_regimes_are_solved_block_by_block(monkeypatch, data):
    formula = f"B ~ theta * baseline(L) + I(theta * V) | {MODELS}"
    at_once = cr.fit(formula, data, family="binomial", **RULES)
    monkeypatch.setattr("causalregimes._panel.layout.BUDGET", -(10**9))
    assert_same(cr.fit(formula, data, family="binomial", **RULES), at_once)


@pytest.mark.parametrize(
    ("clauses", "method"),
    [(MODELS, "dr"), ("treat: A ~ L | censor: C ~ L", "ipw"), ("treat: A | censor: C | outcome: L*A", "gcomp")],
)
def test_the_default_method_is_the_best_that_can_run(cohort, clauses, method):
    assert quiet_fit(f"Y ~ theta | {clauses}", cohort, **RULES).method == method


@pytest.mark.parametrize("method", ["ipw", "dr"])
def test_the_default_numerator_omits_a_covariate_that_the_model_only_coarsens(cohort, method):
    data = cohort.query("t == 2").drop(columns="id").assign(high=lambda d: d["L"] > 0)
    found = cr.fit("Y ~ A + I(L > 0) | treat: A ~ L | censor: C ~ 1 | outcome: L*A", data, method=method)
    assert_same(found, cr.fit("Y ~ A + high | treat: A ~ L | censor: C ~ 1 | outcome: L*A", data, method=method))
