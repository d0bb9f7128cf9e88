# %% [markdown]
# # Emulating a target trial from registry tables
#
# Does a statin prevent stroke in people with high LDL cholesterol? This goes from three registry tables to the table
# and the figure of a paper. **The data are simulated**, so each estimate stands beside its true value. Set the
# environment variable `QUICK` for 1,000 people in place of 20,000.
#
# ## The protocol
#
# | Component | Target trial | Emulation |
# |---|---|---|
# | Eligibility | LDL of at least 3.5 mmol/L, no statin last month, no stroke | `trials: A_lag == 0 and ldl >= 3.5` |
# | Strategies | never take a statin; start now and stay on it | `"never": 0`; `"always": 1` |
# | | start within three months and stay on it | `"grace": "grace(True, 3)"` |
# | Assignment | at random | taken as random, given LDL, age and last month's treatment |
# | Follow-up | 12 months from assignment | `max_followup=12`, in rows of 30 days, from every eligible row |
# | Outcomes | stroke, with death as a competing event; stroke or death | `risk(D, competing=E)`; `risk(either)` |
# | Causal contrast | the per-protocol effect | the same |
# | Analysis | censor at deviation from the strategy, and weight | clone, censor and weight, in a sequence of trials |
# | | the same, with an outcome model as a safeguard | `outcome: ldl + age + male + A`, which is doubly robust |
#
# ## From tables to rows

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import causalregimes as cr

N, N_TRUTH = (1000, 1000) if os.environ.get("QUICK") else (20_000, 200_000)
sim = cr.datasets.registry(N, months=24)
for table in (sim.people, sim.labs, sim.prescriptions):
    print(table.head(3).to_string(index=False), end="\n\n")

# %% [markdown]
# Each row holds the last LDL value and the prescription as they stood on the row's first day.

# %%
rows = cr.person_time(
    sim.people,
    id="id",
    start="entry",
    end="exit",
    every="30D",
    until=sim.until,
    events={"D": "stroke_date", "E": "death_date"},
    measures=sim.labs,
    episodes={"A": sim.prescriptions},
)
rows["either"] = rows["D"] + rows["E"]
print(rows.head(3).to_string(index=False))

# %% [markdown]
# ## The sequence of trials
#
# A trial starts on every eligible row, so one person may enter many trials. In `grace(True, 3)` the grace period opens
# at the trial's start. People start as they usually would on its rows 0 to 2, and all the rest start on row 3.
#
# The treatment and censoring models below are the ones that generated the data. A real study has no such guarantee,
# so [a later section](#a-wrong-propensity-model) gets one of them wrong.

# %%
ELIGIBLE = "A_lag == 0 and ldl >= 3.5"
MODELS = "treat: A ~ ldl + age + A_lag | censor: lost ~ ldl + A"
REGIMES = {"never": 0, "always": 1, "grace": "grace(True, 3)"}


def emulate(outcome, models=MODELS, regimes=REGIMES):
    formula = f"{outcome} ~ regime * C(followup) | trials: {ELIGIBLE} | {models}"
    return cr.fit(formula, rows, id="id", time="t", regimes=regimes, max_followup=12)


stroke = emulate("risk(D, competing=E)")

# %% [markdown]
# ## The flow diagram
#
# Every person-trial is cloned into all three arms. A clone is censored when it deviates from its arm's strategy, so
# one stroke can count in several arms and in several trials.


# %%
def eligible_rows(rows):
    return rows.assign(A_lag=rows.groupby("id")["A"].shift(fill_value=0)).query(ELIGIBLE)


eligible = eligible_rows(rows)
print(f"{len(sim.people):,} people, of whom {eligible['id'].nunique():,} enter {len(eligible):,} person-trials\n")
counts = stroke.trials()
first, total = counts.xs(0, level="followup"), counts.groupby("regime", sort=False).sum()
flow = {
    "Cloned into the arm": first["eligible"],
    "Deviated in the first month": first["deviate"],
    "Deviated later": total["deviate"] - first["deviate"],
    "Lost to follow-up": total["lost"],
    "Stroke": total["events"],
    "Died without a stroke": total["competing"],
    "Reached 12 months or the study's end": total["ends"],
}
print(pd.DataFrame(flow).T.to_string())

# %% [markdown]
# ## The weights
#
# The weights are not stabilised: each follower stands for those like them who were censored, so the mean weight grows
# as followers become fewer. In the grace arm the effective size falls at follow-up 3, when the few who start on that
# very row must stand for everyone who had not started yet. The effective size counts person-trials, not people.

# %%
weights = stroke.positivity()[["followers", "effective_size", "min_probability", "mean_weight", "max_weight"]]
print(weights.query("followup in (0, 2, 3, 11)").round(2).to_string())

# %% [markdown]
# Weighting should remove the differences between those who take the statin on a row and those who do not. These are
# the largest absolute standardised differences over the 12 months.

# %%
print(stroke.balance()[["before", "after"]].abs().groupby("covariate").max().round(2))

# %% [markdown]
# ## The true values
#
# The simulator gives the true risks of stroke. A restricted mean survival time needs an outcome with no competing
# event, so it is reported for stroke or death. To find that truth, this follows the eligible rows of a new cohort
# under each strategy, by the simulator's own equations. Its risks of stroke check it against the simulator.

# %%
true_stroke = sim.true_risks(grace=3, n=N_TRUTH).head(12)
cohort = cr.datasets.registry(N_TRUTH // 2, months=24, seed=1)
entrants = eligible_rows(cr.person_time(cohort.people, **cohort.options))


def true_curves(deadline):
    """The risks if treatment starts by row `deadline`, or never if that is None."""
    random, size = np.random.default_rng(0), len(entrants)
    now = {name: entrants[name].to_numpy() for name in ("t", "ldl", "age", "male")} | {"Intercept": 1, "A": 0}

    def chance(name):
        return expit(sum(slope * now[term] for term, slope in sim.true_models[name].items()))

    risk, event_free, lines = 0, 1, []
    for k in range(12):
        now["A_lag"] = now["A"]
        if deadline is not None:
            now["A"] = now["A_lag"] | (random.random(size) < chance("A")) | (k >= deadline)
        risk, event_free = risk + event_free * chance("D"), event_free * (1 - chance("D")) * (1 - chance("E"))
        in_study = now["t"] + k < sim.months
        lines.append({"stroke": risk[in_study].mean(), "either": 1 - event_free[in_study].mean()})
        result = now["ldl"] + 0.2 * (3.8 - 1.2 * now["A"] - now["ldl"]) + random.normal(0, 0.4, size)
        now["ldl"] = np.where(random.random(size) < 0.7, np.maximum(result, 0.5).round(1), now["ldl"])
    return pd.DataFrame(lines)


DEADLINES = {"never": None, "always": 0, "grace": 3}
truth = pd.concat({arm: true_curves(row) for arm, row in DEADLINES.items()}, axis=1).swaplevel(axis=1)
print(f"Largest gap from the simulator's risks of stroke: {(truth['stroke'] - true_stroke).abs().max().max():.4f}")

# %% [markdown]
# ## The results table
#
# Follow-up counts from 0, so the risk at 12 months is that at `followup` 11, the last and the default. The intervals
# are 95% intervals. They allow for the fitted weights, and for each person's place in many trials and arms.
# The months alive without stroke are the restricted mean survival time, in whole rows of 30 days.
#
# The risk at each follow-up uses only the trials that start early enough to reach it, and so do the true values.

# %%
either = emulate("risk(either)")
true_risk, true_rmst = true_stroke.iloc[-1], (1 - truth["either"]).sum()


def cell(result, true, unit=1, digits=2):
    estimate, low, high = unit * result[["estimate", "conf_low", "conf_high"]].squeeze()
    return {
        "estimate (95% CI)": f"{estimate:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})",
        "true": f"{unit * true:.{digits}f}",
    }


ARMS, risks, rmst = ["always", "grace"], stroke.regime_means(), either.rmst()
results = {
    "Risk of stroke, %": {arm: cell(risks.loc[arm], true_risk[arm], 100, 1) for arm in REGIMES},
    "Risk difference, points": {
        arm: cell(stroke.contrast(arm, "never"), true_risk[arm] - true_risk["never"], 100, 1) for arm in ARMS
    },
    "Risk ratio": {
        arm: cell(stroke.contrast(arm, "never", "ratio"), true_risk[arm] / true_risk["never"]) for arm in ARMS
    },
    "Months alive without stroke": {arm: cell(rmst.loc[arm], true_rmst[arm]) for arm in REGIMES},
    "Difference in months": {
        arm: cell(either.contrast(arm, "never", "rmst"), true_rmst[arm] - true_rmst["never"]) for arm in ARMS
    },
}
print(pd.concat({name: pd.DataFrame(cells).T for name, cells in results.items()}).to_string())

# %% [markdown]
# ## The risk curves

# %%
figure, axes = plt.subplots(figsize=(7, 4.5))
months, curves = np.arange(13), stroke.curves()
LABELS = {"never": "Never start", "always": "Start now", "grace": "Start within three months"}
for arm, label in LABELS.items():
    estimate, low, high = (np.r_[0, 100 * curves.loc[arm, name]] for name in ("estimate", "conf_low", "conf_high"))
    axes.plot(months, estimate, label=label)
    axes.fill_between(months, low, high, alpha=0.2)
axes.plot(np.repeat(months[1:], 3), 100 * true_stroke.to_numpy().ravel(), "k.", label="Truth")
axes.set(xlabel="Months since the trial's start", ylabel="Risk of stroke (%)", xlim=(0, 12.2), ylim=(0, None))
axes.set_title("Simulated data: weighted risks with pointwise 95% intervals")
axes.legend()
figure.savefig("target_trial_risks.png")

# %% [markdown]
# ## A wrong propensity model
#
# Weighting stands or falls with the propensity model. Suppose that the analyst leaves LDL out of it, thinking that
# eligibility has dealt with LDL. An `outcome:` clause adds regressions of the risk of stroke, and makes the estimator
# doubly robust (`dr`): it needs either the models of the weights or those regressions to be right.
#
# The regressions below hold every cause of stroke. They are close to right but not exactly so, since a risk over
# several months is not logistic even where each month's hazard is.

# %%
PROPENSITY = {"right": "ldl + age + A_lag", "without LDL": "age + A_lag"}
OUTCOME = {"ipw": "", "dr": "| outcome: ldl + age + male + A"}
differences, true_difference = {}, true_risk["always"] - true_risk["never"]
for model, terms in PROPENSITY.items():
    for method, clause in OUTCOME.items():
        models = f"treat: A ~ {terms} | censor: lost ~ ldl + A {clause}"
        fit = emulate("risk(D, competing=E)", models, {"never": 0, "always": 1})
        difference = fit.contrast("always", "never").squeeze()
        width = 100 * (difference["conf_high"] - difference["conf_low"])
        differences[model, method] = cell(difference, true_difference, 100, 1) | {"width": f"{width:.2f}"}
print("Risk difference at 12 months, always against never, in points")
print(pd.DataFrame(differences).T.rename_axis(["propensity model", "method"]).to_string())

# %% [markdown]
# Without LDL, `ipw` finds half of the benefit, its interval is far from the truth, and this fit gives no warning. `dr`
# hardly moves. In 30 other cohorts (seeds 1 to 30), `ipw` without LDL averaged -4.0 points, and its interval never held
# the truth. `dr` averaged -6.5, and its interval held the truth in 28.
#
# With the right propensity model, the interval of `dr` is less than 2% narrower here, and 1% on average in those
# cohorts. The regressions remove only the noise that they can predict, and LDL, age and sex say little about just who
# will have a stroke. So here the gain is protection from a wrong model, and not precision. The intervals without LDL
# are narrower because those weights vary less, so do not choose a model by its interval.

# %% [markdown]
# ## Immortal time: ever against never treated
#
# A tempting analysis takes those who are eligible when they enter the registry, and compares from that day on those
# who ever get a statin with those who never do. But to be treated in month 10, one must reach month 10 alive and
# without a stroke. That time is immortal, and it is credited to the statin.
#
# Below, both analyses take the same people, and both are weighted for confounding and for loss to follow-up. The
# second is the single trial that starts at entry, and the true values are that trial's. Death is a negative control:
# in this simulation the statin has no effect on the hazard of death among those without a stroke.

# %%
from_entry = rows[rows["id"].isin(eligible.loc[eligible["t"] == 0, "id"])]
from_entry = from_entry.assign(ever_treated=from_entry.groupby("id")["A"].transform("max")).query("t < 12")
OPTIONS = {"id": "id", "time": "t", "regimes": {"never": 0, "treated": 1}}
analyses = {
    "Ever against never treated": "treat: ever_treated ~ ldl + age if t == 0 | censor: lost ~ ldl",
    "Always against never, from entry": MODELS,
}
true_first = sim.true_risks(trial=0, n=N_TRUTH).loc[11]
comparison = {}
for name, clauses in analyses.items():
    fit = cr.fit(f"risk(D, competing=E) ~ regime * C(t) | {clauses}", from_entry, **OPTIONS)
    death = cr.fit(f"hazard(E) ~ regime + t | {clauses}", from_entry.query("D == 0"), **OPTIONS)
    means, ratio = fit.regime_means(), true_first["always"] / true_first["never"]
    comparison[name] = pd.DataFrame(
        {
            "Risk of stroke if untreated, %": cell(means.loc["never"], true_first["never"], 100, 1),
            "Risk of stroke if treated, %": cell(means.loc["treated"], true_first["always"], 100, 1),
            "Risk ratio of stroke": cell(fit.contrast("treated", "never", "ratio"), ratio),
            "Hazard ratio of death": cell(death.tidy(exponentiate=True).iloc[1], 1),
        }
    ).T
for name, table in comparison.items():
    print(f"{name}\n{table.to_string()}\n")

# %% [markdown]
# The ever-treated group seems to do better than it could by taking the statin from the first day, and the never-treated
# group collects the early strokes. The statin even seems to prevent deaths on which it has no effect. Adjustment for
# confounding does not cure this. Nor does the fit warn, because a column that is constant within each person looks like
# a treatment that was decided at entry.
#
# The single trial has no immortal time. Its intervals are wider than those of the sequence, which pools 24 trials.
# In this cohort its interval for the untreated risk just misses the truth, as about one interval in twenty will.
#
# The manual's page on [target trials](../../docs/target-trials.md) has the other options and the limits.
