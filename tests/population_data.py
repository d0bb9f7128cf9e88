"""Data in which the effect varies with the propensity score, so that each population has its own."""

import numpy as np
import pandas as pd
from scipy.special import expit

TILTS = {"ATE": lambda p: p**0, "ATT": lambda p: p, "ATC": lambda p: 1 - p, "ATO": lambda p: p * (1 - p)}
OPTIONS = [*({"estimand": name} for name in ("ATT", "ATC", "ATO")), {"estimand": "ATE", "trim": (0.3, 0.6)}]
POINT, TREAT = "Y ~ regime | treat: A ~ X + V", "treat: A ~ L + X + A_lag"


def point(n, seed):
    """One decision, whose effect is 1 + 2 X."""
    random = np.random.default_rng(seed)
    x, v = random.normal(size=n), random.integers(0, 2, n)
    a = random.binomial(1, expit(-0.9 + x + 0.4 * v))
    return pd.DataFrame({"X": x, "V": v, "A": a, "Y": x + v + a * (1 + 2 * x) + random.normal(size=n)})


def with_covariate(data):
    """Adds a continuous X, so that no model is saturated and no two scores are tied."""
    return data.assign(X=np.random.default_rng(0).normal(0.5 * data["A"]))


def score(data, formula, weights=1.0):
    """The fitted probabilities of a logistic regression on a sum of columns."""
    response, terms = formula.replace(" ", "").split("~")
    x, weights = np.column_stack([np.ones(len(data)), data[terms.split("+")]]), np.asarray(weights)
    params = np.zeros(x.shape[1])
    for _ in range(10):
        p = expit(x @ params)
        params += np.linalg.solve((x.T * (weights * p * (1 - p))) @ x, x.T @ (weights * (data[response].values - p)))
    return pd.Series(expit(x @ params), data.index)
