"""Times one large fit on one thread and on two: python benchmarks/threads.py [WORKLOAD ...]

Run it on an idle machine with OMP_NUM_THREADS=1, so that BLAS adds no threads of its own.
"""

import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from workloads import LONG, TRIAL_HAZARDS, registry

import causalregimes as cr

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
RISKS = "risk(D) ~ regime * C(t)"
MODELS = " | treat: A ~ L + age + A_lag + I(t == 0){more} | censor: C ~ L{more}"
OUTCOME = " | outcome: L + age + A{more}"
BLIP = "Y ~ blip(A + A:L) | treat: A ~ L + age + A_lag + I(t == 0){more} | outcome: L + age{more}"

# subjects, months, further covariates, formula, options
WORKLOADS: dict[str, tuple[int, int, int, str, dict[str, Any]]] = {
    "wide": (50_000, 60, 40, RISKS + MODELS, ARMS),
    "thin": (100_000, 60, 0, RISKS + MODELS, ARMS),
    "dr": (50_000, 12, 10, RISKS + MODELS + OUTCOME, ARMS),
    "tmle": (50_000, 12, 10, RISKS + MODELS + OUTCOME, {**ARMS, "method": "tmle"}),
    "trials": (20_000, 36, 0, TRIAL_HAZARDS + " | trials: A_lag == 0" + MODELS, ARMS),
    "blip": (100_000, 12, 20, BLIP, {**LONG, "optimal": False}),
}


def with_covariates(n: int, months: int, count: int) -> pd.DataFrame:
    """Every fourth covariate changes over time."""
    data, random = registry(n, months), np.random.default_rng(1)
    columns = {
        f"x{j}": random.normal(size=n)[data.id] if j % 4 else random.normal(size=len(data)) for j in range(count)
    }
    return data.assign(Y=random.normal(size=n)[data.id], **columns)


def compare(name: str) -> None:
    n, months, count, formula, options = WORKLOADS[name]
    data, formula = with_covariates(n, months, count), formula.format(more="".join(f" + x{j}" for j in range(count)))
    seconds, tables = {1: np.inf, 2: np.inf}, {}
    for n_jobs in (1, 2) * 3:
        start = time.perf_counter()
        tables[n_jobs] = cr.fit(formula, data, n_jobs=n_jobs, progress=False, **options).tidy()
        seconds[n_jobs] = min(seconds[n_jobs], time.perf_counter() - start)
    numbers = "the same numbers" if tables[1].equals(tables[2]) else "DIFFERENT NUMBERS"
    print(f"{name}: {seconds[1]:.2f} s, and {seconds[2]:.2f} s on two: {seconds[1] / seconds[2]:.2f} times; {numbers}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for workload in sys.argv[1:] or WORKLOADS:
        compare(workload)
