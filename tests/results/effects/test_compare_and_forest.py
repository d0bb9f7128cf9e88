"""Several fits in one table, and forest plots."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import LONG
from over_time_data import ARMS, WEIGHTS, sample
from population_data import point

import causalregimes as cr

plt = pytest.importorskip("matplotlib.pyplot")
LIMITS = ["estimate", "conf_low", "conf_high"]


@pytest.fixture(autouse=True)
def _closing_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fits():
    data = sample("D", 1500, 0)
    res = cr.fit(f"risk(D) ~ regime * C(t) | {WEIGHTS}", data, **LONG, regimes=ARMS)
    return {
        "$main$": res,
        "early": res.update(times=[0, 1]),
        "Cox": res.update("Surv(t, t + 1, D) ~ A | numer: A ~ 1", regimes=None),
    }


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_each_row_says_what_it_measures(fits):
    table = cr.compare(fits, scale="ratio", alpha=0.1)
    expected = [fits[name].contrast("always", "never", "ratio", alpha=0.1) for name in ("$main$", "early")]
    expected.append(fits["Cox"].tidy(0.1, exponentiate=True))
    np.testing.assert_allclose(table[[*LIMITS, "p_value"]], pd.concat(expected)[[*LIMITS, "p_value"]])
    text = cr.compare(fits, scale="ratio", alpha=0.1, formatted=True)
    assert text["Measure"].tolist() == ["risk ratio", "risk ratio", "hazard ratio"] and text.index.tolist() == list(
        fits
    )
    assert text["Time"].tolist() == ["t = 2", "t = 1", ""] and "Estimate (90% CI)" in text
    assert cr.compare(fits, time=1)["time"].fillna(-1).tolist() == [1, 1, -1]


def test_an_option_that_a_fit_cannot_follow_is_refused(fits):
    with pytest.raises(cr.OptionError, match="In 'Cox': scale='difference' does not apply"):
        cr.compare(fits, scale="difference")
    with pytest.raises(cr.OptionError, match="In 'early': time=2 is not one"):
        cr.compare(fits, time=2)
    with pytest.raises(cr.OptionError, match="time= applies only"):
        cr.compare({"Cox": fits["Cox"]}, time=1)
    with pytest.raises(cr.OptionError, match="dict of fitted models"):
        cr.compare(list(fits.values()))


def test_pooled_fits_and_blips_stand_beside_the_others():
    data = point(500, 0)
    copies = (data.assign(X=data["X"] + np.random.default_rng(seed).normal(0, 0.1, 500)) for seed in range(3))
    pooled = cr.pool(cr.fit("Y ~ regime | treat: A ~ X + V", copy, regimes=ARMS) for copy in copies)
    blip = cr.fit("Y ~ blip(A + A:X) | treat: A ~ X + V", data)
    table = cr.compare({"pooled": pooled, "blip": blip})
    np.testing.assert_allclose(table[LIMITS], pd.concat([pooled.contrast("always", "never"), blip.tidy()])[LIMITS])
    assert table["contrast"].tolist() == ["always vs never", "A, with X = 0", "A:X"]


def test_a_trial_with_switching_gives_its_hazard_ratio_beside_a_cox_model(fits):
    random, arm = np.random.default_rng(0), np.arange(300) % 2
    taken = np.maximum(arm, random.random(300) < 0.3)
    lives = random.exponential(10, 300) * np.where(taken, 1.8, 1)
    data = pd.DataFrame({"arm": arm, "A": taken, "months": lives.clip(max=30), "died": lives < 30, "end": 30})
    trial = cr.fit("Surv(months, died, end=end) ~ aft(A) | treat: arm ~ 1", data, q="logrank")
    alone, beside = cr.compare({"trial": trial}), cr.compare({"trial": trial, "Cox": fits["Cox"]})
    np.testing.assert_allclose(alone[LIMITS], trial.time_ratio()[LIMITS])
    np.testing.assert_allclose(beside[LIMITS].iloc[:1], trial.hazard_ratio())
    assert [*alone["measure"], *beside["measure"]] == ["time ratio", "hazard ratio", "hazard ratio"]


def test_a_contrast_that_rests_on_a_small_count_is_hidden(fits):
    events = fits["early"].table()["events"].min()
    table = cr.compare({"early": fits["early"], "Cox": fits["Cox"]}, min_count=int(events) + 1)
    assert table["estimate"].isna().tolist() == [True, False]


def test_a_forest_of_subgroups_survives_a_file(fits):
    table = fits["$main$"].subgroups({"Cost in $ or US$": "V"}, scale="ratio")
    for ax in (cr.forest(table), cr.forest(pd.read_csv(io.StringIO(table.to_csv())))):
        ax.figure.canvas.draw()
        points = next(line for line in ax.lines if line.get_marker() == "s")
        np.testing.assert_allclose(points.get_xdata(), table["estimate"])
        assert ax.get_xscale() == "log" and list(ax.lines[0].get_xdata()) == [1, 1]
        assert ax.get_xlabel() == "Risk ratio at t = 2, always vs never"
        assert texts(ax)[:3] == [r"Cost in \$ or US\$", "0", "1"] and f"{table['p_interaction'].iloc[0]:.3f}" in texts(
            ax
        )
        assert "{:.2f} ({:.2f} to {:.2f})".format(*table[LIMITS].iloc[1]) in texts(ax)


def test_a_forest_names_what_differs_and_points_to_infinite_limits(fits):
    table = cr.compare(fits, scale="ratio").assign(conf_low=[0, 0.3, 0.3], conf_high=[2, np.inf, 1.5])
    ax = cr.forest(table)
    assert {"risk ratio", "hazard ratio", "t = 1", "t = 2"} <= set(texts(ax)) and np.isfinite(ax.get_xlim()).all()
    arrows = {line.get_marker(): list(line.get_ydata()) for line in ax.lines if line.get_marker() in "<>"}
    assert arrows == {"<": [0], ">": [1]}


def test_differences_and_ratios_share_no_axis(fits):
    table = cr.compare(fits)
    assert [ax.get_xscale() for ax in cr.forest(table)] == ["linear", "log"]
    with pytest.raises(cr.OptionError, match="cannot share an axis"):
        cr.forest(table, plt.subplots()[1])
    with pytest.raises(cr.OptionError, match="Leave out formatted=True"):
        cr.forest(cr.compare(fits, formatted=True))
