"""estimand= and trim= under inverse probability weighting."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import LONG, assert_influence_is_derivative, assert_same, derivative, flat, quiet_fit, with_weights
from hypothesis import given, settings
from hypothesis import strategies as st
from over_time_data import ARMS, sample
from population_data import OPTIONS, POINT, TILTS, TREAT, point, score, with_covariate

import causalregimes as cr

WEIGHTS = f"{TREAT} | censor: C ~ L + A"
TRIALS = "regime * C(followup) | trials: A_lag == 0"


@settings(max_examples=20)
@given(st.integers(0, 1000), st.sampled_from(list(TILTS)), st.sampled_from([(0, 1), (0.15, 0.7)]), st.booleans())
def test_a_mean_is_that_of_the_outcomes_with_tilted_weights(seed, estimand, trim, over_regimes):
    data = with_weights(point(300, seed))
    p = score(data, "A ~ X + V", data.w)
    weights = TILTS[estimand](p) * p.between(*trim) / np.where(data.A, p, 1 - p)
    formula, regimes = (POINT, ARMS) if over_regimes else (POINT.replace("regime", "A"), None)
    res = quiet_fit(formula, data, id="id", regimes=regimes, weights="w", estimand=estimand, trim=trim)
    expected = [np.average(data.Y, weights=weights * data.w * (level == data.A)) for level in (0, 1)]
    np.testing.assert_allclose(res.regime_means()["estimate"], expected, rtol=1e-6)
    if over_regimes:
        np.testing.assert_allclose(res.weights.sum(axis=1), weights, rtol=1e-6)


def _tilted_rows(data, tilt, starts, level):
    """The table of person-trial rows that follow one level, with their weights."""
    data = data.sort_values(["id", "t"]).assign(A_lag=lambda d: d.groupby("id").A.shift(fill_value=0))
    data["p"], data["stay"] = score(data, "A ~ L + X + A_lag"), 1 - score(data, "C ~ L + A")
    data["ratio"] = (level == data.A) * (1 - data.C) / (data.p if level else 1 - data.p) / data.stay
    entries = data.query(starts)[["id", "t", "p"]].rename(columns={"t": "trial", "p": "first"})
    rows = entries.merge(data, on="id").query("t >= trial").assign(followup=lambda d: d.t - d.trial)
    rows["W"] = rows.groupby(["id", "trial"]).ratio.cumprod() * tilt(rows["first"])
    return rows[rows.W > 0]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("starts", ["t == 0", "A_lag == 0"])
def test_each_entry_has_the_tilt_of_its_own_score(options, starts):
    data, (low, high) = with_covariate(sample("D", 800, 1)), options.get("trim", (0, 1))
    formula = f"hazard(D) ~ {TRIALS}" if "lag" in starts else "risk(D) ~ regime * C(t)"
    res, expected = cr.fit(f"{formula} | {WEIGHTS}", data, **LONG, regimes=ARMS, **options), []
    for level in (0, 1):
        rows = _tilted_rows(data, lambda p: TILTS[options["estimand"]](p) * p.between(low, high), starts, level)
        hazards = (rows.W * rows.D).groupby(rows.followup).sum() / rows.groupby("followup").W.sum()
        expected += list(1 - (1 - hazards).cumprod())
    np.testing.assert_allclose(res.curves()["estimate"], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("structure", "options"),
    [
        ("risk(D) ~ regime * C(t)", {"estimand": "ATT"}),
        ("risk(D) ~ regime * t + V", {"estimand": "ATO", "stabilize": True, "truncate": 1.2}),
        ("hazard(D) ~ regime + t", {"estimand": "ATC", "trim": (0.25, 0.6)}),
        (f"risk(D) ~ {TRIALS}", {"estimand": "ATT", "stabilize": True, "truncate": 1.2}),
        (f"hazard(D) ~ {TRIALS}", {"estimand": "ATO", "regimes": {"never": 0, "soon": "grace(True, 1)"}}),
        (f"risk(D) ~ {TRIALS}", {"estimand": "ATC", "regimes": {"never": 0, "itt": "initially(1)"}}),
        ("hazard(D) ~ cum(A) + t", {"estimand": "ATT", "regimes": None}),
        ("risk(D) ~ cum(A) + t", {"estimand": "ATO", "regimes": None, "truncate": 1.1}),
        ("hazard(D) ~ cum(A) + followup | trials: A_lag == 0", {"estimand": "ATT", "regimes": None}),
        ("Surv(t, t + 1, D) ~ A", {"estimand": "ATO", "regimes": None, "trim": (0.25, 0.6)}),
    ],
    ids=str,
)
def test_the_sandwich_counts_the_score_in_the_tilt(structure, options):
    data = with_covariate(sample("D", 400, 2))
    assert_influence_is_derivative(f"{structure} | {WEIGHTS}", data, **LONG, **{"regimes": ARMS, **options})


def test_a_cox_model_takes_the_tilted_weights():
    data = point(500, 3)
    data["time"], data["died"] = np.random.default_rng(0).exponential(np.exp(data.A - data.X)), data.index % 5 > 0
    p = score(data, "A ~ X + V")
    data["w"] = np.where(data.A, 1 - p, p) * np.where(data.A, data.A.mean(), 1 - data.A.mean())
    res = cr.fit("Surv(time, died) ~ A | treat: A ~ X + V", data, estimand="ATO")
    assert res.params["A"] == pytest.approx(
        cr.fit("Surv(time, died) ~ A | treat: A", data, method="naive", weights="w").params["A"]
    )


@pytest.mark.parametrize("estimand", ["ATT", "ATO"])
def test_means_are_standardised_to_the_population(estimand):
    def fit(frame, **options):
        formula = "Y ~ regime * X | treat: A ~ X + V"
        return cr.fit(formula, frame, id="id", regimes=ARMS, weights="w", estimand=estimand, **options)

    res = fit(data := with_weights(point(150, 4)))
    shares = data.w * (data.A if estimand == "ATT" else TILTS["ATO"](score(data, "A ~ X + V", data.w)))
    expected = res.params.iloc[1] + res.params.iloc[3] * np.average(data.X, weights=shares)
    contrast = res.contrast("always", "never").iloc[0]
    assert contrast["estimate"] == pytest.approx(expected)
    assert f"X of the {'treated' if estimand == 'ATT' else 'overlap population'}" in flat(res)

    def by_hand(frame):
        p = score(frame, "A ~ X + V", frame.w)
        x = np.column_stack([np.ones(len(p)), frame.A, frame.X, frame.A * frame.X])
        weights = np.asarray(frame.w * TILTS[estimand](p) / np.where(frame.A, p, 1 - p))
        params = np.linalg.solve((x.T * weights) @ x, (x.T * weights) @ frame.Y)
        shares = frame.w * (frame.A if estimand == "ATT" else TILTS["ATO"](p))
        return params[1] + params[3] * np.average(frame.X, weights=shares)

    influence = [derivative(by_hand, data, data.w * (data.id == one), 1e-5) for one in data.id]
    assert contrast["std_error"] == pytest.approx(np.linalg.norm(influence), rel=1e-4)
    without = np.array([by_hand(data.assign(w=data.w * (data.id != one))) for one in data.id])
    error = fit(data, cov_type="jackknife").contrast("always", "never")["std_error"].item()
    assert error == pytest.approx(without.std() * np.sqrt(len(data) - 1), rel=1e-4)


def test_the_bootstrap_trims_each_resample_anew_and_the_jackknife_does_not():
    data, formula = with_covariate(sample("D", 300, 5)), f"risk(D) ~ regime * t | {WEIGHTS}"
    options = {**LONG, "regimes": ARMS, "trim": (0.3, 0.6), "stabilize": True}
    res = quiet_fit(formula, data, **options, cov_type="bootstrap", n_boot=3, seed=0)
    for weights, draw in res._inference.resamples.replay():
        resampled = data.assign(w=data.id.map(dict(zip(res._fit.panel.ids, weights, strict=True))))
        np.testing.assert_allclose(draw, quiet_fit(formula, resampled, **options, weights="w").params, atol=1e-5)
    sandwich, jackknife = (
        cr.fit(POINT, point(250, 5), regimes=ARMS, trim=(0.2, 0.5), cov_type=kind) for kind in ("sandwich", "jackknife")
    )
    np.testing.assert_allclose(jackknife.bse, sandwich.bse, rtol=0.05)


def test_the_diagnostics_use_the_same_weights():
    data = point(600, 6)
    p = score(data, "A ~ X + V")
    assert cr.fit(POINT, data, regimes=ARMS, estimand="ATO").balance()["after"].abs().max() < 1e-6
    res, is_kept = cr.fit(POINT, data, regimes=ARMS, estimand="ATT", trim=(0.1, 0.8)), p.between(0.1, 0.8)
    odds, treated = (p / (1 - p))[is_kept & (data.A == 0)], (is_kept & (data.A == 1)).sum()
    np.testing.assert_allclose(res.positivity()["effective_size"], [odds.sum() ** 2 / (odds @ odds), treated], 1e-6)
    over_histories = cr.fit(POINT.replace("regime", "A"), data, trim=(0.1, 0.8))
    assert list(res.table()["subjects"]) == list(over_histories.table()["subjects"]) == [len(odds), treated]
    for text in (flat(res), res.methods_text(), flat(pickle.loads(pickle.dumps(res)))):
        assert "among the treated (ATT: A = 1 at entry) with a propensity score for A = 1 of 0.1 to 0.8" in text
        assert f"Trimming removed {(~is_kept).sum()} of 600 subjects" in text
    pooled = cr.pool(cr.fit(POINT, point(300, seed), regimes=ARMS, estimand="ATO") for seed in (1, 2))
    assert "overlap population" in flat(pooled) and "must be correct" in pooled.methods_text()


def test_overlap_weights_take_any_number_of_levels():
    data = point(600, 7).assign(A=lambda d: pd.Categorical(np.where(d.index % 3, d.A, 2)))
    p = np.asarray(sm.MNLogit(data.A.cat.codes, sm.add_constant(data[["X", "V"]])).fit(disp=0).predict())
    weights = 1 / (1 / p).sum(axis=1) / p[data.index, data.A.cat.codes]
    options = {"regimes": {"a": 0, "b": 1, "c": 2}, "estimand": "ATO"}
    expected = smf.wls("Y ~ 0 + A", data, weights=weights).fit().params
    np.testing.assert_allclose(cr.fit(POINT, data, **options).regime_means()["estimate"], expected, rtol=1e-6)
    assert_influence_is_derivative(POINT, data, **options)


def test_the_treated_are_on_the_second_of_the_levels_that_are_taken_at_entry():
    data = with_covariate(sample("Y", 400, 8, lost=False))
    drug = np.where((data.t > 0) & (data.index % 7 == 0), "none", np.where(data.A, "new", "old"))
    data["A"] = pd.Categorical(drug, ["none", "old", "new"])
    formula = "repeated(Y) ~ regime * C(t) | treat: A ~ L + X if t == 0 | treat: A ~ L if t > 0"
    res = quiet_fit(formula, data, **LONG, regimes={"old": "old", "new": "new"}, estimand="ATT")
    assert "A = new at entry" in flat(res)
    assert res.curves()["estimate"]["new", 0] == pytest.approx(data.query("t == 0 and A == 'new'").Y.mean())


def test_an_entry_without_a_decision_is_outside_the_overlap_population():
    data = point(500, 9).assign(A=lambda d: d.A * (d.V == 1))
    res = cr.fit("Y ~ regime | treat: A ~ X if V == 1", data, regimes=ARMS, estimand="ATO")
    assert_same(res, cr.fit("Y ~ regime | treat: A ~ X", data[data.V == 1], regimes=ARMS, estimand="ATO"))
    assert f"With no decision at entry, {(data.V == 0).sum()} subjects had no weight" in flat(res)
    with pytest.raises(cr.OptionError, match="no treat: clause covers"):
        cr.fit("Y ~ regime | treat: A ~ X if V == 1", data, regimes=ARMS, estimand="ATC")


@pytest.mark.parametrize("trials", ["", "| trials: A_lag == 0"])
@pytest.mark.parametrize("rule", ["natural(A)", "grace(True, 1)", "incremental(2)", "where(L == 1, 1, natural(A))"])
def test_the_treated_need_regimes_that_set_the_treatment_at_entry(rule, trials):
    formula, data = f"risk(D) ~ regime {trials} | {WEIGHTS}", with_covariate(sample("D", 400, 2))
    with pytest.raises(cr.OptionError, match="estimand='ATT' needs every regime to set the treatment at entry"):
        cr.fit(formula, data, **LONG, regimes={"never": 0, "other": rule}, estimand="ATT")


@pytest.mark.parametrize("rule", ["initially(1)", "where(t == 0, 1, natural(A))", "bernoulli(0.3)", "L == 1"])
def test_what_a_regime_does_after_entry_is_no_obstacle(rule):
    formula, data = f"risk(D) ~ regime * C(t) | {WEIGHTS}", with_covariate(sample("D", 400, 2))
    assert_influence_is_derivative(formula, data, **LONG, regimes={"never": 0, "other": rule}, estimand="ATT")


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("Y ~ A | treat: A ~ X", {"estimand": "ATU"}, "Unknown estimand"),
        *(("Y ~ A | treat: A ~ X", {"trim": trim}, "truncate=") for trim in (0.05, (5, 95), (0.9, 0.1), "1%", True)),
        ("Y ~ A | treat: A ~ X", {"trim": (0.995, 1)}, "leaves nobody"),
        ("Y ~ A | treat: A ~ X", {"estimand": "ATT", "method": "naive"}, "no meaning"),
        ("Y ~ blip(A) | treat: A ~ X", {"estimand": "ATT"}, "not built"),
        ("Y ~ X | treat: X ~ V", {"estimand": "ATO"}, "dose 'X'"),
        ("Y ~ K | treat: K ~ X", {"estimand": "ATT"}, "two levels"),
        ("Y ~ K | treat: K ~ X", {"estimand": "ATO", "trim": (0.1, 0.9)}, "two levels"),
    ],
)
def test_what_defines_no_population_is_refused(formula, options, words):
    data = point(200, 0).assign(K=lambda d: pd.Categorical(d.index % 3))
    with pytest.raises(cr.CausalRegimesError, match=words):
        cr.fit(formula, data, **options)


@pytest.mark.parametrize(
    ("clauses", "options", "words"),
    [
        ("treat: A ~ L if t > 0", {}, "decided on no subject's first row"),
        ("treat: A ~ L | trials: A_lag == 0", {"entry": "adjust"}, "entry='weight'"),
        ("treat: A ~ X | treat: L ~ X", {"regimes": {"both": {"A": 1, "L": 1}}}, "several treatments"),
    ],
)
def test_an_entry_without_one_propensity_score_is_refused(clauses, options, words):
    data = with_covariate(sample("D", 400, 2, lost=False))
    with pytest.raises(cr.CausalRegimesError, match=words):
        cr.fit(f"risk(D) ~ 1 | {clauses}", data, **LONG, **{"regimes": ARMS, **options}, estimand="ATO")


def test_cross_validation_compares_fits_to_one_population():
    def fit(terms, estimand):
        return cr.fit(POINT.replace("regime", terms), point(600, 1), regimes=ARMS, estimand=estimand)

    fits = [fit("regime", "ATT"), fit("regime * X", "ATT")]
    assert list(cr.cross_validate(fits)["best"]) == [False, True]
    with pytest.raises(cr.OptionError, match="population"):
        cr.cross_validate([fits[0], fit("regime * X", "ATC")])
    with pytest.raises(cr.OptionError, match="loss='weighted'"):
        cr.cross_validate(fits, loss="transformed")


@pytest.mark.parametrize(("terms", "regimes"), [("regime", ARMS), ("A", None)])
def test_positivity_matters_only_within_the_population(terms, regimes):
    data = point(600, 10).assign(A=lambda d: d.A * (d.V == 1))
    formula = POINT.replace("regime", terms)
    for options in ({"estimand": "ATT"}, {"estimand": "ATO"}, {"trim": (0.05, 0.95)}):
        res = cr.fit(formula, data, regimes=regimes, **options)
        expected = cr.fit(f"Y ~ {terms} | treat: A ~ X", data[data.V == 1], regimes=regimes, **options)
        np.testing.assert_allclose(res.params, expected.params, rtol=1e-5)
    with pytest.warns(cr.PositivityWarning, match="ositivity fails"):
        cr.fit(formula, data, regimes=regimes, estimand="ATC")


def test_many_controls_who_are_unlike_the_treated_are_no_tiny_sample():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"X": random.normal(size=40_000), "Y": random.normal(size=40_000)})
    data["A"] = random.binomial(1, 1 / (1 + np.exp(8 - 2.5 * data.X)))
    table = cr.fit("Y ~ regime | treat: A ~ X", data, regimes=ARMS, estimand="ATO").positivity()
    assert 500 < table["effective_size"].iloc[0] < 0.05 * table["followers"].iloc[0]


def test_the_alphabet_does_not_silently_choose_the_treated():
    data = point(300, 0).assign(A=lambda d: np.where(d.A, "drug", "placebo"))
    options = {"regimes": {"no": "placebo", "yes": "drug"}, "estimand": "ATT"}
    with pytest.warns(cr.DataWarning, match="estimand= takes those on it for the untreated"):
        cr.fit(POINT, data, **options)
    data["A"] = pd.Categorical(data["A"], ["placebo", "drug"])
    assert "A = drug at entry" in flat(cr.fit(POINT, data, **options))


def test_the_test_of_balance_finds_a_missed_term_in_the_population():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"X": random.normal(size=4000)})
    data["A"] = random.binomial(1, 1 / (1 + np.exp(1 - 0.5 * data.X - 0.7 * data.X**2)))
    data["Y"] = data.X**2 + random.normal(size=4000)
    for options in ({"estimand": "ATO"}, {"trim": (0.3, 0.7)}):
        with pytest.warns(cr.DataWarning, match="imbalance-after-weighting"):
            cr.fit("Y ~ regime | treat: A ~ X", data, regimes=ARMS, **options)
        cr.fit("Y ~ regime | treat: A ~ X + I(X^2)", data, regimes=ARMS, **options)
