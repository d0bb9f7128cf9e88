"""A simulated cohort with an outcome on every row, for hazards, risks and repeated outcomes."""

from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import expit

ARMS = {"never": 0, "always": 1}
WEIGHTS = "treat: A ~ L + A_lag | censor: C ~ L + A"


def cohort(n, seed, rule=None, periods=3, competing=False, lost=True, events=True):
    """A binary covariate, so that small models are saturated. `Y` is measured on every row."""
    random, steps = np.random.default_rng(seed), []
    marker, before, present = random.binomial(1, 0.5, n), np.zeros(n, int), np.ones(n, bool)
    for t in range(periods):
        level = (
            random.binomial(1, expit(-0.8 + 1.2 * marker + 0.6 * before)) if rule is None else rule(marker) + 0 * before
        )
        gone = random.binomial(1, expit(-3 + marker - 0.3 * level) * (lost and rule is None))
        died = random.binomial(1, expit(-2.2 + 1.3 * marker - 0.7 * level) * events)
        other = random.binomial(1, expit(-2.5 + 0.5 * marker + 0.5 * level) * competing) * (1 - died)
        outcomes = {"D": died, "E": other, "Y": marker - level + random.normal(size=n)}
        outcomes = {name: np.where(gone, np.nan, values) for name, values in outcomes.items()}
        steps.append(
            pd.DataFrame({"id": np.arange(n), "t": t, "L": marker, "A": level, "C": gone, **outcomes})[present]
        )
        present = present & (gone + died + other == 0)
        marker, before = random.binomial(1, expit(-0.3 + 1.5 * marker - level)), level
    return pd.concat(steps, ignore_index=True).assign(V=lambda d: d["id"] % 2)


_cohort = lru_cache(8)(cohort)


def sample(left, n, seed, **options):
    return _cohort(n, seed, competing="competing" in left, events="D" in left, **options).copy()
