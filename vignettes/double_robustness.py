# %% [markdown]
# # Double robustness: hazards under time-varying treatment
#
# Yu and van der Laan (2003), *Double robust estimation in longitudinal marginal structural models*, compare four
# estimators of a hazard model in five simulated settings. This runs those settings beside their Tables 1 and 2, and
# then lays out their Table 3 on a simulated look-alike. Set the environment variable `QUICK` for 3 data sets in place
# of 100.
#
# **The generator is a reconstruction**, as the paper leaves part of it to another article. The hazard model, the
# treatment model and their coefficients are the paper's. The marker's distribution, its growth and its link to failure
# are invented, with two constants chosen so that the naive bias is near the paper's. So compare the order of the
# estimators, not their digits.
#
# ## One cohort
#
# 250 subjects are watched for failure (`D`) over 20 periods. Treatment (`A`) can start at time 0 or 5, and is likelier
# when the marker `L` is high. `cum(A_lag)` is the time spent on treatment, so the four terms are the paper's
# alpha0 to alpha3. The one that matters most is alpha2, the coefficient of `A`, which is -1.5.

# %%
import os
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import causalregimes as cr

began = time.perf_counter()
cohort = cr.datasets.decline(250)
TRUTH, LONG = cohort.true_params, {"id": "id", "time": "t"}
print(cr.fit(cohort.formula, cohort.data, **LONG).summary())
print(TRUTH.to_dict())

# %% [markdown]
# ## The five settings
#
# Each has a strength of confounding, a treatment model and a model for the hazard given `L`. Stabilised weights are
# capped at 3 throughout. The likelihood estimator (MLE) pools the three treatment paths equally, so it is written as a
# model over the regimes "start at 0, at 5, or never". No standard error is used, so the cheapest kind will do.
#
# None of the paper's four hazard models is right. A sixth setting therefore adds a richer one, with the structural
# model's own terms and `L`. It is not right either, but it can follow the hazard over time.

# %%
HAZARDS = {
    "Model 1": "t*A + L*A",
    "Model 2": "t + L*A",
    "Model 3": "t + L + A:L",
    "Model 4": "L*A",
    "richer": "I(t - cum(A_lag)) + A + cum(A_lag) + L",
}
SETTINGS = {
    "1": ("extreme", "t + L", "Model 3"),
    "2": ("normal", "t + sin(L)", "Model 3"),
    "3": ("normal", "t + L", "Model 4"),
    "4": ("extreme", "t + L", "Model 4"),
    "5": ("normal", "t + L", "Model 3"),
    "added": ("extreme", "t + L", "richer"),
}
ESTIMATORS = {"DR": "dr", "IPTW": "ipw", "MLE": "gcomp", "naive": "naive"}
HISTORIES = "hazard(D) ~ I(t - cum(A_lag)) + A + cum(A_lag)"
REGIMES = "hazard(D) ~ minimum(t, start) + where(t >= start, 1, 0) + maximum(t - start, 0) | regime: t >= start"
DATA_SETS = 3 if os.environ.get("QUICK") else 100


def errors_of(data, method, treat, hazard):
    formula = f"""{REGIMES if method == "gcomp" else HISTORIES}
        | treat: A ~ {treat} if A_lag == 0 and t in (0, 5)
        | outcome: {HAZARDS[hazard]}
        | covariate: L ~ exact(L_lag + 1 - A_lag) if t % 5 == 0"""
    options = {"gcomp": {"grid": {"start": [0, 5, 20]}}, "naive": {}}.get(method, {"truncate": 3})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cr.PositivityWarning)  # extreme confounding is meant to strain positivity
        warnings.filterwarnings("ignore", "cov_type='robust' holds")
        warnings.filterwarnings("ignore", "Earlier treatment")  # the hazard models are meant to be wrong
        fit = cr.fit(formula, data, **LONG, method=method, cov_type="robust", **options)
    return fit.params.to_numpy() - TRUTH.to_numpy()


def job(confounding, treat, hazard, method):
    """Settings share a fit if they differ only in a model that the method does not use."""
    treat = treat if method in ("dr", "ipw") else "t + L"
    return confounding, method, treat, hazard if method in ("dr", "gcomp") else "Model 3"


table1_jobs = {f"Model {k}": job("extreme", "t + L", f"Model {k}", "gcomp") for k in (1, 2, 3)}
table2_jobs = {(s, name): job(*SETTINGS[s], method) for s in SETTINGS for name, method in ESTIMATORS.items()}
cohorts = {
    kind: [cr.datasets.decline(250, confounding=kind, seed=seed).data for seed in range(DATA_SETS)]
    for kind in ("normal", "extreme")
}
errors = {
    (kind, *models): np.array([errors_of(data, *models) for data in cohorts[kind]])
    for kind, *models in dict.fromkeys([*table1_jobs.values(), *table2_jobs.values()])
}

# %% [markdown]
# ## Table 1: the likelihood estimator under three hazard models
#
# The paper used 200 data sets, and does not name the confounding. Extreme is used here, since the paper's MSE for
# alpha2 under Model 3 equals that of its first setting. Its biases are all positive, and may be absolute values.

# %%
PAPER_1 = """
    0.292 0.014 0.099   0.316 0.010 0.109   0.625 0.006 0.397
    0.063 0.001 0.005   0.046 0.001 0.003   0.023 0.001 0.001
    1.654 0.134 2.870   1.677 0.143 2.954   0.133 0.041 0.058
    0.175 0.003 0.033   0.185 0.003 0.037   0.078 0.001 0.007
"""
found = pd.DataFrame({(f"alpha{k}", name): errors[key][:, k] for k in range(4) for name, key in table1_jobs.items()})
ours = pd.DataFrame({"bias": found.mean(), "variance": found.var(), "MSE": (found**2).mean()})
paper = pd.DataFrame(np.array(PAPER_1.split(), float).reshape(-1, 3), ours.index, ours.columns)
print(pd.concat({"here": ours, "paper": paper}, axis=1).round(3).to_string())

# %% [markdown]
# ## Table 2: bias and mean squared error for alpha2
#
# The paper used 50 data sets. "±" is the Monte Carlo standard error of the bias.

# %%
PAPER_2 = """
    0.06   0.627    0.649  1.216    0.143  0.058    2.059  4.362
    0.004  0.025    0.323  0.191    0.188  0.063    0.353  0.209
    0.002  0.054    0.032  0.059    1.464  2.167    0.377  0.227
    0.499  0.645    0.768  0.855    1.901  3.642    1.940  3.858
    0.0054 0.0251   0.0214 0.0413   0.1550 0.0456   0.3377 0.1660
"""
error = pd.DataFrame({cell: errors[key][:, 2] for cell, key in table2_jobs.items()})
ours = pd.DataFrame({"bias": error.mean(), "±": error.sem(), "MSE": (error**2).mean()})
paper = pd.DataFrame(np.array(PAPER_2.split(), float).reshape(-1, 2), ours.index[:20], ["bias", "MSE"])
table = pd.concat({"here": ours, "paper": paper}, axis=1).rename_axis(["setting", "estimator"])
print(table.round(3).to_string(na_rep=""))

figure, axes = plt.subplots(2, 3, figsize=(10, 5), sharex=True, sharey=True, layout="constrained")
for ax, (setting, (confounding, treat, hazard)) in zip(axes.flat, SETTINGS.items(), strict=True):
    own = table.loc[setting]
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.errorbar(own["here", "bias"], own.index, xerr=2 * own["here", "±"], fmt="o", label="Here, ± 2 standard errors")
    ax.plot(own["paper", "bias"], own.index, "kx", label="Paper")
    ax.set_title(f"{setting}: {confounding}, A ~ {treat}, {hazard}", fontsize=10)
axes[0, 0].set_ylim(3.5, -0.5)
figure.supxlabel("Bias in alpha2", fontsize=10)
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
figure.savefig("double_robustness_bias.png")

# %% [markdown]
# ## The paper's four findings
#
# Each says that the doubly robust estimator (DR) beats a rival. "Much smaller" is read as less than half. A
# comparison is "unclear" if it is within two Monte Carlo standard errors of going the other way.

# %%
CLAIMS = [  # finding, setting, rival, measure, and the greatest ratio of DR to the rival that bears it out
    (1, "1", "IPTW", "bias", 0.5),
    (1, "2", "IPTW", "bias", 0.5),
    (2, "3", "MLE", "bias", 0.5),
    (3, "4", "MLE", "bias", 0.5),
    (3, "4", "IPTW", "bias", 1),
    (4, "5", "IPTW", "MSE", 1),
]
rows = []
for finding, setting, rival, measure, ratio in CLAIMS:
    pair = error[setting][["DR", rival]]
    loss = pair**2 if measure == "MSE" else pair * np.sign(pair.mean())
    margin = ratio * loss[rival] - loss["DR"]
    verdict = "unclear" if abs(margin.mean()) < 2 * margin.sem() else "holds" if margin.mean() > 0 else "fails"
    claim = f"{measure} {'much ' * (ratio < 1)}smaller than {rival}'s"
    rows.append((finding, setting, claim, *loss.mean(), margin.mean(), margin.sem(), verdict))
columns = ["finding", "setting", "DR has", "DR", "rival", "margin", "±", "verdict"]
print(pd.DataFrame(rows, columns=columns).round(3).to_string(index=False))

# %% [markdown]
# With 100 data sets:
#
# 1. **Capped weights or a wrong treatment model bias DR much less than IPTW: comes out, more weakly.** With capped
#    weights the biases are 0.435 and 1.111. With the wrong model they are 0.155 and 0.318, just about a half.
#    In the paper DR is nearly unbiased in both settings. Here it is in neither.
# 2. **A wrong hazard model ruins the MLE and spares DR: comes out.** The biases are 1.58 and -0.02.
# 3. **With both troubles DR is much less biased than the MLE, and a little less than IPTW: comes out in part.** The
#    order is the paper's, at 0.71 for DR, 1.11 for IPTW and 1.25 for the MLE. The wide gap to the MLE is not there.
# 4. **With no trouble DR has a smaller MSE than IPTW: not shown.** It is 0.061 against 0.071, which is the paper's
#    direction but within Monte Carlo error.
#
# **Table 1 does not come out.** Model 3 is the paper's best for alpha2, with a bias of 0.13, and the worst of the
# three here, with 0.90. Findings 1 and 4 presume a hazard model that is nearly right, which Model 3 is not for this
# generator. With the richer model, DR's bias under extreme confounding falls from 0.435 to 0.250.
#
# Two details of DR differ from a literal reading of the paper's equations 12 to 14. The correction is taken at the
# estimate being solved for, not at the MLE. And the cap applies only to the weights on the hazard model's residuals,
# not to the simulated means, so that capping pulls DR towards the MLE and a right hazard model still protects it.
#
# ## Table 3, on a simulated look-alike
#
# The SPARCS study is not public, so **these data are simulated** and the numbers are not a reproduction. 947 women are
# seen three times. Frail ones are less active (`A`), drop out more (`C`) and are more often disabled (`Y`).
#
# As in the paper, `reduce=True` replaces the covariates by two numbers, the linear predictors of activity and of
# dropping out, so that only those need simulating. The standard errors in brackets are its conservative ones, which
# hold the other models fixed.

# %%
women = cr.datasets.activity()
print(women.formula.replace(" | ", "\n  | "), end="\n\n")


def row(method):
    options = {**women.options, "reduce": method in ("dr", "gcomp")}
    if method in ("gcomp", "naive"):
        return cr.fit(women.formula, women.data, **options, method=method).params.map("{:.3f}".format)
    fit = cr.fit(women.formula, women.data, **options, method=method, cov_type="robust")
    return fit.params.map("{:.3f}".format) + fit.bse.map(" ({:.3f})".format)


simulated = {name: row(method) for name, method in ESTIMATORS.items()}
simulated["truth"] = women.true_params.map("{:.3f}".format)
PAPER_3 = {
    "DR": ["-0.873 (0.097)", "0.071 (0.059)", "-0.126 (0.109)"],
    "IPTW": ["-0.908 (0.100)", "0.182 (0.053)", "-0.089 (0.117)"],
    "MLE": ["-1.339", "0.624", "-0.139"],
    "naive": ["-0.753", "0.116", "-0.364"],
}
blocks = {"simulated": pd.DataFrame(simulated).T, "paper, real data": pd.DataFrame(PAPER_3, women.true_params.index).T}
print(pd.concat(blocks).to_string())
print(f"\nThis page took {time.perf_counter() - began:.0f} seconds, with {DATA_SETS} data sets in each setting.")
