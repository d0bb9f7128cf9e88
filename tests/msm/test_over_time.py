"""Hazards, risks and repeated outcomes, by weighting, iterated regression and forward simulation."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, assert_influence_is_derivative, assert_same, derivative, flat, quiet_fit, with_weights
from hypothesis import given, settings
from hypothesis import strategies as st
from over_time_data import ARMS, WEIGHTS, cohort, sample
from scipy.special import expit
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import causalregimes as cr

METHODS = ["ipw", "gcomp", "dr", "tmle"]
COVARIATE = "covariate: L ~ L_lag * A_lag"


@cache
def true_curve(left, name):
    rule = {"never": lambda marker: 0, "always": lambda marker: 1, "sick": lambda marker: marker}[name]
    data = cohort(300_000, 99, rule, competing="competing" in left, events="D" in left)
    return data.groupby("t")["D"].sum().cumsum() / 300_000 if "D" in left else data.groupby("t")["Y"].mean()


LEFTS = ["risk(D)", "hazard(D)", "risk(D, competing=E)", "repeated(Y)"]


@pytest.mark.parametrize("left", LEFTS)
@pytest.mark.parametrize(
    ("method", "clauses"),
    [
        ("ipw", WEIGHTS),
        ("gcomp", "treat: A | censor: C | outcome: L*A"),
        ("gcomp", f"treat: A | censor: C | outcome: L*A | {COVARIATE}"),
        ("dr", f"{WEIGHTS} | outcome: A"),
        ("tmle", f"{WEIGHTS} | outcome: A"),
        ("tmle", "treat: A ~ 1 | censor: C ~ 1 | outcome: L*A"),
        ("dr", "treat: A ~ 1 | censor: C ~ 1 | outcome: L*A"),
        ("dr", f"{WEIGHTS} | outcome: A | covariate: L ~ 1"),
        ("dr", f"treat: A ~ 1 | censor: C ~ 1 | outcome: L*A | {COVARIATE}"),
    ],
)
def test_curves_recover_the_truth(left, method, clauses):
    res = cr.fit(
        f"{left} ~ regime * C(t) | {clauses}",
        sample(left, 18_000, 0),
        **LONG,
        regimes={"never": 0, "sick": "L"},
        method=method,
    )
    curves = res.curves()
    for name in ("never", "sick"):
        found = curves.loc[name]
        assert (found["std_error"] < 0.035).all()
        assert (abs(found["estimate"] - true_curve(left, name)) < 4 * np.hypot(found["std_error"], 0.002)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("left", LEFTS)
def test_histories_recover_the_truth(left, method):
    formula = f"{left} ~ C(t) * A + I(A_lag * (t == 1)) + I(A_lag * (t == 2)) + A_lag2 | {WEIGHTS} | outcome: L*A"
    if "risk" in left:
        formula = formula.replace(" | treat", " + A:A_lag + A_lag:A_lag2 | treat", 1)
    found = cr.fit(formula, sample(left, 12_000, 1), **LONG, method=method).curves().loc[0]
    assert (abs(found["estimate"] - true_curve(left, "never")) < 4 * np.hypot(found["std_error"], 0.002)).all()


@pytest.mark.parametrize("method", [*METHODS, "naive"])
@pytest.mark.parametrize("left", LEFTS)
@pytest.mark.parametrize(
    ("structure", "suffix", "options"),
    [
        ("p + t + V | regime: mix(p, L)", "", {"grid": {"p": [0.5, 1]}}),
        ("regime + t", " pooled", {"regimes": ARMS, "truncate": 6}),
        ("cum(A) + t + V", "", {}),
        ("A + t", "", {"truncate": 1.4}),
    ],
)
def test_influence(left, structure, suffix, options, method):
    options = {**options, "truncate": None} if method in ("gcomp", "naive") else options
    formula = f"{left} ~ {structure} | {WEIGHTS} | outcome: L + A{suffix}"
    assert_influence_is_derivative(formula, sample(left, 400, 2), time="t", method=method, **options)


def exits(data):
    """Each subject's exit time and cause. A loss comes before its row's events."""
    last = data.sort_values("t").groupby("id").tail(1)
    return last["t"] - 0.5 * last["C"], (last["D"] + 2 * last["E"]).fillna(0)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from(["risk(D)", "hazard(D)", "risk(D, competing=E)"]))
def test_without_confounders_weighting_is_kaplan_meier_or_aalen_johansen(seed, left):
    data = sample(left, 600, seed, periods=4)
    data["A"] = data.groupby("id")["A"].transform("first")
    formula = f"{left} ~ regime * C(t) | treat: A ~ 1 if t == 0 | censor: C ~ A by time"
    curves = quiet_fit(formula, data, **LONG, regimes=ARMS).curves()
    for name, arm in ARMS.items():
        times, causes = exits(data[data["A"] == arm])
        if "competing" in left:
            peer = CumIncidenceRight(times, causes.astype(int))
            expected = pd.Series(peer.cinc[0], peer.times)
        else:
            peer = SurvfuncRight(times, causes)
            expected = pd.Series(1 - peer.surv_prob, peer.surv_times)
            np.testing.assert_allclose(curves.loc[name, "std_error"], peer.surv_prob_se, rtol=1e-5)  # Greenwood
        np.testing.assert_allclose(curves.loc[name, "estimate"], expected[[0.0, 1, 2, 3]], rtol=1e-6)


def test_naive_hazards_are_the_pooled_logistic_regression():
    data = cohort(800, 3)
    res = cr.fit(f"hazard(D) ~ A + t | {WEIGHTS}", data, **LONG, method="naive")
    seen = data.dropna()
    peer = smf.logit("D ~ A + t", seen).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": seen["id"], "use_correction": False}
    )
    assert_same(res, peer, 1e-6)


SATURATED = "treat: A ~ L | censor: C ~ L + A | outcome: L*A by time"


@pytest.mark.parametrize("method", ["gcomp", "dr"])
@pytest.mark.parametrize("left", LEFTS)
@pytest.mark.parametrize("regimes", [{"never": 0, "coin": "bernoulli(0.3 + 0.4*L)"}, None])
def test_simulation_agrees_with_iterated_regression(left, method, regimes):
    formula = f"{left} ~ {'regime' if regimes else 'A'} + t | {SATURATED}"
    data, options = sample(left, 1500, 4, periods=2), {**LONG, "regimes": regimes, "method": method}
    iterated = cr.fit(formula, data, **options)
    simulated = cr.fit(f"{formula} | {COVARIATE} by time", data, **options, n_sim=150_000)
    assert (simulated.mc_error < 0.15 * simulated.bse).all()
    assert (abs(simulated.params - iterated.params) < 4 * simulated.mc_error + 1e-9).all()
    np.testing.assert_allclose(simulated.bse, iterated.bse, rtol=0.03)


def test_monte_carlo_error_is_the_spread_over_seeds():
    formula, data = f"risk(D) ~ regime + t | {WEIGHTS} | outcome: L + A | {COVARIATE}", cohort(300, 5)
    fits = [cr.fit(formula, data, **LONG, regimes=ARMS, n_sim=600, seed=seed) for seed in range(60)]
    ratio = np.std([res.params for res in fits], axis=0) / np.mean([res.mc_error for res in fits], axis=0)
    np.testing.assert_allclose(ratio, 1, atol=0.3)
    assert_same(fits[0], cr.fit(formula, data, **LONG, regimes=ARMS, n_sim=600, seed=0), 1e-12)


def mixed(n, seed):
    """A Gaussian, a categorical and an exact covariate, and a treatment that is decided at every other time."""
    random, steps = np.random.default_rng(seed), []
    marker, level, total = random.normal(size=n), np.zeros(n, int), np.zeros(n)
    for t in range(4):
        kind = np.array(["a", "b", "c"])[(random.gumbel(size=(3, n)) + np.outer([0, 0.5, -0.5], marker)).argmax(axis=0)]
        level = random.binomial(1, expit(0.7 * marker)) if t % 2 == 0 else level
        outcome = marker + 0.5 * (kind == "b") + level + 0.2 * total + random.normal(size=n)
        steps.append(
            pd.DataFrame({"id": np.arange(n), "t": t, "L": marker, "K": kind, "S": total, "A": level, "Y": outcome})
        )
        marker, total = 0.5 * marker - 0.6 * level + random.normal(size=n), total + level
    return pd.concat(steps, ignore_index=True)


MIXED = """treat: A ~ L if t % 2 == 0 | outcome: L + K + A + S
    | covariate: L ~ L_lag + A_lag | covariate: K ~ L | covariate: S ~ exact(S_lag + A_lag)"""


@pytest.mark.parametrize("method", ["gcomp", "dr"])
def test_simulation_of_every_kind_of_covariate(method):
    res = cr.fit(f"repeated(Y) ~ regime * C(t) | {MIXED}", mixed(7000, 0), **LONG, regimes=ARMS, method=method)
    random, marker = np.random.default_rng(9), np.random.default_rng(8).normal(size=400_000)
    for t, found in res.curves().loc["always"].iterrows():
        share = np.exp(0.5 * marker) / (1 + 2 * np.cosh(0.5 * marker))
        assert abs(found["estimate"] - (marker + 0.5 * share + 1 + 0.2 * t).mean()) < 3.5 * found["std_error"] < 0.2
        marker = 0.5 * marker - 0.6 + random.normal(size=len(marker))
    course = res.natural_course()
    assert {"L", "K = b", "S", "A", "Y"} <= set(course.index.get_level_values(0))
    np.testing.assert_allclose(course["simulated"], course["observed"], atol=0.08)


@pytest.mark.parametrize("method", ["gcomp", "dr"])
def test_influence_under_simulation_holds_up_to_monte_carlo_error(method):
    def fitted(data):
        formula = "repeated(Y) ~ regime + t | treat: A ~ L if t % 2 == 0 | outcome: L*A | covariate: L ~ L_lag + A_lag"
        return quiet_fit(formula, data, **LONG, regimes=ARMS, method=method, weights="w", n_sim=100_000)

    data = with_weights(mixed(150, 1))
    res = fitted(data)
    mix = pd.Series(np.random.default_rng(1).normal(size=150), res.influence.index)
    expected = derivative(lambda d: fitted(d).params, data, mix)
    assert (abs(mix @ res.influence - expected) < 0.03 * res.bse).all()


@pytest.mark.filterwarnings("ignore:A risk grows with time")
def test_the_natural_course_shows_a_wrong_model():
    data = cohort(4000, 6, competing=True)
    gaps = {}
    for model in ("L_lag + A_lag", "0 + L_lag"):
        formula = f"risk(D, competing=E) ~ regime | {WEIGHTS} | outcome: L + A | covariate: L ~ {model}"
        course = cr.fit(formula, data, **LONG, regimes=ARMS, method="gcomp").natural_course()
        gaps[model] = (course["simulated"] - course["observed"]).abs().max()
    assert gaps["L_lag + A_lag"] < 0.02 < gaps["0 + L_lag"]


@pytest.mark.parametrize("left", ["hazard(D)", "repeated(Y)"])
def test_reduced_covariates_recover_the_truth(left):
    formula = f"{left} ~ regime * C(t) | {WEIGHTS} | outcome: L + A"
    res = cr.fit(formula, sample(left, 6000, 7), **LONG, regimes=ARMS, reduce=True)
    found = res.curves().loc["always"]
    assert (abs(found["estimate"] - true_curve(left, "always")) < 4 * found["std_error"]).all()
    assert "reduced to logit A, logit C" in flat(res)


def test_two_causes_of_censoring():
    data = cohort(500, 8)
    data = data.assign(C1=data["C"] * data["V"], C2=data["C"] * (1 - data["V"]))
    formula = "risk(D) ~ regime + t | treat: A ~ L | censor: C1 ~ L | censor: C2 ~ L | outcome: L + A"
    assert_influence_is_derivative(formula, data, time="t", regimes=ARMS)
    one = cr.fit("risk(D) ~ regime + t | treat: A ~ L | censor: C ~ L | outcome: L + A", data, **LONG, regimes=ARMS)
    assert_same(cr.fit(formula, data, **LONG, regimes=ARMS), one, 1e-6)  # both censoring models are saturated


def test_bands_and_contrasts():
    data = cohort(2000, 9, competing=True)
    res = cr.fit(f"risk(D, competing=E) ~ regime * C(t) | {WEIGHTS}", data, **LONG, regimes=ARMS)
    curves = res.curves()
    assert (curves["band_low"] < curves["conf_low"]).all()
    assert (curves["band_high"] < res.curves(alpha=0.05 / 3)["conf_high"]).all()  # Bonferroni
    risks = curves["estimate"].unstack("regime").loc[1]
    np.testing.assert_allclose(res.contrast("always", "never", time=1)["estimate"], risks["always"] - risks["never"])
    np.testing.assert_allclose(
        res.contrast("always", "never", "ratio", time=1)["estimate"], risks["always"] / risks["never"]
    )
    assert res.optimal()["regime"].item() == "always"
    assert "E competes" in flat(res)
    with pytest.raises(cr.OptionError, match="no chance of surviving"):
        res.curves("survival")
    with pytest.raises(cr.OptionError, match="not one of the model's times"):
        res.contrast("always", "never", time=7)


def test_the_bootstrap_agrees_on_curves():
    formula, data = f"hazard(D) ~ regime + t + V | {WEIGHTS}", cohort(1000, 10)
    resampled = cr.fit(formula, data, **LONG, regimes=ARMS, cov_type="bootstrap", n_boot=400, seed=0)
    np.testing.assert_allclose(
        resampled.curves()["std_error"], cr.fit(formula, data, **LONG, regimes=ARMS).curves()["std_error"], rtol=0.15
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("left", ["risk(D)", "hazard(D)"])
@pytest.mark.parametrize("structure", ["regime * C(t)", "regime + t"])
@pytest.mark.parametrize("seed", range(3))
def test_thin_late_times_give_finite_curves(left, structure, method, seed):
    data = cohort(120, seed, periods=14)
    options = {**LONG, "regimes": {"never": 0, "sick": "L"}, "method": method}
    curves = quiet_fit(f"{left} ~ {structure} | {WEIGHTS} | outcome: L + A", data, **options).curves()
    assert np.isfinite(curves).all(axis=None)


@pytest.mark.parametrize(
    ("left", "change", "message"),
    [
        ("risk(D)", lambda d: d.assign(D=d["D"] * 2), "0 or 1"),
        ("hazard(D)", lambda d: d.assign(D=d["D"].mask((d["t"] == 0) & (d["id"] == 3))), "'D' is missing"),
        ("repeated(Y)", lambda d: d.assign(Y=d["Y"].mask((d["t"] == 1) & (d["id"] % 2 == 0))), "'Y' is missing"),
        ("risk(D)", lambda d: d.assign(D=d.groupby("id")["D"].transform("max")), "marks subjects"),
        ("risk(D, competing=E)", lambda d: d.assign(E=d["D"]), "both 1"),
        ("risk(D)", lambda d: d[d["C"] == 0], "stop early"),
    ],
)
def test_bad_outcomes(left, change, message):
    with pytest.raises(cr.DataError, match=message):
        quiet_fit(f"{left} ~ regime | {WEIGHTS}", change(sample(left, 300, 11)), **LONG, regimes=ARMS)


def test_too_many_histories_are_refused():
    with pytest.raises(cr.CausalRegimesError, match="regime:"):
        cr.fit(f"repeated(Y) ~ A | {WEIGHTS} | outcome: L", sample("Y", 3000, 0, periods=16), **LONG)


@pytest.mark.parametrize(
    ("clauses", "options", "message"),
    [
        ("outcome: L + Y_lag | covariate: L ~ 1", {}, "'Y' changes over time"),
        ("outcome: L + D", {}, "not known until its end"),
        ("outcome: L | covariate: L ~ exact(L_lag)", {}, "does not hold"),
        ("outcome: L", {"n_sim": 100}, "only to forward simulation"),
        ("outcome: L | covariate: L ~ 1 if t == 1", {}, "no covariate: clause covers"),
    ],
)
def test_bad_simulations(clauses, options, message):
    with pytest.raises(cr.CausalRegimesError, match=message):
        quiet_fit(f"risk(D) ~ regime | {WEIGHTS} | {clauses}", cohort(300, 12), **LONG, regimes=ARMS, **options)


def gappy(data, column):
    return data.assign(**{column: data[column].mask((data["id"] % 9 == 0) & (data["t"] == 1))})


@pytest.mark.parametrize(
    ("change", "clauses", "options", "message"),
    [
        (lambda d: d.fillna({"D": 0}), "treat: A ~ L | censor: ~ L", {}, "counts as lost before it was seen"),
        (
            lambda d: gappy(d, "L"),
            f"{WEIGHTS} | censor: ~ 1",
            {"missing": "censor"},
            "counts as lost before it was seen",
        ),
        (lambda d: gappy(d, "L"), WEIGHTS, {"missing": "drop"}, "dropping them overstates"),
        (lambda d: d.assign(C=d["C"].mask((d["D"] == 1) & (d["V"] == 1), 1)), WEIGHTS, {}, "not counted"),
        (lambda d: d.assign(L=d["L"] + d["V"]), f"{WEIGHTS} | outcome: L + A | {COVARIATE}", {}, r"ordinal\(L\)"),
    ],
)
@pytest.mark.filterwarnings("ignore:A risk grows with time")
def test_data_that_would_bias_a_risk_are_a_warning(change, clauses, options, message):
    with pytest.warns(cr.DataWarning, match=message):
        cr.fit(f"risk(D) ~ regime | {clauses}", change(cohort(1000, 13)), **LONG, regimes=ARMS, **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(C=d["C"].mask((d["t"] == 2) & (d["D"] == 0), 1)), {}, "would make the risk 1"),
        (lambda d: gappy(d, "D"), {"missing": "locf"}, "would always be 0"),
    ],
)
def test_data_that_would_make_nonsense_of_a_risk_are_refused(change, options, message):
    with pytest.raises(cr.DataError, match=message):
        cr.fit(f"risk(D) ~ regime | {WEIGHTS}", change(cohort(1000, 13)), **LONG, regimes=ARMS, **options)


def test_inferred_censoring_is_silent_when_the_lost_have_no_outcome():
    formula, data = f"risk(D) ~ regime * C(t) | {WEIGHTS}", cohort(1000, 13)
    assert_same(*(cr.fit(f, data, **LONG, regimes=ARMS) for f in (formula, formula.replace("C ~", "~"))))


@pytest.mark.filterwarnings("ignore:A risk grows with time")
def test_thin_tails_and_arms_without_events_are_warnings():
    data = cohort(1500, 3, periods=8)
    assert "under 10 at risk from t=" in flat(quiet_fit(f"risk(D) ~ C(t) | {WEIGHTS}", data, **LONG, regimes=0))
    spared = data[~data["id"].isin(data.query("A == 1 and D == 1")["id"])].query("t < 2")
    with pytest.warns(cr.PositivityWarning, match="followers of always have the same outcome"):
        cr.fit(f"risk(D) ~ regime | {WEIGHTS}", spared, **LONG, regimes=ARMS)


def test_stopping_a_treatment_that_cannot_stop_is_a_warning():
    data = cohort(1000, 14).assign(A=lambda d: d.groupby("id")["A"].cummax())
    formula = "risk(D) ~ t | treat: A ~ L if A_lag == 0 | censor: C ~ L"
    with pytest.warns(cr.DataWarning, match="not imposed there"):
        cr.fit(formula, data, **LONG, regimes=[1, 0, 0])
    assert "not imposed" not in flat(cr.fit(formula, data, **LONG, regimes=[0, 1, 1]))


def test_times_and_regimes_may_be_named_loosely():
    data = cohort(1000, 15)
    res = cr.fit(f"risk(D) ~ regime + t | {WEIGHTS}", data.assign(t=0.1 * (data["t"] + 1)), **LONG, regimes=ARMS)
    pd.testing.assert_frame_equal(res.regime_means(time=0.3), res.regime_means())
    assert len(res.curves(regimes="always")) == 3


def test_a_hazard_is_not_doubted_because_everyone_fails_in_the_end():
    data = cohort(1500, 3)
    failing = data[data["id"].isin(data.query("D == 1")["id"])].query("t < 2")
    failing = failing[failing["id"].isin(failing.query("D == 1")["id"])]
    assert "same outcome" not in flat(quiet_fit("hazard(D) ~ A | treat: A ~ L", failing, **LONG))
