"""Data and arguments that the accelerated failure time model must read rightly, warn of, or refuse."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, flat, quiet_fit
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import causalregimes as cr
from causalregimes.datasets import lifetimes

DATA = lifetimes(800).data
FORMULA = "Surv(time, died, end=end) ~ aft(A) | treat: A ~ L + A_lag"
ROWS = FORMULA.replace("time, died", "start, stop, event")
POINT = "Surv(time, died) ~ aft(A) | treat: A ~ 1"
ORIGIN = pd.Timestamp("2020-01-01")


@pytest.fixture(scope="module")
def res():
    return cr.fit(FORMULA, DATA, **LONG)


def trial_with_losses(n):
    """The true psi is -0.5, and losses come at random."""
    random = np.random.default_rng(0)
    a, lost = random.integers(0, 2, n), random.exponential(15, n)
    time = random.weibull(1.5, n) * 5 * np.exp(0.5 * a)
    return pd.DataFrame({"id": range(n), "A": a, "time": np.minimum(time, lost), "died": (time < lost) * 1})


def in_rows(people, length):
    rows = people.loc[people.index.repeat(np.ceil(people["time"] / length).astype(int))]
    return rows.assign(t=rows.groupby("id").cumcount() * length)


def start_stop(data):
    stop = np.minimum(data["t"] + 1, data["time"])
    return data.assign(start=data["t"], stop=stop, event=data["died"] * (stop == data["time"]))


def is_last(data):
    return data["t"] == data.groupby("id")["t"].transform("max")


def padded(data):
    return pd.concat([data, data[is_last(data)].assign(t=lambda d: d["t"] + 1)], ignore_index=True)


@pytest.mark.parametrize("clause", ["", " | censor: ~ A"])
def test_losses_within_a_subjects_only_row_are_refused_with_cures_that_work(clause):
    with pytest.raises(cr.DataError, match=r"end=.*split follow-up into short rows.*method='ml'"):
        cr.fit(POINT + clause, trial_with_losses(500))


def test_long_rows_with_losses_are_a_warning_and_short_ones_recover_the_effect():
    people, formula = trial_with_losses(4000), POINT + " if t == 0 | censor: ~ A"
    with pytest.warns(cr.DataWarning, match="Split the rows"):
        cr.fit(formula, in_rows(people, 5), **LONG)
    for found in (cr.fit(formula, in_rows(people, 0.25), **LONG), cr.fit(POINT, people, method="ml")):
        assert abs(found.params["A"] + 0.5) < 3.5 * found.bse["A"] < 0.2


def test_a_loss_at_the_start_of_a_subjects_only_row_is_weighted_for():
    people = trial_with_losses(500).assign(died=1, C=np.arange(500) % 5 == 0)
    means = people[~people["C"]].groupby("A")["time"].mean()
    found = cr.fit(POINT + " | censor: C ~ A", people.assign(time=people["time"] * ~people["C"], died=~people["C"]))
    assert abs(found.params["A"] - np.log(means[0] / means[1])) < 1e-6


@pytest.mark.parametrize("method", ["gest", "ml"])
@pytest.mark.parametrize("layout", [lambda data: data, padded])
def test_those_who_reach_the_planned_end_may_not_be_marked_as_lost(layout, method):
    data = DATA.assign(C=is_last(DATA) & (DATA["died"] == 0))
    with pytest.raises(cr.DataError, match="followed to end=, yet censor: counts them as lost"):
        cr.fit(FORMULA + " | censor: C ~ L + A", layout(data), method=method, **LONG)


def test_staggered_planned_ends_that_are_modelled_as_losses_are_a_warning():
    with pytest.warns(cr.PositivityWarning, match="pass end="):
        cr.fit(FORMULA.replace(", end=end", "") + " | censor: ~ L + A", DATA, **LONG)


def test_a_loss_may_be_timed_at_the_start_of_its_row():
    sim = lifetimes(800, censoring="both")
    data, expected = sim.data, cr.fit(sim.formula, sim.data, **LONG)
    lost_at = data["t"].where(data["C"] == 1).groupby(data["id"]).transform("max")
    data = data.assign(time=lost_at.fillna(data["time"]))
    assert (data["time"] == 0).any()
    assert_same(cr.fit(sim.formula, data, **LONG), expected)
    assert_same(cr.fit(sim.formula.replace("time, died", "start, stop, event"), start_stop(data), **LONG), expected)


@pytest.mark.filterwarnings("ignore:.*seem to be rounded")
def test_padding_that_is_marked_as_lost_does_not_undo_a_failure_or_a_completion():
    data = DATA.assign(time=np.ceil(DATA["time"]), end=np.ceil(DATA["end"]))
    marked = padded(data).assign(C=lambda d: d["t"] >= d["time"])
    assert_same(cr.fit(FORMULA + " | censor: C ~ 1", marked, **LONG), cr.fit(FORMULA, data, **LONG))


def test_the_likelihood_censors_at_a_gap_without_a_censoring_model():
    gap = (DATA["t"] == 2) & (DATA["id"] % 4 == 0)
    cut, formula = gap.groupby(DATA["id"]).transform("any"), FORMULA + " | covariate: L ~ U + A_lag"
    expected = DATA.assign(time=DATA["time"].mask(cut, 2), died=DATA["died"] * ~cut)
    found = cr.fit(formula, DATA.assign(L=DATA["L"].mask(gap)), method="ml", missing="censor", **LONG)
    assert_same(found, cr.fit(formula, expected, method="ml", **LONG), rtol=1e-5)


@pytest.mark.parametrize("end", [DATA["time"], DATA["end"].mask(DATA["died"] == 1, np.inf)])
def test_an_end_that_depends_on_failing_is_refused(end):
    with pytest.raises(cr.DataError, match="had they lived"):
        cr.fit(FORMULA, DATA.assign(end=end), **LONG)


@pytest.mark.parametrize("column", ["end", "time"])
def test_times_in_single_precision_give_the_same_fit(res, column):
    assert_same(cr.fit(FORMULA, DATA.astype({column: "float32"}), **LONG), res, rtol=1e-5)


def as_dates(*columns):
    return DATA.assign(**{name: ORIGIN + pd.to_timedelta(DATA[name], "D") for name in columns})


@pytest.mark.parametrize("columns", [["t"], ["time"], ["end"], ["time", "end"], ["t", "time"]])
def test_dates_may_not_be_mixed_with_numbers(columns):
    with pytest.raises(cr.DataError, match="not on one clock"):
        cr.fit(FORMULA, as_dates(*columns), **LONG)


def test_dates_need_a_start():
    with pytest.raises(cr.DataError, match="not on one clock"):
        cr.fit(FORMULA.replace(" + A_lag", ""), as_dates("time", "end").query("t == 0"))


def test_with_dates_curves_take_time_spans_as_days(res):
    found = cr.fit(FORMULA, as_dates("t", "time", "end"), **LONG).curves(pd.to_timedelta([36, 48], "h"))
    pd.testing.assert_frame_equal(found, res.curves([1.5, 2]), rtol=1e-4)


@pytest.mark.parametrize("more", [" + stop", " + I(stop - start)", " | outcome: I(end - stop)"])
def test_a_stop_that_failure_brings_forward_may_not_be_read(more):
    with pytest.raises(cr.FormulaError, match=r"gives away the failure time.*Use 'start'"):
        cr.fit(ROWS + more, start_stop(DATA), id="id")


@pytest.mark.filterwarnings("ignore:.*seem to be rounded")
def test_a_stop_on_a_fixed_schedule_may_be_read():
    data = start_stop(DATA.assign(time=np.ceil(DATA["time"]), end=np.ceil(DATA["end"])))
    assert_same(cr.fit(ROWS + " + stop", data, id="id"), cr.fit(ROWS + " + start", data, id="id"))


def test_rows_that_stop_long_before_the_failure_time_are_a_warning():
    with pytest.warns(cr.DataWarning, match="taken to hold throughout"):
        cr.fit(FORMULA, DATA[DATA["t"] < 3], **LONG)


def test_the_treatment_taken_does_not_depend_on_the_order_of_a_term():
    random = np.random.default_rng(0)
    arm, untreated, k = random.integers(0, 2, 4000), random.weibull(1.5, 4000), random.uniform(0.5, 1.5, 4000)
    a = random.binomial(1, special.expit(3 * arm - 1 - untreated))
    data = pd.DataFrame({"arm": arm, "A": a, "k": k, "time": untreated * np.exp(0.5 * a * k), "died": 1})
    formula = "Surv(time, died) ~ aft({}) | treat: arm ~ 1".format
    for term in ("A:k", "k:A"):
        with pytest.raises(cr.FormulaError, match=r"could be 'A' or 'k'.*baseline"):
            cr.fit(formula(term), data)
    expected = optimize.brentq(lambda psi: (arm - arm.mean()) @ (k * data["time"] * np.exp(psi * a * k)), -2, 1)
    for term in ("A:baseline(k)", "baseline(k):A"):
        assert_allclose(cr.fit(formula(term), data).params, expected)


@pytest.mark.parametrize("labels", [[0, 1], [1, 2], ["no", "yes"]])
def test_new_data_may_give_a_lag_as_a_column(labels):
    data = DATA.assign(A=np.take(labels, DATA["A"]))
    found = quiet_fit(FORMULA.replace("aft(A)", "aft(A + A_lag)"), data, **LONG)
    new = pd.DataFrame({"A": np.take(labels, [1, 1, 0]), "A_lag": np.take(labels, [0, 1, 1])})
    rates = np.exp(np.array([[1, 0], [1, 1], [0, 1]]) @ found.params)
    assert_allclose(found.predict(new), rates)
    assert_allclose(found.time_ratio(new)["estimate"], 1 / rates)
    assert_allclose(found.predict(new[["A"]].assign(id=1, t=range(3))), rates)


def test_a_far_root_is_a_warning_when_the_test_accepts_smaller_effects():
    """All times are 1, so with this q the score is 0 at a log rate of 2, and nearly so at 0."""
    cells = pd.DataFrame({"A": [0, 1] * 200, "V": [0, 0, 1, 1] * 100, "time": 1.0, "died": 1})
    noise = np.resize([1, 1, 1, 1, -1, -1, -1, -1], 400)

    def q(time, history):
        psi = np.log(time)
        return history["A"] * (psi - 2) * (psi**2 + 0.01) + noise

    with pytest.warns(cr.ConvergenceWarning, match="nearer to no effect than the estimate"):
        found = cr.fit("Surv(time, died) ~ aft(A + A:V) | treat: A ~ V", cells, q=q)
    assert_allclose(found.params, [2, 0], atol=1e-6)
    assert found.g_test(0).statistic < stats.chi2.isf(0.05, 2)


def test_a_well_determined_pair_has_no_such_note():
    sim = lifetimes(1500, psi=(-0.5, 0.3))
    assert "far outside" not in flat(cr.fit(sim.formula, sim.data, **LONG))


@pytest.mark.parametrize(
    "q",
    [
        lambda *, remaining: remaining,
        lambda event, *, remaining, power=1: remaining**power,
        lambda x, remaining=None: remaining,
        lambda time, delta, remaining, **more: remaining,
    ],
)
def test_a_function_for_q_gets_what_it_names(q):
    seen = quiet_fit(FORMULA, DATA, q=q, **LONG).g_test(0).statistic
    assert_allclose(seen, cr.fit(FORMULA, DATA, q="remaining", **LONG).g_test(0).statistic)


@pytest.mark.parametrize("q", [lambda remaining, h: remaining, lambda x, *, h: x, lambda x, *, time, h=1: x])
def test_a_function_for_q_whose_parameters_are_unclear_is_refused(q):
    with pytest.raises(cr.OptionError, match="not clear what q's parameter"):
        cr.fit(FORMULA, DATA, q=q, **LONG)


@pytest.mark.parametrize("times", [["a"], [np.nan, 1], [], [[1, 2]], [ORIGIN], pd.to_timedelta([1], "D")])
def test_curves_refuse_times_that_are_not_on_the_datas_clock(res, times):
    with pytest.raises(cr.OptionError, match="times="):
        res.curves(times)


@pytest.mark.parametrize("treatments", [[], "x", [np.nan]])
def test_curves_refuse_treatments_that_are_no_doses(treatments):
    found = quiet_fit(FORMULA, lifetimes(800, treatment="dose").data, **LONG)
    with pytest.raises(cr.OptionError, match="treatments="):
        found.curves(treatments=treatments)
