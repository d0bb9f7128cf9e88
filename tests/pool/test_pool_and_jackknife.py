"""Rubin's rules, and the jackknife."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, flat, quiet_fit, read
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit

import causalregimes as cr
from causalregimes._inference.variance.rubin import rubin
from causalregimes._pool.estimates import pool_estimates
from causalregimes._results.estimates import Estimates
from causalregimes._results.scales import LOGIT

ARMS = {"never": 0, "always": 1}
MSM = "Y ~ regime + V | treat: A ~ L + A_lag"
BLIP = "Y ~ blip(A + A:L) | treat: A ~ L + A_lag | outcome: V + L"
AFT = "Surv(time, died, end=end) ~ aft(A) | treat: A ~ L + A_lag"


def copies(name, count=3, column="L"):
    data, random = read(name), np.random.default_rng(0)
    return [data.assign(**{column: data[column] + random.normal(0, 0.4, len(data))}) for _ in range(count)]


def by_hand(estimates, errors):
    """The estimate, its standard error, the degrees of freedom, and half the width of the interval."""
    m = len(estimates)
    between = (1 + 1 / m) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    df = (m - 1) * (total / np.maximum(between, 1e-100)) ** 2
    return np.mean(estimates, axis=0), np.sqrt(total), df, stats.t.ppf(0.975, df) * np.sqrt(total)


@given(st.lists(st.tuples(st.floats(-5, 5), st.floats(0.1, 3)), min_size=2, max_size=8), st.sampled_from([9, np.inf]))
def test_pooling_never_claims_more_than_one_copy_knows(pairs, complete_df):
    estimates, errors = np.array(pairs).T[..., None]
    found = rubin(estimates, errors, complete_df)
    assert found.errors**2 >= np.mean(errors**2) * (1 - 1e-12) and 0 <= found.fmi < 1 and found.df <= complete_df


@pytest.mark.parametrize(
    ("text", "name", "options", "table", "link", "back"),
    [
        (MSM, "complete.csv", {"regimes": ARMS}, lambda res: res.regime_means(), np.positive, np.positive),
        (BLIP, "complete.csv", {}, lambda res: res.value(), np.positive, np.positive),
        (AFT, "survival.csv", {}, lambda res: res.time_ratio(), np.log, np.exp),
        (AFT, "survival.csv", {}, lambda res: res.curves([1, 2]), logit, expit),
        (
            MSM.replace("Y ~", "hazard(D) ~"),
            "trials_complete.csv",
            {"regimes": ARMS},
            lambda r: r.curves(),
            logit,
            expit,
        ),
    ],
)
def test_every_backend_is_pooled_by_rubins_rules_on_the_scale_of_its_intervals(text, name, options, table, link, back):
    fits = [quiet_fit(text, data, **LONG, **options) for data in copies(name)]
    pooled = cr.pool(fits)
    estimate, error, df, margin = by_hand([res.params for res in fits], [res.bse for res in fits])
    np.testing.assert_allclose(pooled.tidy()[["estimate", "std_error", "df"]].T, [estimate, error, df], rtol=1e-7)
    np.testing.assert_allclose(pooled.conf_int().T, [estimate - margin, estimate + margin], rtol=1e-6)
    ratio = 1 / (np.sqrt(df / 2) - 1)
    np.testing.assert_allclose(pooled.fmi, (ratio + 2 / (df + 3)) / (ratio + 1), rtol=1e-6)
    each = [table(res) for res in fits]
    slopes = [(link(t.estimate + 1e-7) - link(t.estimate - 1e-7)) / 2e-7 for t in each]
    estimate, _, _, margin = by_hand(
        [link(t.estimate) for t in each], [t.std_error * s for t, s in zip(each, slopes, strict=True)]
    )
    expected = back(np.array([estimate, estimate - margin, estimate + margin]))
    np.testing.assert_allclose(table(pooled)[["estimate", "conf_low", "conf_high"]].T, expected, rtol=1e-5)
    assert "fmi" in flat(pooled) and "P>|t|" in flat(pooled)


def test_pooled_tests_agree_with_the_table_and_survive_pickling():
    pooled = cr.pool(quiet_fit(MSM, data, **LONG, regimes=ARMS) for data in copies("complete.csv", 5))
    pooled = pickle.loads(pickle.dumps(pooled))
    assert pooled.t_test("V = 0").pvalue == pytest.approx(pooled.pvalues["V"])
    assert pooled.wald_test("V = 0").pvalue == pytest.approx(pooled.pvalues["V"])
    assert pooled.wald_test((np.eye(3), pooled.params.to_numpy())).pvalue == pytest.approx(1)
    at_zero = pooled.sensitivity([0, 0.1]).query("value == 0").drop(columns="value")
    pd.testing.assert_frame_equal(at_zero, pooled.tidy())


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (MSM + " + V", {"regimes": ARMS}, "its formula"),
        (MSM, {"regimes": {"never": 0, "always": "L > 0"}}, "regimes="),
        (MSM, {"regimes": ARMS, "truncate": 5}, "truncate="),
        (MSM, {"regimes": ARMS, "method": "naive"}, "its method"),
    ],
)
def test_fits_of_different_models_are_not_pooled(complete, text, options, words):
    with pytest.raises(cr.OptionError, match=words):
        cr.pool([quiet_fit(MSM, complete, **LONG, regimes=ARMS), quiet_fit(text, complete, **LONG, **options)])


def test_copies_that_are_no_imputations_are_warned_of(complete):
    res = quiet_fit(MSM, complete, **LONG, regimes=ARMS)
    with pytest.raises(cr.OptionError, match="two or more"):
        cr.pool([res])
    with pytest.warns(cr.DataWarning, match="same estimates"):
        np.testing.assert_allclose(cr.pool([res, res]).conf_int(), res.conf_int())
    with pytest.warns(cr.DataWarning, match="number of subjects"):
        cr.pool([res, quiet_fit(MSM, complete.query("id > 99"), **LONG, regimes=ARMS)])
    with pytest.warns(cr.DataWarning, match="knots or its centre"):
        cr.pool(quiet_fit("Y ~ A + center(L) | treat: A ~ L", data) for data in copies("point.csv"))


def test_the_jackknife_of_a_mean_is_students_t():
    data = read("point.csv").query("A == 1").head(12)
    data = pd.concat([data, data.assign(A=0, w=0).head(3)], ignore_index=True).fillna({"w": 1})
    res = quiet_fit("Y ~ 1 | treat: A ~ known(0.5)", data, regimes=1, weights="w", cov_type="jackknife")
    expected = stats.ttest_1samp(data.Y.head(12), 0)
    assert res.pvalues.item() == pytest.approx(expected.pvalue) == res.t_test("Intercept = 0").pvalue
    assert res.wald_test("Intercept = 0").pvalue == pytest.approx(expected.pvalue)
    for limits in (res.conf_int(), res.regime_means()[["conf_low", "conf_high"]]):
        np.testing.assert_allclose(limits.to_numpy()[0], expected.confidence_interval())


@pytest.mark.parametrize(
    ("text", "name", "options", "table"),
    [
        (MSM, "complete.csv", {"regimes": ARMS}, lambda res: res.contrast("always", "never")),
        (BLIP, "complete.csv", {}, lambda res: res.value()),
        (AFT, "survival.csv", {}, lambda res: res.tidy()),
        (
            "hazard(D) ~ regime + V | trials: A_lag == 0 | treat: A ~ L if A_lag == 0",
            "trials_complete.csv",
            {"regimes": ARMS},
            lambda res: res.contrast("always", "never", "rmst"),
        ),
    ],
)
def test_the_jackknife_is_the_spread_of_fits_without_each_cluster(text, name, options, table):
    data = read(name).eval("site = id % 4")
    found = table(quiet_fit(text, data, **LONG, **options, cluster="site", cov_type="jackknife"))
    without = [table(quiet_fit(text, data[data.site != site], **LONG, **options)).estimate for site in range(4)]
    error = np.sqrt(3 * np.var(without, axis=0))
    np.testing.assert_allclose(found["std_error"], error, rtol=1e-5)
    np.testing.assert_allclose(found["conf_high"] - found["estimate"], stats.t.ppf(0.975, 3) * error, rtol=1e-5)


def test_many_subjects_are_left_out_in_seeded_groups(monkeypatch):
    monkeypatch.setattr("causalregimes._inference.variance.jackknife.MOST_GROUPS", 40)
    first, again, other = (
        cr.fit("Y ~ A | treat: A ~ L + V", read("point.csv"), cov_type="jackknife", seed=seed)
        for seed in (None, None, 1)
    )
    assert first.bse.equals(again.bse) and not first.bse.equals(other.bse) and "39 degrees" in flat(first)
    np.testing.assert_allclose(first.bse, cr.fit("Y ~ A | treat: A ~ L + V", read("point.csv")).bse, rtol=0.35)


def test_the_jackknife_is_refused_where_it_is_not_valid(complete):
    with pytest.raises(cr.OptionError, match="step function"):
        quiet_fit(AFT, read("survival.csv"), **LONG, q="event", cov_type="jackknife")
    with pytest.raises(cr.OptionError, match="only to the bootstrap"):
        quiet_fit(MSM, complete, **LONG, regimes=ARMS, cov_type="jackknife", n_boot=10)
    with pytest.raises(cr.EstimationError, match="rests on that one"):
        quiet_fit(MSM, complete, **LONG, regimes=ARMS, cov_type="jackknife", cluster="V")


@pytest.mark.parametrize("is_function", [False, True])
def test_copies_whose_rules_read_different_constants_are_warned_of(is_function):
    def one(data, k):
        rule = (lambda history: k < history.L) if is_function else "L > k"
        return cr.fit(MSM, data, **LONG, regimes={"never": 0, "rule": rule})

    cr.pool([one(data, 0) for data in copies("complete.csv")])
    with pytest.warns(cr.DataWarning, match="different values of 'k'"):
        cr.pool([one(data, k / 10) for k, data in enumerate(copies("complete.csv"))])


def test_a_restricted_mean_is_pooled_on_the_scale_of_its_interval():
    formula = "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | censor: C ~ L"
    fits = [quiet_fit(formula, data, **LONG, regimes=ARMS) for data in copies("trials_stops.csv")]
    shares, errors = (np.array([res.rmst(2)[name] / 3 for res in fits]) for name in ("estimate", "std_error"))
    middle, _, _, margin = by_hand(logit(shares), errors / (shares * (1 - shares)))
    expected = 3 * expit(np.array([middle, middle - margin, middle + margin]).T)
    np.testing.assert_allclose(cr.pool(fits).rmst(2)[["estimate", "conf_low", "conf_high"]], expected)


def test_pooled_survival_curves_take_the_default_times_by_position():
    sim = cr.datasets.lifetimes(400)
    pooled = cr.pool([quiet_fit(AFT, sim.data.assign(L=sim.data.L * sim.data.id % k), **LONG) for k in (2, 3)])
    pd.testing.assert_frame_equal(pooled.curves(None), pooled.curves())


def test_a_risk_that_one_copy_has_at_zero_is_pooled_as_it_is():
    risks, errors = np.array([[0, 0.2], [0.1, 0.3], [0.2, 0.4]]), np.full((3, 2), 0.05)
    table = pool_estimates(Estimates(*copy, LOGIT) for copy in zip(risks, errors, strict=True)).frame(0.05)
    middle, error, _, margin = by_hand(risks[:, 0], errors[:, 0])
    np.testing.assert_allclose(table.iloc[0, :4], [middle, error, 0, middle + margin])
    assert table["estimate"][1] == pytest.approx(expit(logit(risks[:, 1]).mean()))


def test_copies_that_end_at_different_times_are_compared_only_at_a_named_time():
    formula, data = "hazard(D) ~ regime + t | treat: A ~ L + A_lag | censor: C ~ L", read("trials_stops.csv")
    pooled = cr.pool(quiet_fit(formula, data[data.t <= last], **LONG, regimes=ARMS) for last in (2, 3))
    with pytest.raises(cr.OptionError, match="differ in their last time"):
        pooled.table()
    np.testing.assert_allclose(pooled.table(time=2)["risk"], pooled.regime_means(time=2)["estimate"])


def test_terms_that_have_no_time_ratio_under_a_users_rate_have_no_pooled_one():
    formula, data = AFT.replace("aft(A)", "aft(A + A:L)"), cr.datasets.lifetimes(400).data
    pooled = cr.pool(
        quiet_fit(formula, data.assign(L=data.L * k), **LONG, rate=lambda psi, z: np.exp(2 * psi @ z)) for k in (1, 1.1)
    )
    with pytest.raises(cr.OptionError, match="no time ratio apart from the others"):
        pooled.time_ratio()
