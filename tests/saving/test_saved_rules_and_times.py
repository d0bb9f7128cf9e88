"""Loaded blip() and aft() models answer as the originals do."""

import numpy as np
import pytest
from helpers import quiet_fit
from saved_cases import LONG, assert_alike, assert_same_answers, one_time, over_time, reloaded

import causalregimes as cr

POINT, NEW = one_time(), one_time(seed=1).query("abs(X) < 1 and abs(dose) < 1").head(8)
LIVES = cr.datasets.lifetimes(300)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Y ~ blip(A + A:X) | treat: A ~ X | outcome: X", {}),
        ("Y ~ blip(A) | treat: A ~ X", {"cov_type": "bootstrap", "n_boot": 8, "m": 200, "seed": 0}),
        ("Y ~ blip(A + A:cr(X, df=3, constraints='center') + A:I(g == 'u') + A:I(X > X.mean())) | treat: A ~ X", {}),
        ("Y ~ blip(dose + I(dose^2) + dose:scale(X)) | treat: dose ~ X", {}),
        ("Y ~ blip(drug + drug:X) | treat: drug ~ X if X < 0.5", {"maximize": False}),
    ],
)
def test_a_loaded_rule_gives_the_same_advice(formula, options, tmp_path):
    res = quiet_fit(formula, POINT, **options)
    questions = lambda r: r.recommend(NEW), lambda r: r.predict(NEW), lambda r: r.rules(0.13), lambda r: r.conf_int(0.3)
    assert_same_answers(res, reloaded(res, tmp_path), *questions)


def test_a_loaded_rule_reads_the_history(tmp_path):
    data = over_time(base=-30).assign(C=0).groupby("id").filter(lambda rows: len(rows) == 3)
    res = quiet_fit("last(Y) ~ blip(A + A:cum(L) + A:A_lag) | treat: A ~ L", data, **LONG)
    assert_alike(reloaded(res, tmp_path).recommend(data.head(9)), res.recommend(data.head(9)))


def test_the_users_own_function_is_asked_for_only_when_it_is_needed(tmp_path):
    def log(x):
        return np.log(x + 10)

    res = cr.fit("Y ~ regime * log(X) | treat: A ~ X", POINT.assign(Y=POINT.X), regimes={"no": 0, "yes": 1})
    assert_same_answers(res, loaded := reloaded(res, tmp_path))
    with pytest.raises(cr.OptionError, match=r"functions=\{'log'"):
        loaded.contrast("yes", "no", newdata=NEW)
    assert_alike(reloaded(res, tmp_path, {"log": log}).regime_means(NEW), res.regime_means(NEW))


def test_a_function_of_the_whole_sample_is_not_applied_to_new_data(tmp_path):
    def zscore(x):
        return (x - x.mean()) / x.std()

    loaded = reloaded(cr.fit("Y ~ blip(A + A:zscore(X)) | treat: A ~ X", POINT), tmp_path, {"zscore": zscore})
    with pytest.raises(cr.OptionError, match="depends on the whole sample"):
        loaded.recommend(NEW)


@pytest.mark.parametrize("options", [{}, {"rate": lambda psi, z: 1 + psi[0] * z[0]}])
def test_a_loaded_aft_model_gives_the_same_ratios(options, tmp_path):
    res, new = quiet_fit(LIVES.formula, LIVES.data, **LIVES.options, **options), {"A": [0, 1]}
    questions = (
        *(lambda r: r.time_ratio(), lambda r: r.time_ratio(new), lambda r: r.predict(new), lambda r: r.curves()),
        *(lambda r: r.g_test(0), lambda r: r.confidence_set(0.1), lambda r: r.conf_int(0.07, "wald")),
    )
    assert_same_answers(res, reloaded(res, tmp_path, options), *questions)


def test_a_pooled_aft_model_keeps_its_curves(tmp_path):
    copies = [LIVES.data.assign(L=LIVES.data.L + shift * (LIVES.data.index % 2)) for shift in (0, 0.5)]
    pooled = cr.pool(quiet_fit(LIVES.formula, copy, **LIVES.options) for copy in copies)
    assert_same_answers(pooled, reloaded(pooled, tmp_path), lambda r: r.curves(), lambda r: r.time_ratio())


def test_an_inverted_interval_is_never_replaced_by_another(tmp_path):
    loaded = reloaded(quiet_fit(LIVES.formula, LIVES.data, **LIVES.options), tmp_path)
    with pytest.raises(cr.OptionError, match=r"alpha = 0\.2, 0\.1, 0\.05 and 0\.01"):
        loaded.summary(0.07)
    for ask in (lambda: loaded.g_test(0.1), lambda: loaded.curves([1.234]), lambda: loaded.plot("test")):
        with pytest.raises(cr.OptionError, match="the subjects' rows"):
            ask()


def test_a_trial_keeps_its_hazard_ratio_at_any_level(tmp_path):
    rng = np.random.default_rng(0)
    arm, life = np.arange(200) % 2, rng.exponential(size=200)
    data = {"arm": arm, "A": arm * (rng.random(200) < 0.8), "time": life * (1 + arm), "died": np.ones(200, int)}
    res = quiet_fit("Surv(time, died) ~ aft(A) | treat: arm ~ 1", data)
    assert_same_answers(res, reloaded(res, tmp_path), lambda r: r.hazard_ratio(0.07))
