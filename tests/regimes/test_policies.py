"""Policies on a dose, the distributions of simulated covariates, and a competing event's own terms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import LONG, assert_influence_is_derivative, assert_same, quiet_fit
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import causalregimes as cr

MODELS = "treat: A ~ L | outcome: L + A"
SIMULATED = " | covariate: L ~ A_lag"


@cache
def doses(n=4000):
    """L is half the last dose, a dose is half of L, and Y is the last L + A; each with standard normal noise."""
    random, dose, rows = np.random.default_rng(0), 0, []
    for t in range(2):
        x = 0.5 * dose + random.normal(size=n)
        dose = 0.5 * x + random.normal(size=n)
        rows.append(pd.DataFrame({"id": range(n), "t": t, "L": x, "A": dose}))
    return pd.concat(rows).assign(Y=np.tile(x + dose + random.normal(size=n), 2))


def assert_near(res, truth):
    means = res.regime_means()
    assert (np.abs(means["estimate"] - truth) < 4 * means["std_error"]).all()
    assert (means["std_error"] < 0.15).all()


@pytest.mark.parametrize("method", ["ipw", "gcomp", "dr", "tmle", "simulated gcomp", "simulated dr"])
def test_a_shift_moves_the_mean_through_the_dose_and_the_next_covariate(method):
    formula = f"Y ~ delta | regime: natural(A) + delta | {MODELS}" + SIMULATED * ("simulated" in method)
    res = cr.fit(formula, doses(), **LONG, grid={"delta": [-0.3, 0, 0.4]}, method=method.split()[-1])
    assert_near(res, 1.75 * np.array([-0.3, 0, 0.4]))
    assert abs(res.params["delta"] - 1.75) < 4 * res.bse["delta"] < 0.5


def test_a_simulated_threshold_and_a_fixed_dose_give_the_truth():
    random = np.random.default_rng(1)
    x = 0.5 * np.maximum(random.normal(0, 1.25**0.5, 10**6), 0.5) + random.normal(size=10**6)
    truth = np.mean(x + np.maximum(0.5 * x + random.normal(size=10**6), 0.5))
    regimes = {"at least": "maximum(natural(A), 0.5)", "function": lambda h: np.maximum(h.A, 0.5), "fixed": 1}
    res = cr.fit(f"Y ~ regime | {MODELS}{SIMULATED}", doses(), **LONG, regimes=regimes, method="gcomp")
    assert_near(res, [truth, truth, 1.5])


@pytest.mark.parametrize("method", ["ipw", "gcomp", "dr", "tmle"])
def test_the_sandwich_counts_the_model_of_the_dose(method):
    formula = f"Y ~ k | regime: k * natural(A) + 0.1 * L | {MODELS} + I(A^2)"
    assert_influence_is_derivative(formula, doses(300), time="t", grid={"k": [0.9, 1, 1.1]}, method=method)


def test_the_simulated_sandwich_counts_the_treatment_model_as_iterated_regression_does():
    data, options = doses().assign(A=lambda d: (d["A"] > 0) * 1), {**LONG, "method": "gcomp"}
    data = data[data["t"] == 0].assign(Y=lambda d: d["Y"] + 20 * d["A"])
    formula = "Y ~ 1 | regime: incremental(2) | treat: A ~ L | outcome: L + A"
    simulated = cr.fit(formula + " | covariate: L ~ 1", data, **options, n_sim=400_000)
    iterated = cr.fit(formula, data, **options)
    assert abs(simulated.params.iloc[0] - iterated.params.iloc[0]) < 4 * simulated.mc_error.iloc[0]
    np.testing.assert_allclose(simulated.bse, iterated.bse, rtol=0.05)


def test_a_function_that_reads_the_dose_is_the_written_policy():
    formula = f"Y ~ 1 | {MODELS}"
    assert_same(*(cr.fit(formula, doses(), **LONG, regimes=r) for r in (lambda h: h.A + 0.3, "natural(A) + 0.3")))


@pytest.mark.parametrize("learner", [LogisticRegression(), LinearRegression()], ids=["classifier", "regressor"])
@pytest.mark.parametrize("method", ["dr", "tmle"])
def test_a_learnt_density_ratio_corrects_a_wrong_outcome_model(learner, method):
    formula, learners = "Y ~ 1 | regime: natural(A) + 0.3 | treat: A ~ L | outcome: L", {"treat": learner}
    res = cr.fit(formula, doses(), **LONG, method=method, learners=learners | {"outcome": LinearRegression()}, seed=0)
    assert_near(res, 1.75 * 0.3)


@pytest.mark.parametrize(
    ("rule", "method", "message"),
    [
        ("maximum(natural(A), 0)", "ipw", "No density ratio exists.*gcomp"),
        ("1", "dr", "nobody takes exactly.*gcomp"),
        ("where(natural(A) > 0, natural(A) + 1, natural(A))", "tmle", "classifier"),
        ("natural(A) + 1", "naive", "no naive estimate"),
        ("incremental(2)", "ipw", "cannot be random"),
        ("A + 1", "gcomp", r"write natural\(A\)"),
        ("cum(natural(A))", "gcomp", "outside any history term"),
    ],
)
def test_a_policy_that_the_method_cannot_take_is_refused(rule, method, message):
    with pytest.raises(cr.CausalRegimesError, match=message):
        quiet_fit(f"Y ~ 1 | regime: {rule} | {MODELS}", doses(300), **LONG, method=method)


def test_a_shift_beyond_the_doses_seen_is_a_warning_with_the_share_of_rows():
    share = np.mean(doses()["A"] + 4 > doses()["A"].max())
    with pytest.warns(cr.PositivityWarning, match=f"beyond all those seen.*{share:.0%} of rows"):
        cr.fit(f"Y ~ 1 | regime: natural(A) + 4 | {MODELS}", doses(), **LONG, method="gcomp")


def test_the_users_own_function_called_natural_is_still_theirs():
    def natural(x):
        return x > 0

    data = doses(300).assign(A=lambda d: (d["A"] > 0) * 1)
    own = cr.fit("Y ~ 1 | regime: natural(L) | treat: A ~ L", data, **LONG)
    assert_same(own, cr.fit("Y ~ 1 | regime: L > 0 | treat: A ~ L", data, **LONG))


def truncated(a):
    return stats.truncnorm((0 - (0.5 + a)) / 1.2, (3 - (0.5 + a)) / 1.2, 0.5 + a, 1.2)


DRAWS = {
    "poisson(L)": (lambda a, r: r.poisson(np.exp(0.2 + 0.5 * a)), np.exp(0.7)),
    "zero_inflated(L)": (lambda a, r: r.binomial(1, expit(a)) * r.lognormal(0.3 * a, 0.5), expit(1) * np.exp(0.425)),
    "truncated(L, low=0, high=3)": (lambda a, r: truncated(a).rvs(random_state=r), truncated(1).mean()),
}


@cache
def with_covariate(form, n=4000):
    random = np.random.default_rng(0)
    a = random.binomial(1, 0.5, (2, n))
    x = DRAWS[form][0](a[0], random)
    columns = {"id": np.tile(range(n), 2), "t": np.repeat([0, 1], n), "A": a.ravel(), "L": np.append(np.ones(n), x)}
    data = pd.DataFrame({**columns, "Y": np.tile(x + random.normal(0, 0.1, n), 2)})
    formula = f"Y ~ 1 | regime: 1 | treat: A | covariate: {form} ~ A_lag | outcome: L + A"
    return cr.fit(formula, data, **LONG, n_sim=200_000), sm.add_constant(a[0]), x


@pytest.mark.parametrize("form", DRAWS)
def test_a_covariate_is_drawn_from_its_distribution_and_its_error_counts(form):
    res, design, x = with_covariate(form)
    assert_near(res, DRAWS[form][1])
    treated = x[design[:, 1] == 1]
    assert res.bse.iloc[0] == pytest.approx(treated.std() / len(treated) ** 0.5, rel=0.1)


def test_the_distributions_have_the_coefficients_of_other_libraries():
    def coefficients(res):
        return next(model for name, model in res.models.items() if name.startswith("covariate")).params

    res, design, x = with_covariate("poisson(L)")
    np.testing.assert_allclose(coefficients(res), sm.Poisson(x, design).fit(disp=0).params, rtol=1e-6)
    res, design, x = with_covariate("zero_inflated(L)")
    parts = sm.Logit(x > 0, design).fit(disp=0), sm.OLS(np.log(x[x > 0]), design[x > 0]).fit()
    np.testing.assert_allclose(coefficients(res)[:4], np.concatenate([part.params for part in parts]), rtol=1e-6)
    res, design, x = with_covariate("truncated(L, low=0, high=3)")

    def loss(p):
        low, high = ((limit - design @ p[:2]) / p[2] for limit in (0, 3))
        return -np.mean(stats.norm.logpdf(x, design @ p[:2], p[2]) - np.log(stats.norm.cdf(high) - stats.norm.cdf(low)))

    np.testing.assert_allclose(coefficients(res), minimize(loss, [0.5, 1, 1.2], tol=1e-9).x, rtol=1e-4)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("poisson(L)", "whole numbers"),
        ("zero_inflated(L)", "0 or more"),
        ("truncated(L, low=0)", "within its limits"),
        ("truncated(L)", "takes a lower limit"),
        ("truncated(L, lo=0)", "takes a lower limit"),
    ],
)
def test_a_distribution_that_cannot_give_the_values_is_refused(form, message):
    with pytest.raises(cr.CausalRegimesError, match=message):
        cr.fit(f"Y ~ 1 | regime: 1 | {MODELS} | covariate: {form} ~ A_lag", doses(300), **LONG, method="gcomp")


def test_a_competing_event_takes_its_own_terms():
    random, n = np.random.default_rng(0), 20_000
    data = pd.DataFrame({"id": np.repeat(range(n), 2), "t": np.tile([0, 1], n), "A": random.binomial(1, 0.5, 2 * n)})
    data["L"], data["D"] = random.binomial(1, 0.5, 2 * n), random.binomial(1, 0.3, 2 * n)
    data["E"] = (1 - data["D"]) * random.binomial(1, 0.1 + 0.6 * data["A"])
    data = data[(data["D"] + data["E"]).groupby(data["id"]).shift(fill_value=0) == 0]
    formula = "risk(D, competing=E) ~ C(t) | regime: 1 | treat: A | outcome: L | outcome: E ~ A"
    res = quiet_fit(formula + " | covariate: L ~ 1", data, **LONG)
    assert_near(res, 0.3 + 0.7 * 0.3 * 0.3)
    with pytest.raises(cr.FormulaError, match="Only forward simulation"):
        quiet_fit(formula, data, **LONG)


def test_weights_for_a_shift_of_a_dose_that_is_often_zero_are_a_warning():
    formula, data = f"Y ~ 1 | regime: natural(A) + 0.3 | {MODELS}", doses(300).assign(A=lambda d: d["A"].clip(lower=0))
    with pytest.warns(cr.PositivityWarning, match=f"exactly 0 on {(data['A'] == 0).mean():.0%}"):
        cr.fit(formula, data, **LONG, method="ipw")
    assert "exactly 0" not in cr.fit(formula, data, **LONG, method="gcomp").summary().as_text()


@pytest.mark.parametrize("form", ["multinomial", "ordinal"])
@pytest.mark.parametrize("method", ["ipw", "dr"])
def test_the_sandwich_counts_the_model_of_a_shifted_level(form, method):
    data = doses(400).assign(A=lambda d: np.digitize(d["A"], [-0.5, 0.5]) * (d["L"] > -1))
    formula = f"Y ~ 1 | regime: maximum(natural(A) - 1, 0) | treat: {form}(A) ~ L if L > -1 | outcome: L + A"
    assert_influence_is_derivative(formula, data, time="t", method=method)
