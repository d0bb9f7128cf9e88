import pickle

import by_hand
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, flat, quiet_fit, read
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import causalregimes as cr
from causalregimes._inference.survival import kaplan_meier, kaplan_meier_influence
from causalregimes.datasets import lifetimes

matplotlib.use("Agg")
SIM = lifetimes()
FORMULA = "Surv(time, died, end=end) ~ aft(A) | treat: A ~ L + A_lag"


@pytest.fixture(scope="module")
def res():
    return cr.fit(FORMULA, SIM.data, **LONG)


def test_the_interval_ends_where_the_test_starts_to_reject(res):
    assert_allclose([res.g_test(limit).pvalue for limit in res.conf_int(0.1).iloc[0]], 0.1)
    assert res.g_test(res.params).statistic < 1e-15
    assert_allclose(res.conf_int(method="wald").iloc[0], stats.norm.interval(0.95, res.params["A"], res.bse["A"]))
    assert_allclose(res.tidy()[["conf_low", "conf_high"]], res.confidence_set())
    assert_allclose(res.time_ratio()[["conf_high", "conf_low"]], np.exp(-res.conf_int()))


def test_every_root_is_found():
    counts = []
    for seed in range(6):
        data = lifetimes(1500, seed=seed).data
        res, surprise = (
            quiet_fit(FORMULA, data, q="time", **LONG),
            data["A"] - smf.logit("A ~ L + A_lag", by_hand.with_history(data)).fit(disp=0).predict(),
        )
        grid = np.linspace(-5, 5, 161)
        rates = [(np.exp(psi * data["A"].to_numpy()), min(1, np.exp(psi))) for psi in grid]
        signs = np.sign([surprise @ by_hand.untreated_columns(data, *rate)["X"] for rate in rates])
        assert_allclose(res.roots["A"], grid[:-1][np.diff(signs) != 0] + 1 / 32, atol=1 / 32)
        assert (f"{len(res.roots)} roots" in flat(res)) == (len(res.roots) > 1)
        counts.append(len(res.roots))
    assert max(counts) > 1


def test_a_split_and_open_confidence_set_is_called_so():
    with pytest.warns(cr.ConvergenceWarning, match="split and open-ended"):
        res = cr.fit(FORMULA, read("survival.csv"), q="time", **LONG)
    assert "split and open-ended" in flat(res)
    found = res.confidence_set().to_numpy()
    for psi in np.linspace(-5, 5, 333):
        assert (res.g_test(psi).pvalue > 0.05) == any(low < psi < high for low, high in found)
    assert res.conf_int().iloc[0].tolist() == [found[0, 0], found[-1, 1]]


def test_two_roots_between_neighbouring_grid_points_are_both_found():
    """The score of this q is a multiple of (exp(psi) - 1.02)(exp(psi) - 1.06)."""
    data = pd.DataFrame({"A": [0, 1] * 50, "time": 1.0, "died": 1})
    noise = np.resize([1, 1, -1, -1], 100) * 0.01

    def q(time, history):
        return history["A"] * (time - 1.02) * (time - 1.06) + noise

    assert_allclose(quiet_fit("Surv(time, died) ~ aft(A) | treat: A ~ 1", data, q=q).roots["A"], np.log([1.02, 1.06]))


def test_the_edge_of_the_search_is_never_a_limit(res):
    with pytest.warns(cr.ConvergenceWarning, match="open-ended"):
        narrow = cr.fit(FORMULA, SIM.data, bounds=(res.params["A"] - 0.01, 2), **LONG)
    assert_allclose(narrow.conf_int().iloc[0], [-np.inf, res.conf_int().iloc[0, 1]])
    assert narrow.time_ratio()["conf_high"].item() == np.inf


def test_no_root_is_an_error_with_the_range_and_the_statistics(res):
    low, high = (res.g_test(psi).statistic for psi in (1, 2))
    words = f"A from 1 to 2. Its statistic is {low:.4g} at the lower end and {high:.4g}"
    with pytest.raises(cr.EstimationError, match=words):
        cr.fit(FORMULA, SIM.data, bounds=(1, 2), **LONG)
    with pytest.raises(cr.EstimationError, match="A from 1 to 2, A:L from -5 to 5"):
        cr.fit(FORMULA.replace("aft(A)", "aft(A + A:L)"), SIM.data, bounds={"A": (1, 2)}, **LONG)


def test_untreated_times_are_artificially_censored_and_the_summary_counts_them(res):
    data, psi = SIM.data, res.params["A"]
    people = data.groupby("id").first()
    full = (np.minimum(1, data["time"] - data["t"]) * np.exp(psi * data["A"])).groupby(data["id"]).sum()
    bound = people["end"] * np.exp(psi)
    event = (people["died"] == 1) & (full < bound)
    assert_allclose(res.untreated_times(), np.c_[np.minimum(full, bound), event, full, np.ones(len(full))])
    assert f"of which {people['died'].sum() - event.sum()} are artificially censored" in flat(res)
    assert_allclose(res.predict(), np.exp(psi * data["A"]))


def test_kaplan_meier_and_its_errors_are_statsmodels():
    random = np.random.default_rng(0)
    times, events = random.integers(1, 30, 300).astype(float), random.random(300) < 0.6
    theirs = SurvfuncRight(times, events)
    at = theirs.surv_times[:-1]
    assert_allclose(kaplan_meier(times, events, np.ones(300), at), theirs.surv_prob[:-1])
    assert_allclose(
        np.linalg.norm(kaplan_meier_influence(times, events, np.ones(300), at), axis=1), theirs.surv_prob_se[:-1]
    )


@pytest.mark.parametrize("censoring", ["end", "both"])
def test_curves_recover_the_weibull_and_their_errors_agree_with_the_bootstrap(censoring):
    sim, times = lifetimes(4000, censoring=censoring), np.array([1.0, 2, 4])
    curves = cr.fit(sim.formula, sim.data, **LONG).curves(times)
    truth = np.exp(-((np.r_[times, times * np.exp(-0.5)] / 4) ** 1.4))
    assert (np.abs(curves["estimate"] - truth) < 3.5 * curves["std_error"]).all()
    resampled = cr.fit(sim.formula, sim.data, cov_type="bootstrap", n_boot=300, seed=0, **LONG)
    assert_allclose(resampled.curves(times)["std_error"], curves["std_error"], rtol=0.16)


def test_a_curve_is_unknown_beyond_the_data_and_with_a_changing_modifier(res):
    assert res.curves([1, 100])["estimate"].isna().tolist() == [False, True, False, True]
    two = cr.fit(FORMULA.replace("aft(A)", "aft(A + A:L)"), SIM.data, **LONG)
    assert two.curves().index.unique("A").tolist() == [0]
    with pytest.raises(cr.OptionError, match="only the untreated curve"):
        two.curves(treatments=[1])
    assert_allclose(two.time_ratio({"L": [0, 1]})["estimate"], np.exp(-two.params.cumsum()))


def test_plots_draw_the_statistic_its_contours_and_the_curves(res):
    x, y = res.plot().lines[0].get_data()
    assert_allclose(y[::50], [res.g_test(psi).statistic for psi in x[::50]])
    assert len(res.plot("curves").lines) == 2
    two = cr.fit(FORMULA.replace("aft(A)", "aft(A + A:L)"), SIM.data, **LONG)
    assert two.plot().get_ylabel() == "Coefficient of A:L"
    plt.close("all")


def test_results_pickle_with_a_lambda_for_q():
    res = cr.fit(FORMULA + " | outcome: L", SIM.data, q=lambda remaining: np.sqrt(remaining), **LONG)
    copy = pickle.loads(pickle.dumps(res))
    assert copy.g_test(0) == res.g_test(0)
    assert all("std err" in str(model.summary()) for model in copy.models.values())


def first_subject(**values):
    return lambda d: d.assign(**{name: d[name].mask(d["id"] == 1, value) for name, value in values.items()})


ROWS = "Surv(t, stop, died * (stop == time)) ~ aft(A) | treat: A ~ L"


@pytest.mark.parametrize(
    ("formula", "spoil", "options", "words"),
    [
        (FORMULA.replace(", end=end", ""), None, {}, "are censored. On the untreated.*depends on treatment.*end="),
        (FORMULA, first_subject(died=0, end=99), {}, r"1 subject \(ids 1\) .* censored before end=.*censor:"),
        (FORMULA, first_subject(end=0.001), {}, "after end= for 1 subject.*relies on"),
        (FORMULA, first_subject(time=0), {}, "not positive.*1 subject.*stretches"),
        (FORMULA, first_subject(time=np.nan, died=1), {}, "'time' is missing"),
        (FORMULA, first_subject(end=np.nan), {}, "'end' is missing"),
        (FORMULA, first_subject(died=2), {}, "must be 0 or 1"),
        (FORMULA, lambda d: d.assign(time=d["time"] + d["t"]), {}, r"Surv\(start, stop, event\)"),
        (FORMULA, lambda d: d.assign(died=0, end=d["time"]), {}, "Nobody fails"),
        (ROWS, lambda d: d.assign(stop=d["t"] + 0.5), {}, "may leave no gap"),
        (ROWS, lambda d: d.assign(stop=d["t"]), {}, "not positive"),
        (FORMULA + " + time", None, {}, "outcome is not known"),
        (FORMULA.replace("aft(A)", "aft(A + L)"), None, {}, "must hold the treatment 'A'"),
        (FORMULA.replace("aft(A)", "aft(A + I(2*A))"), None, {}, "aliased"),
        (FORMULA + " | regime: 1", None, {}, "takes no regime:"),
        (FORMULA, None, {"q": "logrank"}, "single randomisation"),
        (FORMULA, None, {"q": "remainig"}, "Did you mean 'remaining'"),
        (FORMULA, None, {"q": lambda x: x[:5]}, "for each row"),
        (FORMULA, None, {"bounds": (1, -1)}, r"pair \(low, high\)"),
        (FORMULA, None, {"method": "ml", "q": "log"}, "only to method='gest'"),
        (FORMULA + " | covariate: L ~ U + L", None, {"method": "ml"}, "not known yet"),
        (FORMULA, None, {"cov_type": "model", "cluster": "id"}, "holds only without"),
        (FORMULA, None, {"family": "binomial"}, "does not apply"),
    ],
)
def test_bad_input_is_an_error_that_says_why(formula, spoil, options, words):
    with pytest.raises(cr.CausalRegimesError, match=words):
        cr.fit(formula, spoil(SIM.data) if spoil else SIM.data, **LONG, **options)


def test_a_planned_end_that_is_modelled_as_a_loss_is_a_warning():
    data = SIM.data.assign(died=SIM.data["died"] * (SIM.data["time"] < 4), time=SIM.data["time"].clip(upper=4))
    with pytest.warns(cr.PositivityWarning, match="pass end="):
        cr.fit("Surv(time, died) ~ aft(A) | treat: A ~ L + A_lag | censor: ~ L", data, **LONG)


def test_the_region_of_two_parameters_is_what_the_test_accepts_and_the_intervals_span_it():
    sim = cr.datasets.lifetimes(1500, psi=(-0.5, 0.3))
    res = quiet_fit(sim.formula, sim.data, **LONG)
    boundary, limits = res.confidence_set(0.2), res.conf_int(0.2, method="test")
    assert [res.g_test(point).pvalue for _, point in boundary[::9].iterrows()] == pytest.approx([0.2] * 8, abs=1e-3)
    np.testing.assert_allclose(limits.T, boundary.agg(["min", "max"]), atol=0.01 * res.bse.min())
    # In a large sample the region is Wald's ellipse, whose shadow reaches sqrt(-2 log alpha) standard errors.
    np.testing.assert_allclose((limits[1] - limits[0]) / 2, np.sqrt(-2 * np.log(0.2)) * res.bse, rtol=0.15)
    narrow = quiet_fit(sim.formula, sim.data, **LONG, bounds={"A": (res.params["A"] - 0.01, 1)})
    assert narrow.conf_int(0.2, method="test").loc["A", 0] == -np.inf
