"""The new-user vignette's analysis on many simulated claims databases, beside the truth. Prints a Markdown table.

Usage: python benchmarks/new_users.py [DATA_SETS [FIRST_SEED]]
"""

import sys
import warnings
from collections import Counter
from typing import Any

import pandas as pd

import causalregimes as cr

FORMULA = """risk(D, competing=E) ~ regime * C(followup)
    | trials: t == 0 and had_stroke == 0
    | treat: drug ~ age + male + heart_failure + injury if t == 0
    | censor: lost ~ age + injury"""
ADHERENCE = " | treat: drug ~ injury if drug_lag == 'A' | treat: drug ~ injury if drug_lag == 'B'"
STARTED, KEPT = {"B": "initially('B')", "A": "initially('A')"}, {"B": "B", "A": "A"}


def person_time(sim: Any, outcome: str) -> pd.DataFrame:
    users = sim.enrolment.join(sim.dispensings.groupby("id")["date"].min(), on="id", how="inner")
    users = users[users["date"] - users["start"] >= pd.Timedelta(days=365)]
    cohort = users.assign(start=users["date"], age=users["date"].dt.year - users["birth_year"]).drop(columns="date")
    codes = dict(list(sim.diagnoses.groupby("diagnosis")))
    records = {"had_stroke": "stroke", "had_it": outcome, "heart_failure": "heart failure", "injury": "kidney injury"}
    return cr.person_time(
        cohort,
        every="2 weeks",
        followup="52 weeks",
        events={"D": codes[outcome], "E": "death_date"},
        episodes={"drug": dict(list(sim.dispensings.groupby("drug")))},
        episode_start="date",
        supply="days",
        stockpile=True,
        gap="14D",
        records={name: codes[code] for name, code in records.items()},
        lookback={"injury": "180D"},
        round_losses=True,
        others="drop",
    )


def differences(sim: Any) -> pd.DataFrame:
    options = {"id": "id", "time": "t", "times": [25]}
    rows = person_time(sim, "stroke")
    fits = {
        "intention to treat": cr.fit(FORMULA, rows, regimes=STARTED, **options),
        "per protocol": cr.fit(FORMULA + ADHERENCE, rows, regimes=KEPT, **options),
        "negative control": cr.fit(FORMULA, person_time(sim, "fracture"), regimes=STARTED, **options),
    }
    subgroups = fits["per protocol"].subgroups(["heart_failure"]).set_axis(["no heart failure", "heart failure"])
    return pd.concat([cr.compare(fits), subgroups])[["estimate", "std_error", "conf_low", "conf_high"]]


def main(n_sets: int = 200, first_seed: int = 1) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = pd.concat(differences(cr.datasets.claims(seed=first_seed + i)) for i in range(n_sets))
    sim = cr.datasets.claims(1)
    truth = sim.true_risks(n=1_000_000)["difference"].to_dict() | {"negative control": 0.0}
    by_level = sim.true_risks(by="heart_failure", n=1_000_000).loc["per protocol", "difference"]
    truth |= {"no heart failure": by_level[0], "heart failure": by_level[1]}
    print(
        "| Risk difference, in points | Truth | Bias | Monte Carlo error | SD | Mean SE | Coverage |\n"
        + "|---" * 7
        + "|"
    )
    for name, value in truth.items():
        own = found.loc[[name]]
        estimates, covers = own["estimate"], (own["conf_low"] < value) & (value < own["conf_high"])
        cells = value, estimates.mean() - value, estimates.sem(), estimates.std(), own["std_error"].mean()
        print(f"| {name} | " + " | ".join(f"{100 * cell:.2f}" for cell in cells) + f" | {covers.mean():.0%} |")
    print("\nWarnings:", dict(Counter(getattr(warning.message, "name", "other") for warning in caught)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
