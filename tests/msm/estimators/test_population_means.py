"""estimand= and trim= with an outcome model."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, assert_influence_is_derivative, assert_same, flat, quiet_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from over_time_data import ARMS, sample
from population_data import POINT, TILTS, TREAT, point, score, with_covariate
from sklearn.linear_model import LinearRegression, LogisticRegression

import causalregimes as cr

MODELS = f"{TREAT} | censor: C ~ L + A | outcome: L + X + A"
TRIALS = "regime * followup + V | trials: A_lag == 0"
POLICIES = {"more": "incremental(2)", "soon": "grace(True, 1)"}


def _effect(res):
    return res.contrast("always", "never").iloc[0]


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from(list(TILTS)), st.sampled_from([None, (0.15, 0.7)]), st.booleans())
def test_predictions_are_averaged_over_the_population(seed, estimand, trim, is_corrected):
    data = point(300, seed)
    p, q = score(data, "A ~ X + V"), smf.ols("Y ~ A * X", data).fit()
    is_kept, expected = p.between(*trim or (0, 1)), []
    tilt = TILTS[estimand](p) * is_kept
    shares = TILTS[estimand](data.A) * is_kept if estimand in ("ATT", "ATC") else tilt
    for level in (0, 1):
        correction = tilt * (level == data.A) / np.where(data.A, p, 1 - p) @ q.resid
        expected.append((shares @ q.predict(data.assign(A=level)) + is_corrected * correction) / shares.sum())
    options = {"estimand": estimand, "trim": trim, "method": "dr" if is_corrected else "gcomp"}
    res = quiet_fit(f"{POINT} | outcome: A * X", data, regimes=ARMS, **options)
    np.testing.assert_allclose(res.regime_means()["estimate"], expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("method", ["dr", "tmle"])
@pytest.mark.parametrize("models", ["treat: A ~ V | outcome: A * X + V", "treat: A ~ X + V | outcome: A"])
@pytest.mark.parametrize(("estimand", "level"), [("ATT", 1), ("ATC", 0)])
def test_the_effect_in_one_group_needs_only_one_right_model(method, models, estimand, level):
    data = point(10_000, 1)
    effect = _effect(quiet_fit(f"Y ~ regime | {models}", data, regimes=ARMS, estimand=estimand, method=method))
    truth, in_everyone = 1 + 2 * data.X[level == data.A].mean(), 1
    assert abs(effect["estimate"] - truth) < 3 * effect["std_error"] < abs(effect["estimate"] - in_everyone)


@pytest.mark.parametrize("estimand", ["ATT", "ATO"])
@pytest.mark.parametrize("left", ["risk(D)", "hazard(D)"])
def test_all_methods_agree_where_every_model_is_saturated(left, estimand):
    data, history = sample("D", 1500, 1, periods=2, lost=False), "L * L_lag * A_lag"
    formula = f"{left} ~ regime * C(t) | treat: A ~ {history} by time | outcome: {history} * A by time"
    weighted, *others = (
        quiet_fit(formula, data, **LONG, regimes=ARMS, estimand=estimand, method=method)
        for method in ("ipw", "gcomp", "dr", "tmle", "sdr")
    )
    for res in others:
        assert_same(res, weighted, rtol=1e-5)


@pytest.mark.parametrize(
    ("structure", "options"),
    [
        ("risk(D) ~ regime * t + V", {"estimand": "ATT", "method": "dr", "truncate": 2}),
        ("hazard(D) ~ regime + t", {"estimand": "ATO", "method": "dr"}),
        ("hazard(D) ~ regime + t", {"estimand": "ATO", "method": "gcomp", "trim": (0.25, 0.6)}),
        ("hazard(D) ~ regime + t", {"estimand": "ATC", "method": "tmle"}),
        ("risk(D) ~ regime * t", {"estimand": "ATO", "method": "tmle", "regimes": {"a": 0, "b": "incremental(2)"}}),
        ("risk(D) ~ regime * t", {"estimand": "ATO", "method": "dr", "regimes": {"a": 0, "b": "incremental(2)"}}),
        ("risk(D) ~ cum(A) + t", {"estimand": "ATO", "method": "dr", "regimes": None}),
        ("risk(D) ~ cum(A) + t", {"estimand": "ATT", "method": "gcomp", "regimes": None}),
        (f"risk(D) ~ {TRIALS}", {"estimand": "ATT", "method": "dr"}),
        (f"risk(D) ~ {TRIALS}", {"estimand": "ATO", "method": "gcomp"}),
        (f"risk(D) ~ {TRIALS}", {"estimand": "ATO", "method": "sdr", "regimes": POLICIES}),
        (f"risk(D) ~ {TRIALS}", {"estimand": "ATC", "method": "tmle", "trim": (0.25, 0.6)}),
        (f"hazard(D) ~ {TRIALS}", {"estimand": "ATO", "method": "dr", "regimes": POLICIES}),
        (f"hazard(D) ~ {TRIALS}", {"estimand": "ATO", "method": "tmle", "regimes": POLICIES, "truncate": 1.5}),
        (f"hazard(D) ~ {TRIALS}", {"estimand": "ATT", "method": "sdr", "truncate": 2}),
        ("risk(D) ~ cum(A) + t", {"estimand": "ATO", "method": "sdr", "regimes": None, "truncate": 1.1}),
    ],
    ids=str,
)
def test_the_sandwich_counts_the_score_in_the_shares(structure, options):
    data = with_covariate(sample("D", 400, 2))
    assert_influence_is_derivative(f"{structure} | {MODELS}", data, **LONG, **{"regimes": ARMS, **options})


@pytest.mark.parametrize("method", ["gcomp", "dr"])
@pytest.mark.parametrize("estimand", ["ATT", "ATO"])
def test_simulated_lives_are_averaged_over_the_population(method, estimand):
    data = sample("D", 1500, 1, periods=2, lost=False)
    formula = "risk(D) ~ regime * C(t) | treat: A ~ L * L_lag * A_lag by time | outcome: L * L_lag * A_lag * A by time"
    options = {**LONG, "regimes": ARMS, "estimand": estimand, "method": method}
    exact, res = (quiet_fit(formula + more, data, **options) for more in ("", " | covariate: L ~ L_lag * A_lag"))
    assert (abs(res.params - exact.params) <= 4 * res.mc_error + 1e-7).all()
    np.testing.assert_allclose(res.bse, exact.bse, rtol=0.03)


def test_g_computation_of_the_effect_in_the_treated_needs_no_score():
    data, formula = point(500, 2), "Y ~ regime | treat: A | outcome: A * X + V"
    res = cr.fit(formula, data, regimes=ARMS, estimand="ATT")
    assert res.regime_means()["estimate"]["always"] == pytest.approx(data.Y[data.A == 1].mean(), rel=0.02)
    assert "must be correct" not in flat(res) and "averaged over the treated" in res.methods_text()
    with pytest.raises(cr.FormulaError, match="estimand='ATO' is defined by the propensity score"):
        cr.fit(formula, data, regimes=ARMS, estimand="ATO")


@pytest.mark.parametrize("estimand", ["ATT", "ATO"])
def test_learners_have_the_errors_of_the_efficient_influence_function(estimand):
    data, formula = point(5000, 3), f"{POINT} | outcome: A * X + V"
    learners = {"treat": LogisticRegression(C=1e6), "outcome": LinearRegression()}
    p, effects = score(data, "A ~ X + V"), 1 + 2 * data.X
    shares, residuals = data.A if estimand == "ATT" else (data.A - p) ** 2, data.eval("Y - X - V") - data.A * effects
    corrections = TILTS[estimand](p) * np.where(data.A, 1 / p, -1 / (1 - p)) * residuals
    estimate = (shares @ effects + corrections.sum()) / shares.sum()
    error = np.linalg.norm(shares * (effects - estimate) + corrections) / shares.sum()
    learnt = _effect(cr.fit(formula, data, regimes=ARMS, estimand=estimand, learners=learners, seed=0))
    assert learnt["estimate"] == pytest.approx(estimate, abs=0.2 * error)
    assert learnt["std_error"] == pytest.approx(error, rel=0.02)


def test_the_parametric_bootstrap_finds_no_bias_where_there_is_none():
    """The fitted world treats by the score, which the treated of these data do not match."""
    data = point(400, 4).assign(Y=lambda d: d.Y + 5 * d.A * d.X**2)
    res = quiet_fit("Y ~ regime | treat: A ~ V | outcome: A * (X + I(X^2)) + V", data, regimes=ARMS, estimand="ATT")
    table = res.positivity_bias(40)
    assert (table["bias"].abs() < 3 * table["mc_error"]).all()


def test_the_natural_course_is_not_passed_off_as_that_of_the_population():
    data = sample("D", 300, 1, lost=False)
    formula = "risk(D) ~ regime | treat: A ~ L | outcome: L + A | covariate: L ~ L_lag"
    with pytest.raises(cr.OptionError, match="whole cohort"):
        quiet_fit(formula, data, **LONG, regimes=ARMS, estimand="ATT", n_sim=600).natural_course()
