"""The nuisance models' predictions, against statsmodels and against the weights that the fit used."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy
import statsmodels.formula.api as smf
from helpers import LONG, quiet_fit
from sklearn.linear_model import LinearRegression, LogisticRegression

import causalregimes as cr

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}


@pytest.fixture
def data(cohort):
    """Shuffled, with an index of text that repeats."""
    ordered = cohort.sort_values(["id", "t"])
    lags = ordered.groupby("id").A.shift(fill_value=0)
    shuffled = ordered.assign(before=lags, recent=ordered.L + ordered.groupby("id").L.shift(fill_value=0))
    return shuffled.sample(frac=1, random_state=0).set_axis([f"row {k % 7}" for k in range(len(cohort))])


@pytest.fixture
def people():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 500))
    frame = pd.DataFrame({"X": x, "A": (x + random.normal(size=500) > 0) * 1, "dose": np.exp(x / 3 + noise / 2)})
    drug = np.array(["a", "b", "c"])[np.digitize(x + 2 * noise, [-1, 1])]
    frame = frame.assign(drug=drug, count=random.poisson(frame.dose), Y=random.gamma(2, np.exp(x / 4 + frame.A / 2)))
    return frame.set_axis(np.arange(500)[::-1])


def on_rows(is_covered, values):
    whole = np.full(len(is_covered), np.nan)
    whole[np.asarray(is_covered)] = values
    return whole


def logistic(formula, data, is_covered):
    return on_rows(is_covered, smf.logit(formula, data[is_covered].reset_index(drop=True)).fit(disp=0).predict())


def assert_predicts(model, data, expected):
    for found in (model.predict(), model.predict(data), pickle.loads(pickle.dumps(model)).predict()):
        assert found.index.equals(data.index)
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_scores_and_losses_are_those_of_statsmodels_in_the_frames_own_order(data):
    formula = "Y ~ cum(A) | treat: A ~ cum(L, 2) + C(t) if A_lag == 0 | censor: C ~ L + A | numer: A ~ t"
    models, is_new = quiet_fit(formula, data, **LONG).models, data.before == 0
    assert_predicts(models["treat"], data, logistic("A ~ recent + I(t == 1) + I(t == 2)", data, is_new))
    assert_predicts(models["numer[A]"], data, logistic("A ~ t", data, is_new))
    assert_predicts(models["censor"], data, logistic("C ~ L + A", data, data.t >= 0))
    assert (models["treat"].predict().name, models["censor"].predict().name) == ("P(A = 1)", "P(lost)")


def test_a_model_of_one_time_or_stage_predicts_only_there(data, wide):
    models = quiet_fit("Y ~ regime | treat: A ~ L + A_lag by time | censor: C ~ 1", data, **ARMS).models
    assert_predicts(models["treat[t=1]"], data, logistic("A ~ L + before", data, data.t == 1))
    new = models["treat[t=0]"].predict({"L": [0, 0], "A_lag": [0, 1]})
    assert new.isna().tolist() == [False, True]  # nobody had been treated before the first time
    stages = " | ".join(f"treat: A{k} ~ L{k} | censor: C{k} ~ 1" for k in range(3))
    wide = wide.sample(frac=1, random_state=0)
    model = quiet_fit(f"Y ~ A0 + A1 + A2 | {stages}", wide).models["treat[A1]"]
    assert_predicts(model, wide, logistic("A1 ~ L1", wide, wide.C0 == 0))


def test_a_dropped_subject_has_no_score_and_polars_keeps_its_order(people):
    gappy = people.assign(X=people.X.mask(people.index % 9 == 0)).reset_index(drop=True)
    model = quiet_fit("Y ~ A | treat: A ~ X", pl.from_dict(gappy[["Y", "A", "X"]].to_dict("list")), missing="drop")
    assert_predicts(model.models["treat"], gappy, logistic("A ~ X", gappy, gappy.X.notna()))


def test_levels_have_a_column_each_and_known_probabilities_come_back(people):
    model = quiet_fit("Y ~ drug | treat: drug ~ X", people).models["treat"]
    codes = people.assign(code=people.drug.map({"a": 0, "b": 1, "c": 2}))
    assert_predicts(model, people, smf.mnlogit("code ~ X", codes).fit(disp=0).predict())
    assert model.predict().columns.tolist() == ["a", "b", "c"]
    known = quiet_fit("Y ~ A | treat: A ~ known(expit(X))", people).models["treat"]
    assert_predicts(known, people, scipy.special.expit(people.X))


def test_a_dose_has_its_mean(people):
    def model(left, frame=people):
        return quiet_fit(f"Y ~ {'count' if 'count' in left else 'dose'} | treat: {left} ~ X", frame).models["treat"]

    assert_predicts(model("dose"), people, smf.ols("dose ~ X", people).fit().predict())
    of_log = smf.ols("np.log(dose) ~ X", people).fit()
    assert_predicts(model("lognormal(dose)"), people, np.exp(of_log.predict() + of_log.ssr / 1000))
    assert_predicts(model("poisson(count)"), people, smf.poisson("count ~ X", people).fit(disp=0).predict())
    amounts = smf.ols("np.log(count) ~ X", people[people["count"] > 0]).fit()
    occurs = logistic("I(1 * (count > 0)) ~ X", people, people.X.notna())
    expected = occurs * np.exp(amounts.predict(people) + amounts.ssr / amounts.nobs / 2)
    assert_predicts(model("zero_inflated(count)"), people, expected)
    intercept, slope, sigma = (limited := model("truncated(dose, low=0)")).params
    centres = intercept + slope * people.X
    assert_predicts(limited, people, scipy.stats.truncnorm.mean(-centres / sigma, np.inf, centres, sigma))


@pytest.mark.parametrize("suffix", ["by time", "by steps ahead"])
def test_the_last_outcome_regression_is_that_of_statsmodels(data, suffix):
    formula = f"Y ~ regime | treat: A | censor: C | outcome: L + cum(A, 2) {suffix}"
    models, is_last = quiet_fit(formula, data, **ARMS).models, data.t == 2
    name = next(name for name in models if "never" in name and ("t=2" in name or "0 steps" in name))
    peer = smf.ols("Y ~ L + I(A + before)", data[is_last & (data.C == 0)].reset_index()).fit()
    assert_predicts(models[name], data, on_rows(is_last, peer.predict(data[is_last].reset_index())))


def test_the_models_of_a_simulation_predict_their_own_rows(data):
    formula = "B ~ regime | treat: A | censor: C | covariate: L ~ A_lag | outcome: L + A"
    models = quiet_fit(formula, data, **ARMS, n_sim=500, seed=0).models
    later = data[data.t > 0].reset_index()
    assert_predicts(models["covariate[L]"], data, on_rows(data.t > 0, smf.ols("L ~ before", later).fit().predict()))
    is_seen = (data.t == 2) & (data.C == 0)
    np.testing.assert_allclose(models["outcome"].predict(), logistic("B ~ L + A", data, is_seen), rtol=1e-5)


def test_cross_fitted_values_give_back_the_estimate(people):
    """The outcome model leaves out the treatment, so its value as observed is also that under each regime."""
    options = {
        "regimes": {"no": 0, "yes": 1},
        "learners": {"treat": LogisticRegression(), "outcome": LinearRegression()},
    }
    res = quiet_fit("Y ~ regime | treat: A ~ X | outcome: X", people, **options, seed=0)
    p, q = res.models["treat"].predict(), res.models["outcome[yes]"].predict()
    assert res.params.sum() == pytest.approx((q + people.A / p * (people.Y - q)).mean())
    for name in ("treat", "outcome[yes]"):
        with pytest.raises(cr.OptionError, match="cross-fitted values"):
            res.models[name].predict(people)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_treatment_free_model_of_a_blip_is_its_linear_predictor(people, family):
    models = quiet_fit("Y ~ blip(A) | treat: A ~ X | outcome: X", people, family=family).models
    intercept, slope = models["outcome"].params
    assert_predicts(
        models["outcome"], people, (np.exp if family == "poisson" else np.array)(intercept + slope * people.X)
    )
    assert_predicts(models["treat"], people, logistic("A ~ X", people, people.X.notna()))


def test_the_models_of_a_failure_time_predict(people):
    lives = people.assign(died=1)
    models = quiet_fit("Surv(Y, died) ~ aft(A) | treat: A ~ X | outcome: X", lives).models
    assert_predicts(models["treat"], lives, logistic("A ~ X", lives, lives.X.notna()))
    assert_predicts(models["outcome"], lives, models["outcome"].params @ [np.ones(500), lives.X])


def test_new_data_must_hold_the_history(data):
    model = quiet_fit("Y ~ regime | treat: A ~ cut(L, 2) + A_lag | censor: C ~ 1", data, **ARMS).models["treat"]
    first = data[data.t == 0]
    np.testing.assert_allclose(model.predict(first.assign(A=np.nan)), model.predict()[(data.t == 0).to_numpy()])
    for newdata, words in [
        (data[data.t > 0], "rows are lacking"),
        ({"L": [0], "A": [1]}, "needs 'id' and 't'"),
        ({"A_lag": [1]}, "no column 'L'"),
        ({"L": [99], "A_lag": [1]}, "covers only"),
    ]:
        with pytest.raises(cr.DataError, match=words):
            model.predict(newdata)


def test_a_dask_fit_predicts_new_data_alone(cohort, data):
    with dask.config.set(scheduler="synchronous"):
        frame = dd.from_pandas(cohort, npartitions=2)
        model = quiet_fit("Y ~ regime | treat: A ~ L + A_lag | censor: C ~ 1", frame, **ARMS).models["treat"]
    np.testing.assert_allclose(model.predict(data), logistic("A ~ L + before", data, data.t >= 0), rtol=1e-5)
    with pytest.raises(cr.OptionError, match="does not hold the rows"):
        model.predict()
    text = pickle.dumps(model)
    assert len(text) < 3000
    with pytest.raises(cr.OptionError, match="keeps only"):
        pickle.loads(text).predict(data)
