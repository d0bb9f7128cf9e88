"""The calibration study's worlds for policies. Each has two periods, and its truth owes nothing to the package."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

PERIODS, SHIFT, ODDS = 2, 0.5, 2


class World(NamedTuple):
    """A binary confounder and a choice among a few treatments, so that a saturated outcome model is exactly right."""

    columns: dict[str, list[int]]  # each treatment's value under each choice
    chances: Callable[[Any, Any], Any]  # of each choice, along the last axis, given illness and the previous choice
    relief: Any  # what each choice takes from the outcome, and from the log odds of illness

    def next_ill(self, ill: Any, choice: Any) -> Any:
        return expit(-0.3 + 1.5 * ill - self.relief[choice])

    def outcome(self, ill: Any, choice: Any) -> Any:
        return 2 * ill - self.relief[choice] * (1 + 0.5 * ill)

    def data(self, n: int, seed: int, periods: int = PERIODS) -> pd.DataFrame:
        random, steps = np.random.default_rng(seed), []
        ill, choice, present = random.binomial(1, 0.5, n), np.zeros(n, int), np.ones(n, bool)
        for t in range(periods):
            choice = (random.random((n, 1)) > self.chances(ill, choice).cumsum(axis=1)[:, :-1]).sum(axis=1)
            lost, outcome = random.binomial(1, expit(-3 + ill)), self.outcome(ill, choice) + random.normal(size=n)
            treatments = {name: np.take(values, choice) for name, values in self.columns.items()}
            columns = {"id": np.arange(n), "t": t, "L": ill, **treatments, "C": lost, "Y": outcome}
            steps.append(pd.DataFrame(columns)[present])
            present &= lost == 0
            ill = random.binomial(1, self.next_ill(ill, choice))
        return pd.concat(steps)

    def mean(self, policy: Callable[[Any, int], Any], t: int = 0, chance: float = 0.5, before: int = 0) -> float:
        """Sums over every history. A policy turns the natural chances of the choices, and illness, into its own."""
        total = 0.0
        for ill, share in enumerate((1 - chance, chance)):
            for choice, given in enumerate(policy(self.chances(ill, before), ill)):
                last = t == PERIODS - 1
                rest = (
                    self.outcome(ill, choice) if last else self.mean(policy, t + 1, self.next_ill(ill, choice), choice)
                )
                total += share * given * rest
        return total


def coin(log_odds: Any) -> Any:
    return np.stack([expit(-log_odds), expit(log_odds)], axis=-1)


def chances_of_pairs(ill: Any, before: Any) -> Any:
    """The choice is 2 A + B."""
    first = coin(-0.6 + 1.2 * ill + 0.4 * (before // 2))
    second = [coin(-0.8 + ill + 0.5 * a + 0.4 * (before % 2)) for a in (0, 1)]
    return np.concatenate([first[..., [a]] * second[a] for a in (0, 1)], axis=-1)


def chances_of_levels(ill: Any, before: Any) -> Any:
    return softmax(np.multiply.outer(-0.5 + 0.8 * ill + 0.2 * before, np.arange(3)), axis=-1)


PAIRS = World({"A": [0, 0, 1, 1], "B": [0, 1, 0, 1]}, chances_of_pairs, np.array([0, 0.4, 0.6, 1.3]))
LEVELS = World({"A": [0, 1, 2]}, chances_of_levels, np.array([0, 0.7, 1]))
BINARY = World({"A": [0, 1]}, lambda ill, before: coin(-0.8 + 1.2 * ill + 0.4 * before), np.array([0, 1]))


def doses(n: int, seed: int, periods: int = PERIODS) -> pd.DataFrame:
    """Linear and normal throughout, so that a linear outcome model is exactly right at every time."""
    random, steps = np.random.default_rng(seed), []
    marker, dose, present = random.normal(size=n), np.zeros(n), np.ones(n, bool)
    for t in range(periods):
        dose = 0.5 * marker + 0.3 * dose + random.normal(size=n)
        lost, outcome = random.binomial(1, expit(-3 + 0.5 * marker)), 2 * marker - dose + random.normal(size=n)
        columns = {"id": np.arange(n), "t": t, "L": marker, "A": dose, "C": lost, "Y": outcome}
        steps.append(pd.DataFrame(columns)[present])
        present &= lost == 0
        marker = 0.6 * marker - 0.4 * dose + random.normal(0, 0.8, n)
    return pd.concat(steps)


def effect_of_more_dose() -> float:
    """The first shift moves the second marker, and both move the second natural dose, which is shifted in turn."""
    marker = -0.4 * SHIFT
    return 2 * marker - (0.5 * marker + 0.3 * SHIFT + SHIFT)


DATA = {"Two treatments": PAIRS.data, "Shifted level": LEVELS.data, "Shifted dose": doses, "Incremental": BINARY.data}


def cells() -> Iterator[tuple[str, str, str, str, dict[str, Any], float]]:
    """The model, method, wrong model, formula, regimes and true contrast of "policy" with "reference"."""

    def formula(treat: dict[str, str], outcome: str, without_illness: str, wrong: str) -> str:
        weights = [("treat", *pair) for pair in treat.items()] + [("censor", "C", "L")]
        clauses = [f"{kind}: {left} ~ {'1' if wrong == 'treatment' else terms}" for kind, left, terms in weights]
        terms = without_illness if wrong == "outcome" else outcome
        return " | ".join(["last(Y) ~ regime", *clauses, f"outcome: {terms}"])

    def against_usual(world: World, policy: Callable[[Any, int], Any]) -> float:
        return world.mean(policy) - world.mean(lambda chances, _: chances)

    robust, usual = [("dr", wrong) for wrong in ("", "treatment", "outcome")], {"reference": "natural(A)"}
    for model, methods, models, regimes, truth in (
        (
            "Two treatments",
            robust,
            partial(formula, {"A": "L + A_lag", "B": "L + A + B_lag"}, "L*A*B", "A*B"),
            {"reference": {"A": 0, "B": 0}, "policy": {"A": 1, "B": "L"}},
            PAIRS.mean(lambda _, ill: np.eye(4)[2 + ill]) - PAIRS.mean(lambda *_: np.eye(4)[0]),
        ),
        (
            "Shifted level",
            robust,
            partial(formula, {"multinomial(A)": "L + A_lag"}, "L*C(A)", "C(A)"),
            {**usual, "policy": "where(natural(A) > 0, natural(A) - 1, 0)"},
            against_usual(LEVELS, lambda chances, _: [chances[0] + chances[1], chances[2], 0]),
        ),
        (
            "Shifted dose",
            robust,
            partial(formula, {"A": "L + A_lag"}, "L + A", "A"),
            {**usual, "policy": f"natural(A) + {SHIFT}"},
            effect_of_more_dose(),
        ),
        (
            "Incremental",
            [("ipw", ""), ("dr", "")],
            partial(formula, {"A": "L + A_lag"}, "L*A", "A"),
            {"reference": f"incremental({1 / ODDS})", "policy": f"incremental({ODDS})"},
            BINARY.mean(lambda chances, _: chances * [1, ODDS] / (chances @ [1, ODDS]))
            - BINARY.mean(lambda chances, _: chances * [ODDS, 1] / (chances @ [ODDS, 1])),
        ),
    ):
        for method, wrong in methods:
            yield model, method, wrong, models(wrong), regimes, truth
