"""table() at several times, per 100, with the number needed to treat, and without small counts."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quiet_fit, read
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import causalregimes as cr

TWO = {"regimes": {"no": 0, "yes": 1}}
RISK = "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | censor: C ~ L"
Z = 1.959964


def trial(*cells):
    """Events and others among the controls, and then among the treated."""
    data = pd.DataFrame({"A": np.repeat([0, 0, 1, 1], cells), "Y": np.repeat([1, 0, 1, 0], cells)})
    return quiet_fit("Y ~ regime | treat: A ~ 1", data, **TWO)


def followed(*by_arm):
    """In each arm, the events at each time and then the survivors."""
    n_times, rows = len(by_arm[0]) - 1, []
    for arm, counts in enumerate(by_arm):
        for number, end in enumerate(np.repeat(range(n_times + 1), counts)):
            rows += [(2 * number + arm, t, arm, int(t == end)) for t in range(min(end + 1, n_times))]
    data = pd.DataFrame(rows, columns=["id", "t", "A", "D"])
    return quiet_fit("risk(D) ~ regime * C(t) | treat: A ~ 1 if t == 0", data, **LONG, **TWO)


@pytest.fixture(scope="module")
def risks():
    return quiet_fit(RISK, read("trials_stops.csv").query("t <= 3"), **LONG, **TWO)


def test_each_listed_time_has_the_table_of_that_time(risks):
    table = risks.table(time=[3, 1])
    assert table.index.names == ["t", "regime"] and table.index.unique("t").tolist() == [3, 1]
    for time in (3, 1):
        pd.testing.assert_frame_equal(table.loc[time], risks.table(time=time))
    assert risks.table(time=[3, 1], formatted=True)["Ratio"].xs("no", level=1).eq("reference").all()


def test_percentages_scale_the_risks_and_differences_but_no_ratio():
    res = trial(300, 700, 100, 900)
    table = res.table(per=100)
    assert_allclose(table[["risk", "difference", "ratio"]], [[30, 0, 1], [10, -20, 1 / 3]])
    assert_allclose(table.loc["yes", "difference_high"], -20 + 100 * Z * np.sqrt((0.21 + 0.09) / 1000), rtol=1e-3)
    assert res.table(per=100, formatted=True).loc["yes", "Risk (%)"].startswith("10.0 (8.")
    assert res.table(per=1000, formatted=True).loc["yes", "Difference per 1,000"] == "-200 (-234 to -166)"


@pytest.mark.parametrize(
    ("cells", "text"),
    [
        ((300, 700, 100, 900), "5 (5 to 7) to prevent one"),
        ((100, 900, 300, 700), "5 (5 to 7) to cause one"),
        ((110, 890, 100, 900), "100 (28 to ∞) to prevent one, or 60 or more to cause one"),
        ((100, 900, 110, 890), "100 (28 to ∞) to cause one, or 60 or more to prevent one"),
    ],
)
def test_the_number_needed_to_treat_inverts_the_difference_and_its_limits(cells, text):
    res, (control, treated) = trial(*cells), np.array(cells[::2]) / 1000
    margin, gain = Z * np.sqrt((control * (1 - control) + treated * (1 - treated)) / 1000), control - treated
    far = 1 / (abs(gain) - margin) if abs(gain) > margin else np.inf
    limits = sorted(np.sign(gain) * np.array([1 / (abs(gain) + margin), far]))
    for per in (None, 1000):
        assert_allclose(res.table(nnt=True, per=per).loc["yes", "nnt":], [1 / gain, *limits], rtol=2e-3)
    assert res.table(nnt=True, formatted=True)["Number needed to treat"].tolist() == ["reference", text]


def test_few_events_are_hidden_with_every_figure_that_gives_them_back():
    res = trial(40, 160, 7, 193)
    assert res.table(min_count=10, nnt=True, formatted=True).loc["yes"].tolist() == ["200", "<10", *["hidden"] * 4]
    assert res.table(min_count=10).loc["yes", "events":].isna().all()
    assert res.table(min_count=10).loc["no", "risk"] == pytest.approx(0.2)
    against_few = res.table(min_count=10, reference="yes").loc["no"]
    assert against_few["events"] == 40 and against_few["difference":].isna().all()
    pd.testing.assert_frame_equal(res.table(min_count=7), res.table())


def test_few_without_the_event_are_hidden_too():
    assert trial(40, 160, 197, 3).table(min_count=10, formatted=True).loc["yes", "Events"] == "hidden"


@given(st.lists(st.integers(0, 25), min_size=8, max_size=8))
def test_no_two_counts_of_a_regime_that_are_shown_differ_by_a_small_count(counts):
    res = followed([*counts[:3], counts[3] + 2], [*counts[4:7], counts[7] + 2])
    for _, rows in res.table(time=[0, 1, 2], min_count=10).groupby("regime"):
        shown = np.append(rows[["subjects", "events"]].to_numpy(), 0)
        gaps = np.abs(shown[:, None] - shown)
        assert not ((gaps > 0) & (gaps < 10)).any()
        assert rows["risk"][rows["events"].isna()].isna().all()


def test_pooled_fits_take_the_same_options():
    data = read("trials_stops.csv").query("t <= 3")
    fits = [quiet_fit(RISK, data.assign(L=data["L"] + shift * data["t"]), **LONG, **TWO) for shift in (0, 0.2)]
    table = cr.pool(fits).table(time=[1, 3], per=100, nnt=True)
    mean = np.mean([res.contrast("yes", "no", time=1)["estimate"] for res in fits])
    assert_allclose(table.loc[(1, "yes"), ["difference", "nnt"]], [100 * mean, -1 / mean])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Y ~ A", {"nnt": True}, "nnt=True needs the risks"),
        ("Y ~ A", {"per": True}, "per=100 for percentages"),
        ("Y ~ A", {"per": "100"}, "per=100 for percentages"),
        ("Y ~ A", {"time": [0]}, "only to an outcome over time"),
        ("Y ~ A", {"min_count": 2.5}, "min_count"),
        ("B ~ A", {"nnt": True, "regimes": [1]}, "compares two regimes"),
        ("Y ~ A", {"time": []}, "empty list"),
    ],
)
def test_options_without_a_meaning_are_refused(complete, formula, options, message):
    res = quiet_fit(f"{formula} | treat: A ~ L", complete.query("t == 0"))
    with pytest.raises(cr.OptionError, match=message):
        res.table(**options)


def test_a_table_of_coefficients_takes_no_percentages(complete):
    with pytest.raises(cr.OptionError, match="has coefficients"):
        quiet_fit("Y ~ L | treat: L ~ V", complete.query("t == 0")).table(per=100)
