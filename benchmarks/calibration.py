"""A simulation study of every backend and method with its default standard error. Prints a Markdown table.

Usage: python benchmarks/calibration.py [DATA_SETS [PROCESSES]] [--models MODEL ...] [--methods METHOD ...]
       [--sizes SUBJECTS ...] [--warnings] [--spread]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import long_cohorts
import numpy as np
import pandas as pd
import policies
import trials
from joblib import Parallel, delayed
from scipy.special import expit
from tqdm.auto import tqdm

import causalregimes as cr

SIZES = (500, 5000)
LONG = {"id": "id", "time": "t"}
RULES = {**LONG, "regimes": {"never": 0, "when ill": "L"}}


def chance_of_illness(before: Any, treated: Any) -> Any:
    return expit(-0.3 + 1.5 * before - treated)


def hazard(ill: Any, treated: Any) -> Any:
    return expit(-2.2 + 1.3 * ill - 0.7 * treated)


def cohort(n: int, seed: int, events: bool) -> pd.DataFrame:
    """Three periods with a binary confounder, so that small models are exactly right."""
    random, steps = np.random.default_rng(seed), []
    ill, treated, present = random.binomial(1, 0.5, n), np.zeros(n, int), np.ones(n, bool)
    for t in range(3):
        treated = random.binomial(1, expit(-0.8 + 1.2 * ill + 0.4 * treated))
        lost, died = random.binomial(1, expit(-3 + ill)), random.binomial(1, hazard(ill, treated) * events)
        columns = {"L": ill, "A": treated, "C": lost, "D": died, "Y": 2 * ill - treated + random.normal(size=n)}
        steps.append(pd.DataFrame({"id": np.arange(n), "t": t, **columns})[present])
        present &= lost + died == 0
        ill = random.binomial(1, chance_of_illness(ill, treated))
    return pd.concat(steps)


def exact_means(events: bool, time: int = 2) -> float:
    """The effect of treating the ill against never treating, from the two-state Markov chain."""
    ill, found = np.array([0, 1]), []
    for treated in (ill, 0 * ill):
        shares, next_ill = np.array([0.5, 0.5]), chance_of_illness(ill, treated)
        spared = 1 - hazard(ill, treated) * events
        for _ in range(time):
            shares = (shares * spared) @ np.column_stack([1 - next_ill, next_ill])
        found.append(1 - shares @ spared if events else shares @ (2 * ill - treated))
    return found[0] - found[1]


def stages(n: int, seed: int) -> pd.DataFrame:
    """Two decisions, each with the blip A (1 - 2 X)."""
    random, columns = np.random.default_rng(seed), {}
    outcome, treated = random.normal(size=n), np.zeros(n)
    for k in (1, 2):
        chance = 0.4 + 0.2 * treated
        x = random.binomial(1, chance)
        treated = random.binomial(1, expit(1.2 * x - 0.6))
        outcome += 2 * (x - chance) - (treated == x)
        columns |= {f"X{k}": x, f"A{k}": treated}
    return pd.DataFrame({**columns, "Y": outcome})


class Cell(NamedTuple):
    model: str
    method: str
    wrong: str
    data: str
    formula: str
    options: dict[str, Any]
    read: Callable[[Any], tuple[float, ...]]
    truth: float


def contrast(a: Any, b: Any, **options: Any) -> Callable[[Any], tuple[float, ...]]:
    return lambda res: tuple(res.contrast(a, b, **options).iloc[0][["estimate", "std_error", "conf_low", "conf_high"]])


def coefficient(name: str) -> Callable[[Any], tuple[float, ...]]:
    return lambda res: (res.params[name], res.bse[name], *res.conf_int().loc[name])


def msm_cells() -> Iterator[Cell]:
    def models(wrong: str, suffix: str = "") -> str:
        weights = "treat: A ~ 1 | censor: C ~ 1" if wrong == "treatment" else "treat: A ~ L + A_lag | censor: C ~ L"
        return f"{weights}{suffix} | outcome: {'A' if wrong == 'outcome' else 'L*A'}"

    robust = [(method, wrong) for method in ("dr", "tmle") for wrong in ("", "treatment", "outcome")]
    for name, data, structure, suffix in (
        ("Mean", "Mean", "last(Y) ~ regime", ""),
        ("Risk", "Risk", "risk(D) ~ regime * C(t)", ""),
        ("Risk, lost after", "Risk", "risk(D) ~ regime * C(t)", " after outcome"),
    ):
        rest = contrast("when ill", "never"), exact_means(data == "Risk")
        for method, wrong in [("ipw", ""), ("gcomp", ""), *robust]:
            formula = f"{structure} | {models(wrong, suffix)}"
            yield Cell(name, method, wrong, data, formula, {**RULES, "method": method}, *rest)
    over_time = float(np.mean([exact_means(False, time) for time in range(3)]))
    for method in ("ipw", "dr"):
        formula, rest = f"repeated(Y) ~ regime | {models('')}", (contrast("when ill", "never"), over_time)
        yield Cell("Repeated", method, "", "Mean", formula, {**RULES, "method": method}, *rest)
    rest = contrast("when ill", "never"), exact_means(True)
    yield Cell(
        "Hazard", "ipw", "", "Risk", f"hazard(D) ~ regime * C(t) | {models('')}", {**RULES, "method": "ipw"}, *rest
    )
    simulated = f"risk(D) ~ regime * C(t) | {models('')} | covariate: L ~ L_lag + A_lag"
    for method in ("gcomp", "dr"):
        yield Cell("Risk, simulated", method, "", "Risk", simulated, {**RULES, "method": method}, *rest)
    history = f"last(Y) ~ A + A_lag * A_lag2 | {models('')}"
    yield Cell("Mean over histories", "ipw", "", "Mean", history, {**LONG, "method": "ipw"}, coefficient("A"), -1)


def sequential_cells() -> Iterator[Cell]:
    """One model is right at each time, but the right regressions come before the right weights, as only sdr allows."""
    early = "treat: A ~ 1 if t < 2 | censor: C ~ 1 if t < 2 | outcome: L*A by time if t < 2"
    last = "treat: A ~ L + A_lag if t == 2 | censor: C ~ L if t == 2 | outcome: A by time if t == 2"
    formula, rest = f"last(Y) ~ regime | {early} | {last}", (contrast("when ill", "never"), exact_means(False))
    for method in trials.ROBUST:
        yield Cell("By time", method, "treatment, then outcome", "Mean", formula, {**RULES, "method": method}, *rest)


def snmm_cells() -> Iterator[Cell]:
    robust = [(method, wrong) for method in ("gest", "dwols") for wrong in ("", "treatment", "outcome")]
    for method, wrong in [*robust, ("imor", ""), ("qlearning", "")]:
        treat = ("1", "1") if wrong == "treatment" else ("X1", "X2")
        free = ("1", "1") if wrong == "outcome" else ("X1", "X1*A1 + X2")
        formula = (
            f"Y ~ blip(A1 + A1:X1) + blip(A2 + A2:X2) | treat: A1 ~ {treat[0]} | treat: A2 ~ {treat[1]}"
            f" | outcome: {free[0]} | outcome: {free[1]}"
        )
        yield Cell("Blip", method, wrong, "Blip", formula, {"method": method}, coefficient("A1"), 1)


def aft_cells() -> Iterator[Cell]:
    sim = cr.datasets.lifetimes(10)
    rest = coefficient("A"), sim.true_params["A"]
    yield Cell("AFT", "gest", "", "AFT", sim.formula, sim.options, *rest)
    likelihood = "Surv(time, died) ~ aft(A) | treat: A | covariate: L ~ U + A_lag"
    yield Cell("AFT, uncensored", "ml", "", "Uncensored", likelihood, {**LONG, "method": "ml"}, *rest)


def policy_cells() -> Iterator[Cell]:
    for model, method, wrong, formula, regimes, truth in policies.cells():
        options = {**LONG, "regimes": regimes, "method": method}
        yield Cell(model, method, wrong, model, formula, options, contrast("policy", "reference"), truth)


def trial_cells() -> Iterator[Cell]:
    for row in trials.rows():
        options, what = {**LONG, **row.options, "method": row.method}, row.estimand
        read = coefficient(what) if isinstance(what, str) else contrast("policy", "reference", **what)
        yield Cell(row.model, row.method, row.wrong, row.data, row.formula, options, read, row.truth)


def long_cells() -> Iterator[Cell]:
    read = contrast("always", "never", time=long_cohorts.PERIODS - 1)
    for world, formula, options, truth in long_cohorts.cells():
        variant = "".join(f", {name}={options[name]!r}" for name in ("truncate", "normalize") if name in options)
        wrong = "time left out" if long_cohorts.WORLDS[world].trend else ""
        options = {**LONG, "regimes": {"never": 0, "always": 1}, **options}
        yield Cell(world, options["method"] + variant, wrong, world, formula, options, read, truth)


@cache
def cells() -> list[Cell]:
    return [
        *msm_cells(),
        *snmm_cells(),
        *aft_cells(),
        *policy_cells(),
        *trial_cells(),
        *sequential_cells(),
        *long_cells(),
    ]


DATA = {
    "Mean": partial(cohort, events=False),
    "Risk": partial(cohort, events=True),
    "Blip": stages,
    "AFT": lambda n, seed: cr.datasets.lifetimes(n, seed=seed).data,
    "Uncensored": lambda n, seed: cr.datasets.lifetimes(n, censoring=None, seed=seed).data,
    **policies.DATA,
    **trials.DATA,
    **long_cohorts.DATA,
}


def attempt(cell: Cell, data: pd.DataFrame) -> tuple[float, ...]:
    """The estimate, its standard error and limits, and whether there was a warning."""
    try:
        with warnings.catch_warnings(action="always", record=True) as raised:
            return (*cell.read(cr.fit(cell.formula, data, **cell.options)), bool(raised))
    except (cr.EstimationError, cr.OptionError):  # the latter, if nobody follows a regime up to the time in question
        return (np.nan,) * 5


def replicate(n: int, seed: int, cells: list[Cell]) -> list[tuple[float, ...]]:
    data = {name: DATA[name](n, seed) for name in {cell.data for cell in cells}}
    return [attempt(cell, data[cell.data]) for cell in cells]


def study(count: int, n_jobs: int, chosen: list[Cell], sizes: Sequence[int], warned: bool, spread: bool) -> str:
    lines = [[cell.model, f"`{cell.method}`", cell.wrong] for cell in chosen]
    for n in sizes:
        jobs = Parallel(n_jobs, return_as="generator")(delayed(replicate)(n, seed, chosen) for seed in range(count))
        results = np.array(list(tqdm(jobs, f"{n} subjects", count, disable=None)))
        for line, cell, draws in zip(lines, chosen, results.swapaxes(0, 1), strict=True):
            estimate, error, low, high, warns = draws[~np.isnan(draws[:, 0])].T
            covered = np.mean((low <= cell.truth) & (cell.truth <= high))
            failed = f" ({count - len(estimate)} failed)" * (len(estimate) < count)
            line.append(f"{estimate.mean() - cell.truth:+.3f}")
            line += [f"{estimate.std(ddof=1):.4f}", f"{error.mean():.4f}"] if spread else []
            line += [f"{error.mean() / estimate.std(ddof=1):.2f}", f"{covered:.1%}{failed}"]
            line += [f"{warns.mean():.1%}"] if warned else []
    figures = ["Bias", *(["SD", "Mean SE"] if spread else []), "SE ratio", "Coverage", *(["Warned"] if warned else [])]
    head = ["Model", "Method", "Wrong", *(f"{name}, {n:,}" for n in sizes for name in figures)]
    return "\n".join(f"| {' | '.join(line)} |" for line in [head, ["---"] * len(head), *lines])


if __name__ == "__main__":
    models = list(dict.fromkeys(cell.model for cell in cells()))
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data_sets", nargs="?", type=int, default=1000)
    parser.add_argument("processes", nargs="?", type=int, default=-1)
    parser.add_argument("--models", nargs="+", choices=models, default=models, metavar="MODEL")
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, metavar="SUBJECTS")
    parser.add_argument("--methods", nargs="+", metavar="METHOD")
    parser.add_argument("--warnings", action="store_true", help="also give the share of fits with a warning")
    parser.add_argument("--spread", action="store_true", help="also give the two parts of the SE ratio")
    given = parser.parse_args()
    chosen = [c for c in cells() if c.model in given.models and (not given.methods or c.method in given.methods)]
    print(study(given.data_sets, given.processes, chosen, given.sizes, given.warnings, given.spread))
