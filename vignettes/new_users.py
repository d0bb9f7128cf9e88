# %% [markdown]
# # An active-comparator new-user study, from claims to a report
#
# Does drug A prevent more strokes than drug B? This goes from three tables of insurance claims to the report for a
# paper. **The data are simulated**, so the estimates stand beside their true values. Set the environment variable
# `QUICK` for 6,000 people in place of 30,000.
#
# | Component | Target trial | Emulation |
# |---|---|---|
# | Eligibility | no earlier use of either drug, and no stroke | the same on record, with 365 days of enrolment |
# | Strategies | start A; start B | the drug of that dispensing |
# | Assignment | at random | taken as random, given age, sex, heart failure and a recent kidney injury |
# | Follow-up | 52 weeks from assignment | 26 rows of two weeks from the index date, or until disenrolment |
# | Outcomes | stroke, with death as a competing event | the same, and fracture as a negative control |
# | Contrasts | intention to treat, and per protocol | starting the drug, and staying on it alone |
#
# ## The tables

# %%
import os
import sys
import tempfile
from pathlib import Path

import pandas as pd

import causalregimes as cr

folder = Path(tempfile.mkdtemp(prefix="new_users_"))
print("The saved fit and the report go to", folder, file=sys.stderr)
sim = cr.datasets.claims(6000 if os.environ.get("QUICK") else 30_000)
for table in (sim.enrolment, sim.diagnoses, sim.dispensings):
    print(table.head(3).to_string(index=False), end="\n\n")

# %% [markdown]
# ## The cohort
#
# The index date is the first dispensing of either drug. Someone who has just enrolled may be a prevalent user, so we
# ask for a washout of 365 days of enrolment before it. Nothing from after the index date chooses the cohort.

# %%
first = sim.dispensings.groupby("id")["date"].min().rename("index_date")
users = sim.enrolment.join(first, on="id", how="inner")
cohort = users[users["index_date"] - users["start"] >= pd.Timedelta(days=365)]
cohort = cohort.assign(age=cohort["index_date"].dt.year - cohort["birth_year"]).drop(columns=["start", "birth_year"])
print(f"{len(sim.enrolment):,} enrolled, {len(users):,} with a dispensing, {len(cohort):,} new users")

# %% [markdown]
# ## From the index dates to rows
#
# Each dispensing lasts its days' supply, early refills are stockpiled, and a refill may be 14 days late. The column
# `drug` is then `none`, `A`, `B` or `A + B`. Each diagnosis gives a column that is 1 once it is on record, but a kidney
# injury counts for only 180 days. We keep the options, since the negative control needs them again.

# %%
drugs, codes = dict(list(sim.dispensings.groupby("drug"))), dict(list(sim.diagnoses.groupby("diagnosis")))
history = {"had_stroke": codes["stroke"], "had_fracture": codes["fracture"], "heart_failure": codes["heart failure"]}
design = {"start": "index_date", "every": "2 weeks", "followup": "52 weeks", "round_losses": True, "others": "drop"}
design |= {"episodes": {"drug": drugs}, "episode_start": "date", "supply": "days", "stockpile": True, "gap": "14D"}
design |= {"records": history | {"injury": codes["kidney injury"]}, "lookback": {"injury": "180D"}}
rows = cr.person_time(cohort, events={"stroke": codes["stroke"], "death": "death_date"}, **design)

# %% [markdown]
# ## The per-protocol effect
#
# There is one trial, which starts on the index date. The first `treat:` clause is the propensity score for the choice
# of drug. The next two model stopping and switching from each drug, which a kidney injury brings on, and `censor:`
# models disenrolment. Subjects leave their arm when they deviate, and the others are weighted to stand for them.

# %%
formula = """risk(stroke, competing=death) ~ regime * C(followup)
    | trials: t == 0 and had_stroke == 0
    | treat: drug ~ age + male + heart_failure + injury if t == 0
    | treat: drug ~ injury if drug_lag == 'A' | treat: drug ~ injury if drug_lag == 'B'
    | censor: lost ~ age + injury"""
res = cr.fit(formula, rows, id="id", time="t", regimes={"B": "B", "A": "A"})
print(res.flow(formatted=True).to_string())

# %% [markdown]
# Those who start A are older and sicker, which is confounding by indication. Weighting balances the arms. It also
# balances earlier fractures, which no model holds.

# %%
baseline = ["age", "male", "heart_failure", "injury", "had_fracture"]
print(res.table1(baseline, formatted=True).to_string())

# %% [markdown]
# Rows count from 0, so the risks at 26 and 52 weeks are those of rows 12 and 25.

# %%
print(res.table(time=[12, 25], per=100, formatted=True).to_string())
res.plot(unit="weeks").figure.savefig("new_users_risks.png", dpi=110, bbox_inches="tight")

# %% [markdown]
# ## Intention to treat, and a negative control
#
# `update` refits with a change. The intention-to-treat regimes set only the first row's drug. Neither drug can affect
# fractures, but the same people are prone to them, so a difference in fractures would show that confounding is left.
# The true ratios for stroke come from giving each drug to every new user of another simulated population.

# %%
itt = res.update(regimes={"B": "initially('B')", "A": "initially('A')"})
fractures = cr.person_time(cohort, events={"fracture": codes["fracture"], "death": "death_date"}, **design)
control = itt.update("risk(fracture, competing=death) ~ .", data=fractures)
fits = {"intention to treat": itt, "negative control": control, "crude control": control.update(method="naive")}
truth = sim.true_risks()["ratio"].round(2).to_dict() | {"negative control": 1, "crude control": 1}
ratios = cr.compare({"per protocol": res} | fits, scale="ratio", formatted=True)
print(ratios[["Outcome", "Measure", "Estimate (95% CI)"]].assign(Truth=truth).to_string())

# %% [markdown]
# Without weights, drug A seems to cause fractures. With them the interval includes 1. The effect of starting A is
# weaker than that of staying on it, because some stop or switch. Both estimates lie below the truth in this sample,
# by chance, and their intervals include it.
#
# ## Subgroups
#
# In the simulation, the effect is stronger in heart failure. It differs by age only because the old more often have
# heart failure. In this sample the interval for those without heart failure just misses their true ratio, as one in
# twenty does, and the test of interaction is inconclusive. Subgroups need much more data than the overall effect.

# %%
subgroups = res.subgroups(["heart_failure", "age >= 75"], scale="ratio")
print(sim.true_risks(by="heart_failure").loc["per protocol"].round(3))
cr.forest(subgroups).figure.savefig("new_users_subgroups.png", dpi=110, bbox_inches="tight")

# %% [markdown]
# ## The saved fit and the report
#
# The saved fit holds no subject, so it can leave a secure server, and `cr.load` gives its tables and curves again. The
# [report](../../docs/report.md) is one HTML page, with the protocol, the flow diagram, Table 1, the results, the
# diagnostics and a methods paragraph. `min_count=11` hides counts from 1 to 10.

# %%
res.save(folder / "fit.json")
res.report(folder / "study.html", table1=baseline, subgroups=["heart_failure"], compare=fits, min_count=11)
