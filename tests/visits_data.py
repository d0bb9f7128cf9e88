"""Simulated visits with a known effect of treatment, and events to add to them."""

import numpy as np
import pandas as pd
from helpers import LONG
from scipy.special import expit

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}


def visits(n, periods, propensity, seed=0):
    """L has mean 0, and treatment does not move it. Y gains 0.5 from each treated row."""
    random, rows = np.random.default_rng(seed), []
    marker, treated = random.normal(size=n), np.zeros(n, int)
    for t in range(periods):
        treated = random.binomial(1, propensity(marker, treated), n)
        rows.append(pd.DataFrame({"id": range(n), "t": t, "L": marker, "A": treated}))
        marker = 0.5 * marker + random.normal(0, 0.8, n)
    data = pd.concat(rows).sort_values(["id", "t"], ignore_index=True)
    total = (0.5 * data.A + 0.2 * data.L).groupby(data.id).transform("sum")
    return data.assign(Y=total + random.normal(size=n)[data.id], M=data.A + data.L + random.normal(size=len(data)))


def coin(marker, before):
    return 0.5


def sticky(marker, before):
    return expit(-0.6 + 0.5 * marker + 1.2 * before)


def with_events(data, hazard, competing=0.0, seed=1):
    draw = np.random.default_rng(seed).random(len(data))
    data = data.assign(D=(draw < hazard) * 1, E=(draw > 1 - competing) * 1)
    return data[(data.D + data.E).groupby(data.id).cumsum() == data.D + data.E]


def assert_near(table, truth):
    assert abs(table["estimate"] - truth) < 3.5 * table["std_error"]
