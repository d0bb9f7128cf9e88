# %% [markdown]
# # Machine learning for the nuisance models
#
# A doubly robust estimate is biased when both of its models are wrong, and straight lines often are. **The data here
# are simulated.** At each of three visits, a marker `L` that is far from 0 *in either direction* makes treatment more
# likely and the outcome higher. Treatment lowers the next marker.

# %%
import os
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import causalregimes as cr


def cohort(n, seed, always=None):
    random, steps = np.random.default_rng(seed), []
    marker, total = random.normal(size=n), np.zeros(n)
    for t in range(3):
        extreme = np.tanh(marker**2)
        treated = random.binomial(1, expit(2 * extreme - 1)) if always is None else np.full(n, always)
        steps.append(pd.DataFrame({"id": np.arange(n), "t": t, "L": marker, "A": treated}))
        total += 2 * extreme - 0.5 * treated
        marker = 0.5 * marker - 0.4 * treated + random.normal(0, 0.8, n)
    return pd.concat(steps).assign(Y=np.tile(total + random.normal(size=n), 3))


TRUTH = cohort(1_000_000, 0, always=1)["Y"].mean() - cohort(1_000_000, 0, always=0)["Y"].mean()
print(f"Always against never: {TRUTH:.3f}")

# %% [markdown]
# ## One formula, with and without learners
#
# A clause's terms are its learner's features. Any scikit-learn estimator will do, a forest or a stack of several
# included; penalised splines keep this page quick.

# %%
FORMULA = "Y ~ regime | treat: A ~ L | outcome: L + A + lag(L) + A_lag + lag(L, 2) + A_lag2"
OPTIONS = {"id": "id", "time": "t", "regimes": {"never": 0, "always": 1}}
LEARNERS = {
    "treat": make_pipeline(SplineTransformer(n_knots=10), LogisticRegression(C=3)),
    "outcome": make_pipeline(SplineTransformer(n_knots=10), Ridge(alpha=0.5)),
}
print(cr.fit(FORMULA, cohort(2000, 0), **OPTIONS, method="tmle", learners=LEARNERS).summary())

# %% [markdown]
# ## Bias and coverage
#
# Each row is measured on the same simulated cohorts of 2,000. The parametric models have the same terms, as lines.

# %%
COHORTS = 2 if os.environ.get("QUICK") else 200
FITS = {(kind, method): {"method": method, "learners": LEARNERS if kind == "cross-fitted" else None}
        for kind in ("parametric", "cross-fitted") for method in ("dr", "tmle")}  # fmt: skip
rows = []
for seed in range(1, COHORTS + 1):
    data = cohort(2000, seed)
    for (kind, method), options in FITS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            effect = cr.fit(FORMULA, data, **OPTIONS, **options).contrast("always", "never").iloc[0]
        covers = effect["conf_low"] <= TRUTH <= effect["conf_high"]
        rows.append((kind, method, effect["estimate"] - TRUTH, effect["std_error"], covers, bool(caught)))
study = pd.DataFrame(rows, columns=["models", "method", "error", "std_error", "covers", "warned"])
table = study.groupby(["models", "method"], sort=False).agg(
    bias=("error", "mean"),
    mc_error=("error", "sem"),
    spread=("error", "std"),
    mean_se=("std_error", "mean"),
    coverage=("covers", "mean"),
    warned=("warned", "mean"),
)
print(f"{COHORTS} cohorts", table.round(3).to_string(), sep="\n")
