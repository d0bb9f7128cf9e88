"""The coverage of subgroups' intervals and the size of the test of interaction, in simulated cohorts.

Usage: python benchmarks/subgroups.py [DATA_SETS] [--rows ROW ...]

`site` has three levels, with 60%, 30% and 10% of the subjects. It changes how often people are treated and nothing
else, so the true contrast is the same in all three. It is known exactly, from the Markov chain of the illness.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import causalregimes as cr

PERIODS, SUBJECTS = 4, 3000
OPTIONS = {"id": "id", "time": "t", "regimes": {"never": 0, "always": 1}}
WEIGHTS = "treat: A ~ L + A_lag + C(site) | censor: C ~ L"
CURVES = f"risk(D) ~ regime * C(t) | {WEIGHTS}"

# Each row has its formula, its scale, and the log odds of the event in the healthy and untreated.
ROWS = {
    "ipw": (CURVES, "difference", -3.0),
    "ipw-ratio": (CURVES, "ratio", -3.0),
    "standardised": (f"risk(D) ~ regime * C(t) * baseline(L) | {WEIGHTS}", "difference", -3.0),
    "dr": (f"{CURVES} | outcome: L + A", "difference", -3.0),
    "rare": (CURVES, "difference", -5.0),
}


def ill(before: np.ndarray, treated: np.ndarray | int) -> np.ndarray:
    return expit(-1.2 + 2 * before - 0.7 * treated)


def fails(level: np.ndarray, treated: np.ndarray | int, base: float) -> np.ndarray:
    return expit(base + 1.2 * level - 0.6 * treated)


def cohort(base: float, seed: int) -> pd.DataFrame:
    random, rows = np.random.default_rng(seed), []
    site, level = random.choice(3, SUBJECTS, p=[0.6, 0.3, 0.1]), random.binomial(1, 0.4, SUBJECTS)
    before, present = np.zeros(SUBJECTS, int), np.ones(SUBJECTS, bool)
    for t in range(PERIODS):
        treated = random.binomial(1, expit(-1.5 + level + 3 * before + 0.3 * site))
        lost = random.binomial(1, expit(-3.8 + 0.7 * level))
        died = random.binomial(1, fails(level, treated, base)) * (1 - lost)
        columns = {"id": np.arange(SUBJECTS), "t": t, "site": site, "L": level, "A": treated, "C": lost, "D": died}
        rows.append(pd.DataFrame(columns)[present])
        present, level, before = present & (lost + died == 0), random.binomial(1, ill(level, treated)), treated
    return pd.concat(rows, ignore_index=True)


def true_risk(treated: int, base: float) -> float:
    alive, levels = np.array([0.6, 0.4]), np.arange(2)
    for _ in range(PERIODS):
        alive = alive * (1 - fails(levels, treated, base))
        alive = np.array([alive @ (1 - ill(levels, treated)), alive @ ill(levels, treated)])
    return float(1 - alive.sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_sets", nargs="?", type=int, default=300)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    arguments = parser.parse_args()
    print("| Row | Data sets | Coverage, 60% | Coverage, 30% | Coverage, 10% | Size at 0.05 | False alarms |")
    print("|---" * 7 + "|")
    for name in arguments.rows:
        formula, scale, base = ROWS[name]
        risks, results = [true_risk(treated, base) for treated in (1, 0)], []
        truth = risks[0] - risks[1] if scale == "difference" else risks[0] / risks[1]
        for seed in range(arguments.data_sets):
            with warnings.catch_warnings(record=True) as raised:
                warnings.simplefilter("always")
                table = cr.fit(formula, cohort(base, seed), **OPTIONS).subgroups("site", scale=scale)
            is_alarm = any(getattr(warning.message, "name", "") == "imbalance-in-subgroups" for warning in raised)
            covers = (table["conf_low"] <= truth) & (truth <= table["conf_high"])
            results.append([*covers, table["p_interaction"].iloc[0] < 0.05, is_alarm])
        shares = " | ".join(f"{share:.3f}" for share in np.mean(results, axis=0))
        print(f"| {name} | {arguments.data_sets} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
