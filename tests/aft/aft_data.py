"""Formulas, simulated lifetimes and reference tests that the tests of aft() share."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

FORMULA = "Surv(time, died, end=end) ~ aft(A) | treat: A ~ L + A_lag"
TRIAL = "Surv(time, died, end=end) ~ aft(A) | treat: arm ~ 1 if t == 0"
ML = " | covariate: L ~ U + A_lag"
Q = {
    "remaining": lambda rows: rows["X"] - rows["before"],
    "log": lambda rows: np.log(rows["X"] - rows["before"]),
    "time": lambda rows: rows["X"],
    "event": lambda rows: rows["delta"] * 1.0,
}


def added_variable_tests(rows, added, terms="L + A_lag"):
    """The score and likelihood ratio tests of adding columns to the logistic treatment model."""
    small = smf.glm(f"A ~ {terms}", rows, family=sm.families.Binomial()).fit(tol=1e-12)
    added = np.column_stack(added)
    large = sm.GLM(rows["A"], np.c_[small.model.exog, added], family=sm.families.Binomial()).fit(tol=1e-12)
    return np.ravel(small.score_test(exog_extra=added, observed=False)[0])[0], 2 * (large.llf - small.llf)


def switching_trial(n, seed, psi=-0.6):
    """Controls with little untreated life left tend to switch to treatment."""
    random = np.random.default_rng(seed)
    untreated, arm, end = random.exponential(3, n), random.integers(0, 2, n), random.uniform(4, 6, n)
    switch = np.where(arm == 1, 0, np.where(random.random(n) < special.expit(1 - untreated), untreated / 3, np.inf))
    time = np.where(
        np.isinf(switch), untreated, np.nan_to_num(switch, posinf=0) * (1 - np.exp(-psi)) + untreated * np.exp(-psi)
    )
    people = pd.DataFrame(
        {"id": range(n), "arm": arm, "time": np.minimum(time, end), "died": (time < end) * 1, "end": end}
    )
    later = people.assign(t=switch, A=1)[(switch > 0) & (switch < people["time"])]
    return pd.concat([people.assign(t=0.0, A=arm), later])


def with_delayed_effect(n, log_rate):
    random = np.random.default_rng(0)
    left, previous, total, rows = random.weibull(1.4, n) * 3, np.zeros(n), np.zeros(n), []
    untreated, time = left.copy(), np.full(n, np.inf)
    for t in range(6):
        sign = random.binomial(1, special.expit(1 - 0.5 * untreated))
        a = random.binomial(1, special.expit(-0.7 + sign + 0.4 * previous))
        rows.append(pd.DataFrame({"id": range(n), "t": t, "L": sign, "A": a})[left > 0])
        rate = np.exp(log_rate(a, previous, total + a))
        time = np.where((left > 0) & (left <= rate), t + left / rate, time)
        left, previous, total = left - rate, a, total + a
    return pd.concat(rows).assign(time=lambda d: np.minimum(time, 6)[d["id"]], died=lambda d: (time < 6)[d["id"]])
