"""Models with many baseline covariates and many sites, against statsmodels and against dense matrices."""

import re
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_influence_is_derivative, quiet_fit
from numpy.testing import assert_allclose
from wide_data import ARMS, BASELINE, DATA, LONG, LOSS, WIDE, dense_fit, registry

import causalregimes as cr
from causalregimes._inference.structured.implicit import Implicit


@pytest.mark.parametrize(
    "terms", [f"{WIDE} + C(t) + ward", f"0 + site + {BASELINE} + site:L + x1:x2", f"C(site, Sum) + {BASELINE} + x1:t"]
)
def test_a_wide_treatment_model_equals_statsmodels(terms):
    res = quiet_fit(f"risk(D) ~ regime | treat: A ~ {terms} | censor: C ~ L", DATA, **ARMS)
    numbers = DATA.astype({f"x{j}": float for j in range(8)})
    peer = smf.logit(f"A ~ {terms}", numbers.drop(columns="C")).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": DATA.id, "use_correction": False}
    )
    ours = res.models["treat"]
    assert sorted(ours.params.index) == sorted(peer.params.index)
    assert_allclose(ours.params[peer.params.index], peer.params, atol=1e-7)
    assert_allclose(ours.bse[peer.params.index], peer.bse, rtol=1e-6)


CASES = {
    "risks": (f"risk(D) ~ regime * C(t) | treat: A ~ {WIDE} + A_lag + C(t) + ward | {LOSS}", ARMS),
    "weights and clusters": (
        f"hazard(D) ~ regime + t | treat: A ~ {WIDE} + A_lag + bs(t, df=4) | {LOSS}",
        ARMS | {"weights": "w", "cluster": "site", "truncate": "98%"},
    ),
    "conditions": (
        f"risk(D) ~ regime * C(t) | treat: A ~ {WIDE} if A_lag == 0 | treat: A ~ {WIDE} if A_lag == 1 | {LOSS}",
        ARMS,
    ),
    "aliased": (f"risk(D) ~ regime + t | treat: A ~ beds + {WIDE} + entry + month + t + A_lag | {LOSS} + beds", ARMS),
    "numerators": (
        f"risk(D) ~ regime * C(t) + {BASELINE} + site | treat: A ~ {WIDE} + A_lag | {LOSS}"
        f" | numer: A ~ {BASELINE} + site + A_lag",
        ARMS | {"stabilize": True},
    ),
    "trials": (f"hazard(D) ~ regime * followup | trials: A_lag == 0 | treat: A ~ {WIDE} + A_lag | {LOSS}", ARMS),
    "late entry": (
        f"hazard(D) ~ cum(A) + month | treat: A ~ {WIDE} + A_lag + C(month) | {LOSS}",
        {"id": "id", "time": "month"},
    ),
    "a wide structural model": (f"hazard(D) ~ cum(A) + C(t) + {BASELINE} + site | treat: A ~ {WIDE} | {LOSS}", LONG),
    "a wide structural model with late entry": (
        f"hazard(D) ~ A + C(month // 4) + {BASELINE} + site | treat: A ~ {WIDE} | {LOSS}",
        {"id": "id", "time": "month"},
    ),
    "a dose": (f"hazard(D) ~ dose | treat: dose ~ {WIDE} | {LOSS}", LONG),
    "a dose's spread": (f"hazard(D) ~ dose | treat: gaussian(dose, sigma=~{BASELINE} + site) ~ {WIDE} | {LOSS}", LONG),
    "levels": (f"hazard(D) ~ grade | treat: multinomial(grade) ~ {WIDE} | {LOSS}", LONG),
    "ordered levels": (f"hazard(D) ~ grade | treat: ordinal(grade) ~ {WIDE} + C(t) | {LOSS}", LONG),
    "incremental": (
        f"risk(D) ~ regime * C(t) | treat: A ~ {WIDE} + A_lag | {LOSS}",
        LONG | {"regimes": {"less": "incremental(0.5)", "more": "incremental(2)"}},
    ),
    "resamples": (
        f"risk(D) ~ regime + t | treat: A ~ {WIDE} + A_lag | {LOSS}",
        ARMS | {"cluster": "site", "cov_type": "bootstrap", "n_boot": 20, "seed": 0},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_structured_and_dense_designs_give_the_same_fit(case, never_formed):
    formula, options = CASES[case]
    ours, dense = quiet_fit(formula, DATA, **options), dense_fit(formula, DATA, **options)
    assert isinstance(ours._fit.weights.fits[0].model.x, Implicit)
    assert_allclose(ours.params, dense.params, rtol=1e-6, atol=1e-8)
    assert_allclose(ours.cov_params(), dense.cov_params(), rtol=1e-5, atol=1e-9)
    pd.testing.assert_frame_equal(ours.findings, dense.findings)
    for name, model in dense.models.items():
        pd.testing.assert_series_equal(ours.models[name].params, model.params, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("method", ["dr", "sdr", "tmle"])
def test_wide_regressions_by_steps_ahead_equal_the_dense_ones(method, never_formed):
    models = f"treat: A ~ {WIDE} + A_lag | {LOSS} | outcome: {WIDE} + A"
    formula, options = f"repeated(dose) ~ regime * followup | trials: A_lag == 0 | {models}", ARMS | {"method": method}
    data = DATA.assign(C=np.maximum(DATA.C, DATA.D))
    ours, dense = quiet_fit(formula, data, **options), dense_fit(formula, data, **options)
    assert_allclose(ours.params, dense.params, rtol=1e-6)
    assert_allclose(ours.cov_params(), dense.cov_params(), rtol=1e-5)


COX = f"Surv(start, stop, D) ~ A + {BASELINE} + site"
SPELLS = DATA.assign(start=DATA.t, stop=DATA.t + 1 - DATA.D * (DATA.id % 5) / 5)


@pytest.mark.parametrize(
    "options", [{"weights": "w", "truncate": "95%"}, {"cov_type": "bootstrap", "n_boot": 9, "seed": 0}]
)
def test_a_wide_cox_model_equals_the_dense_one(options):
    formula = f"{COX} | treat: A ~ {WIDE} + A_lag | {LOSS}"
    ours, dense = quiet_fit(formula, SPELLS, **LONG, **options), dense_fit(formula, SPELLS, **LONG, **options)
    assert ours._fit.model.structure.structured
    assert_allclose(ours.params, dense.params, atol=1e-7)
    assert_allclose(ours.cov_params(), dense.cov_params(), atol=1e-6)


@pytest.mark.parametrize("term", ["beds", "I(t > 1)"])
def test_a_wide_cox_model_names_the_aliased_term(term):
    with pytest.raises(cr.EstimationError, match=re.escape(f"'{term}' is aliased")):
        quiet_fit(f"{COX} + {term} + I(x1**2) | treat: A ~ L | censor: C ~ L", SPELLS, **LONG)


def test_the_influence_through_wide_models_is_the_derivative():
    assert_influence_is_derivative(CASES["risks"][0], DATA, **ARMS)


def test_a_covariate_that_changes_on_a_single_row_is_not_taken_as_baseline():
    data = DATA.copy()
    data.loc[data.index[data.t == 3][7], ["x1", "x3"]] = 9.0
    formula = f"risk(D) ~ regime | treat: A ~ {WIDE} + I(x3**2) | {LOSS}"
    ours, dense = quiet_fit(formula, data, **ARMS), dense_fit(formula, data, **ARMS)
    assert_allclose(ours.models["treat"].params, dense.models["treat"].params, atol=1e-7)


def test_a_time_at_which_nobody_happens_to_start_is_no_alarm_but_a_site_that_never_treats_is():
    data = registry(400, 4, 9)
    data["A"] = data.groupby("id").A.cummax()
    data["was"] = data.groupby("id").A.shift(fill_value=0)
    formula = f"hazard(D) ~ cum(A) | treat: A ~ {WIDE} + C(t) if A_lag == 0 | censor: C ~ L"
    few = data[(data.t < 3) | (data.was == 1) | (data.A == 0) & (data.id < 60)]
    few = few.assign(C=few.C.where(few.duplicated("id", keep="last") | (few.t == 3) | (few.D == 1), 1))
    for frame, is_alarm in ((few, False), (data.assign(A=data.A * (data.site != "s0003")), True)):
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            cr.fit(formula, frame, **LONG)
        assert any("treatment-separation" in str(warning.message) for warning in raised) == is_alarm


def test_memory_is_far_below_subjects_times_sites():
    data = registry(30_000, 2, 300)
    quiet_fit(CASES["risks"][0], DATA, **ARMS)
    tracemalloc.start()
    try:
        res = quiet_fit(f"risk(D) ~ regime * C(t) | treat: A ~ {WIDE} + A_lag | {LOSS}", data, **ARMS)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.isfinite(res.bse).all()
    assert peak < 30_000 * 300 * 8 * 0.75


def test_an_error_in_a_baseline_term_counts_rows_and_not_subjects():
    data = DATA.assign(x1=DATA.x1.where(DATA.id >= 20, np.inf))
    with pytest.raises(cr.DataError, match=f"on {(DATA.id < 20).sum()} rows"):
        cr.fit(f"risk(D) ~ regime | treat: A ~ {WIDE} | censor: C ~ L", data, **ARMS)


def test_a_wide_model_of_few_rows_is_dense(monkeypatch):
    formula, options = CASES["risks"]
    structured = quiet_fit(formula, DATA, **options)
    monkeypatch.setattr("causalregimes._panel.structure.LEAST_WORK", 50_000_000)
    res = quiet_fit(formula, DATA, **options)
    assert isinstance(res._fit.weights.fits[0].model.x, np.ndarray)
    assert_allclose(res.bse, structured.bse, rtol=1e-6)
