"""Times risk curves, with their standard errors, for 10,000 simulated subjects, 20 periods and 3 regimes."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import causalregimes as cr

FORMULA = "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | censor: C ~ L + A | outcome: L*A"
REGIMES = {"never": 0, "always": 1, "once high": "L > 0 or A_lag == 1"}


def cohort(n: int = 10_000, periods: int = 20) -> pd.DataFrame:
    random, steps = np.random.default_rng(0), []
    marker, treated, present = random.normal(size=n), np.zeros(n), np.ones(n, bool)
    for t in range(periods):
        treated = random.binomial(1, expit(-2 + 0.5 * marker + 4 * treated))
        lost, died = random.binomial(1, 0.01, n), random.binomial(1, expit(-4 + 0.4 * (marker - treated)))
        steps.append(pd.DataFrame({"id": range(n), "t": t, "L": marker, "A": treated, "C": lost, "D": died})[present])
        present &= lost + died == 0
        marker = 0.7 * marker - 0.2 * treated + random.normal(0, 0.7, n)
    return pd.concat(steps)


if __name__ == "__main__":
    data = cohort()
    warnings.simplefilter("ignore", cr.PositivityWarning)
    for method in ("ipw", "dr", "tmle"):
        start = time.perf_counter()
        cr.fit(FORMULA, data, id="id", time="t", regimes=REGIMES, method=method).curves()
        print(f"{method}: {time.perf_counter() - start:.1f} s for {len(data):,} rows")
