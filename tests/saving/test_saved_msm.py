"""A loaded marginal structural model answers as the original does, which other tests hold to outside values."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import quiet_fit
from saved_cases import (
    ARMS,
    CURVES,
    LONG,
    TWO,
    WEIGHTS,
    assert_alike,
    assert_same_answers,
    one_time,
    over_time,
    reloaded,
)

import causalregimes as cr

DATA, POINT = over_time(), one_time()
PEOPLE = pd.DataFrame({"V": [0, 1], "X": [-0.5, 0.7], "sex": ["m", "f"], "L": [1, 0], "trial": [0, 1]})
BOOTSTRAP = {"cov_type": "bootstrap", "n_boot": 6, "seed": 1}
GRID = {**LONG, "grid": {"theta": np.linspace(-1, 2, 12)}, "regimes": "L + X > theta"}
DATED = DATA.assign(t=pd.Timestamp("2021-03-01", tz="Europe/London") + pd.to_timedelta(30 * DATA.t, "D"))
OWN_LAG = DATA.assign(A_lag=DATA.groupby("id").A.shift().fillna(DATA.id % 2))
OF_EVENTS = {
    "no covariates": (CURVES, DATA, ARMS),
    "few events": (CURVES, over_time(base=-5), ARMS),
    "patterns": (CURVES + " + V * sex", DATA, ARMS | {"cluster": "site", "weights": "w"}),
    "a continuous covariate": (CURVES + " + ns(X, df=2)", DATA, ARMS),
    "overlap weights": (CURVES + " + V", DATA, ARMS | {"estimand": "ATO"}),
    "trimmed": (CURVES + " + X", DATA, ARMS | {"estimand": "ATT", "trim": (0.05, 0.95)}),
    "bootstrap": (CURVES + " + V", DATA, ARMS | BOOTSTRAP),
    "bootstrap, continuous": (CURVES + " + X", DATA, ARMS | BOOTSTRAP),
    "jackknife": (CURVES + " + V", DATA, ARMS | {"cov_type": "jackknife", "cluster": "site"}),
    "steps ahead": (CURVES + " | outcome: L + A by steps ahead", DATA, ARMS),
    "a function": (CURVES, DATA, LONG | {"regimes": {"never": 0, "if ill": lambda history: history["L"] == 1}}),
    "a grid": ("hazard(D) ~ poly(theta, 2) + t + center(X):theta + C(sex, Sum)", DATA, GRID),
    "another link": (CURVES, DATA, ARMS | {"family": sm.families.Binomial(sm.families.links.CLogLog())}),
    "dates": (CURVES, DATED, ARMS),
    "late entry": ("hazard(D) ~ regime + C(t)", DATA[(DATA.t > 0) | (DATA.id % 3 > 0)], ARMS),
    "histories": ("hazard(D) ~ cum(A, 2) + C(t) + cut(X, 2)", DATA, LONG),
    "the data's own lag": ("hazard(D) ~ A + A_lag + t", OWN_LAG, LONG),
    "trials": ("risk(D) ~ regime * C(followup) + baseline(L) | trials: A_lag == 0", DATA, ARMS),
    "as treated": ("hazard(D) ~ cum(A) + followup + trial + V | trials: A_lag == 0", DATA, LONG),
}


@pytest.mark.parametrize("case", OF_EVENTS)
def test_a_loaded_fit_gives_the_same_risks(case, tmp_path):
    formula, data, options = OF_EVENTS[case]
    res, people = quiet_fit(formula + WEIGHTS, data, **options), PEOPLE.assign(A=0, A_lag=[0, 1])
    a, b = res.curves().index.unique(0)[[-1, 0]]
    assert_same_answers(
        res,
        reloaded(res, tmp_path),
        lambda r: r.curves(),
        lambda r: r.curves(regimes=[a], newdata=people),
        lambda r: r.regime_means(),
        lambda r: r.contrast(a, b, "odds_ratio", band=True),
        lambda r: r.contrast(a, b, "rmst"),
        lambda r: r.contrast(a, b, newdata=people),
        lambda r: r.rmst(regimes=[b]),
        lambda r: r.e_value(a, b),
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("repeated(Y) ~ dose + cum(dose) + bs(X, df=4) | treat: dose ~ L | censor: C ~ L", LONG),
        ("repeated(Y) ~ A + t + relevel(sex, 'm') + offset(w)" + WEIGHTS, LONG),
    ],
)
def test_a_loaded_fit_predicts_for_new_histories(formula, options, tmp_path):
    res, new = quiet_fit(formula, DATA, **options), DATA[DATA.id < 5]
    assert_same_answers(res, reloaded(res, tmp_path), lambda r: r.predict(new), lambda r: r.e_value(1, 0))


def test_a_cox_model_keeps_its_hazard_ratios_and_has_no_curves(tmp_path):
    res = quiet_fit("Surv(start, stop, D) ~ A + V" + WEIGHTS, DATA, **LONG)
    assert_same_answers(res, loaded := reloaded(res, tmp_path), lambda r: r.e_value())
    with pytest.raises(cr.OptionError, match="A Cox model gives hazard ratios"):
        loaded.curves()


def test_a_fit_to_a_dask_frame_is_saved_without_collecting_it(tmp_path):
    import dask
    import dask.dataframe as dd

    with dask.config.set(scheduler="synchronous"):
        res = quiet_fit(CURVES + " + X" + WEIGHTS, dd.from_pandas(DATA, npartitions=2), **ARMS)
        loaded = reloaded(res, tmp_path)
    assert res._collected is None
    assert_alike(loaded.table(), quiet_fit(CURVES + " + X" + WEIGHTS, DATA, **ARMS).table())


def test_a_regime_off_the_grid_is_served_or_clearly_refused(tmp_path):
    res = quiet_fit("risk(D) ~ theta + t + V" + WEIGHTS, DATA, **GRID)
    assert_alike(reloaded(res, tmp_path).contrast(0.123, -1), res.contrast(0.123, -1))
    loaded = reloaded(quiet_fit("risk(D) ~ theta + t + X" + WEIGHTS, DATA, **GRID), tmp_path)
    with pytest.raises(cr.OptionError, match=r"theta=0\.123 was not saved"):
        loaded.contrast(0.123, -1)


def test_the_jackknife_over_subjects_is_never_replaced_by_the_delta_method(tmp_path):
    data = over_time(60, 2)
    res = quiet_fit(
        "risk(D) ~ regime + t + V | treat: A ~ 1 | censor: C ~ 1", data, **ARMS, family="binomial", cov_type="jackknife"
    )
    assert_same_answers(res, loaded := reloaded(res, tmp_path), lambda r: r.curves())
    with pytest.raises(cr.OptionError, match="jackknife"):
        loaded.curves(newdata=PEOPLE)


def test_what_needs_the_rows_is_refused_and_the_plots_of_estimates_are_drawn(tmp_path):
    loaded = reloaded(quiet_fit(CURVES + WEIGHTS, DATA, **ARMS), tmp_path)
    calls = {"subgroups": [["V"]], "table1": [["V"]], "sensitivity": [[0]], "plot": ["weights"], "update": []}
    for name in ("influence", "weights", "balance", "positivity", "predict", "flow", "truncation_path", *calls):
        with pytest.raises(cr.OptionError, match="the subjects' rows"):
            getattr(loaded, name)(*calls.get(name, []))
    with pytest.raises(cr.OptionError):
        loaded.models["treat"].predict()
    assert "Number at risk" in " ".join(text.get_text() for text in loaded.plot().texts)


def test_a_method_that_does_not_say_what_it_needs_is_refused(tmp_path):
    from causalregimes._saving.backends.shared import serving

    loaded = reloaded(quiet_fit("Y ~ regime | treat: A ~ X", POINT, **TWO), tmp_path)
    later = type("Later", (type(loaded),), {"added": lambda _: "a wrong number"})
    loaded.__class__ = serving()(type("Loaded", (later,), {}))
    with pytest.raises(cr.OptionError, match=r"added\(\) needs the subjects' rows"):
        loaded.added()


def test_loaded_fits_are_pooled_compared_pickled_and_saved_again(tmp_path):
    regimes = {"no": 0, "some": lambda history: history["X"] > 0}
    copies = [POINT.assign(Y=POINT.Y + shift * POINT.A) for shift in (0, 0.01)]
    fits = [quiet_fit("Y ~ regime + ns(X, df=2) | treat: A ~ X", copy, regimes=regimes) for copy in copies]
    loaded, pooled = [pickle.loads(pickle.dumps(reloaded(res, tmp_path))) for res in fits], cr.pool(fits)
    for other in (
        cr.pool(loaded),
        cr.pool([fits[0], loaded[1]]),
        cr.pool([loaded[0], fits[1]]),
        reloaded(pooled, tmp_path),
    ):
        assert_same_answers(pooled, other, lambda r: r.contrast("some", "no"))
    assert_alike(cr.compare(dict(enumerate(loaded))), cr.compare(dict(enumerate(fits))))
    assert cr.summary_col(loaded).as_text() == cr.summary_col(fits).as_text()
    assert_alike(pickle.loads(pickle.dumps(loaded[0].models))["treat"].tidy(), fits[0].models["treat"].tidy())
    fits[0].save(tmp_path / "first.json"), loaded[0].save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "first.json").read_bytes()
    regimes["some"] = lambda history: history["X"] > 1
    with pytest.raises(cr.OptionError, match="differs from the first in regimes="):
        cr.pool([loaded[0], quiet_fit("Y ~ regime + ns(X, df=2) | treat: A ~ X", POINT, regimes=regimes)])


@pytest.mark.parametrize(
    ("formula", "options", "pair"),
    [
        ("repeated(Y) ~ dose * X + I(dose ** 2) + cum(dose):sex | treat: dose ~ L", LONG, ([1, 2.53, 0.2], 1.17)),
        ("repeated(Y) ~ dose * X + t | treat: dose ~ L", LONG | BOOTSTRAP, (2.31, 1.17)),
        ("repeated(Y) ~ theta * X + t | treat: A ~ L", GRID, (0.123, -1)),
        ("hazard(D) ~ dose + X | treat: dose ~ L", LONG, (3, 1.5)),
    ],
)
def test_a_continuous_covariate_leaves_other_doses_and_thresholds_open(formula, options, pair, tmp_path):
    res = quiet_fit(formula + " | censor: C ~ L", DATA, **options)
    assert_alike(reloaded(res, tmp_path).contrast(*pair), res.contrast(*pair))


def test_a_mean_that_does_not_follow_from_the_saved_ones_is_refused(tmp_path):
    res = quiet_fit("Y ~ dose + I(dose * X) | treat: dose ~ X", POINT)
    with pytest.raises(cr.OptionError, match=r"0\.31 was not saved"):
        reloaded(res, tmp_path).contrast(0.31, 0)


def test_histories_that_start_or_stop_once_are_kept_beside_a_continuous_covariate(tmp_path):
    res = quiet_fit("hazard(D) ~ cum(A) + t + X" + WEIGHTS, over_time(100, 6), **LONG)
    pair = [0, 0, 1, 1, 1, 1], [1, 1, 1, 0, 0, 0]
    assert_alike(reloaded(res, tmp_path).contrast(*pair), res.contrast(*pair))
