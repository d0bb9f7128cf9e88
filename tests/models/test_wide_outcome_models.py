"""Outcome regressions and simulated models with many baseline covariates and many sites."""

import tracemalloc

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import assert_influence_is_derivative, quiet_fit
from numpy.testing import assert_allclose
from wide_data import ARMS, BASELINE, DATA, LONG, WIDE, dense_fit, registry

import causalregimes as cr

MODELS = "treat: A ~ L + A_lag | censor: C ~ L"
RISK = f"risk(D) ~ regime * C(t) | {MODELS}"
SURVIVORS = DATA.assign(Y=DATA.Y + DATA.dose, C=DATA.C | DATA.D).drop(columns="D")

CASES = {
    "by time": (f"{RISK} | outcome: A + {WIDE}", DATA, ARMS),
    "pooled": (f"{RISK} | outcome: A + {WIDE} + C(t) pooled", DATA, ARMS | {"weights": "w", "cluster": "site"}),
    "no intercept": (f"hazard(D) ~ regime + t | {MODELS} | outcome: 0 + A + {WIDE}", DATA, ARMS),
    "linear": (f"last(Y) ~ regime | {MODELS} | outcome: A * x1 + A:site + beds + {WIDE}", SURVIVORS, ARMS),
    "conditions": (
        f"last(Y) ~ regime | {MODELS} | outcome: {WIDE} if A == 1 | outcome: L + x1 if A == 0",
        SURVIVORS,
        ARMS,
    ),
    "a loss after the outcome": (
        f"repeated(Y) ~ regime * t | {MODELS} after outcome | outcome: A + {WIDE}",
        SURVIVORS.assign(C=SURVIVORS.C * (SURVIVORS.t < 4)),
        ARMS,
    ),
    "incremental": (
        f"last(Y) ~ regime | {MODELS} | outcome: A + {WIDE} pooled",
        SURVIVORS,
        LONG | {"regimes": {"less": "incremental(0.5)", "more": "incremental(2)"}},
    ),
}


def assert_equals_dense(formula, data, **options):
    ours, dense = quiet_fit(formula, data, **options), dense_fit(formula, data, **options)
    assert_allclose(ours.params, dense.params, rtol=1e-5, atol=1e-7)
    assert_allclose(ours.cov_params(), dense.cov_params(), rtol=1e-4, atol=1e-8)
    assert list(ours.findings.name) == list(dense.findings.name)


@pytest.mark.parametrize("method", ["gcomp", "dr", "tmle"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("never_formed")
def test_structured_and_dense_outcome_models_give_the_same_fit(case, method):
    formula, data, options = CASES[case]
    assert_equals_dense(formula, data, **options, method=method)


@pytest.mark.parametrize("case", ["by time", "pooled"])
def test_an_inverse_that_is_made_again_gives_the_errors_of_one_that_is_kept(case, monkeypatch):
    formula, data, options = CASES[case]
    kept = quiet_fit(formula, data, **options, method="tmle")
    monkeypatch.setattr("causalregimes._inference.regression._MANY_TERMS", 0)
    assert_allclose(quiet_fit(formula, data, **options, method="tmle").bse, kept.bse, rtol=1e-5)


@pytest.mark.parametrize("method", ["ipw", "gcomp", "dr", "tmle"])
def test_a_sensitivity_analysis_through_a_wide_treatment_model_equals_a_dense_one(method):
    formula = f"last(Y) ~ regime | treat: A ~ A_lag + {WIDE} | censor: C ~ L | outcome: A + L"
    ours, dense = (fit(formula, SURVIVORS, **ARMS, method=method).sensitivity([0.2]) for fit in (quiet_fit, dense_fit))
    assert_allclose(ours[["estimate", "conf_low"]], dense[["estimate", "conf_low"]], rtol=1e-6)


def test_a_site_that_a_simulated_model_never_saw_is_named_with_its_subject():
    alone = DATA.query("t == 0 and C == 1").id.iloc[0]
    data = DATA.assign(site=DATA.site.where(DATA.id != alone, "lone"))
    formula = f"{RISK} | outcome: A + L | covariate: L ~ L_lag + site"
    with pytest.raises(cr.EstimationError, match=rf"'site' is .?lone.? on 1 row \(ids {alone}\), a level"):
        quiet_fit(formula, data, **ARMS, method="gcomp", n_sim=2000, seed=0)


def test_the_last_wide_regression_equals_statsmodels():
    formula, data, options = CASES["linear"]
    ours = quiet_fit(formula.replace(" + beds", ""), data, **options, method="gcomp").models["outcome[t=4, never]"]
    last = data.query("t == 4 and C == 0").astype({f"x{j}": float for j in range(8)})
    peer = smf.ols(f"Y ~ A * x1 + {WIDE} + A:site", last).fit(cov_type="HC0")
    assert_allclose(ours.params[["L", "x3", "x5"]], peer.params[["L", "x3", "x5"]], rtol=1e-7)
    assert_allclose(ours.bse[["L", "x3", "x5"]], peer.bse[["L", "x3", "x5"]], rtol=5e-3)


def test_the_influence_through_wide_outcome_models_is_the_derivative():
    formula, data, options = CASES["linear"]
    assert_influence_is_derivative(formula, data, **options, method="tmle")


@pytest.mark.parametrize("method", ["gcomp", "dr"])
@pytest.mark.parametrize("case", ["pooled", "linear"])
@pytest.mark.usefixtures("never_formed")
def test_structured_and_dense_models_simulate_the_same_lives(case, method, monkeypatch):
    monkeypatch.setattr("causalregimes._models.gformula.derivatives._MOST_SUMMED", 0)
    formula, data, options = CASES[case]
    formula += f" | covariate: L ~ L_lag + A_lag + {BASELINE} + site"
    assert_equals_dense(formula, data, **options, method=method, n_sim=2000, seed=0)


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("effect", [0, 1])
def test_forgotten_treatment_is_found_among_many_sites_and_a_curve_is_not_taken_for_it(is_binary, effect):
    data = registry(9000, 2, 150).assign(C=lambda d: d.C | d.D).drop(columns="D")
    y = data.A + data.L + data.L**2 / 2 + effect * data.was + np.random.default_rng(0).logistic(size=len(data))
    formula = f"last(Y) ~ regime | {MODELS} | outcome: A + {WIDE}"
    res = quiet_fit(formula, data.assign(Y=(y > 1) * 1 if is_binary else y), **ARMS, method="gcomp")
    assert ("outcome-lacks-earlier-treatment" in set(res.findings.name)) == bool(effect)


@pytest.mark.parametrize(
    ("method", "more"), [("dr", ""), ("tmle", " pooled"), ("gcomp", " pooled | covariate: L ~ L_lag + A_lag + site")]
)
def test_more_sites_take_far_less_memory_than_a_number_for_each_subject(method, more):
    formula = f"{RISK} | outcome: L + A + site{more}"

    def peak(n_sites):
        data = registry(30_000, 2, n_sites)
        tracemalloc.start()
        try:
            assert np.isfinite(quiet_fit(formula, data, **ARMS, method=method).bse).all()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    quiet_fit(formula, DATA, **ARMS, method=method)  # loads the code
    assert peak(320) - peak(20) < 30_000 * 300 * 8 / 5
