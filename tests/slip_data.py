"""Small worlds in which the truth is known, for the tests of slips."""

import numpy as np
import pandas as pd
from scipy.special import expit

ARMS = {"never": 0, "always": 1}
HABITS = {
    "free": lambda x, before, t: expit(0.6 * x + 0.8 * before - 0.4),
    "for good": lambda x, before, t: np.maximum(before, expit(0.6 * x - 0.8)),
    "fixed": lambda x, before, t: before if t else expit(0.6 * x),
    "never resumed": lambda x, before, t: expit(0.6 * x + 1) * (before if t else 1),
    "even times": lambda x, before, t: before if t % 2 else expit(0.6 * x),
}


def world(n=800, periods=3, habit="free", effect=1.0, feedback=0.0, seed=0):
    """Y is the last L, plus `effect` for each treated period. Each also adds `feedback` to the next L."""
    random = np.random.default_rng(seed)
    x, a = np.zeros((2, periods, n))
    for t in range(periods):
        x[t] = 0.5 * x[t - 1] + feedback * a[t - 1] + random.normal(size=n)
        if habit == "dose":
            a[t] = 0.5 * x[t] + random.normal(size=n)
        else:
            a[t] = random.binomial(1, HABITS[habit](x[t], a[t - 1], t))
    fixed = {
        "id": np.arange(n),
        "V": random.binomial(1, 0.4, n),
        "Y": x[-1] + effect * a.sum(0) + random.normal(size=n),
    }
    columns = {name: np.repeat(values, periods) for name, values in fixed.items()}
    taken = a.T.ravel() if habit == "dose" else a.T.ravel().astype(int)
    return pd.DataFrame({**columns, "t": np.tile(np.arange(periods), n), "L": x.T.ravel(), "A": taken})


def as_wide(data):
    varying = [name for name in data.columns if name not in ("id", "t", "V", "Y")]
    wide = pd.concat({name: data.pivot(index="id", columns="t", values=name) for name in varying}, axis=1)
    wide.columns = [f"{name}{t}" for name, t in wide.columns]
    return wide.join(data.groupby("id")[["V", "Y"]].first())


def until_event(data, chance, seed=0):
    data = data.assign(D=np.random.default_rng(seed).binomial(1, chance, len(data)))
    return data[data.groupby("id")["D"].cumsum() == data["D"]]


def until_failure(data, log_rate, mean=3.0, seed=0):
    """An exponential untreated lifetime, used up on each row at exp(log_rate). Rows last 1."""
    rate, end = np.exp(log_rate), data["t"].max() + 1.0
    untreated = np.random.default_rng(seed).exponential(mean, data["id"].max() + 1)[data["id"]]
    spent = rate.groupby(data["id"]).cumsum()
    lived = ((untreated - spent + rate) / rate).clip(0, 1)
    died = (spent.groupby(data["id"]).transform("max") > untreated) * 1
    return data.assign(time=lived.groupby(data["id"]).transform("sum"), died=died, end=end)[lived > 0]
