"""Values that are missing completely at random: a repair gives the complete data's answer, or says why it may not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, flat
from scipy.special import expit

import causalregimes as cr

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
TREAT, ONCE = "treat: A ~ L + A_lag", "treat: A ~ L if A_lag == 0"


def cohort(n=3_000, for_good=False, losses=False, events=False):
    """X copies L, and W is a baseline covariate."""
    random, steps = np.random.default_rng(0), []
    treated, present, w = np.zeros(n, int), np.ones(n, bool), random.normal(size=n)
    for t in range(3):
        ill = random.binomial(1, expit(0.5 - treated))
        treated = np.maximum(random.binomial(1, expit(ill - 1 + treated)), treated * for_good)
        lost, died = random.binomial(1, expit(ill - 2.5) * losses), random.binomial(1, expit(ill - 2) * events)
        other, y = random.binomial(1, 0.1 * events * (1 - died)), ill + treated + random.normal(size=n)
        columns = {"L": ill, "X": ill, "W": w, "A": treated, "C": lost, "D": died, "E": other, "Y": y}
        steps.append(pd.DataFrame({"id": np.arange(n), "t": t, **columns})[present])
        present &= lost + died + other == 0
    return pd.concat(steps, ignore_index=True)


def with_gaps(data, column, share=0.15, rows=True):
    return data.assign(**{column: data[column].mask((np.random.default_rng(1).random(len(data)) < share) & rows)})


def complete_subjects(data, column):
    return data[~data["id"].isin(data.loc[data[column].isna(), "id"])]


@pytest.mark.parametrize(
    ("design", "formula", "column", "policy"),
    [
        ({}, f"last(Y) ~ cum(A) | {TREAT}", "L", "drop"),
        ({}, f"last(Y) ~ cum(A) | {TREAT}", "Y", "drop"),
        ({}, f"last(Y) ~ cum(A) | {TREAT} by time | censor: ~ 1 by time", "L", "censor"),
        ({}, "last(Y) ~ blip(A) | treat: A ~ L | outcome: L + lag(X)", "X", "drop"),
        ({"for_good": True}, f"last(Y) ~ cum(A) | {ONCE} | censor: ~ L", "L", "censor"),
        ({"for_good": True}, f"last(Y) ~ cum(A) | {ONCE} | outcome: L + cum(A)", "L", "drop"),
        ({"losses": True}, f"last(Y) ~ cum(A) | {TREAT} | censor: C ~ L | censor: ~ 1 by time", "L", "censor"),
        ({"losses": True}, f"repeated(Y) ~ A | {TREAT} | censor: C ~ L | censor: ~ 1 by time", "Y", "censor"),
    ],
)
@pytest.mark.filterwarnings("ignore:Earlier treatment has an effect")
def test_a_repair_that_treats_all_alike_is_unbiased_and_silent(design, formula, column, policy):
    data = cohort(30_000, **design)
    found, full = cr.fit(formula, with_gaps(data, column), **LONG, missing=policy), cr.fit(formula, data, **LONG)
    assert (abs(found.params - full.params) < 3 * found.bse).all()
    assert "selects" not in flat(found)


@pytest.mark.parametrize(
    ("design", "formula", "column", "policy"),
    [
        ({"for_good": True}, f"last(Y) ~ cum(A) | {ONCE}", "L", "drop"),
        ({"for_good": True}, f"last(Y) ~ blip(A) | {ONCE} | censor: ~ 1 by time", "L", "censor"),
        ({"losses": True}, f"last(Y) ~ cum(A) | {TREAT} | censor: C ~ L", "L", "drop"),
        (
            {"losses": True},
            f"last(Y) ~ A | {TREAT} | censor: C ~ X if A == 1 | censor: C ~ L if A == 0 | censor: ~ 1 by time",
            "X",
            "censor",
        ),
        ({"events": True}, f"risk(D, competing=E) ~ A + t | {TREAT} | censor: ~ 1 by time", "E", "censor"),
        ({"events": True}, f"risk(D, competing=E) ~ A + t | {TREAT} | censor: ~ 1 after outcome", "E", "censor"),
    ],
)
def test_a_repair_that_selects_says_so(design, formula, column, policy):
    data = cohort(**design)
    for share, warns in ((0.15, True), (0.002, False)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            res = cr.fit(formula, with_gaps(data, column, share), **LONG, missing=policy)
        assert re.search(f"'{column}' is needed.*selects on", flat(res))
        assert any("selects on" in str(warning.message) for warning in caught) == warns


@pytest.mark.parametrize("suffix", ["", "after outcome"])
@pytest.mark.filterwarnings("ignore:Earlier treatment has an effect")
def test_the_clause_that_a_warning_offers_takes_the_losses_at_gaps(suffix):
    data, formula = with_gaps(cohort(losses=True), "L"), f"repeated(Y) ~ A | {TREAT} | censor: C ~ L {suffix}"
    with pytest.warns(cr.DataWarning, match="share the model of 'C'") as caught:
        cr.fit(formula, data, **LONG, missing="censor")
    offered = re.search("'(censor: .*)'", str(caught[0].message))[1]
    assert "share the model" not in flat(cr.fit(f"{formula} | {offered}", data, **LONG, missing="censor"))


def test_dropping_for_gaps_at_baseline_is_fair_beside_events_and_losses():
    data = cohort(events=True, losses=True).eval("D = D * (1 - C)").eval("E = E * (1 - C)")
    data, formula = with_gaps(data, "L", rows=data["t"] == 0), f"risk(D, competing=E) ~ A + t | {TREAT} | censor: C ~ L"
    assert_same(cr.fit(formula, data, **LONG, missing="drop"), cr.fit(formula, complete_subjects(data, "L"), **LONG))


@pytest.mark.parametrize("policy", ["drop", "censor"])
def test_planned_last_visits_are_repaired_like_the_others(policy):
    data = cohort(events=True, losses=True).query("t <= id % 3").eval("C = C * (t < id % 3)").eval("D = D + E")
    data, formula = with_gaps(data, "X", rows=data["t"] == 0), f"hazard(D) ~ A | {TREAT} | censor: C ~ X after outcome"
    assert_same(cr.fit(formula, data, **LONG, missing=policy), cr.fit(formula, complete_subjects(data, "X"), **LONG))


@pytest.mark.parametrize(
    ("clauses", "regimes"),
    [("regime: X > 0", None), ("regime: 1 | allowed: A == 0 or X > 0", None), ("", lambda history: history.X > 0)],
)
def test_gaps_that_only_a_regime_meets_are_repaired(clauses, regimes):
    data = cohort()
    data, options = with_gaps(data, "X", rows=data["t"] > 0), {**LONG, "regimes": regimes}
    formula = " | ".join(filter(None, ["last(Y) ~ 1", TREAT, "censor: ~ 1 by time", clauses]))
    by_hand = {
        "drop": complete_subjects(data, "X"),
        "locf": data.assign(X=data.groupby("id")["X"].ffill()),
        "censor": data[data["X"].isna().groupby(data["id"]).cumsum() == 0],
    }
    for policy, repaired in by_hand.items():
        assert_same(cr.fit(formula, data, **options, missing=policy), cr.fit(formula, repaired, **options))


def test_a_gap_in_what_simulated_lives_start_from_is_repaired():
    data = cohort()
    data = with_gaps(data, "W", rows=data["t"] == 0)
    formula = "repeated(Y) ~ regime | treat: A | outcome: L + A | covariate: L ~ A_lag + W"
    with pytest.raises(cr.DataError, match="'W' is missing.*simulation needs"):
        cr.fit(formula, data, **ARMS)
    assert_same(cr.fit(formula, data, **ARMS, missing="drop"), cr.fit(formula, complete_subjects(data, "W"), **ARMS))


def test_an_unknown_failure_is_not_taken_for_a_loss_in_silence():
    sim = cr.datasets.lifetimes()
    data = sim.data.assign(died=sim.data["died"].mask((sim.data["id"] % 50 == 0) & (sim.data["died"] == 1)))
    with pytest.warns(cr.DataWarning, match="'died' is missing.*survival is overstated"):
        cr.fit(f"{sim.formula} | censor: ~ 1", data, **LONG)


def test_a_failure_is_never_carried_forward():
    data = cr.datasets.lifetimes().data.eval("ev = died * (time <= t + 1)")
    data = with_gaps(data.assign(stop=np.minimum(data["t"] + 1, data["time"])), "ev", rows=data["t"] > 0)
    with pytest.raises(cr.DataError, match="an event would always be 0"):
        cr.fit(f"Surv(t, stop, ev, end=end) ~ aft(A) | {TREAT}", data, **LONG, missing="locf")
