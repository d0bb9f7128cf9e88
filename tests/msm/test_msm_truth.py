"""Estimates against the known truth of simulations."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import LONG

import causalregimes as cr


@pytest.fixture(scope="module")
def large():
    return cr.datasets.start_stop(60_000, censoring=True)


def errors_from_truth(sim, method, weights_right, outcome_right):
    """How far "always" and "never" lie from their means, in standard errors.

    Under a fixed regime the simulator is linear, so its means are known exactly and a linear outcome model is right.
    """
    weights = "treat: A ~ L + A_lag | censor: C ~ L + A" if weights_right else "treat: A ~ A_lag | censor: C ~ 1"
    outcome = "lag(cum(L), fill=0) + L + V * (A + lag(cum(A)))" if outcome_right else "V + A"
    formula = f"Y ~ 0 + regime | {weights} | outcome: {outcome}"
    res = cr.fit(formula, sim.data, regimes={"never": 0, "always": 1}, method=method, **LONG)
    push = np.array([-0.5, 0.5])
    markers = -0.3 * (1 + 0.6 + 0.36) + 0.6 * push * (1 + 1.6)
    return np.abs(res.params - (2 + 0.4 * markers + 3 * 0.5 * push)) / res.bse


@pytest.mark.parametrize(
    ("method", "weights_right", "outcome_right"),
    [("dr", True, True), ("dr", True, False), ("dr", False, True), ("ipw", True, False), ("gcomp", False, True)],
)
def test_a_method_is_unbiased_when_a_model_that_it_leans_on_is_right(large, method, weights_right, outcome_right):
    assert errors_from_truth(large, method, weights_right, outcome_right).max() < 3.5


@pytest.mark.parametrize(
    ("method", "weights_right", "outcome_right"),
    [("ipw", False, True), ("gcomp", True, False), ("dr", False, False), ("naive", True, True)],
)
@pytest.mark.filterwarnings("ignore:Earlier treatment", "ignore:After weighting")
def test_a_method_is_biased_when_its_models_are_wrong(large, method, weights_right, outcome_right):
    assert errors_from_truth(large, method, weights_right, outcome_right).min() > 10


@pytest.mark.parametrize("simulate", [cr.datasets.start_stop, cr.datasets.when_to_switch])
def test_a_simulators_formula_recovers_its_true_values(simulate):
    sim = simulate(30_000)
    res = cr.fit(sim.formula, sim.data, **sim.options)
    assert list(res.params.index) == list(sim.true_params.index)
    assert (np.abs(res.params - sim.true_params) < 3.5 * res.bse).all()


@pytest.mark.parametrize("simulate", [cr.datasets.start_stop, cr.datasets.when_to_switch])
def test_a_simulator_is_seeded_and_its_formula_fits_without_a_warning(simulate):
    sim = simulate()
    pd.testing.assert_frame_equal(sim.data, simulate().data)
    assert not sim.data.equals(simulate(seed=1).data)
    assert "Warnings" not in cr.fit(sim.formula, sim.data, **sim.options).summary().as_text()


def test_intervals_cover_the_truth(large):
    """Over 300 data sets, coverage of 95% has a standard error of 1.3%."""
    spec, covered = cr.ModelSpec(large.formula + " | outcome: V + L*A", **large.options), []
    for seed in range(300):
        limits = spec.fit(cr.datasets.start_stop(1000, censoring=True, seed=seed).data).conf_int()
        covered.append(large.true_params.between(limits[0], limits[1]))
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.95) < 0.04)


@pytest.mark.parametrize("method", ["ipw", "dr", "tmle"])
@pytest.mark.parametrize("covariate", ["V", "baseline(L)"])
def test_memory_does_not_grow_with_regimes_times_rows(large, method, covariate, monkeypatch):
    """TMLE also keeps a fixed number of values, whatever the rows. They are left out here."""
    monkeypatch.setattr("causalregimes._msm.estimators.tmle.Targeted._least_budget", 0)
    monkeypatch.setattr("causalregimes._msm.estimators.sandwich._KEPT", 0)

    def peak(count):
        formula = f"Y ~ theta * {covariate} | treat: A ~ L + A_lag | censor: C ~ L | outcome: L*A | regime: L <= theta"
        tracemalloc.start()
        cr.fit(formula, large.data, grid={"theta": np.linspace(-1, 1, count)}, method=method, **LONG)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(4)  # the first fit of a process also loads modules
    assert peak(48) < 1.1 * peak(12)  # by twelve regimes the caches are full
