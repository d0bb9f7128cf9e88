"""offset() against statsmodels, and against the same model with the offset moved to the left side."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import LONG, assert_influence_is_derivative, assert_same, quiet_fit
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import causalregimes as cr

ARMS = {"regimes": {"never": 0, "always": 1}}
RATE = "offset(log(years))"


def simulated(n=300, periods=3):
    """`years` and `V` are fixed, and `days` changes. N is a count at the end, and K one on each row."""
    random, rows = np.random.default_rng(5), []
    years, v, level, a = random.uniform(1, 5, n), random.integers(0, 2, n), random.normal(size=n), np.zeros(n)
    for t in range(periods):
        level, days, before = 0.5 * level - 0.3 * a + random.normal(size=n), random.uniform(10, 30, n), a
        a = (random.random(n) < expit(0.5 * level + before + np.log(years / 4))) * 1
        row = {"id": range(n), "t": t, "years": years, "V": v, "L": level, "A": a, "before": before, "days": days}
        row |= {
            "K": random.poisson(days / 20 * np.exp(0.3 * level - 0.4 * a)),
            "dose": np.exp(random.normal(level / 3)),
        }
        rows.append(pd.DataFrame(row | {"D": (random.random(n) < expit(level / 2 - 3) * years) * 1}))
    count = random.poisson(years * np.exp(0.3 * level - 0.4 * a))
    data = pd.concat(rows, ignore_index=True).assign(N=np.tile(count, periods), stop=lambda d: d.t + 1)
    return data.sort_values(["id", "t"], ignore_index=True)


DATA = simulated()
EVENTS = DATA[DATA.groupby("id").D.cumsum() - DATA.D == 0]
FIRST = DATA[DATA.t == 0]


def weights_of(data):
    p = smf.logit("A ~ L + before", data).fit(disp=0).predict()
    return pd.Series(1 / np.where(data.A, p, 1 - p), data.index).groupby(data.id).cumprod()


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize(
    ("left", "column", "family", "data"),
    [
        ("repeated(K)", "days", sm.families.Poisson(), DATA),
        ("repeated(K)", "years", sm.families.Gaussian(), DATA),
        ("hazard(D)", "days", sm.families.Binomial(sm.families.links.CLogLog()), EVENTS),
        ("hazard(D)", "years", sm.families.Binomial(), EVENTS),
    ],
)
def test_a_weighted_model_is_that_of_statsmodels(left, column, family, data):
    formula = f"{left} ~ offset(log({column})) + A + C(t) | treat: A ~ L + A_lag | numer: A ~ known(0.5)"
    res = quiet_fit(formula, data, **LONG, family=family, cov_type="robust")
    given = {"family": family, "offset": np.log(data[column]), "var_weights": weights_of(data) / 2**data.t}
    model = smf.glm(f"{left[-2]} ~ A + C(t)", data, **given)
    peer = model.fit(tol=1e-12, cov_type="cluster", cov_kwds={"groups": data.id, "use_correction": False})
    np.testing.assert_allclose(res.params[peer.params.index], peer.params, rtol=1e-6)
    np.testing.assert_allclose(res.bse[peer.params.index], peer.bse, rtol=1e-5)
    assert len(res.params) == 4 and res.summary().as_text() and res.methods_text()
    for found in (res.predict(), res.predict(data)):
        np.testing.assert_allclose(found, peer.fittedvalues, rtol=1e-6)


def test_rates_over_regimes_are_weighted_events_over_weighted_time():
    formula = "repeated(K) ~ 0 + regime + offset(log(days)) | treat: A ~ L + A_lag"
    res, w = quiet_fit(formula, DATA, **LONG, **ARMS, family="poisson"), weights_of(DATA)
    follows = [(level == DATA.A).groupby(DATA.id).cumprod() for level in (0, 1)]
    rates = [(w * f) @ DATA.K / ((w * f) @ DATA.days) for f in follows]
    np.testing.assert_allclose(np.exp(res.params), rates)
    assert res.predict({"regime": ["always"], "days": [7]}).item() == pytest.approx(7 * rates[1])
    assert res.summary().as_text() and res.methods_text()
    with pytest.raises(cr.OptionError, match="changes from row to row"):
        res.contrast("always", "never")


def test_a_cox_model_is_that_of_statsmodels():
    data = EVENTS.assign(stop=EVENTS.stop - EVENTS.D * np.random.default_rng(0).uniform(0, 0.9, len(EVENTS)))
    res = quiet_fit("Surv(t, stop, D) ~ A + V + offset(log(days)) | treat: A", data, **LONG, method="naive")
    given = {"entry": data.t + 1e-9, "offset": np.log(data.days).to_numpy()}
    np.testing.assert_allclose(res.params, sm.PHReg(data.stop, data[["A", "V"]], data.D, **given).fit().params, 1e-6)


@pytest.mark.parametrize("method", ["ipw", "gcomp", "dr", "tmle", "sdr"])
def test_in_a_linear_model_an_offset_is_a_change_from_baseline(method):
    """The regressions differ by a covariate that all of them hold, so the estimators agree exactly."""
    clauses, offset = " | treat: A ~ L + A_lag | outcome: L + A", " + offset(years)"
    found = quiet_fit(f"N ~ regime{offset}{clauses}{offset}", DATA, **LONG, **ARMS, method=method)
    change = quiet_fit(f"I(N - years) ~ regime{clauses}", DATA, **LONG, **ARMS, method=method)
    assert_same(found, change)
    shift = found.regime_means()["estimate"] - change.regime_means()["estimate"]
    np.testing.assert_allclose(shift, FIRST.years.mean())


def test_means_and_contrasts_are_counts_over_each_subjects_time():
    res = quiet_fit(f"N ~ regime + {RATE} | treat: A ~ L", FIRST, **ARMS, family="poisson")
    rates = np.exp(np.cumsum(res.params.to_numpy()))
    np.testing.assert_allclose(res.regime_means()["estimate"], rates * FIRST.years.mean())
    ratio, gap = res.contrast("always", "never", "ratio"), res.contrast("always", "never", newdata={"years": [2]})
    np.testing.assert_allclose(ratio[["conf_low", "conf_high"]].iloc[0], np.exp(res.conf_int().iloc[1]))
    slopes = 2 * np.array([rates[1] - rates[0], rates[1]])
    np.testing.assert_allclose(gap["std_error"] ** 2, slopes @ res.cov_params() @ slopes)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"N ~ cum(A) + {RATE} | treat: A ~ L + A_lag + {RATE}", {"family": "poisson"}),
        (f"N ~ regime + {RATE} | treat: A ~ L | outcome: years * A + L", {**ARMS, "family": "poisson"}),
        ("N ~ regime | treat: A ~ L | outcome: A + offset(L) pooled", ARMS),
        ("N ~ cum(dose) + offset(V) | treat: lognormal(dose) ~ offset(L / 3)", {}),
        (f"risk(D) ~ regime * C(t) + {RATE} | treat: A ~ L + C(t) + {RATE}", {**ARMS, "family": "binomial"}),
        (f"risk(D) ~ regime + t + {RATE} | treat: A ~ L | outcome: L + A + {RATE}", {**ARMS, "method": "tmle"}),
        (f"risk(D) ~ regime + followup + {RATE} | trials: A_lag == 0 | treat: A ~ L | outcome: A + {RATE}", ARMS),
        (f"hazard(D) ~ regime + {RATE} | trials: A_lag == 0 | treat: A ~ L", ARMS),
        (f"hazard(D) ~ cum(A) + {RATE} | trials: A_lag == 0 | treat: A ~ L", {}),
        ("Surv(t, stop, D) ~ A + offset(log(days)) | treat: A ~ L", {}),
        (f"N ~ blip(A) | treat: A ~ L + {RATE} | outcome: L", {}),
    ],
)
def test_the_influence_is_the_derivative(formula, options):
    assert_influence_is_derivative(formula, DATA if formula.startswith("N") else EVENTS, **LONG, **options)


@pytest.mark.parametrize(
    ("clauses", "name", "peer", "family"),
    [
        (f"treat: A ~ L + {RATE} + C(t)", "treat", "A ~ L + C(t)", sm.families.Binomial()),
        (f"treat: gaussian(dose) ~ L + {RATE}", "treat", "dose ~ L", sm.families.Gaussian()),
        (f"treat: poisson(K) ~ L + {RATE}", "treat", "K ~ L", sm.families.Poisson()),
        (f"treat: A ~ L | numer: A ~ before + {RATE}", "numer[A]", "A ~ before", sm.families.Binomial()),
    ],
)
def test_a_nuisance_regression_is_that_of_statsmodels(clauses, name, peer, family):
    model = quiet_fit(f"N ~ cum({peer.split()[0]}) + years | {clauses}", DATA, **LONG).models[name]
    cluster = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.id, "use_correction": False}}
    expected = smf.glm(peer, DATA, family=family, offset=np.log(DATA.years)).fit(**cluster)
    found = pd.concat([model.params, model.bse], axis=1).drop("sigma", errors="ignore")
    assert set(found.index) == set(expected.params.index)
    np.testing.assert_allclose(found.loc[expected.params.index].T, [expected.params, expected.bse], 1e-6)


def test_a_logistic_outcome_regression_standardises_with_its_offset():
    res = quiet_fit(f"D ~ regime | treat: A | outcome: L + A + {RATE}", FIRST, **ARMS)
    peer = smf.glm("D ~ L + A", FIRST, family=sm.families.Binomial(), offset=(offset := np.log(FIRST.years))).fit()
    expected = [peer.predict(FIRST.assign(A=level), offset=offset).mean() for level in (0, 1)]
    np.testing.assert_allclose(res.regime_means()["estimate"], expected)
    np.testing.assert_allclose(next(iter(res.models.values())).params, peer.params)


def test_an_offset_adjusts_for_nothing_so_the_numerator_leaves_it_out():
    res = quiet_fit(f"N ~ A + V + {RATE} | treat: A ~ L + V + log(years)", FIRST, family="poisson")
    assert res.models["numer[A]"].params.index.tolist() == ["Intercept", "V"]


def test_risks_are_rescaled_within_the_subgroups_whatever_the_offset():
    fits = (
        quiet_fit(f"risk(D) ~ regime * C(t) * V{more} | treat: A ~ L", EVENTS, **LONG, **ARMS)
        for more in ("", " + offset(years * 1e-9)")
    )
    np.testing.assert_allclose(*(res.params for res in fits), atol=1e-6)


def test_resamples_and_partitions_keep_the_offset():
    formula, options = f"N ~ cum(A) + {RATE} | treat: A ~ L + {RATE}", {**LONG, "family": "poisson"}
    few = DATA[DATA.id < 15]
    left_out = np.array([quiet_fit(formula, few[few.id != k], **options).params for k in range(15)])
    jackknife = quiet_fit(formula, few, **options, cov_type="jackknife")
    np.testing.assert_allclose(jackknife.bse, left_out.std(axis=0) * np.sqrt(14), rtol=1e-3)
    with dask.config.set(scheduler="synchronous"):
        assert_same(*(quiet_fit(formula, data, **options) for data in (dd.from_pandas(DATA, npartitions=2), DATA)))


def test_the_users_own_offset_is_a_term():
    def offset(x):
        return x + 1

    res = cr.fit("N ~ A + offset(V) | treat: A ~ 1", FIRST)
    assert res.params.index[-1] == "offset(V)"
    with pytest.warns(UserWarning, match=r"\[extrapolation\]"):
        res.predict({"A": [1], "V": [1000.0]})
    assert quiet_fit("N ~ A + offset | treat: A ~ 1", FIRST.assign(offset=FIRST.V)).params.index[-1] == "offset"


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (f"N ~ A * {RATE} | treat: A ~ L", {}, "no interaction"),
        (f"N ~ A - {RATE} | treat: A ~ L", {}, "A minus removes a term"),
        (f"N ~ A + I(2 * {RATE}) | treat: A ~ L", {}, "a term by itself"),
        ("N ~ A + offset(log(V)) | treat: A ~ L", {}, "not a finite number"),
        ("N ~ A + offset(days) | treat: A ~ L", {}, "changes from row to row"),
        ("repeated(K) ~ regime + offset(days) | treat: A ~ L | outcome: A", ARMS, "changes from row to row"),
        (f"N ~ blip(A + {RATE}) | treat: A ~ L", {}, "no meaning in blip"),
        (f"N ~ blip(A) | treat: A ~ L | outcome: {RATE}", {}, "no offset in"),
        (f"N ~ K | treat: multinomial(K) ~ {RATE}", {}, "not built for a multinomial"),
        (f"N ~ dose | treat: gaussian(dose, sigma=~{RATE}) ~ L", {}, "no offset in"),
        (f"N ~ regime | treat: A ~ L | outcome: A + {RATE}", {**ARMS, "family": "poisson"}, "linear whatever"),
        (f"N ~ regime | treat: A ~ L + {RATE}", {**ARMS, "learners": {"treat": LogisticRegression()}}, "A learner"),
        (f"N ~ regime | treat: A ~ L | outcome: A + {RATE}", {**ARMS, "learners": "stack"}, "A learner"),
    ],
)
def test_an_offset_is_refused_where_it_cannot_be_served(formula, options, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        quiet_fit(formula, DATA, **LONG, **options)
