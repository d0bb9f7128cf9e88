"""The difference between two curves, units of time, small counts in plots, and balance over many times."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quiet_fit, read
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import causalregimes as cr

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
WEIGHTS = "treat: A ~ L + A_lag | censor: C ~ L"
RISK = f"risk(D) ~ regime * C(t) | {WEIGHTS}"
MONTH = 365.2425 / 12


def axes():
    return Figure().subplots()


@pytest.fixture(scope="module")
def events():
    return read("trials_stops.csv").query("t <= 3")


@pytest.fixture(scope="module")
def risks(events):
    return quiet_fit(RISK, events, **ARMS)


@pytest.mark.parametrize("newdata", [None, {"V": [1]}])
def test_the_band_of_independent_differences_has_sidaks_width(newdata):
    random, n = np.random.default_rng(0), 4000
    data = pd.DataFrame({"id": np.repeat(range(n), 5), "t": np.tile(range(5), n), "Y": random.normal(size=5 * n)})
    data = data.assign(A=data["id"] % 2, V=data["id"] // 2 % 2)
    res = quiet_fit("repeated(Y) ~ regime * C(t) + V | treat: A ~ 1 if t == 0", data, **ARMS)
    table = res.contrast("always", "never", band=True, newdata=newdata)
    assert len(table) == 5
    assert_allclose(table.eval("(band_high - estimate) / std_error"), stats.norm.ppf((1 + 0.95**0.2) / 2), rtol=0.015)


def test_the_band_at_one_time_is_its_interval(risks):
    table = risks.contrast("always", "never", "ratio", time=[3], band=True)
    assert_allclose(table[["band_low", "band_high"]], table[["conf_low", "conf_high"]], rtol=0.01)


def test_a_time_before_the_first_event_does_not_cost_a_ratio_its_band(events):
    data = events[~events["id"].isin(events.query("t == 0 and D == 1 and A == 1")["id"])]
    table = quiet_fit(RISK, data, **ARMS).contrast("always", "never", "ratio", band=True)
    assert table["estimate"].iloc[0] == 0 and (table["band_high"] > table["conf_high"]).all()


def test_the_difference_is_drawn_from_zero_with_its_band(risks):
    ax, curves = risks.plot("difference", ax=axes()), risks.curves()["estimate"]
    assert_allclose(ax.lines[1].get_xydata(), np.c_[range(5), [0, *(curves["always"] - curves["never"])]])
    drawn = np.concatenate([path.vertices[:, 1] for shape in ax.collections for path in shape.get_paths()])
    assert drawn.min() == pytest.approx(risks.contrast("always", "never", band=True)["band_low"].min())
    ratios = risks.plot("difference", contrast=("never", "always", "ratio"), ax=axes())
    assert ratios.get_yscale() == "log" and ratios.get_legend().get_texts()[0].get_text() == "never vs always"
    assert_allclose(ratios.lines[1].get_ydata()[1:], curves["never"] / curves["always"])


@pytest.mark.parametrize(
    ("change", "options", "days"),
    [
        (lambda d: d, {"every": "30D"}, 30),
        (lambda d: d.assign(t=d["t"] * 30 + 60), {"every": "30D"}, 30),
        (lambda d: d.assign(t=pd.Timestamp("2021-01-01") + d["t"] * pd.Timedelta(days=14)), {}, 14),
        (lambda d: d.assign(t=pd.period_range("2021-01", periods=4, freq="M")[d["t"]]), {}, MONTH),
        (lambda d: d.assign(start=pd.to_datetime(d["id"] + 91 * d["t"], unit="D")), {}, 91),
    ],
)
def test_a_time_axis_counts_in_the_chosen_unit(events, change, options, days):
    res = quiet_fit(RISK, change(events), **ARMS)
    ax = res.plot(unit="months", ax=axes(), **options)
    assert ax.get_xlabel() == "Months of follow-up"
    assert_allclose(ax.lines[0].get_xdata(), np.arange(5) * days / MONTH)
    assert_allclose(res.plot("positivity", unit="day", ax=axes(), **options).lines[0].get_xdata(), np.arange(4) * days)


def test_the_number_at_risk_under_a_tick_is_that_of_the_row_it_lies_in(risks):
    ax = risks.plot(unit="days", every="30D", ax=axes())
    followers = risks.positivity().loc["never", "followers"]
    shown = {text.xy[0]: text.get_text() for text in ax.texts[2:5]}
    assert shown == {0: f"{followers[0]:,}", 50: f"{followers[1]:,}", 100: f"{followers[3]:,}"}


def test_chosen_times_stand_at_the_ends_of_their_rows(events):
    res = quiet_fit(RISK, events, **ARMS, times=[1, 3])
    ax = res.plot(unit="weeks", every="14D", ax=axes())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["4", "8"]
    assert_allclose(res.plot("difference", unit="weeks", every="14D", ax=axes()).lines[1].get_xdata(), [4, 8])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"unit": "months"}, "every='30D'"),
        (lambda d: d, {"every": "30D"}, "Add a unit"),
        (lambda d: d, {"unit": "months", "every": 30}, "needs a unit"),
        (lambda d: d, {"unit": "mnths", "every": "30D"}, "Did you mean 'months'"),
        (lambda d: d, {"kind": "weights", "unit": "days"}, "unit= applies only"),
        (lambda d: d, {"contrast": ("always", "never")}, "contrast= applies only"),
        (lambda d: d, {"kind": "difference", "contrast": "always"}, "names two regimes"),
        (lambda d: d.assign(t=d["t"] ** 2), {"unit": "days", "every": "30D"}, "differ in length"),
        (lambda d: d.assign(start=pd.to_datetime(7 * d["t"], unit="D")), {"unit": "days", "every": "30D"}, "7 days"),
    ],
)
def test_a_time_axis_that_would_be_wrong_is_refused(events, change, options, message):
    with pytest.raises(cr.OptionError, match=message):
        quiet_fit(RISK, change(events), **ARMS).plot(ax=axes(), **options)


def test_failure_times_count_in_another_unit_only_if_they_are_dates():
    sim = cr.datasets.lifetimes(300)
    with pytest.raises(cr.OptionError, match="plain numbers"):
        cr.fit(sim.formula, sim.data, **sim.options).plot("curves", unit="years", ax=axes())


def test_plots_leave_out_small_counts(events):
    res = quiet_fit(RISK, events[events["id"].isin(events["id"].unique()[:60])], **ARMS)
    counts = res.positivity()["followers"]
    assert counts.between(1, 9).any()
    texts = [text.get_text() for text in res.plot(min_count=10, ax=axes()).texts]
    assert "<10" in texts and {int(text) % 10 for text in texts if text.isdigit()} == {0}
    heights = np.concatenate([bar.get_xy()[:, 1] for bar in res.plot("weights", min_count=10, ax=axes()).patches])
    assert heights.max() >= 10 and not ((heights > 0) & (heights < 10)).any()


def test_pooled_fits_are_drawn_from_their_pooled_tables(events, risks):
    pooled = cr.pool([risks, quiet_fit(RISK, events.assign(L=events["L"] + events["t"] / 5), **ARMS)])
    assert_allclose(pooled.plot(ax=axes()).lines[0].get_ydata()[1:], pooled.curves().loc["never", "estimate"])
    expected = pooled.contrast("always", "never", time=range(4))["estimate"]
    assert_allclose(pooled.plot("difference", ax=axes()).lines[1].get_ydata()[1:], expected)


def test_balance_over_24_months_and_three_arms_is_one_cell_for_each_covariate_and_time():
    random, n, names = np.random.default_rng(0), 400, [f"x{number}" for number in range(8)]
    data = pd.DataFrame(random.normal(size=(24 * n, 9)), columns=[*names, "Y"])
    data = data.assign(id=np.repeat(range(n), 24), t=np.tile(range(24), n), A=random.choice(list("abc"), 24 * n))
    res = quiet_fit(f"repeated(Y) ~ A | treat: A ~ {' + '.join(names)}", data, **LONG)
    ax = res.plot("balance", ax=Figure(layout="constrained").subplots())
    worst = res.balance()["after"].abs().groupby(["covariate", "t"]).max().unstack()
    assert_allclose(ax.collections[1].get_array().reshape(8, 24), worst)
    ax.figure.savefig(io.BytesIO())
    for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [label.get_window_extent() for label in labels]
        assert not any(box.count_overlaps(boxes) > 1 for box in boxes)


def test_the_balance_of_models_of_adherence_can_be_drawn(events):
    res = quiet_fit("risk(D) ~ regime * C(t) | treat: adherence(A) ~ L | censor: C ~ L", events, **ARMS)
    labels = [text.get_text() for text in res.plot("balance", ax=axes()).get_legend().get_texts()]
    assert labels == ["L (never)", "L (always)"]
