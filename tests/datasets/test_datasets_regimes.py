"""The simulators for random, realistic and intention-to-treat regimes."""

import numpy as np
import pandas as pd
import pytest

import causalregimes as cr

SIMULATORS = [cr.datasets.fast_track, cr.datasets.contraindicated]
STATED = "A == 0 or blocked == 0"


def assert_recovers(res, truth):
    """The truths are simulated too, with an error of about 0.003."""
    assert res.bse.max() < 0.03
    assert (abs(res.params - truth) < 3.5 * np.hypot(res.bse, 0.003)).all()


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_the_seed_fixes_the_data(simulator):
    pd.testing.assert_frame_equal(simulator(50, seed=3).data, simulator(50, seed=3).data)
    assert not simulator(50, seed=3).data.equals(simulator(50, seed=4).data)


@pytest.mark.parametrize(
    ("simulator", "options"),
    [
        (cr.datasets.fast_track, {"n": 0}),
        (cr.datasets.fast_track, {"endpoint": "grades"}),
        (cr.datasets.contraindicated, {"n": 2.5}),
        (cr.datasets.contraindicated, {"periods": 0}),
    ],
)
def test_a_bad_option_is_named(simulator, options):
    with pytest.raises(cr.CausalRegimesError, match=f"{next(iter(options))}="):
        simulator(**options)


def test_fast_track_has_the_design_of_the_paper():
    data = cr.datasets.fast_track().data
    assert data.groupby(["group", "semester"]).size().tolist() == [377] * 4 + [202] * 4
    assert data.groupby("group")["visits"].agg(set).tolist() == [{0}, {4, 8, 16}]
    visited = data.query("group == 1")
    usual = visited.groupby(pd.cut(visited["S"], [0, 8, 16, 24]), observed=True)["visits"].median()
    assert usual.tolist() == [16, 8, 4]


@pytest.mark.parametrize("endpoint", ["problems", "change"])
def test_fast_track_recovers_its_true_values(endpoint):
    sim = cr.datasets.fast_track(20_000, endpoint=endpoint)
    res = cr.fit(sim.formula, sim.data, **sim.options)
    truth = sim.true_params
    assert list(res.params.index) == list(truth.index)
    assert_recovers(res, truth)
    assert_recovers(cr.fit(f"{sim.formula} | outcome: group + behaviour + S pooled", sim.data, **sim.options), truth)
    observed = sim.data.query("semester == 1").groupby("group")[endpoint]
    assert (abs(observed.mean() - sim.true_means.groupby("group")["as_observed"].first()) < 3.5 * observed.sem()).all()


@pytest.mark.parametrize("periods", [1, 3])
def test_contraindicated_recovers_its_true_params(periods):
    sim = cr.datasets.contraindicated(30_000, periods=periods)
    assert_recovers(cr.fit(sim.formula, sim.data, **sim.options), sim.true_params)


@pytest.mark.parametrize(
    ("regime", "allowed", "fallback"),
    [("closest", STATED, "closest"), ("resume", STATED, "resume"), ("learnt", "A == 0 or prob(A) > 0.2", "resume")],
)
def test_each_realistic_regime_recovers_its_true_mean(regime, allowed, fallback):
    sim = cr.datasets.contraindicated(30_000)
    res = cr.fit(sim.formula.replace(STATED, allowed), sim.data, **{**sim.options, "fallback": fallback})
    assert_recovers(res, sim.true_means.set_index("regime").loc[regime, "mean"])


def test_static_weighting_warns_and_is_biased():
    sim = cr.datasets.contraindicated(30_000)
    with pytest.warns(cr.PositivityWarning):
        res = cr.fit(sim.formula.removesuffix(f"| allowed: {STATED}"), sim.data, id="id", time="t")
    assert res.params.iloc[0] - sim.true_means.set_index("regime").loc["static", "mean"] > 5 * res.bse.iloc[0]
