"""The flow adds up, equals counts made subject by subject, and agrees with table() and trials()."""

from collections import Counter
from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quiet_fit, read
from hypothesis import given, settings
from hypothesis import strategies as st
from over_time_data import ARMS, WEIGHTS, cohort

import causalregimes as cr

DATA = cohort(400, 0, periods=4, competing=True).sort_values(["id", "t"], ignore_index=True)


def by_hand(data, is_entry, level, most=99, censors=True):
    """The person-trials, and the sets of subjects, of those who start on a level and are censored if they leave it."""
    counts, people = Counter(), {}
    for who, group in groupby(data.assign(is_entry=is_entry).itertuples(), lambda row: row.id):
        rows = list(group)
        for start in (k for k, row in enumerate(rows) if row.is_entry and level == row.A):
            fate = "completed"
            for row in rows[start : start + most]:
                if row.C or (censors and level != row.A):
                    fate = "lost" if row.C else "deviating"
                    break
                counts["time"] += 1
                fate = "events" if row.D == 1 else "competing events" if row.E == 1 else fate
            for line in ("assigned", fate):
                counts[line] += 1
                people.setdefault(line, set()).add(who)
    return counts, people


@settings(max_examples=3)
@given(st.integers(0, 100), st.integers(2, 4))
def test_the_arms_of_trials_are_those_counted_by_hand(seed, most):
    data = cohort(200, seed, periods=4, competing=True).sort_values(["id", "t"], ignore_index=True)
    formula = f"risk(D, competing=E) ~ regime + followup | trials: A_lag == 0 & (L == 1 or V == 1) | {WEIGHTS}"
    res = quiet_fit(formula, data.sample(frac=1, random_state=0), **LONG, regimes=ARMS, max_followup=most)
    is_new = data.groupby("id")["A"].shift(fill_value=0) == 0
    is_entry, flow = is_new & (data["L"] + data["V"] > 0), res.flow()
    assert list(flow.loc["all"].index) == ["in the data", "A_lag == 0", "L == 1 or V == 1"]
    assert list(flow.loc["all", "person_trials"]) == [len(data), is_new.sum(), is_entry.sum()]
    for arm, level in ARMS.items():
        (counts, people), found = by_hand(data, is_entry, level, most), flow.loc[arm]
        assert list(found["person_trials"]) == [counts[line] for line in found.index]
        assert list(found["subjects"]) == [len(people.get(line, ())) for line in found.index]
        assert found.loc["assigned", "person_time"] == counts["time"]
        assert list(res.table().loc[arm, ["person_trials", "events"]]) == [counts["assigned"], counts["events"]]
        assert res.trials("regime").loc[arm, "distinct_events"] == found.loc["events", "subjects"]


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("risk(D, competing=E) ~ regime * C(t)", {"regimes": ARMS}),
        ("risk(D, competing=E) ~ regime * C(t)", {"regimes": ARMS, "times": [0, 1]}),
        ("risk(D, competing=E) ~ cum(A) + t", {}),
    ],
)
def test_the_arms_of_a_cohort_are_those_counted_by_hand(left, options):
    flow = quiet_fit(f"{left} | {WEIGHTS}", DATA, **LONG, **options).flow()
    for arm, level in options.get("regimes", {"A=0": 0, "A=1": 1}).items():
        counts, _ = by_hand(DATA, DATA["t"] == 0, level, 2 if "times" in options else 99, "regimes" in options)
        assert flow.loc[arm, "subjects"].to_dict() | {"time": flow.loc[(arm, "assigned"), "person_time"]} == counts


def test_those_dropped_and_trimmed_and_those_in_no_arm_are_steps():
    data = DATA.assign(X=(DATA["L"] + DATA["id"] % 7 / 7).mask(DATA["id"] < 13))
    formula = "risk(D, competing=E) ~ C(t) | treat: A ~ X + A_lag | censor: C ~ L | regime: 1"
    res = quiet_fit(formula, data, **LONG, missing="drop", trim=(0.35, 1))
    first = data[(data["t"] == 0) & (data["id"] >= 13)]
    params = res.models["treat"].params
    kept = first[params["Intercept"] + params["X"] * first["X"] >= np.log(0.35 / 0.65)]
    left = [400, 387, len(kept), kept["A"].sum()]
    assert list(res.flow().loc["all", "subjects"]) == left == sorted(set(left), reverse=True)
    assert list(res.flow().loc["all", "excluded"][1:]) == list(-np.diff(left))


def test_a_criterion_that_is_unknown_on_a_row_is_not_met_there():
    data = DATA.assign(test=DATA["L"].where(DATA["V"] == 1))
    formula = f"risk(D, competing=E) ~ regime | trials: test < 1 and V == 1 | {WEIGHTS}"
    flow = quiet_fit(formula, data, **LONG, regimes=ARMS).flow()
    assert list(flow["person_trials"][1:3]) == [(data["test"] == 0).sum()] * 2


def test_long_and_wide_data_agree_on_an_end_of_study_outcome():
    long = quiet_fit(f"B ~ regime | {WEIGHTS}", read("cohort.csv"), **LONG, regimes=ARMS)
    clauses = " | ".join(f"treat: A{t} ~ L{t} | censor: C{t} ~ L{t}" for t in range(3))
    wide = quiet_fit(f"B ~ regime | {clauses}", read("cohort_wide.csv"), regimes=ARMS)
    pd.testing.assert_frame_equal(wide.flow(), long.flow()[["subjects"]])
    for line, column in (("completed", "subjects"), ("events", "events")):
        assert list(wide.flow().xs(line, level="step")["subjects"]) == list(wide.table()[column])


def test_rows_that_stop_early_without_a_censor_clause_have_not_completed_follow_up():
    data = DATA[DATA["C"] == 0]
    last = data.groupby("id").tail(1)
    flow = quiet_fit("hazard(D) ~ A + t | treat: A ~ L", data, **LONG).flow()
    assert flow.xs("ended early", level="step")["subjects"].sum() == ((last["t"] < 3) & (last["D"] == 0)).sum()


@pytest.mark.parametrize("structure", ["A", "aft(A)"])
def test_failure_times_give_person_time_in_their_own_unit(structure):
    data = (sim := cr.datasets.lifetimes(n=300)).data
    res = quiet_fit(f"Surv(time, died, end=end) ~ {structure} | treat: A ~ L + A_lag", data, **sim.options)
    expected = data.groupby("id").first().groupby("A")[["died", "time"]].sum()
    np.testing.assert_allclose(res.flow().xs("events", level="step")["subjects"], expected["died"])
    np.testing.assert_allclose(res.flow().xs("assigned", level="step")["person_time"], expected["time"])


def test_a_trial_with_switching_is_counted_by_its_randomised_arms():
    random, n = np.random.default_rng(0), 200
    people = pd.DataFrame({"id": range(n), "arm": np.arange(n) % 2, "time": random.exponential(2, n), "died": 1})
    switches = (people["arm"] == 0) & (people["time"] > 1) & (people["id"] % 4 == 0)
    data = pd.concat([people.assign(t=0, on=people["arm"]), people[switches].assign(t=1, on=1)])
    res = quiet_fit("Surv(time, died) ~ aft(on) | treat: arm ~ 1 if t == 0", data, **LONG)
    assert res.flow().loc["arm=0", "subjects"].to_dict() == {
        **{"assigned": 100, "lost": 0, "events": 100, "completed": 0},
        "switching": switches.sum(),
    }
    assert res.table1(["on"]).loc["on", ["arm=0", "arm=1"]].tolist() == [0, 1]


def test_a_regime_called_all_is_not_taken_for_the_steps():
    res = quiet_fit(f"B ~ regime | {WEIGHTS}", read("cohort.csv"), **LONG, regimes={"none": 0, "all": 1})
    assert list(res.flow().index.unique("arm")) == ["all", "regime=none", "regime=all"]


def test_maximum_likelihood_has_the_same_tables_without_weights():
    data = (sim := cr.datasets.lifetimes(n=200)).data.groupby("id").head(1)
    res = quiet_fit(
        "Surv(time, died, end=end) ~ aft(A) | treat: A | covariate: L ~ U", data, **sim.options, method="ml"
    )
    assert list(res.flow().xs("events", level="step")["subjects"]) == list(data.groupby("A")["died"].sum())
    np.testing.assert_allclose(res.table1().loc["L", ["A=0", "A=1"]], data.groupby("A")["L"].mean())
