"""What the checks for slips cost: their share of a fit's time, and how often sound columns are taken for miscoded.

    python benchmarks/checks.py [time | codes]

All data are simulated. A check is charged for all the time that is spent inside it, in process time.
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from inspect import isgeneratorfunction
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from columns import CLEAN, SOUND, share_warned_of, with_code
from workloads import HEADLINE, LONG, TRIAL_HAZARDS, WORKLOADS, cohort, events, over, registry, stages

import causalregimes as cr
from causalregimes._panel.reading.read import read_panel
from causalregimes._panel.usage import columns_of

CHECKS = {
    "_fitting.steps": ["check_slips", "check_balance"],
    "_fitting.missing": ["miscoding_findings", "without_closing_rows"],
    "_panel.reading.read": ["_with_trimmed_ids"],
    "_checks.rows.subjects_and_times": ["_check_late_entry", "_check_time_order"],
    "_msm.fit": ["check_earlier_treatment"],
    "_msm.checks.weights": ["check_heavy_truncation"],
    "_msm.checks.specification": ["check_time_term"],
    "_msm.checks.trials": ["unequal_rows"],
    "_msm.plan": ["check_shortcuts"],
    "_snmm.plan": ["check_doses"],
    "_aft.fit": ["balanced"],
}
"""The checks, under the modules that call them."""

ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}
TREAT = "treat: A ~ L + A_lag"
GCOMP = f"Y ~ regime | {TREAT} | outcome: V + L + A"
WIDE = "Y ~ regime" + "".join(f" | treat: A{k} ~ X{k} | outcome: X{k} * A{k}" for k in (1, 2, 3))


def visits(n: int) -> pd.DataFrame:
    return cohort(n, 3)


def point(n: int) -> pd.DataFrame:
    """One decision, and covariates as a survey holds them."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"age": random.integers(18, 100, n), "sex": random.integers(0, 2, n)})
    data = data.assign(health=random.integers(1, 6, n), lab=random.lognormal(3, 1, n).round(), L=random.normal(size=n))
    data["A"] = (data["L"] + random.logistic(size=n) > 0) * 1
    return data.assign(Y=data["A"] + data["L"] + random.normal(size=n))


def lasting(n: int) -> pd.DataFrame:
    data = visits(n)
    return data.assign(Y=data["Y"] + data.groupby("id")["A"].transform("sum"))


def relayed(n: int) -> pd.DataFrame:
    """Each stage acts only on the next one's covariate."""
    random, columns, x = np.random.default_rng(0), {}, np.zeros(n)
    for k in (1, 2, 3):
        columns[f"X{k}"] = x = x + random.normal(size=n)
        columns[f"A{k}"] = (x + random.logistic(size=n) > 0) * 1
        x = 0.5 * x + columns[f"A{k}"]
    return pd.DataFrame({**columns, "Y": x + random.normal(size=n)})


def mediated(n: int) -> pd.DataFrame:
    """The outcome depends on the last row alone."""
    data = visits(n)
    last = data.eval("V + L + A").groupby(data["id"]).transform("last")
    return data.assign(Y=last + np.random.default_rng(0).normal(size=n)[pd.factorize(data["id"])[0]])


FITS: dict[str, tuple[Callable[[int], pd.DataFrame], str, dict[str, Any]]] = {
    "ipw, one decision": (point, "Y ~ A | treat: A ~ age + sex + health + lab + L", {}),
    "ipw, static regimes": (visits, f"Y ~ regime | {TREAT}", ARMS),
    "ipw, thresholds of L": (visits, HEADLINE, over(4)),
    "ipw, a function of L": (visits, f"Y ~ 1 | {TREAT}", {**LONG, "regimes": lambda history: history.L < 0}),
    "ipw, cumulative treatment": (visits, f"Y ~ cum(A) | {TREAT}", LONG),
    "ipw, hazards": (lambda n: events(n, 10), f"hazard(D) ~ A + t | {TREAT} | censor: C ~ L", LONG),
    "gcomp, sound": (visits, f"{GCOMP} + lag(cum(L)) + V*lag(cum(A))", {**ARMS, "method": "gcomp"}),
    "gcomp, without a weak earlier effect": (visits, GCOMP, {**ARMS, "method": "gcomp"}),
    "gcomp, without a strong earlier effect": (lasting, GCOMP, {**ARMS, "method": "gcomp"}),
    "gcomp, the same with a binary outcome": (
        lambda n: lasting(n).eval("Y = Y > 3"),
        GCOMP,
        {**ARMS, "method": "gcomp", "family": "binomial"},
    ),
    "gcomp, treatment acts through L": (mediated, GCOMP, {**ARMS, "method": "gcomp"}),
    "gcomp, wide, without earlier treatment": (stages, WIDE, {"regimes": ARMS["regimes"], "method": "gcomp"}),
    "gcomp, wide, treatment acts through X": (relayed, WIDE, {"regimes": ARMS["regimes"], "method": "gcomp"}),
    "gcomp, risks": (
        lambda n: events(n, 10),
        f"risk(D) ~ regime * C(t) | {TREAT} | censor: C ~ L | outcome: L + A",
        {**ARMS, "method": "gcomp"},
    ),
    "dr": (visits, GCOMP, {**ARMS, "method": "dr"}),
    "tmle": (visits, GCOMP, {**ARMS, "method": "tmle"}),
    "trials": (
        lambda n: registry(n, 12),
        f"{TRIAL_HAZARDS} | trials: A_lag == 0 | {TREAT} + age | censor: C ~ L",
        ARMS,
    ),
    "blip(), long": (visits, f"Y ~ blip(A + A:L) | {TREAT} | outcome: L", LONG),
    "blip(), wide": (stages, WORKLOADS["blips"].formula, {}),
    "aft()": (lambda n: cr.datasets.lifetimes(n).data, WORKLOADS["aft"].formula, LONG),
}


def read_ahead(*arguments: Any) -> Any:
    """Sorts the rows and reads the columns, as every fit must, so that the first check to ask is not charged."""
    panel, scope = read_panel(*arguments)
    for name in columns_of(panel.usage.expressions, panel.names):
        panel.raw(name, panel.layout.at[0])
    assert panel.shares_times
    return panel, scope


@contextmanager
def timed_checks() -> Iterator[Counter[str]]:
    spent: Counter[str] = Counter()

    def timed(check: Callable[..., Any]) -> Callable[..., Any]:
        is_lazy = isgeneratorfunction(check)

        def run(*arguments: Any) -> Any:
            start = time.process_time_ns()
            result = list(check(*arguments)) if is_lazy else check(*arguments)
            spent[check.__name__] += time.process_time_ns() - start
            return result

        return run

    with ExitStack() as stack:
        stack.enter_context(patch("causalregimes._fitting.steps.read_panel", read_ahead))
        for path, names in CHECKS.items():
            module = import_module(f"causalregimes.{path}")
            for name in names:
                stack.enter_context(patch.object(module, name, timed(getattr(module, name))))
        yield spent


def added_time(name: str, n: int, runs: int) -> tuple[float, float]:
    """The milliseconds of a fit outside its checks, and the share that they add. Each is the median over the runs."""
    make, formula, options = FITS[name]
    data, timings = make(n), []
    with timed_checks() as spent, warnings.catch_warnings(action="ignore"):
        for _ in range(runs):
            spent.clear()
            start = time.process_time_ns()
            cr.fit(formula, data, **options)
            rest = time.process_time_ns() - start - spent.total()
            timings.append((rest / 1e6, spent.total() / rest))
    rest, share = np.median(timings, axis=0)
    return rest, share


def print_times() -> None:
    print("| Fit | 500 subjects | Checks add | 20,000 subjects | Checks add |\n|---|---|---|---|---|")
    for name in FITS:
        cells = ("{:.0f} ms | {:.1%}".format(*added_time(name, n, runs)) for n, runs in ((500, 101), (20_000, 9)))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def print_false_alarms(count: int = 4_000) -> None:
    """The kinds that come near 1% are run again on new columns, since the greatest of many rates is too great."""
    random = np.random.default_rng(0)

    def rate(make: Any, n: int, columns: int) -> float:
        return float(np.mean([share_warned_of(make(random, (n, 500))) for _ in range(columns // 500)]))

    print("| Sound columns | Kinds | Mean | Worst | The worst kind |\n|---|---|---|---|---|")
    for family, makers in SOUND.items():
        rates = {(name, n): rate(make, n, 500) for name, make in makers.items() for n in (60, 300, 1_000)}
        again = {(name, n): rate(makers[name], n, count) for (name, n), share in rates.items() if share > 0.005}
        (name, n), worst = max((rates | again).items(), key=lambda item: item[1])
        words = f"{name}, {n:,} subjects" if worst else ""
        print(f"| {family} | {len(makers)} | {np.mean(list(rates.values())):.2%} | {worst:.2%} | {words} |", flush=True)


def print_detected_codes(shares: tuple[float, ...] = (0.01, 0.05, 0.2, 0.4)) -> None:
    random = np.random.default_rng(0)
    print("| Column of 1,000 | Code |", *(f"on {share:.0%} |" for share in shares))
    print("|---" * (2 + len(shares)) + "|")
    for name, (make, codes) in CLEAN.items():
        for code in codes:
            rates = (share_warned_of(with_code(make, code, share, random, (1_000, 50))) for share in shares)
            print(f"| {name} | {code} | {' | '.join(f'{share:.0%}' for share in rates)} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["time", "codes"]:
        for table in {"time": [print_times], "codes": [print_false_alarms, print_detected_codes]}[part]:
            table()
            print()
