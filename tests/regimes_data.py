"""Simulated cohorts whose treatment has three levels, or is a dose."""

import numpy as np
import pandas as pd


def cohort(n, seed, policy=None, periods=3):
    """Three levels, of which the highest is open only while `ok`. `policy(L, ok, usual, before, memory, random)`."""
    random, memory, steps = np.random.default_rng(seed), {"acted": np.zeros(n, bool)}, []
    marker, before = random.normal(size=n), np.zeros(n, int)
    for t in range(periods):
        ok = random.random(n) < 0.8
        latent = random.logistic(size=n) - 0.5 * marker + 0.3 * before
        usual = np.minimum((latent > -0.5).astype(int) + (latent > 1), 1 + ok)
        level = usual if policy is None else policy(marker, ok, usual, before, memory, random)
        steps.append(pd.DataFrame({"id": np.arange(n), "t": t, "L": marker, "ok": ok * 1, "A": level}))
        marker, before = 0.6 * marker + 0.5 * level + random.normal(0, 0.7, n), level
    data = pd.concat(steps, ignore_index=True)
    return data.assign(Y=np.tile(marker, periods))


def doses(n, seed):
    random, steps = np.random.default_rng(seed), []
    marker, total = random.normal(size=n), np.zeros(n)
    for t in range(2):
        dose = random.normal(0.3 * marker, 1)
        steps.append(pd.DataFrame({"id": np.arange(n), "t": t, "L": marker, "A": dose}))
        total += marker + dose * (0.5 if t == 0 else 1)
        marker = 0.5 * dose + random.normal(size=n)
    return pd.concat(steps).assign(Y=np.tile(total, 2))
