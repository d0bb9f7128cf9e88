"""The simulated registry follows the models that it states, and its true risks are those that weighting finds."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import causalregimes as cr

MONTHS = 8


@pytest.fixture(scope="module")
def sim():
    return cr.datasets.registry(20_000, months=MONTHS)


@pytest.fixture(scope="module")
def rows(sim):
    rows = cr.person_time(sim.people, **sim.options)
    return rows.assign(A_lag=rows.groupby("id")["A"].shift(fill_value=0), Intercept=1)


def probability(sim, rows, name):
    terms = sim.true_models[name]
    return expit(rows[terms.index] @ terms)


def test_the_seed_fixes_the_tables():
    first, again, other = (cr.datasets.registry(30, months=3, seed=seed) for seed in (1, 1, 2))
    assert all(getattr(first, name).equals(getattr(again, name)) for name in ("people", "labs", "prescriptions"))
    assert not first.labs.equals(other.labs)


@pytest.mark.parametrize("options", [{"grace": -1}, {"trial": MONTHS}, {"n": 0}])
def test_a_bad_option_is_named(sim, options):
    with pytest.raises(cr.OptionError, match=f"{next(iter(options))}="):
        sim.true_risks(**options)


@pytest.mark.parametrize(
    ("name", "among"), [("A", "t >= 0"), ("lost", "t >= 0"), ("D", "lost == 0"), ("E", "lost + D == 0")]
)
def test_the_rows_follow_each_stated_model(sim, rows, name, among):
    """At the true coefficients, the residuals are unrelated to the model's terms and to the others."""
    rows = rows.query(among)
    p = probability(sim, rows, name)
    x = rows[["Intercept", "ldl", "age", "male", "A_lag", "t", *["A"] * (name != "A")]].astype(float)
    x.iloc[:, 1:] -= x.iloc[:, 1:].mean()
    assert (abs((rows[name] - p) @ x) < 3.5 * np.sqrt((p * (1 - p)) @ x**2)).all()


@pytest.mark.parametrize(("regime", "deadline"), [("never", None), ("always", 0), ("grace", 2)])
def test_cloning_censoring_and_weighting_find_the_true_risks(sim, rows, regime, deadline):
    a, horizon = rows["A"].to_numpy(), 4
    treated, lost = (probability(sim, rows, name).to_numpy() for name in ("A", "lost"))
    at = rows.query(f"{sim.eligible} and t + {horizon} < {MONTHS}").index.to_numpy()
    ids, weight, stroke, followed = (
        rows["id"].to_numpy()[at],
        np.ones(len(at)),
        np.zeros(len(at)),
        np.ones(len(at), bool),
    )
    for k in range(horizon + 1):
        if deadline is None:
            ratio = (1 - a) / (1 - treated)
        else:
            ratio = np.where((rows["A_lag"] == 1) | (k >= deadline), a / treated, 1)
        weight *= np.where(followed, (ratio * (1 - rows["lost"].to_numpy()) / (1 - lost))[at], 1)
        stroke += followed * rows["D"].to_numpy()[at]
        followed &= (rows["D"] + rows["E"] + rows["lost"]).to_numpy()[at] == 0
        at = at + followed * (k < horizon)
    estimate = np.average(stroke, weights=weight)
    error = np.linalg.norm(np.bincount(ids, weight * (stroke - estimate))) / weight.sum()
    assert error < 0.005
    assert abs(estimate - sim.true_risks(2, n=5000).loc[horizon, regime]) < 3.5 * error


def test_a_grace_period_of_no_rows_is_always_treating(sim):
    risks = sim.true_risks(0, trial=3, n=500)
    assert len(risks) == MONTHS - 3
    pd.testing.assert_series_equal(risks["grace"], risks["always"], check_names=False)


def test_ever_against_never_treated_overstates_the_benefit():
    sim = cr.datasets.registry()
    risks = sim.people["stroke_date"].notna().groupby(sim.people["id"].isin(sim.prescriptions["id"])).mean()
    truth = sim.true_risks(trial=0, n=2000).iloc[-1]
    assert risks[True] / risks[False] < 0.8 * truth["always"] / truth["never"]
