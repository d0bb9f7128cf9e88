"""allowed: over treatment histories, options that are learnt, and the loss of the transformed outcome."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, MODELS, assert_influence_is_derivative, assert_same, flat, quiet_fit, read
from scipy.special import expit

import causalregimes as cr


def events():
    data = read("complete.csv").query("id <= 400")
    data = data.assign(D=1 * (np.random.default_rng(0).random(len(data)) < expit(-1 - data["A"] * data["L"])))
    return data[data.groupby("id")["D"].cumsum() == data["D"]]


def two_treatments():
    data = read("complete.csv").query("id <= 300 and t < 2")
    return data.assign(B=np.random.default_rng(0).binomial(1, 0.5, len(data)))


def cohort():
    return read("cohort.csv").query("id <= 250")


STATED = "allowed: A == 0 or blocked == 0"
TREAT = "treat: A ~ C(frailty) + A_lag + blocked"
FALLBACKS = ["closest", "resume", "natural"]


@pytest.mark.parametrize("fallback", FALLBACKS)
def test_an_intended_history_has_its_true_mean(fallback):
    sim = cr.datasets.contraindicated(8000, periods=2)
    res = cr.fit(f"Y ~ A * A_lag | {TREAT} | {STATED}", sim.data, **LONG, fallback=fallback)
    found = res.regime_means().loc["1,1"]
    assert abs(found["estimate"] - sim.true_means.set_index("regime").loc[fallback, "mean"]) < 3 * found["std_error"]
    assert res.weights.columns.tolist() == ["0,0", "0,1", "1,0", "1,1"]
    assert "treatment history" in flat(res) and "allowed" in flat(res)


def test_intention_to_treat_is_the_papers_weighted_regression():
    """Section 5.2, with h = 1: a level that is not allowed takes the subject as they are, with weight 1."""
    data = cr.datasets.contraindicated(500, periods=1).data
    formula = f"Y ~ A + frailty | treat: A ~ known(0.4 * (1 - blocked)) | numer: A ~ known(0.5) | {STATED}"
    chance = 0.4 * (1 - data["blocked"])
    weights = np.r_[(1 - data["A"]) / (1 - chance), np.where(data["blocked"], 1, data["A"] / 0.4)]
    x = np.vstack([np.column_stack([np.ones(500), np.full(500, a), data["frailty"]]) for a in (0, 1)])
    expected = np.linalg.solve(x.T * weights @ x, x.T * weights @ np.tile(data["Y"], 2))
    np.testing.assert_allclose(cr.fit(formula, data, fallback="natural").params, expected)


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        *((f"Y ~ cum(A) + V | {MODELS}", cohort, {"method": m}) for m in ("ipw", "gcomp", "dr", "tmle")),
        ("hazard(D) ~ cum(A) + C(t) | treat: A ~ L + A_lag", events, {}),
        ("risk(D) ~ cum(A) + C(t) | treat: A ~ L + A_lag", events, {"times": [0, 1]}),
        ("Y ~ cum(A) + cum(B) | treat: A ~ L | treat: B ~ L + A", two_treatments, {}),
    ],
)
def test_a_set_that_rules_out_nothing_changes_nothing(formula, data, options):
    data = data()
    assert_same(*(quiet_fit(formula + more, data, **LONG, **options) for more in ("", " | allowed: A >= 0")), 1e-6)


@pytest.mark.parametrize(("method", "fallback"), [("ipw", "natural"), ("dr", "natural"), ("tmle", "closest")])
def test_influence_over_allowed_histories(method, fallback):
    formula, data = f"Y ~ cum(A) + V | {MODELS} | allowed: A == 0 or ok == 1", read("cohort.csv").query("id <= 250")
    assert_influence_is_derivative(formula, data, time="t", method=method, fallback=fallback)


@pytest.mark.parametrize(
    "more",
    [
        "| outcome: frailty + A",
        "| outcome: frailty + A | covariate: ordinal(frailty) ~ A_lag + frailty_lag | covariate: blocked ~ frailty",
    ],
)
def test_g_computation_treats_a_history_as_the_regime_that_lists_it(more):
    data, options = cr.datasets.contraindicated(300, periods=2).data, {**LONG, "method": "gcomp", "fallback": "natural"}
    options |= {"n_sim": 1200} if "covariate" in more else {}
    res = quiet_fit(f"Y ~ A * A_lag | {TREAT} | {STATED} {more}", data, **options)
    alone = quiet_fit(f"Y ~ 1 | {TREAT} | {STATED} {more}", data, **options, regimes=[1, 0])
    assert res.regime_means().loc["1,0", "estimate"] == pytest.approx(alone.params.item())


def test_allowed_histories_have_the_diagnostics_of_regimes():
    data = cr.datasets.contraindicated(500, periods=2).data
    res = pickle.loads(pickle.dumps(cr.fit(f"Y ~ cum(A) | {TREAT} | {STATED}", data, **LONG, fallback="natural")))
    assert res.positivity()["min_probability"].min() > 0.01
    with pytest.raises(cr.OptionError, match="no one stabilised weight"):
        res.truncation_path()
    own, corrected = res.sensitivity([0, 0.1])["estimate"]
    assert own == pytest.approx(res.contrast(1, 0)["estimate"].item()) and own - 0.2 < corrected < own


def cut_through(n, effect):
    random = np.random.default_rng(0)
    marker = random.normal(size=n)
    treated = random.binomial(1, expit(marker - 0.8))
    return pd.DataFrame({"L": marker, "A": treated, "Y": effect * treated + 0.5 * marker + random.normal(size=n)})


def test_a_learnt_set_warns_only_if_its_limit_matters_and_the_bootstrap_is_not_used():
    formula = "Y ~ 1 | regime: 1 | treat: A ~ L | allowed: A == 0 or prob(A) > 0.2"
    with pytest.warns(cr.ConvergenceWarning, match="cov_type='bootstrap'"):
        sandwich = cr.fit(formula, cut_through(1000, 4))
    resampled = cr.fit(formula, cut_through(1000, 4), cov_type="bootstrap", n_boot=60, seed=0)
    assert resampled.bse.item() > 1.15 * sandwich.bse.item()
    assert "Other data would allow" not in flat(resampled) + flat(cr.fit(formula, cut_through(1000, 0)))


@pytest.mark.parametrize("over_histories", [False, True])
def test_the_transformed_loss_is_the_papers_sum_over_all_subjects(over_histories):
    data = cut_through(24, 2).assign(p=lambda d: expit(d["L"] - 0.8))
    model = "treat: A ~ known(p)" + " | numer: A ~ known(0.5)" * over_histories
    options = {} if over_histories else {"regimes": "a", "grid": {"a": [0, 1]}}
    name = "A" if over_histories else "a"
    fits = [quiet_fit(f"Y ~ {terms} | {model}", data, **options) for terms in (name, f"0 + {name}")]
    errors = []
    for weight in ((1 - data["A"]) / (1 - data["p"]), data["A"] / data["p"]):
        others = ((weight * data["Y"]).sum() - weight * data["Y"]) / (weight.sum() - weight)
        errors.append((weight * data["Y"] - others) ** 2)
    assert cr.cross_validate(fits, folds=24, loss="transformed")["loss"].iloc[0] == pytest.approx(np.mean(errors))


def test_the_transformed_loss_rejects_a_flat_model_and_refuses_truncated_weights():
    sim = cr.datasets.start_stop(6000)

    def fits(**options):
        return [
            quiet_fit(f"Y ~ {x} | treat: A ~ L + A_lag", sim.data, **sim.options, **options) for x in ("1", "theta")
        ]

    assert cr.cross_validate(fits(), loss="transformed")["best"].tolist() == [False, True]
    with pytest.raises(cr.OptionError, match="with truncate= it has not"):
        cr.cross_validate(fits(truncate=10), loss="transformed")
