"""Person-period data, in which a subject's last row has its outcome and the loss comes after it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, assert_influence_is_derivative, assert_same, derivative, flat, quiet_fit, with_weights
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from statsmodels.duration.survfunc import CumIncidenceRight

import causalregimes as cr

LEFTS = ["risk(D)", "hazard(D)", "risk(D, competing=E)", "repeated(Y)"]
METHODS = ["ipw", "gcomp", "dr", "tmle"]
ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
TREAT = "treat: A ~ L + A_lag"
COVARIATE = "covariate: L ~ L_lag * A_lag"


def cohort(left, n, seed, level=None, periods=3, early=False):
    """About a third leave after each outcome, marked by `gone`. With `early`, others are lost before it, by `C`."""
    random, steps, is_event = np.random.default_rng(seed), [], "D" in left
    marker, before, present = random.binomial(1, 0.5, n), np.zeros(n, int), np.ones(n, bool)
    for t in range(periods):
        treated = random.binomial(1, expit(-0.8 + 1.2 * marker + 0.6 * before) if level is None else level, n)
        lost = random.binomial(1, expit(-2.5 + marker) * early)
        died = random.binomial(1, expit(-1.8 + 1.6 * marker - 0.7 * treated) * is_event)
        other = random.binomial(1, expit(-2 + 0.5 * treated) * ("competing" in left)) * (1 - died)
        y = marker - treated + random.normal(size=n)
        leaves = expit(-1.6 + 1.6 * marker - 0.3 * treated + (0 if is_event else 0.4 * y))
        gone = random.binomial(1, leaves * (level is None)) * (1 - lost)
        outcomes = {name: np.where(lost, np.nan, x) for name, x in {"D": died, "E": other, "Y": y}.items()}
        rows = {"id": np.arange(n), "t": t, "L": marker, "A": treated, "C": lost, "gone": gone, **outcomes}
        steps.append(pd.DataFrame(rows)[present])
        present = present & (lost + gone + died + other == 0)
        marker, before = random.binomial(1, expit(-1 + 2.5 * marker - treated)), treated
    return pd.concat(steps, ignore_index=True)


@cache
def large(left):
    return cohort(left, 40_000, 0)


def loss(left):
    return f"censor: ~ L + A{' + Y' * ('Y' in left)} after outcome"


@cache
def true_curve(left, level):
    by_time = cohort(left, 200_000, 99, level).groupby("t")
    return by_time["D"].sum().cumsum() / 200_000 if "D" in left else by_time["Y"].mean()


def assert_truth(res, left):
    curves = res.curves()
    for name, level in ARMS["regimes"].items():
        found, truth = curves.loc[name], true_curve(left, level)
        assert (found["std_error"] < (0.015 if "D" in left else 0.045)).all()
        assert (abs(found["estimate"] - truth) < 4 * np.hypot(found["std_error"], 0.002)).all()


@pytest.mark.parametrize("left", LEFTS)
@pytest.mark.parametrize(
    ("method", "clauses"),
    [
        ("ipw", "{right}"),
        ("gcomp", "{wrong} | outcome: L*A"),
        ("gcomp", f"{{wrong}} | outcome: L*A | {COVARIATE}"),
        ("dr", "{right} | outcome: A"),
        ("dr", "{wrong} | outcome: L*A"),
        ("tmle", "{right} | outcome: A"),
        ("tmle", "{wrong} | outcome: L*A"),
        ("dr", "{right} | outcome: A | covariate: L ~ 1"),
        ("dr", f"{{wrong}} | outcome: L*A | {COVARIATE}"),
    ],
)
def test_curves_recover_the_truth_when_either_model_is_right(left, method, clauses):
    clauses = clauses.format(right=f"{TREAT} | {loss(left)}", wrong="treat: A ~ 1 | censor: ~ 1 after outcome")
    assert_truth(cr.fit(f"{left} ~ regime * C(t) | {clauses}", large(left), **ARMS, method=method), left)


@pytest.mark.parametrize("method", ["dr", "tmle"])
@pytest.mark.parametrize("left", ["risk(D, competing=E)", "repeated(Y)"])
def test_learners_recover_the_truth(left, method):
    learners = {
        "censor": DecisionTreeClassifier(min_samples_leaf=300),
        "outcome": DecisionTreeRegressor(min_samples_leaf=100),
    }
    formula = f"{left} ~ regime * C(t) | {TREAT} | {loss(left)} | outcome: L + A"
    assert_truth(cr.fit(formula, cohort(left, 40_000, 1), **ARMS, method=method, learners=learners, folds=2), left)


@pytest.mark.parametrize("method", METHODS)
def test_losses_may_come_both_before_and_after_the_outcome(method):
    data, start = cohort("D", 50_000, 2, early=True), f"risk(D) ~ regime * C(t) | {TREAT} | outcome: L*A"
    named = cr.fit(f"{start} | censor: C ~ L | censor: gone ~ L + A after outcome", data, **ARMS, method=method)
    assert_truth(named, "D")
    for first, second in (("", ""), ("C", ""), ("", "gone")):
        formula = f"{start} | censor: {second} ~ L + A after outcome | censor: {first} ~ L"
        assert_same(cr.fit(formula, data, **ARMS, method=method), named)


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.sampled_from(METHODS))
def test_without_confounders_the_risks_are_aalen_johansens(seed, method):
    data = cohort("risk(D, competing=E)", 1_500, seed, periods=4)
    data["A"] = data["id"] % 2
    formula = "risk(D, competing=E) ~ regime * C(t) | treat: A ~ 1 if t == 0 | outcome: A"
    res = quiet_fit(f"{formula} | censor: ~ A after outcome by time", data, **ARMS, method=method)
    last = data.groupby("id").last().query("A == 1")
    expected = CumIncidenceRight(last["t"], (last["D"] + 2 * last["E"]).astype(int)).cinc[0]
    np.testing.assert_allclose(res.curves().loc["always", "estimate"], expected, atol=1e-8)


def test_a_pooled_logistic_model_equals_statsmodels_with_lagged_censoring_weights():
    data = cohort("D", 2_000, 3).sort_values(["id", "t"])
    data["A_lag"] = data.groupby("id")["A"].shift(fill_value=0)
    at_risk = data.query("D == 0 and t < 2")

    def ratio(name, above, below, rows):
        chances = (smf.logit(f"{name} ~ {terms}", rows).fit(disp=0).predict(rows) for terms in (above, below))
        return np.divide(*(p.where(rows[name] == 1, 1 - p) for p in chances))

    staying = ratio("gone", "A", "L + A", at_risk).reindex(data.index).groupby(data["id"]).shift(fill_value=1)
    weights = (ratio("A", "A_lag", "L + A_lag", data) * staying).groupby(data["id"]).cumprod()
    expected = smf.wls("D ~ A + t", data, weights=weights).fit().params
    res = cr.fit(f"hazard(D) ~ A + t | {TREAT} | {loss('D')}", data, **LONG, family="gaussian")
    np.testing.assert_allclose(res.params, expected, rtol=1e-7)


@pytest.mark.parametrize("left", ["risk(D)", "hazard(D)"])
def test_over_histories_every_method_agrees_when_all_models_are_saturated(left):
    data = cohort(left, 6_000, 4, periods=2)
    past = "L * A_lag * L_lag"
    clauses = f"treat: A ~ {past} by time | censor: ~ L*A after outcome | outcome: {past} * A"
    fits = [cr.fit(f"{left} ~ t + A + A_lag | {clauses}", data, **LONG, method=method) for method in METHODS]
    for res in fits[1:]:
        assert_same(res, fits[0])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("left", LEFTS)
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("regime + t", ARMS),
        ("h + t", {**LONG, "regimes": "mix(h, L)", "grid": {"h": [0.3, 1]}}),
        ("cum(A) + t", LONG),
    ],
)
@pytest.mark.parametrize("capped", [False, True])
def test_influence_is_the_derivative_in_each_subjects_weight(left, method, terms, options, capped):
    cap = {"truncate": 12 if "regimes" in options else 1.5} if capped and method != "gcomp" else {}
    formula = f"{left} ~ {terms} | {TREAT} | {loss(left)} | censor: C ~ L | outcome: L + A"
    assert_influence_is_derivative(formula, cohort(left, 400, 5, early=True), **options, **cap, method=method)


@pytest.mark.parametrize("left", ["risk(D, competing=E)", "hazard(D)"])
def test_simulated_dr_has_the_right_influence(left):
    data = cohort(left, 600, 6)
    data["L"] = data.groupby("id")["L"].transform("first")
    formula = f"{left} ~ regime + t | {TREAT} | {loss(left)} | outcome: L + A | covariate: L ~ exact(L_lag)"
    assert_influence_is_derivative(formula, data, **ARMS, method="dr")


def test_the_regression_after_the_outcome_is_among_those_who_stay():
    data = with_weights(cohort("Y", 40, 7, periods=2))
    formula = f"repeated(Y) ~ C(t) | regime: 1 | {TREAT} | {loss('Y')} | outcome: L + A"

    def model(data):
        return quiet_fit(formula, data, **LONG, weights="w").models["outcome[t=0, after outcome, for t=1]"]

    first, second = (data.query(f"t == {t}").set_index("id") for t in (0, 1))
    later = smf.wls("Y ~ L + A", second, weights=second["w"]).fit().predict(second.assign(A=1))
    stayers = first.loc[second.index].assign(later=later)
    peer = smf.wls("later ~ L + A + Y", stayers, weights=stayers["w"]).fit()
    np.testing.assert_allclose(model(data).params, peer.params)
    ids = data["id"].unique()
    slopes = [derivative(lambda d: model(d).params, data, pd.Series(ids == i, ids, float)) for i in ids]
    shares = np.array(slopes) * data.groupby("id")["w"].first().to_numpy()[:, None]
    np.testing.assert_allclose(model(data).bse, np.linalg.norm(shares, axis=0), rtol=1e-5)


@pytest.mark.parametrize("column", ["L", "D"])
def test_a_gap_censors_after_the_outcome_of_the_row_before(column):
    data, formula = cohort("D", 1_500, 8), f"risk(D) ~ regime * C(t) | {TREAT} | {loss('D')} | outcome: L*A"
    gap = (data["id"] % 7 == 0) & (data["t"] == 1)
    found = cr.fit(formula, data.assign(**{column: data[column].mask(gap)}), **ARMS, missing="censor")
    assert_same(found, cr.fit(formula, data[(data["id"] % 7 > 0) | (data["t"] < 1)], **ARMS))


def with_gaps(data, column, rows=True):
    gap = (np.random.default_rng(0).random(len(data)) < 0.2) & rows
    return data.assign(**{column: data[column].mask(gap)})


@pytest.mark.parametrize("suffix", ["", "by time"])
@pytest.mark.parametrize("policy", ["censor", "drop"])
def test_gaps_that_only_the_loss_model_meets_do_not_select_on_the_event(policy, suffix):
    data = cohort("D", 50_000, 14).eval("X = L")
    data = with_gaps(data, "X", (data["t"] == 0) | (policy == "censor"))
    formula = f"risk(D) ~ regime * C(t) | {TREAT} | censor: ~ X * A after outcome {suffix}"
    res = cr.fit(formula, data, **ARMS, missing=policy)
    gaps = data[data["X"].isna()].groupby("id")["t"].min()
    assert_same(res, cr.fit(formula, data[~(data["t"] >= data["id"].map(gaps))], **ARMS))
    assert_truth(res, "D")


@pytest.mark.parametrize("policy", ["censor", "drop"])
@pytest.mark.parametrize("clause", ["gone ~ L", "~ X", "~ L if X < 2"])
def test_gaps_in_what_is_recorded_only_without_an_event_are_not_removed(clause, policy):
    data = cohort("D", 1_000, 15)
    data = with_gaps(with_gaps(data.assign(X=data["L"].mask(data["D"] == 1)), "X"), "gone")
    with pytest.raises(cr.DataError, match="would overstate the risk"):
        cr.fit(f"risk(D) ~ regime | {TREAT} | censor: {clause} after outcome", data, **ARMS, missing=policy)


def test_a_gap_in_the_competing_event_is_a_loss_before_the_outcome():
    left = "risk(D, competing=E)"
    data = cohort(left, 1_500, 16, early=True)
    gap = (data["id"] % 7 == 0) & (data["t"] == 1) & (data["D"] == 0) & (data["E"] == 0)
    formula = f"{left} ~ regime * C(t) | {TREAT} | censor: C ~ L | censor: gone ~ L after outcome"
    data.loc[gap, "gone"] = 0
    found = quiet_fit(formula, data.assign(E=data["E"].mask(gap)), **ARMS, missing="censor")
    assert_same(found, cr.fit(formula, data.assign(C=data["C"] | gap, D=data["D"].mask(gap)), **ARMS))


@pytest.mark.parametrize("method", ["dr", "tmle"])
def test_a_cap_above_every_stabilised_weight_changes_nothing(method):
    data = cohort("D", 3_000, 17, periods=2)
    formula = "risk(D) ~ A + t | treat: A ~ 1 | censor: ~ 1 after outcome | outcome: L + A"  # all weights are 1
    capped = cr.fit(formula, data, **LONG, method=method, truncate=1.01)
    assert_same(capped, cr.fit(formula, data, **LONG, method=method))
    assert "caps those of 0 subjects" in flat(capped)


def test_with_irregular_times_those_who_finish_are_not_at_risk_of_a_loss():
    data = cohort("Y", 1_000, 18)
    data["gone"] *= data["t"] < 2
    formula = f"repeated(Y) ~ A | {TREAT} | censor: gone ~ L + Y after outcome"
    assert_same(cr.fit(formula, data.assign(t=data["t"] + data["id"] / 5_000), **LONG), cr.fit(formula, data, **LONG))


def test_padding_is_ignored():
    data, formula = cohort("D", 1_000, 9), f"risk(D) ~ regime * C(t) | {TREAT} | {loss('D')}"
    padded = data.set_index(["id", "t"]).unstack().stack(future_stack=True).reset_index()
    assert len(padded) == 3_000
    assert_same(cr.fit(formula, padded, **ARMS), cr.fit(formula, data, **ARMS))


def test_diagnostics_count_those_who_stay():
    data = cohort("D", 20_000, 10)
    res = cr.fit(f"risk(D) ~ regime * C(t) | {TREAT} | {loss('D')} | outcome: L*A | {COVARIATE}", data, **ARMS)
    leavers = data.query("gone == 1 and D == 0 and t < 2")["id"]
    assert f"Censored: {len(leavers):,} subjects" in flat(res)
    assert not res.weights.loc[leavers].any(axis=None)
    course = res.natural_course()
    np.testing.assert_allclose(course["observed"], course["simulated"], atol=0.02)
    assert abs(res.balance().xs("L", level="covariate")["after"]).max() < 0.1


@pytest.mark.parametrize(("left", "terms"), [("risk(D)", "L + A"), ("risk(D)", "L + C(t)"), ("repeated(Y)", "L + Y")])
def test_the_parametric_bootstrap_draws_the_losses_after_the_outcome(left, terms):
    formula = f"{left} ~ regime + t | {TREAT} | censor: ~ {terms} after outcome | outcome: L*A | {COVARIATE}"
    res = cr.fit(formula, cohort(left, 3_000, 11), **ARMS, method="ipw")
    assert (abs(res.positivity_bias(n_boot=40, seed=0)["bias"]) < 0.7 * res.bse).all()


def test_without_the_suffix_a_warning_offers_it():
    data = cohort("D", 2_000, 12)
    with pytest.warns(cr.DataWarning, match="too high.*after outcome"):
        cr.fit(f"risk(D) ~ regime * C(t) | {TREAT} | censor: ~ L", data, **ARMS)
    data["gone"] *= (data["D"] == 0) & (data["t"] < 2)
    assert "after outcome" in flat(cr.fit(f"risk(D) ~ regime * C(t) | {TREAT} | censor: gone ~ L", data, **ARMS))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Y ~ A | treat: A ~ L | censor: ~ L after outcome", r"beside risk\(\)"),
        ("risk(D) ~ A | treat: A ~ L after outcome", "for a censor: clause"),
        ("risk(D) ~ A after outcome | treat: A ~ L", "for a censor: clause"),
        ("risk(D) ~ A | treat: A ~ L | censor: ~ L after D", "whatever the outcome is called"),
        ("risk(D) ~ A | treat: A ~ L | censor: ~ L after outcome + A", "behind the terms"),
        ("risk(D) ~ A | treat: A ~ L | censor: gone ~ L after outcome | censor: gone ~ L", "its own column"),
        ("risk(D) ~ A | treat: A ~ L | censor: ~ L after outcome | outcome: L + A pooled", "Remove 'pooled'"),
        ("risk(D) ~ A | treat: A ~ L | censor: gone ~ L after outcome if t == 0", "no censor: clause covers"),
    ],
)
def test_misuse_is_an_error(formula, message):
    with pytest.raises(cr.CausalRegimesError, match=message):
        cr.fit(formula, cohort("D", 300, 13), **LONG)


def test_reduced_covariates_are_refused():
    with pytest.raises(cr.OptionError, match="covariate: clauses"):
        cr.fit(f"risk(D) ~ regime | {TREAT} | {loss('D')} | outcome: A", cohort("D", 300, 13), **ARMS, reduce=True)
