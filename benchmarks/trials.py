"""The calibration study's worlds for target trials. Each has four periods, and a truth found without the package."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from statsmodels.genmod.families import Binomial, links

PERIODS, GRACE, FOLLOWUP, LOG_HAZARD_RATIO = 4, 2, 2, -0.5
HAZARDS = np.array([0.12, 0.06])  # in the steady world: never treated, and always treated
WEIGHTS = "treat: A ~ L + A_lag | censor: C ~ L"
ROBUST = ("dr", "tmle", "sdr")

Regime = Callable[[int, int, int], float]
"""The probability of treatment, given illness, the previous treatment and the rows since the first illness, or -1."""


def propensity(ill: Any, before: Any) -> Any:
    return expit(-1.5 + 1.2 * ill + 2.5 * before)


def chance_of_loss(ill: Any) -> Any:
    return expit(-3 + ill)


def coin(chance: float) -> Iterator[tuple[int, float]]:
    return enumerate((1 - chance, chance))


def never(ill: int, before: int, since: int) -> float:
    return 0


def always(ill: int, before: int, since: int) -> float:
    return 1


def grace(ill: int, before: int, since: int, uniform: bool = False) -> float:
    if before or since >= GRACE:
        return 1
    return 0 if since < 0 else 1 / (GRACE + 1 - since) if uniform else propensity(ill, before)


class World(NamedTuple):
    """A binary confounder, which half have at first. A row's order is illness, treatment, loss and death."""

    next_ill: Callable[[Any, Any], Any]  # given illness and treatment
    hazard: Callable[[Any, Any, Any], Any]  # given illness, treatment and the previous treatment

    def data(self, n: int, seed: int) -> pd.DataFrame:
        random, steps = np.random.default_rng(seed), []
        ill, before, present = random.binomial(1, 0.5, n), np.zeros(n, int), np.ones(n, bool)
        for t in range(PERIODS):
            treated, lost = random.binomial(1, [propensity(ill, before), chance_of_loss(ill)])
            died = random.binomial(1, self.hazard(ill, treated, before)) * (1 - lost)
            columns = {"id": np.arange(n), "t": t, "L": ill, "A": treated, "C": lost, "D": died}
            steps.append(pd.DataFrame(columns)[present])
            present &= lost + died == 0
            ill, before = random.binomial(1, self.next_ill(ill, treated)), treated
        return pd.concat(steps)

    def risk(self, regime: Regime, rows: int, chance: float = 0.5, before: int = 0, since: int = -1) -> float:
        """Of death within so many rows, from this chance of illness. Sums over every history."""
        total = 0.0
        for ill, share in coin(chance) if rows else ():
            clock = since + 1 if since >= 0 or ill else -1
            for treated, given in coin(regime(ill, before, clock)):
                now = self.hazard(ill, treated, before)
                later = self.risk(regime, rows - 1, self.next_ill(ill, treated), treated, clock)
                total += share * given * (now + (1 - now) * later)
        return total

    def ill_at_entry(self, trials: int) -> float:
        """The share who are ill among those who enter the first so many trials, untreated on the row before."""
        shares, entered = np.array([[0.5, 0], [0.5, 0]]), np.zeros(2)  # by illness and the previous treatment
        ill, before, treated = np.indices((2, 2, 2))
        stay = np.where(treated, propensity(ill, before), 1 - propensity(ill, before)) * (1 - chance_of_loss(ill))
        stay *= 1 - self.hazard(ill, treated, before)
        for _ in range(trials):
            entered += shares[:, 0]
            flows = shares[ill, before] * stay
            shares = np.array([(flows * chance).sum(axis=(0, 1)) for _, chance in coin(self.next_ill(ill, treated))])
        return entered[1] / entered.sum()


def fresh_illness(treated: Any) -> Any:
    return 0.5 - 0.25 * treated


LASTING = World(
    lambda ill, treated: expit(-0.3 + 1.5 * ill - treated),
    lambda ill, treated, _: expit(-2.6 + 1.3 * ill - 0.7 * treated),
)
STEADY = World(
    lambda _, treated: fresh_illness(treated),
    lambda ill, treated, before: HAZARDS[treated] * (1 + 2 * ill) / (1 + 2 * fresh_illness(before)),
)
"""Illness triples the hazard, but its mean under a static regime is that of HAZARDS on every row of every trial."""


def lifetimes(n: int, seed: int) -> pd.DataFrame:
    """An exponential untreated lifetime, which treatment spends more slowly, so the Cox model holds exactly.

    Those whose untreated lifetime is short fall ill more often, which confounds treatment and loss.
    """
    random, steps = np.random.default_rng(seed), []
    group, ill, treated, present = random.binomial(1, 0.5, n), np.zeros(n), np.zeros(n), np.ones(n, bool)
    left = random.exponential(10 * np.exp(-0.4 * group))
    frail = left < PERIODS
    for t in range(PERIODS):
        ill = random.binomial(1, expit(-1 + 1.5 * frail + ill - treated))
        treated, lost = random.binomial(1, [propensity(ill, treated), chance_of_loss(ill)])
        pace = np.exp(LOG_HAZARD_RATIO * treated)
        died = (left < pace) * (1 - lost)
        columns = {"id": np.arange(n), "t": t, "stop": t + np.where(died, left / pace, 1), "V": group}
        steps.append(pd.DataFrame({**columns, "L": ill, "A": treated, "C": lost, "D": died})[present])
        present &= lost + died == 0
        left = left - pace
    return pd.concat(steps)


DATA = {"Lasting": LASTING.data, "Steady": STEADY.data, "Lifetimes": lifetimes}


class Row(NamedTuple):
    """The estimand is a coefficient's name, or the options of the contrast of "policy" with "reference"."""

    model: str
    data: str
    formula: str
    options: dict[str, Any]
    estimand: str | dict[str, Any]
    truth: float
    method: str = "ipw"
    wrong: str = ""


def against_never(policy: Any, **options: Any) -> dict[str, Any]:
    return {"regimes": {"reference": 0, "policy": policy}, **options}


def effect(regime: Regime, rows: int, chance: float = 0.5) -> float:
    return LASTING.risk(regime, rows, chance) - LASTING.risk(never, rows, chance)


def single_trials() -> Iterator[Row]:
    curves = f"risk(D) ~ regime * C(t) | {WEIGHTS}"
    natural, uniform = against_never(f"grace(L == 1, {GRACE})"), against_never(f"grace(L == 1, {GRACE}, 'uniform')")
    yield Row("Natural grace", "Lasting", curves, natural, {}, effect(grace, PERIODS))
    row = Row("Uniform grace", "Lasting", curves, uniform, {}, effect(partial(grace, uniform=True), PERIODS))
    yield row
    outcome = "outcome: L*A + L*I(A == 0 and since(L == 1) > 0)"
    yield row._replace(formula=f"{curves} | {outcome}", method="dr")
    formula = f"risk(D) ~ regime * C(t) | treat: A ~ 1 | censor: C ~ 1 | {outcome}"
    yield row._replace(formula=formula, method="dr", wrong="treatment")
    gained = -sum(effect(always, rows + 1) for rows in range(PERIODS))
    yield Row("Restricted mean", "Lasting", curves, against_never(1), {"scale": "rmst"}, gained)


def sequences() -> Iterator[Row]:
    rest, when = f"trials: A_lag == 0 | {WEIGHTS}", {"time": FOLLOWUP}
    risks, early = f"risk(D) ~ regime * C(followup) | {rest}", LASTING.ill_at_entry(PERIODS - FOLLOWUP)
    yield Row("Trials, risk", "Lasting", risks, against_never(1), when, effect(always, FOLLOWUP + 1, early))
    options = against_never(f"grace(L == 1, {GRACE})")
    yield Row("Trials, grace", "Lasting", risks, options, when, effect(grace, FOLLOWUP + 1, early))
    formula = f"hazard(D) ~ regime * C(followup) * baseline(L) | {rest}"
    options = against_never(1, entry="adjust", stabilize=True, max_followup=FOLLOWUP + 1)
    truth = effect(always, FOLLOWUP + 1, LASTING.ill_at_entry(PERIODS))
    yield Row("Trials, adjusted", "Lasting", formula, options, when, truth)
    name, formula = "regime[T.policy]", f"hazard(D) ~ regime + followup | {rest}"
    yield Row("Trials, hazard", "Steady", formula, against_never(1), name, np.diff(logit(HAZARDS))[0])
    formula = f"risk(D) ~ regime + log(followup + 1) | {rest}"
    options = against_never(1, stabilize=True, family=Binomial(links.CLogLog()))
    risk = 1 - (1 - HAZARDS) ** PERIODS
    yield Row("Trials, stabilised", "Steady", formula, options, {"time": PERIODS - 1}, risk[1] - risk[0])


def robust_row(model: str, method: str, wrong: str, options: dict[str, Any], truth: float) -> Row:
    """Illness is all that the lasting world remembers, so `L*A` is exactly right at every distance to the outcome."""
    weights = "treat: A ~ 1 | censor: C ~ 1" if wrong == "treatment" else WEIGHTS
    outcome = "" if method == "ipw" else f" | outcome: {'A' if wrong == 'outcome' else 'L*A'}"
    formula = f"risk(D) ~ regime * C(followup) | trials: A_lag == 0 | {weights}{outcome}"
    options = {**options, "max_followup": FOLLOWUP + 1}
    return Row(model, "Lasting", formula, options, {"time": FOLLOWUP}, truth, method, wrong)


def robust_sequences() -> Iterator[Row]:
    early = LASTING.ill_at_entry(PERIODS - FOLLOWUP)
    singly = [("ipw", "treatment"), ("gcomp", ""), ("gcomp", "outcome")]
    for method, wrong in [*singly, *product(ROBUST, ("", "treatment", "outcome"))]:
        yield robust_row("Sustained", method, wrong, against_never(1), effect(always, FOLLOWUP + 1, early))
    options = against_never(f"grace(L == 1, {GRACE})")
    for method in ("ipw", *ROBUST):
        yield robust_row("Grace", method, "treatment", options, effect(grace, FOLLOWUP + 1, early))


def populations() -> Iterator[Row]:
    """The overlap population is defined by the true propensity, so it has no row with a wrong treatment model."""
    early, score = LASTING.ill_at_entry(PERIODS - FOLLOWUP), propensity(np.arange(2), 0)
    for estimand, tilt in {"ATT": score, "ATO": score * (1 - score)}.items():
        truth = effect(always, FOLLOWUP + 1, np.average([0, 1], weights=tilt * [1 - early, early]))
        wrongs = ("", "treatment", "outcome") if estimand == "ATT" else ("", "outcome")
        for method, wrong in [("ipw", ""), *product(["dr"], wrongs)]:
            yield robust_row(estimand, method, wrong, against_never(1, estimand=estimand), truth)


def rows() -> Iterator[Row]:
    yield from single_trials()
    yield from sequences()
    yield from robust_sequences()
    yield from populations()
    formula = f"hazard(D) ~ A + followup | trials: A_lag == 0 | {WEIGHTS}"
    yield Row("As treated", "Steady", formula, {}, "A", np.diff(logit(HAZARDS))[0])
    yield Row("Cox", "Lifetimes", f"Surv(t, stop, D) ~ A + V | {WEIGHTS}", {}, "A", LOG_HAZARD_RATIO)
