"""The best value of an index between the grid's points, and median survival times."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quiet_fit, read
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.special import expit
from scipy.stats import norm

import causalregimes as cr


def events():
    data = read("complete.csv").query("id <= 400")
    data = data.assign(D=1 * (np.random.default_rng(0).random(len(data)) < expit(-1 - data["A"] * data["L"])))
    return data[data.groupby("id")["D"].cumsum() == data["D"]]


GRID = {"theta": np.linspace(-1, 1, 5)}
RULE = "regime: L <= theta | treat: A ~ L"
CURVED = f"Y ~ theta + I(theta^2) | {RULE}"


def world(n=2000, peak=0.25, size=1.0, seed=0):
    """Treatment helps while L is below `peak` - V / 2, so that is the best threshold."""
    random = np.random.default_rng(seed)
    marker, group, other = random.uniform(-1.5, 1.5, n), random.binomial(1, 0.5, n), random.uniform(-1.5, 1.5, n)
    treated = random.binomial(1, expit(0.5 * marker))
    outcome = size * treated * (peak - group / 2 - marker) + 0.3 * marker + random.normal(0, 0.5, n)
    return pd.DataFrame({"L": marker, "M": other, "V": group, "A": treated, "Y": outcome})


@settings(max_examples=5, deadline=None)
@given(st.floats(0, 0.6), st.sampled_from([0.05, 0.2]), st.integers(0, 99))
def test_a_quadratics_peak_is_its_vertex_with_fiellers_interval(peak, alpha, seed):
    res = cr.fit(CURVED, world(peak=peak, seed=seed), grid=GRID)
    (_, b, c), v, z = res.params, res.cov_params().to_numpy()[1:, 1:], norm.isf(alpha / 2)
    limits = np.sort(np.roots([4 * (c**2 - z**2 * v[1, 1]), 4 * (b * c - z**2 * v[0, 1]), b**2 - z**2 * v[0, 0]]))
    found = res.optimal(continuous=True, alpha=alpha).iloc[0]
    assert found["theta"] == pytest.approx(-b / (2 * c), abs=1e-6)
    np.testing.assert_allclose([found["theta_low"], found["theta_high"]], limits, atol=0.005 * np.ptp(limits))
    at_peak = res.t_test([[1, found["theta"], found["theta"] ** 2]])
    assert found["estimate"] == pytest.approx(res.params @ [1, found["theta"], found["theta"] ** 2])
    assert found["std_error"] == pytest.approx(float(np.ravel(at_peak.sd)[0]))
    assert not found["at_edge"]


def test_each_group_gets_its_own_true_threshold():
    res = cr.fit(f"Y ~ (theta + I(theta^2)) * V | {RULE}", world(20_000), grid=GRID)
    found = res.optimal(pd.DataFrame({"V": [1, 0]}, ["b", "a"]), continuous="theta")
    assert found.index.tolist() == ["b", "a"]
    assert (np.abs(found["theta"] - [-0.25, 0.25]) < found["theta_high"] - found["theta_low"]).all()
    assert (found["theta_high"] - found["theta_low"] < 0.1).all()


def test_the_least_mean_is_the_greatest_of_its_negative():
    data, columns = world(), ["theta", "theta_low", "theta_high"]
    least = cr.fit(CURVED, data.assign(Y=-data["Y"]), grid=GRID).optimal(continuous=True, maximize=False)
    np.testing.assert_allclose(
        least[columns], cr.fit(CURVED, data, grid=GRID).optimal(continuous=True)[columns], atol=1e-6
    )


def test_a_peak_beyond_the_grid_gives_the_edge():
    found = cr.fit(CURVED, world(peak=3), grid=GRID).optimal(continuous=True).iloc[0]
    assert found[["theta", "theta_low", "theta_high", "at_edge"]].tolist() == [1, 1, 1, True]


def test_a_trough_and_a_lower_edge_are_not_in_the_interval():
    found = cr.fit(CURVED, world(size=-1, peak=0.6), grid=GRID).optimal(continuous=True).iloc[0]
    assert found[["theta", "theta_low", "theta_high"]].tolist() == [-1, -1, -1]


def test_a_curve_without_signal_leaves_the_whole_range_open():
    data = world(size=0)
    mirrored = pd.concat([data.assign(Y=data["Y"] * sign) for sign in (1, -0.98)], ignore_index=True)
    found = cr.fit(CURVED, mirrored, grid=GRID).optimal(continuous=True).iloc[0]
    assert found[["theta_low", "theta_high"]].tolist() == [-1, 1]


def test_a_mean_that_ignores_the_index_has_no_best_value():
    found = cr.fit(f"Y ~ V + V:theta + V:I(theta^2) | {RULE}", world(), grid=GRID).optimal(continuous=True)
    assert found["theta"].isna().tolist() == [True, False]
    assert found.loc[0, ["theta_low", "theta_high", "at_edge"]].tolist() == [-1, 1, False]


def test_a_kink_can_be_the_peak():
    res = cr.fit(f"Y ~ theta + abs(theta - 0.123) | {RULE}", world(peak=0.37), grid=GRID)
    assert res.optimal(continuous=True)["theta"].item() == pytest.approx(0.123, abs=1e-6)


def test_a_straight_line_warns_that_it_has_no_peak():
    with pytest.warns(cr.DataWarning, match="straight line in theta"):
        cr.fit(f"Y ~ theta | {RULE}", world(), grid=GRID).optimal(continuous=True)


def test_two_indices_reach_the_stationary_point_or_are_searched_one_at_a_time():
    data = world(4000)
    data["Y"] += 0.5 * data["A"] * data["M"]
    formula = "Y ~ a*b + I(a^2) + I(b^2) | regime: L <= a + b * M | treat: A ~ L"
    res = cr.fit(formula, data, grid={"a": [-0.5, 0, 0.5], "b": [0, 0.5, 1]})
    p, both = res.params, res.optimal(continuous=True).iloc[0]
    expected = np.linalg.solve([[2 * p["I(a ** 2)"], p["a:b"]], [p["a:b"], 2 * p["I(b ** 2)"]]], [-p["a"], -p["b"]])
    np.testing.assert_allclose(both[["a", "b"]].astype(float), expected, atol=1e-5)
    assert both["a_low"] < both["a"] < both["a_high"] and both["b_low"] < both["b"] < both["b_high"]
    each = res.optimal(continuous="a")
    assert each["b"].tolist() == [0, 0.5, 1]
    np.testing.assert_allclose(each["a"], -(p["a"] + p["a:b"] * each["b"]) / (2 * p["I(a ** 2)"]), atol=1e-5)


@pytest.mark.parametrize("left", ["hazard", "risk"])
def test_over_time_the_best_index_has_the_least_risk(left):
    formula = f"{left}(D) ~ (theta + I(theta^2)) * t | regime: L <= theta | treat: A ~ L + A_lag"
    res = quiet_fit(formula, events(), **LONG, grid={"theta": [-2, -1, 0, 1, 2, 3]})
    for maximize, sign in ((None, 1), (True, -1)):
        found = res.optimal(continuous=True, time=1, maximize=maximize).iloc[0]
        search = minimize_scalar(
            lambda theta, sign=sign: sign * res.contrast(theta, 0, time=1)["estimate"].item(), bounds=(-2, 3)
        )
        assert found["theta"] == pytest.approx(search.x, abs=1e-3)
        curve = res.curves(regimes=[found["theta"]]).iloc[1]
        np.testing.assert_allclose(found[["estimate", "std_error"]].astype(float), curve[["estimate", "std_error"]])


@pytest.mark.parametrize(
    ("formula", "options", "continuous", "message"),
    [
        (f"Y ~ C(theta) | {RULE}", {"grid": GRID}, True, "no value between the grid's points"),
        (f"Y ~ I(theta > 0) | {RULE}", {"grid": GRID}, True, "jumps"),
        (f"Y ~ 1 | {RULE}", {"grid": GRID}, True, "no term in 'theta'"),
        (CURVED, {"grid": GRID}, "teta", "not 'teta'"),
        ("Y ~ A | treat: A ~ L", {}, True, "has none"),
        ("Y ~ regime | treat: A ~ L", {"regimes": {"a": 0, "b": 1}}, True, "numeric index"),
        (
            "Y ~ a + b | regime: a < L <= b | treat: A ~ L",
            {"grid": pd.DataFrame({"a": [-1, -1, 0], "b": [0, 1, 1]})},
            True,
            "does not cross",
        ),
    ],
)
def test_a_search_that_means_nothing_is_refused(formula, options, continuous, message):
    with pytest.raises(cr.OptionError, match=message):
        cr.fit(formula, world(500), **options).optimal(continuous=continuous)


def deaths(n=3000, periods=8, seed=0):
    """Untreated, the hazard is 0.12 or 0.32, by V. Treated, it is 0.04."""
    random, alive, rows = np.random.default_rng(seed), np.arange(n), []
    group = random.binomial(1, 0.5, n)
    treated = random.binomial(1, 0.3 + 0.4 * group)
    for t in range(periods):
        died = random.random(len(alive)) < np.where(treated[alive], 0.04, 0.12 + 0.2 * group[alive])
        rows.append(pd.DataFrame({"id": alive, "t": 10 * t, "V": group[alive], "A": treated[alive], "D": died * 1}))
        alive = alive[~died]
    return pd.concat(rows, ignore_index=True)


ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
ONCE = "treat: A ~ V if t == 0"


@pytest.mark.parametrize(
    ("structure", "options"), [("risk(D) ~ regime * C(t)", ARMS), ("hazard(D) ~ regime * C(t) * V", ARMS)]
)
def test_the_median_is_the_first_time_at_which_half_have_died(structure, options):
    """Untreated, the true risks at times 10 and 20 are 0.38 and 0.502, and at 30 it is 0.59."""
    found = cr.fit(f"{structure} | {ONCE}", deaths(), **options).median_survival()
    assert found.loc["never", ["conf_low", "conf_high"]].tolist() == [20, 30]
    assert found.loc["always", ["estimate", "conf_low", "conf_high"]].tolist() == [np.inf] * 3
    assert found.loc["always", "final_risk"] == pytest.approx(1 - 0.96**8, abs=0.04)


def test_a_median_is_given_for_named_histories_and_for_a_subgroup():
    res = cr.fit(f"hazard(D) ~ A * V | {ONCE}", deaths(), **LONG)
    for group, hazard in ((0, 0.12), (1, 0.32)):
        found = res.median_survival(regimes=[0], newdata=pd.DataFrame({"V": [group]}))
        assert found["estimate"].item() == 10 * (np.ceil(np.log(0.5) / np.log(1 - hazard)) - 1)


def test_a_naive_median_is_that_of_statsmodels():
    from statsmodels.duration.survfunc import SurvfuncRight

    data = deaths(300)
    last = data.groupby("id").last().query("A == 0")
    peer = SurvfuncRight(last["t"], last["D"])
    found = quiet_fit(f"risk(D) ~ regime * C(t) | {ONCE}", data, **ARMS, method="naive").median_survival().loc["never"]
    assert found["estimate"] == peer.quantile(0.5)
    assert (found["conf_low"], found["conf_high"]) == peer.quantile_ci(0.5, method="linear")


def test_dates_that_are_not_reached_are_missing_and_imputations_pool():
    start = pd.Timestamp("2020-01-01")
    copies = [deaths(seed=seed).assign(t=lambda d: start + pd.to_timedelta(d["t"], "D")) for seed in (0, 1)]
    fits = [cr.fit("risk(D) ~ regime * C(t) | treat: A ~ V if cum(V + 1) == V + 1", d, **ARMS) for d in copies]
    for res in (fits[0], cr.pool(fits)):
        assert res.median_survival()["conf_low"].tolist() == [start + pd.Timedelta(20, "D"), pd.NaT]


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("risk(D, competing=E)", {}, "events compete"),
        ("risk(D)", {"times": [20, 30]}, "without times="),
        ("last(D)", {}, "event over time"),
    ],
)
def test_a_median_needs_a_whole_survival_curve(left, options, message):
    data = deaths(400)
    is_other = data["D"] * (data["id"] % 2)
    res = quiet_fit(
        f"{left} ~ regime | {ONCE}", data.assign(E=is_other, D=data["D"] - is_other * ("E" in left)), **ARMS, **options
    )
    with pytest.raises(cr.OptionError, match=message):
        res.median_survival()
