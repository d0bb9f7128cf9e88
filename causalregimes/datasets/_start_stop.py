"""A simulated cohort in which treatment starts and stops."""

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

_THETAS = (-0.5, 0.0, 0.5, 1.0)
_TERMS = {"Intercept": (0, 0), "theta": (1, 0), "theta:V": (1, 1)}


def start_stop(n: int = 2000, *, periods: int = 3, censoring: bool = False, seed: int | None = 0) -> Simulation:
    """Simulates a treatment `A` that is given more often when the health marker `L` is low, and raises it.

    So `L` is a time-varying confounder that earlier treatment affects. The outcome `Y` gains more from treatment
    when the baseline flag `V` is 1.

    Parameters
    ----------
    n
        The number of subjects.
    periods
        The number of treatment decisions.
    censoring
        Whether subjects are lost to follow-up (`C`). Those with a low `L` are lost most often.
    seed
        Fixes the data. With None, each call gives new data.

    Returns
    -------
    Simulation
        Long data, and a marginal structural model of the dynamic regimes "treat when L <= theta".

    Examples
    --------
    >>> import causalregimes as cr
    >>> list(cr.datasets.start_stop(100).data.columns)
    ['id', 't', 'V', 'L', 'A', 'Y']
    """
    check_sizes(n=n, periods=periods)
    random = np.random.default_rng(seed)
    steps, mean = _follow(n, periods, random)
    outcome = {"Y": mean + random.normal(size=n)}
    formula = "Y ~ theta + theta:V | treat: A ~ L + A_lag"
    if censoring:
        formula += " | censor: C ~ L + A"
        for step in steps:
            step["C"] = random.binomial(1, expit(-2.8 - 0.6 * step["L"] - 0.4 * step["A"]))
    options = {"id": "id", "time": "t", "regimes": "L <= theta", "grid": {"theta": list(_THETAS)}}
    truth = partial(threshold_truth, partial(_under, periods), _THETAS, _TERMS)
    return Simulation(long_frame(steps, outcome, "C" if censoring else None), formula, options, truth)


def _follow(
    n: int, periods: int, random: np.random.Generator, theta: float | None = None
) -> tuple[list[dict[str, Any]], Array]:
    """Each step's columns, and the outcome's mean given all of them."""
    v, marker = random.binomial(1, 0.5, n), random.normal(-0.3, 1, n)
    treated, mean, steps = np.zeros(n, int), np.full(n, 2.0), []
    for t in range(periods):
        natural = random.random(n) < expit(-0.3 - 0.8 * marker + 0.7 * treated)
        treated = (natural if theta is None else marker <= theta).astype(int)
        steps.append({"t": t, "V": v, "L": marker, "A": treated})
        mean += 0.4 * marker + (0.2 + 0.6 * v) * (treated - 0.5)
        marker = 0.6 * marker + 0.6 * (treated - 0.5) + random.normal(0, 0.8, n)
    return steps, mean


def _under(periods: int, theta: float) -> tuple[Array, Array]:
    steps, mean = _follow(TRUTH_SUBJECTS, periods, np.random.default_rng(TRUTH_SEED), theta)
    return steps[0]["V"], mean
