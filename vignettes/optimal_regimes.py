# %% [markdown]
# # Optimal regimes: when to start AZT
#
# This recomputes Table 1 and draws Figure 2 of Moodie, Richardson and Stephens, *Demystifying optimal dynamic
# treatment regimes*, from the paper's own simulation. It then lays out Table 2 on a simulated look-alike.
# Set the environment variable `QUICK` for 10 data sets in place of 1,000.
#
# ## One trial
#
# AZT can be started at entry (`A1`) or, if not then, after six months (`A2`). `X1`, `X2` and `Y` are CD4 counts.
# In truth it is best to start below 250, and then below 360.

# %%
import os
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import causalregimes as cr

trial = cr.datasets.azt_trial(500)
TRUTH = trial.true_params
BLIPS = "Y ~ blip(A1 + A1:X1) + blip(A2 + A2:X2)"
RANDOMISED = f"{BLIPS} | treat: A1 ~ 1 | treat: A2 ~ 1 if A1 == 0"
res = cr.fit(f"{RANDOMISED} | outcome: X1", trial.data, piecewise=True)
print(res.summary())
print(res.rules())
print(res.value().round(1))
res.plot().figure.savefig("optimal_regimes_blips.png")

# %% [markdown]
# ## Table 1
#
# Four estimators, on 1,000 data sets of each size. The treatment models have an intercept alone, which is right
# in the trial and wrong in the confounded half, where low counts are treated more often.
#
# The paper leaves some things open, and this is the reading used: the second argument of each normal distribution
# is a standard deviation; the linear model has `X1`, then `X1` and `X2`; "SE" is the mean estimated standard
# error; and "rMSE" is the mean of the root of the squared error plus the squared standard error.

# %%
ESTIMATORS = {
    "(1)": (RANDOMISED, {}),
    "(2) linear": (f"{RANDOMISED} | outcome: X1 | outcome: X1 + X2", {}),
    "(2) piecewise": (f"{RANDOMISED} | outcome: X1", {"piecewise": True}),
    "IMOR": (RANDOMISED, {"method": "imor"}),
}
DATA_SETS = 10 if os.environ.get("QUICK") else 1000
COLUMNS = ["mean", "SE", "rMSE", "cover"]
# For each size, estimator and parameter: those four columns in the trial, then under confounding.
PAPER = """
    225.76 304.96 407.10 96.5   2782.53 478.10 2577.95 0.0     -0.967 0.735 0.984 96.2   -8.648 1.398 7.776 0.0
    744.87 406.15 549.3 95.1    3172.1 799.21 2584.39 4.9      -2.060 0.773 1.046 94.9   -7.085 1.671 5.363 4.0
    247.03 24.29 32.78 94.9     197.49 21.05 58.23 34.8        -0.995 0.052 0.071 94.5   -0.870 0.055 0.144 35.8
    721.34 82.35 114.34 92.4    563.92 79.63 183.48 50.6       -2.003 0.131 0.183 92.4   -1.724 0.141 0.321 51.4
    250.01 17.17 23.18 95.1     250.81 17.02 25.17 89.4        -1.000 0.038 0.051 95.2   -1.002 0.048 0.064 95.4
    720.30 24.05 33.56 92.6     719.18 28.52 41.23 89.3        -2.001 0.041 0.056 93.0   -1.999 0.054 0.076 92.2
    242.63 98.11 123.7 98.5     -38.79 122.18 316.73 32.2      -0.986 0.213 0.265 98.8   -0.720 0.261 0.416 86.5
    716.61 142.34 187.35 96.4   479.47 193.99 345.69 73.7      -1.995 0.223 0.295 95.9   -1.797 0.328 0.485 88.3

    237.09 211.23 288.04 94.3   2770.40 335.93 2542.86 0.0     -0.980 0.511 0.697 94.1   -8.587 0.981 7.651 0.0
    720.04 284.26 380.78 95.2   3051.94 558.22 2399.22 0.0     -2.006 0.540 0.724 94.8   -6.824 1.163 4.965 0.0
    247.74 16.85 23.10 93.6     198.08 14.96 54.46 12.9        -0.996 0.036 0.050 93.9   -0.871 0.039 0.135 10.1
    720.82 60.12 82.74 93.0     562.77 59.65 170.63 25.8       -2.002 0.096 0.132 93.1   -1.723 0.106 0.300 24.0
    249.45 12.16 16.68 94.9     250.00 12.04 17.71 89.3        -0.999 0.027 0.037 94.2   -1.000 0.034 0.046 95.3
    720.29 17.22 23.73 93.5     720.28 20.30 29.28 90.0        -2.001 0.029 0.040 94.3   -2.001 0.038 0.054 92.8
    245.16 69.46 86.78 98.4     -35.38 87.44 299.31 4.8        -0.991 0.150 0.186 98.8   -0.727 0.186 0.345 71.3
    720.57 101.76 134.35 95.7   464.94 139.89 303.99 53.0      -2.001 0.159 0.211 95.9   -1.770 0.236 0.379 83.2
"""
LEVELS = {"n": [500, 1000], "estimator": ESTIMATORS, "term": TRUTH.index, "data": ["trial", "confounded"]}
cells = pd.MultiIndex.from_product(LEVELS.values(), names=list(LEVELS))
paper = pd.DataFrame(np.array(PAPER.split(), float).reshape(-1, 4), cells, COLUMNS)


def one_data_set(n, kind, seed):
    data = cr.datasets.azt_trial(n, confounded=kind == "confounded", seed=seed).data
    rows = []
    for name, (formula, options) in ESTIMATORS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cr.ConvergenceWarning)  # equation (1) leaves many decisions unclear
            fit = cr.fit(formula, data, **options)
        rows += [(n, name, term, kind, *found) for term, *found in zip(TRUTH.index, fit.params, fit.bse, strict=True)]
    return rows


runs = Parallel(-1)(
    delayed(one_data_set)(n, kind, seed) for n in LEVELS["n"] for kind in LEVELS["data"] for seed in range(DATA_SETS)
)
fits = pd.DataFrame([row for rows in runs for row in rows], columns=[*LEVELS, "mean", "SE"])
error = fits["mean"] - fits["term"].map(TRUTH)
fits = fits.assign(rMSE=np.hypot(error, fits["SE"]), cover=100 * (error.abs() < 1.96 * fits["SE"]))
ours = fits.groupby(list(LEVELS)).mean().assign(spread=fits.groupby(list(LEVELS))["mean"].std()).reindex(cells)
table = pd.concat({"here": ours, "paper": paper}, axis=1)
for kind in LEVELS["data"]:
    print(f"\n{kind}, {DATA_SETS} data sets; spread is the standard deviation of the estimates")
    print(table.xs(kind, level="data").to_string(float_format="{:.4g}".format))

# %% [markdown]
# Which cells differ from the paper's? A mean is compared in units of the paper's SE.

# %%
distance = (ours["mean"] - paper["mean"]).abs() / paper["SE"]
print(f"The largest distance between means is {distance.max():.2f} SE.")
print("Means more than 0.3 SE apart:", distance[distance > 0.3].round(2).to_dict() or "none")
ratio = ours["SE"] / paper["SE"]
print("Mean standard errors that differ by more than 15%, as a multiple of the paper's:")
print(ratio[(ratio - 1).abs() > 0.15].round(2).to_string())

# %% [markdown]
# ## Figure 2: profiles of the IMOR criterion

# %%
axes = cr.fit(RANDOMISED, trial.data, method="imor").plot("profile")
for ax, term in zip(axes, TRUTH.index, strict=True):
    ax.axvline(res.params[term], color="red", label="g-estimate, piecewise")
    ax.axvline(TRUTH[term], color="black", linewidth=2.5, label="Truth")
plt.figlegend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
plt.suptitle("One simulated trial of 500")
plt.savefig("optimal_regimes_figure2.png")

# %% [markdown]
# ## Table 2, on a simulated look-alike
#
# The Multicenter AIDS Cohort Study is not public, so **these data are simulated** and the numbers are not the
# paper's. Here AZT has no effect, and sicker men start it more often. Model (a) lets treatment depend on the CD4
# count alone, which leaves confounding; model (b) is the richer one, and is right.
#
# With no effect, no treatment is best, and the first stage's estimates are not regular. So the intervals come from
# the m-out-of-n bootstrap.

# %%
cohort = cr.datasets.azt_cohort()
TREATMENT_MODELS = {
    "(a)": "treat: A1 ~ X1 | treat: A2 ~ X2 if A1 == 0",
    "(b)": "treat: A1 ~ X1 + year + symptoms1 | treat: A2 ~ X2 + symptoms2 + prophylaxis if A1 == 0",
}


def column(treat, method):
    formula = f"{BLIPS} | {treat} | outcome: X1 | outcome: X1 + X2"
    fit = cr.fit(formula, cohort.data, method=method, cov_type="bootstrap", m="auto", n_boot=max(DATA_SETS, 40), seed=0)
    return fit.tidy().set_index("term")[["estimate", "conf_low", "conf_high"]]


blocks = {
    name: pd.concat({method: column(treat, method) for method in ("gest", "imor")}, axis=1)
    for name, treat in TREATMENT_MODELS.items()
}
print(pd.concat(blocks).round(3).to_string())
