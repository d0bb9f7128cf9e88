"""A simulated look-alike of the HIV cohort in van der Laan and Petersen (2007), section 3."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from causalregimes._core.arrays import Array
from causalregimes.datasets._simulation import (
    TRUTH_SEED,
    TRUTH_SUBJECTS,
    Simulation,
    check_sizes,
    long_frame,
    threshold_truth,
)

_MONTHS, _LEVELS = 8, 23
_THETAS = tuple(range(1, _LEVELS + 1))
# The paper's Table 1: each covariate's odds ratio for switching, the unit that it is per, and a typical value.
_SWITCHING = {
    "disease": (1.21, 1, 0),
    "inhibitors": (1.11, 1, 2),
    "undetectable": (0.44, 1, 0),
    "adherence": (0.92, 10, 85),
    "cd4": (0.92, 100, 300),
    "nadir": (1.06, 100, 150),
    "old_rna": (0.90, 1, 0),
    "age": (0.80, 5, 45),
}
_TERMS = {
    "Intercept": (0, 0),
    "theta": (1, 0),
    "I(theta ** 2)": (2, 0),
    "V": (0, 1),
    "theta:V": (1, 1),
    "I(theta ** 2):V": (2, 1),
}


def when_to_switch(n: int = 2000, *, seed: int | None = 0) -> Simulation:
    """Simulates people with HIV whose therapy fails in month 0, and who may switch it once, for good.

    `A` is 1 from the month of the switch on, `C` marks loss to follow-up, and `Y` is the CD4 count at month 8.
    `cd4_level` is the count in bands of 50 cells, from 1 to 23, and `V` is its first value. The odds ratios for
    switching are those of Table 1 in van der Laan and Petersen (2007); everything else is invented, and says nothing
    about HIV.

    Parameters
    ----------
    n
        The number of subjects.
    seed
        Fixes the data. With None, each call gives new data.

    Returns
    -------
    Simulation
        Long data, and a marginal structural model of the dynamic regimes "switch once cd4_level <= theta".

    Examples
    --------
    >>> import causalregimes as cr
    >>> data = cr.datasets.when_to_switch(100).data
    >>> bool(data.groupby("id")["A"].is_monotonic_increasing.all())
    True
    """
    check_sizes(n=n)
    random = np.random.default_rng(seed)
    steps, outcome = _follow(n, random)
    for step in steps:
        step["C"] = random.binomial(1, expit(-3.3 - 0.002 * (step["cd4"] - 300) + 0.5 * step["disease"]))
    formula = (
        f"Y ~ (theta + I(theta^2)) * V | treat: A ~ {' + '.join(_SWITCHING)} if A_lag == 0"
        " | censor: C ~ cd4 + disease | regime: cd4_level <= theta"
    )
    options = {"id": "id", "time": "month", "grid": {"theta": list(_THETAS)}}
    truth = partial(threshold_truth, _under, _THETAS, _TERMS)
    return Simulation(long_frame(steps, {"Y": outcome}, "C"), formula, options, truth)


def _level(cd4: Array) -> Array:
    return np.clip(np.ceil(cd4 / 50), 1, _LEVELS).astype(int)


def _follow(n: int, random: np.random.Generator, theta: float | None = None) -> tuple[list[dict[str, Any]], Array]:
    root = np.clip(random.normal(17.5, 5, n), 2, 33)  # the square root of the CD4 count
    fixed: dict[str, Any] = {
        "V": _level(np.round(root**2)),
        "age": np.round(random.normal(45, 6, n)),
        "inhibitors": random.binomial(5, 0.4, n),
        "adherence": np.round(100 * random.beta(8, 1.5, n)),
    }
    nadir, switched, steps = np.round(root**2 * random.uniform(0.2, 0.9, n)), np.zeros(n, bool), []
    for month in range(_MONTHS):
        cd4 = np.round(root**2)
        nadir = np.minimum(nadir, cd4)
        chances = {"disease": expit(0.5 - 0.15 * root), "undetectable": 0.15 + 0.45 * switched, "old_rna": 0.3}
        now: dict[str, Any] = {"month": month, **fixed, "cd4": cd4, "cd4_level": _level(cd4), "nadir": nadir}
        now |= {name: (random.random(n) < chance).astype(int) for name, chance in chances.items()}
        if theta is None:
            odds = sum(np.log(ratio) * (now[name] - usual) / per for name, (ratio, per, usual) in _SWITCHING.items())
            switched = switched | (random.random(n) < expit(-1.6 + odds))
        else:
            switched = switched | (now["cd4_level"] <= theta)
        steps.append({**now, "A": switched.astype(int)})
        drift = -0.3 + 0.55 * switched + 0.5 * now["undetectable"] - 0.4 * now["disease"]
        drift += 0.01 * (fixed["adherence"] - 85) - 0.02 * (fixed["age"] - 45) - 0.08 * (fixed["inhibitors"] - 2)
        root = np.maximum(root + drift + random.normal(0, 0.7, n), 1)
    return steps, np.round(root**2)


def _under(theta: float) -> tuple[Array, Array]:
    steps, outcome = _follow(TRUTH_SUBJECTS, np.random.default_rng(TRUTH_SEED), theta)
    return steps[0]["V"], outcome
