"""Simulated data for each workload, and this package's fit of them. A fit returns estimates and standard errors."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import policies
from scipy.special import expit

import causalregimes as cr

LONG = {"id": "id", "time": "t"}
HEADLINE = "Y ~ theta + theta:V | regime: L <= theta | treat: A ~ L + A_lag"

TRIAL_HAZARDS = "hazard(D) ~ regime * followup + baseline(L) + age"
TRIAL_RISKS = "risk(D) ~ regime * C(followup)"


class Workload(NamedTuple):
    words: str
    data: Callable[[], pd.DataFrame]
    formula: str
    options: dict[str, Any]
    peers: tuple[str, ...] = ()
    tolerance: float = 0  # for simulated risks, the gap from a peer's that Monte Carlo error allows

    def fit(self, data: pd.DataFrame) -> tuple[Any, Any]:
        res = cr.fit(self.formula, data, progress=False, **self.options)
        if self.tolerance:
            last = res.curves().reset_index().groupby("regime", sort=False).last()
            return last["estimate"], last["std_error"]
        res.curves() if self.formula.startswith("risk") else res.conf_int()
        return res.params, res.bse


def cohort(n: int, periods: int, censoring: bool = False) -> pd.DataFrame:
    return cr.datasets.start_stop(n, periods=periods, censoring=censoring).data


def binary(n: int, periods: int) -> pd.DataFrame:
    return cohort(n, periods).assign(Y=lambda data: (data["Y"] > 2) * 1)


def events(n: int, periods: int) -> pd.DataFrame:
    random, steps = np.random.default_rng(0), []
    marker, treated, present = random.normal(size=n), np.zeros(n), np.ones(n, bool)
    for t in range(periods):
        treated = random.binomial(1, expit(-2 + 0.5 * marker + 4 * treated))
        lost, died = random.binomial(1, 0.01, n), random.binomial(1, expit(-4 + 0.4 * (marker - treated)))
        steps.append(pd.DataFrame({"id": range(n), "t": t, "L": marker, "A": treated, "C": lost, "D": died})[present])
        present &= lost + died == 0
        marker = 0.7 * marker - 0.2 * treated + random.normal(0, 0.7, n)
    return pd.concat(steps)


def registry(n: int, periods: int, seed: int = 0) -> pd.DataFrame:
    """Monthly rows, in which treatment is seldom started or stopped, and losses and events are rare."""
    random, months, people = np.random.default_rng(seed), [], pd.DataFrame({"id": range(n), "A": 0})
    people = people.assign(age=random.normal(size=n), L=random.normal(size=n))
    for t in range(periods):
        risk = 0.4 * people.L + 0.3 * people.age
        people["A"] = random.binomial(1, expit(risk + (10 * people.A - 5 if t else -0.5)))
        lost, died = random.binomial(1, expit([0.2 * people.L - 5.6, risk - 0.3 * people.A - 5.6]))
        months.append(people.assign(t=t, C=lost, D=died * (1 - lost)))
        people = people.assign(L=0.9 * people.L - 0.08 * people.A + random.normal(0, 0.4, len(people)))[
            lost + died == 0
        ]
    return pd.concat(months).sort_values(["id", "t"], ignore_index=True)


def monthly_curves(words: str, n: int, more: str = "", **options: Any) -> Workload:
    formula = "risk(D) ~ regime * C(t) | treat: A ~ L + age + A_lag + I(t == 0) | censor: C ~ L | outcome: L + age + A"
    options = {**LONG, "regimes": {"never": 0, "always": 1}, **options}
    return Workload(f"{words}: {n:,} subjects, 120 months", partial(registry, n, 120), formula + more, options)


def monthly_trials(words: str, n: int, structure: str, policy: Any = 1) -> Workload:
    formula = f"{structure} | trials: A_lag == 0 | treat: A ~ L + age + A_lag + I(t == 0) | censor: C ~ L"
    options = {**LONG, "regimes": {"never": 0, "treated": policy}}
    return Workload(f"trials, {words}: {n:,} subjects, 60 months", partial(registry, n, 60), formula, options)


def robust_trials(method: str, rows: int, words: str = "", policy: Any = 1) -> Workload:
    models = "treat: A ~ L + age + A_lag + I(t == 0) | censor: C ~ L | outcome: L + age + A"
    options = {**LONG, "regimes": {"never": 0, "treated": policy}, "method": method, "max_followup": rows}
    title = f"trials, `{method}` risk curves{words}: 10,000 subjects, 60 months, {rows} of follow-up"
    return Workload(title, partial(registry, 10_000, 60), f"{TRIAL_RISKS} | trials: A_lag == 0 | {models}", options)


def trials_as_peer(n: int, periods: int, *peers: str, n_boot: int = 0) -> Workload:
    """The weights of pySEQTarget: models by the previous treatment, and a ratio of 1 on a subject's first row.

    Losses have a ratio of 1 too, since it does not multiply their ratios over time.
    """
    by_group = "A ~ I(t == 0) + A_lag + (I(t > 0 and A_lag == 0) + A_lag)"
    formula = (
        f"{TRIAL_HAZARDS} | trials: A_lag == 0 | treat: {by_group}:(L + age) | numer: {by_group}:age"
        " | censor: C ~ 1 after outcome | numer: C ~ 1"
    )
    words = f"trials, hazards with the peer's weights: {n:,} subjects, {periods} months"
    options = {**LONG, "regimes": {"never": 0, "treated": 1}, "stabilize": True}
    if n_boot:
        words, options = (
            f"{words}, {n_boot} resamples",
            options | {"cov_type": "bootstrap", "n_boot": n_boot, "seed": 0},
        )
    return Workload(words, partial(registry, n, periods), formula, options, peers)


def tmle_as_peer(words: str, n: int, periods: int, **options: Any) -> Workload:
    """The models of cleverly: one for each time, and outcome regressions among each regime's followers.

    Ours must cover every row, so those who follow neither regime get an intercept, on which no estimate depends.
    """
    formula = (
        "risk(D) ~ 0 + regime:C(t) | treat: A ~ age + L + A_lag by time | censor: C ~ age + L + A_lag + A by time"
        " | outcome: age + L if cum(A) == 0 | outcome: age + L if cum(A) == t + 1"
        " | outcome: 1 if cum(A) > 0 and cum(A) <= t"
    )
    options = {**LONG, "regimes": {"never": 0, "always": 1}, "method": "tmle", **options}
    words = f"`tmle` {words} with the peer's models: {n:,} subjects, {periods} months"
    return Workload(words, partial(registry, n, periods), formula, options, ("cleverly",))


def with_covariates(n: int, periods: int, diagnoses: int, fixed: int, changing: int) -> pd.DataFrame:
    """The diagnoses and the fixed measures are the same on all of a subject's rows."""
    data, random = registry(n, periods), np.random.default_rng(1)
    subjects = data["id"].to_numpy()
    columns = [(random.random(n) < 0.1).astype(np.int8)[subjects] for _ in range(diagnoses)]
    columns += [random.normal(size=n)[subjects] for _ in range(fixed)]
    columns += [random.normal(size=len(data)) for _ in range(changing)]
    return pd.concat([data, pd.DataFrame({f"x{j}": column for j, column in enumerate(columns)}, copy=False)], axis=1)


def with_sites(n: int, periods: int, sites: int) -> pd.DataFrame:
    data = registry(n, periods)
    return data.assign(site=pd.Categorical(np.random.default_rng(1).integers(0, sites, n)[data["id"]]))


def wide_registry(words: str, data: Callable[[], pd.DataFrame], terms: str) -> Workload:
    """The terms are in both weight models."""
    formula = f"risk(D) ~ regime * C(t) | treat: A ~ L + age + A_lag + I(t == 0) + {terms} | censor: C ~ L + {terms}"
    return Workload(f"`ipw` risk curves: {words}", data, formula, {**LONG, "regimes": {"never": 0, "always": 1}})


def many_covariates(n: int, periods: int, *counts: int) -> Workload:
    words, terms = f"{n:,} subjects, {periods} months, {sum(counts)} covariates", (f"x{j}" for j in range(sum(counts)))
    return wide_registry(words, partial(with_covariates, n, periods, *counts), " + ".join(terms))


def many_sites(n: int, periods: int, sites: int) -> Workload:
    words = f"{n:,} subjects, {periods} months, {sites:,} sites"
    return wide_registry(words, partial(with_sites, n, periods, sites), "site")


def intervals(n: int, periods: int) -> pd.DataFrame:
    return registry(n, periods).assign(stop=lambda data: data["t"] + 1)


def dosed_events(n: int, periods: int) -> pd.DataFrame:
    random, steps = np.random.default_rng(0), []
    marker, dose, present = random.normal(size=n), np.zeros(n), np.ones(n, bool)
    for t in range(periods):
        dose = 0.5 * marker + 0.3 * dose + random.normal(size=n)
        died = random.binomial(1, expit(-4 + 0.4 * marker - 0.2 * dose))
        steps.append(pd.DataFrame({"id": range(n), "t": t, "L": marker, "A": dose, "D": died})[present])
        present &= died == 0
        marker = 0.7 * marker - 0.2 * dose + random.normal(0, 0.7, n)
    return pd.concat(steps)


def simulated(words: str, data: Callable[[int, int], pd.DataFrame], regimes: dict[str, Any]) -> Workload:
    """The natural course is among the regimes, since pygformula always simulates it."""
    n, periods, lives = 10_000, 20, 20_000
    formula = "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | outcome: L + A | covariate: L ~ L_lag + A_lag"
    options = {**LONG, "regimes": {"usual": "natural(A)", **regimes}, "method": "gcomp", "n_sim": lives}
    words = f"simulated `gcomp`, {words}: {n:,} subjects, {periods} periods, {lives:,} lives"
    return Workload(words, partial(data, n, periods), formula, options, ("pygformula",), tolerance=0.005)


def two_regimes(words: str, dose: bool, *rules: Any) -> Workload:
    n, periods = 100_000, 5
    data, treatment, terms = (
        (policies.doses, "A", "L*A + I(A^2)") if dose else (policies.LEVELS.data, "multinomial(A)", "L*C(A)")
    )
    formula = f"last(Y) ~ regime | treat: {treatment} ~ L + A_lag | censor: C ~ L | outcome: {terms}"
    options = {**LONG, "regimes": dict(zip(("less", "more"), rules, strict=True)), "method": "dr"}
    words = f"`dr`, {words}: {n:,} subjects, {periods} periods, 2 regimes"
    return Workload(words, partial(data, n, 0, periods), formula, options)


def stages(n: int) -> pd.DataFrame:
    random, columns = np.random.default_rng(0), {}
    outcome = random.normal(size=n)
    for k in (1, 2, 3):
        x = random.normal(size=n)
        treated = random.binomial(1, expit(x))
        outcome += x + (treated - (x > -1)) * (1 + x)
        columns |= {f"X{k}": x, f"A{k}": treated}
    return pd.DataFrame({**columns, "Y": outcome})


def over(count: int, **options: Any) -> dict[str, Any]:
    return {**LONG, "grid": {"theta": np.linspace(-1, 1, count)}, **options}


def doubly_robust(n: int, regimes: int, method: str = "dr") -> Workload:
    formula = f"{HEADLINE} | censor: C ~ L + A | outcome: V + L*A"
    words = f"`{method}`: {n:,} subjects, 10 periods, {regimes} regimes"
    return Workload(words, partial(cohort, n, 10, True), formula, over(regimes, method=method))


WORKLOADS = {
    "small": Workload(
        "`ipw`: 500 subjects, 3 periods, 4 regimes",
        partial(cohort, 500, 3),
        HEADLINE,
        over(4),
        ("statsmodels", "delicatessen"),
    ),
    "ipw": Workload(
        "`ipw`: 100,000 subjects, 10 periods, 20 regimes",
        partial(cohort, 100_000, 10),
        HEADLINE,
        over(20),
        ("statsmodels", "delicatessen"),
    ),
    "tmle": Workload(
        "`tmle`: 10,000 subjects, 5 periods, 10 regimes",
        partial(binary, 10_000, 5),
        "Y ~ theta | regime: L <= theta | treat: A ~ L + V by time | outcome: V + L*A",
        over(10, method="tmle", family="binomial"),
        ("ltmle",),
    ),
    "blips": Workload(
        "`gest`: 2,000 subjects, 3 stages, 500 resamples",
        partial(stages, 2000),
        "Y ~ blip(A1 + A1:X1) + blip(A2 + A2:X2) + blip(A3 + A3:X3)"
        + "".join(f" | treat: A{k} ~ X{k} | outcome: X{k}" for k in (1, 2, 3)),
        {"cov_type": "bootstrap", "seed": 0},
        ("DTRreg",),
    ),
    "aft": Workload(
        "`aft()`: 50,000 subjects, with the inverted test",
        lambda: cr.datasets.lifetimes(50_000).data,
        "Surv(time, died, end=end) ~ aft(A) | treat: A ~ L + A_lag",
        LONG,
    ),
    "curves": Workload(
        "`dr` risk curves: 10,000 subjects, 20 periods, 3 regimes",
        partial(events, 10_000, 20),
        "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | censor: C ~ L + A | outcome: L*A",
        {**LONG, "regimes": {"never": 0, "always": 1, "once high": "L > 0 or A_lag == 1"}},
    ),
    "registry_ipw": monthly_curves("`ipw` risk curves", 10_000, method="ipw"),
    "registry_large": monthly_curves("`ipw` risk curves", 100_000, method="ipw"),
    "registry_dr": monthly_curves("`dr` risk curves", 10_000, method="dr"),
    "registry_times": monthly_curves("`dr` risks with `times=[11, 59, 119]`", 10_000, method="dr", times=[11, 59, 119]),
    "registry_tmle": monthly_curves("`tmle` risk curves", 10_000, method="tmle"),
    "registry_simulated": monthly_curves(
        "simulated `gcomp` risk curves", 10_000, " | covariate: L ~ L_lag + A_lag", method="gcomp"
    ),
    "covariates_40": many_covariates(100_000, 60, 15, 15, 10),
    "covariates_500": many_covariates(20_000, 24, 470, 20, 10),
    "sites": many_sites(20_000, 12, 1000),
    "tmle_peer": tmle_as_peer("last risks", 100_000, 12, times=[11]),
    "tmle_curves_peer": tmle_as_peer("risk curves", 100_000, 12),
    "trials_peer": trials_as_peer(5000, 60, "pySEQTarget", "pySEQTarget_glum"),
    "resamples_peer": trials_as_peer(1000, 36, "pySEQTarget_glum", n_boot=50),
    "trials": monthly_trials("hazards", 5000, TRIAL_HAZARDS),
    "trials_large": monthly_trials("hazards", 20_000, TRIAL_HAZARDS),
    "trial_curves": monthly_trials("risk curves", 5000, TRIAL_RISKS),
    "trial_curves_large": monthly_trials("risk curves", 20_000, TRIAL_RISKS),
    "trials_dr_short": robust_trials("dr", 12),
    "trials_dr": robust_trials("dr", 36),
    "trials_dr_grace": robust_trials("dr", 36, " with a grace period", "grace(True, 3)"),
    "trials_sdr": robust_trials("sdr", 36),
    "trials_tmle_short": robust_trials("tmle", 12),
    "trials_tmle": robust_trials("tmle", 36),
    "curves_ahead": monthly_curves("`dr` risk curves by steps ahead", 10_000, " by steps ahead"),
    "trial_grace": monthly_trials("risk curves with a grace period", 5000, TRIAL_RISKS, "grace(L > 0.5, 3)"),
    "trial_grace_large": monthly_trials("risk curves with a grace period", 20_000, TRIAL_RISKS, "grace(L > 0.5, 3)"),
    "cox": Workload(
        "Cox model: 10,000 subjects, 120 months",
        partial(intervals, 10_000, 120),
        "Surv(t, stop, D) ~ A + age | treat: A ~ L + age + A_lag + I(t == 0) | censor: C ~ L",
        LONG,
    ),
    "static_level": two_regimes("static levels", False, 0, 2),
    "shifted_level": two_regimes("shifted levels", False, "maximum(natural(A) - 1, 0)", "minimum(natural(A) + 1, 2)"),
    "shifted_dose": two_regimes("shifted doses", True, "natural(A) - 0.2", "natural(A) + 0.2"),
    "simulated_static": simulated("a static regime", events, {"always": 1}),
    "simulated_threshold": simulated("a threshold on a dose", dosed_events, {"at least 0": "maximum(natural(A), 0)"}),
    "few": doubly_robust(100_000, 5),
    "many": doubly_robust(100_000, 50),
    "few_tmle": doubly_robust(100_000, 5, "tmle"),
    "many_tmle": doubly_robust(100_000, 50, "tmle"),
    "million": doubly_robust(1_000_000, 50),
}
