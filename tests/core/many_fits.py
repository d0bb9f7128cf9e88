"""One small fit of each kind, for what must hold of them all."""

from functools import cache

import numpy as np
from helpers import LONG, MODELS, RULES, quiet_fit, read
from sklearn.linear_model import LinearRegression, LogisticRegression

import causalregimes as cr

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
WEIGHTS = "treat: A ~ L + A_lag | censor: C ~ L + A"
CURVES = f"risk(D) ~ regime * C(t) | {MODELS}"
TRIALS = f"risk(D) ~ regime * C(followup) | trials: A_lag == 0 | {MODELS}"
BLIP = f"Y ~ blip(A + A:L) | {WEIGHTS} | outcome: L"
AFT = "Surv(time, died, end=end) ~ aft(A) | treat: A ~ L + A_lag | outcome: L"
SIMULATED = f"Y ~ regime | {WEIGHTS} | outcome: L + A | covariate: L ~ L_lag + A_lag"
BOOTSTRAP = {"cov_type": "bootstrap", "n_boot": 3, "seed": 0}
LEARNERS = {"learners": {"treat": LogisticRegression(), "outcome": LinearRegression()}, "folds": 2}

FITS = {
    "histories": (f"Y ~ cum(A) + V | {WEIGHTS}", {**LONG, "truncate": "99%"}),
    "histories by dr": (f"Y ~ cum(A) | {MODELS}", LONG),
    "histories over time": (f"hazard(D) ~ t + cum(A) | {WEIGHTS} | numer: A ~ A_lag", LONG),
    "realistic histories": (f"Y ~ cum(A) | {WEIGHTS} | allowed: prob(A) > 0.1", LONG),
    "naive": (CURVES, {**ARMS, "method": "naive"}),
    "ipw": (CURVES, {**ARMS, "method": "ipw", "weights": "w", "cluster": "site"}),
    "stabilised": (f"risk(D) ~ regime + t | {WEIGHTS}", {**ARMS, "stabilize": True}),
    "grid": (f"Y ~ theta * V + I(theta ** 2) | {WEIGHTS}", {**RULES, "stabilize": True}),
    "sites and splines": ("Y ~ regime | treat: A ~ bs(L, df=4) + C(site) + C(t) | censor: C ~ L", ARMS),
    "gcomp": (CURVES, {**ARMS, "method": "gcomp"}),
    "dr": (CURVES, ARMS),
    "dr_yu": (SIMULATED, {**ARMS, "method": "dr_yu", "n_sim": 1000, "seed": 0}),
    "tmle": (CURVES, {**ARMS, "method": "tmle"}),
    "repeated": (f"repeated(dose) ~ theta + t | {MODELS} by time", {**RULES, "method": "tmle"}),
    "simulation": (SIMULATED, {**ARMS, "n_sim": 1000, "seed": 0}),
    "policies": (f"Y ~ regime | {MODELS}", {**LONG, "regimes": {"a": "incremental(2)", "b": "grace(L > 0, 1)"}}),
    "function": (f"Y ~ 1 | {WEIGHTS}", {**LONG, "regimes": lambda history: history["L"] > 0}),
    "dose": ("Y ~ cum(dose) | treat: dose ~ L | censor: C ~ L", LONG),
    "trials": (f"hazard(D) ~ regime + followup + baseline(L) | trials: A_lag == 0 | {WEIGHTS}", ARMS),
    "curves of trials": (f"risk(D) ~ regime * C(followup) | trials: A_lag == 0 | {WEIGHTS}", ARMS),
    "trials by dr": (TRIALS, {**LONG, "regimes": {"never": 0, "grace": "grace(L > 0, 1)"}}),
    "trials by tmle": (TRIALS, {**ARMS, "method": "tmle", "truncate": 20, "estimand": "ATO"}),
    "trials by sdr": (TRIALS, {**ARMS, "method": "sdr", **LEARNERS}),
    "as-treated trials": (f"hazard(D) ~ cum(A) + followup | trials: A_lag == 0 | {WEIGHTS}", LONG),
    "the treated": (CURVES, {**ARMS, "estimand": "ATT", "trim": (0.1, 0.9)}),
    "cox": (f"Surv(t, t + 1, D) ~ A | {WEIGHTS}", LONG),
    "bootstrap": (CURVES, {**ARMS, **BOOTSTRAP}),
    "bootstrap of trials": (f"hazard(D) ~ regime + followup | trials: A_lag == 0 | {WEIGHTS}", {**ARMS, **BOOTSTRAP}),
    "jackknife": (f"Y ~ cum(A) | {WEIGHTS}", {**LONG, "cov_type": "jackknife", "cluster": "site"}),
    "learners": (f"Y ~ regime | {MODELS}", {**ARMS, **LEARNERS}),
    "gaps": ("Y ~ regime | treat: A ~ patchy | censor: C ~ L", {**ARMS, "missing": "censor"}),
    "blip": (BLIP, LONG),
    "blip by dwols": (BLIP, {**LONG, "method": "dwols", **BOOTSTRAP}),
    "blip by imor": (BLIP, {**LONG, "method": "imor"}),
    "blip with a log link": (BLIP.replace("Y", "B"), {**LONG, "family": "poisson", "optimal": False}),
    "blip with learners": (BLIP, {**LONG, **LEARNERS}),
    "aft": (AFT, LONG),
    "aft with a bootstrap": (AFT, {**LONG, "q": "optimal", **BOOTSTRAP}),
    "aft by ml": (AFT.replace(", end=end", "").replace(" | outcome: L", ""), {**LONG, "method": "ml"}),
}


@cache
def _cohort(has_events):
    data, random = read("cohort.csv"), np.random.default_rng(0)
    data = data.assign(w=1 + data["id"] % 3, site=data["id"] % 6, dose=data["L"] + random.normal(size=len(data)))
    data["patchy"] = data["L"].mask((data["t"] == 1) & (data["id"] % 40 == 0))
    data["D"] = (random.random(len(data)) < 0.1) & (data["C"] == 0)
    return data[data.groupby("id")["D"].cumsum() == data["D"]] if has_events else data


def data_for(name):
    formula = FITS[name][0]
    if "aft(" in formula:
        return read("survival.csv") if "end=" in formula else cr.datasets.lifetimes(300, censoring=None).data
    return _cohort("D)" in formula).copy()


def fitted(name, **options):
    return quiet_fit(FITS[name][0], data_for(name), **FITS[name][1] | options)
