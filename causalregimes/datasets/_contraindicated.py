"""A simulated cohort in which some patients cannot be treated, so that positivity fails."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from causalregimes._core.arrays import Array
from causalregimes.datasets._simulation import TRUTH_SEED, TRUTH_SUBJECTS, Simulation, check_sizes, long_frame

_REGIMES = ("static", "closest", "resume", "natural", "learnt")
_LOG_ODDS = np.array([0.6, -0.2, -2.2])  # of starting treatment, at each frailty
_RARE = 0.2


def contraindicated(n: int = 2000, *, periods: int = 3, seed: int | None = 0) -> Simulation:
    """Simulates a helpful treatment `A` that is never given while a patient is `blocked` by a contraindication.

    `frailty` is 0, 1 or 2. The frail are blocked more often, seldom start treatment, and have a lower outcome `Y`.

    Parameters
    ----------
    n
        The number of subjects.
    periods
        The number of treatment decisions.
    seed
        Fixes the data. With None, each call gives new data.

    Returns
    -------
    Simulation
        Long data, and a model of the intention-to-treat mean, which is the row `natural` below. `true_means` has a row
        for each reading of "always treat":

        - `static` treats even those who are blocked. Only the simulator knows this mean; the data do not identify it.
        - `closest`, `resume` and `natural` use `allowed: A == 0 or blocked == 0`, with the fallback of that name.
        - `learnt` uses `allowed: A == 0 or prob(A) > 0.2` at the true probabilities, with the fallback `resume`.

    Examples
    --------
    >>> import causalregimes as cr
    >>> int(cr.datasets.contraindicated().data.query("blocked == 1")["A"].sum())
    0
    """
    check_sizes(n=n, periods=periods)
    random = np.random.default_rng(seed)
    steps, mean = _follow(n, periods, random)
    formula = "Y ~ 1 | treat: A ~ C(frailty) + A_lag + blocked | regime: 1 | allowed: A == 0 or blocked == 0"
    options = {"id": "id", "time": "t", "fallback": "natural"}
    data = long_frame(steps, {"Y": mean + random.normal(size=n)}, None)
    return Simulation(data, formula, options, partial(_truth, periods))


def _follow(
    n: int, periods: int, random: np.random.Generator, regime: str = "observed"
) -> tuple[list[dict[str, Any]], Array]:
    """Each step's columns, and the outcome's mean given all of them."""
    frailty, steps = random.binomial(2, 0.35, n), []
    treated = blocked = ever_blocked = np.zeros(n, bool)
    for t in range(periods):
        blocked = random.random(n) < expit(-2.4 + 0.9 * frailty + 0.5 * blocked)
        ever_blocked = ever_blocked | blocked
        chance = ~blocked * expit(_LOG_ODDS[frailty] + 1.8 * treated)
        usual = random.random(n) < chance
        treated = {
            "observed": usual,
            "static": np.ones(n, bool),
            "closest": ~ever_blocked,
            "resume": ~blocked,
            "natural": usual | ~ever_blocked,
            "learnt": chance > _RARE,
        }[regime]
        steps.append({"t": t, "frailty": frailty, "blocked": blocked.astype(int), "A": treated.astype(int)})
        frailty = random.binomial(2, expit(-1.2 + 1.3 * frailty + 0.8 * blocked - 0.9 * treated))
    return steps, 10 - 1.5 * frailty - blocked + treated


@cache
def _truth(periods: int) -> tuple[pd.Series, pd.DataFrame]:
    means = {
        regime: _follow(TRUTH_SUBJECTS, periods, np.random.default_rng(TRUTH_SEED), regime)[1].mean()
        for regime in _REGIMES
    }
    return pd.Series({"Intercept": means["natural"]}), pd.DataFrame(means.items(), columns=["regime", "mean"])
