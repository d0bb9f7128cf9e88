"""Simulations after Yu and van der Laan (2003), Double robust estimation in longitudinal marginal structural models.

In both, a standard normal rank is turned into an outcome through the structural model, which therefore holds exactly.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, gammainccinv, ndtr, ndtri

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes.datasets._simulation import Simulation, check_sizes

_TIMES = np.arange(20)
_DECISIONS, _NEVER = (0, 5), len(_TIMES)
_MECHANISMS = {"normal": (-0.9, 0.04), "extreme": (-6.7, 0.5)}
_MARKERS = ("uniform", "gamma")
_SHAPE, _MEAN, _CORRELATION = 1.25, 6.5, 0.865
_HAZARD = {"Intercept": -3.04, "I(t - cum(A_lag))": 0.175, "A": -1.5, "cum(A_lag)": 0.388}

_VISITS = 3
_DISABILITY = {"Intercept": -0.9, "t": 0.1, "A": -0.15}
_CONFOUNDERS = "age + declined + speed + lean + illness"


def decline(n: int = 250, *, confounding: str = "normal", marker: str = "uniform", seed: int | None = 0) -> Simulation:
    """Simulates a reconstruction of the study behind Tables 1 and 2 of Yu and van der Laan.

    Subjects are watched for failure (`D`) at times 0 to 19. A marker of illness `L` is measured at every fifth
    time, and grows by 0.2 a period until treatment `A` starts. That can be at time 0 or 5, is for good, and is likelier
    when `L` is high.

    The hazard (27), the treatment model (26) and their coefficients are the paper's. The distribution of `L`, its
    slope and its link to failure are invented, as the paper does not give them.

    Parameters
    ----------
    n
        The number of subjects.
    confounding
        With "normal", a high `L` makes treatment a little likelier. With "extreme", it makes it almost certain.
    marker
        The distribution of the first `L`. With "uniform" it runs from 0 to 30, and its normal score has a correlation
        of 0.8 with that of early failure. With "gamma" it has shape 1.25 and mean 6.5, and the correlation is 0.865.
        Those three constants were tuned to the paper's results.
    seed
        Fixes the data. With None, each call gives new data.

    Returns
    -------
    Simulation
        Long data, and a marginal structural model of the hazard, in which `cum(A_lag)` is the time spent on treatment.
        The true values are exact. `true_means` is the risk of failure by each time, for each `start` of treatment,
        where 20 means never.

    Examples
    --------
    >>> import causalregimes as cr
    >>> cr.datasets.decline().true_params.tolist()
    [-3.04, 0.175, -1.5, 0.388]
    """
    check_sizes(n=n)
    if not isinstance(confounding, str) or confounding not in _MECHANISMS:
        raise OptionError(f"confounding={confounding!r} must be 'normal' or 'extreme'.")
    if not isinstance(marker, str) or marker not in _MARKERS:
        raise OptionError(f"marker={marker!r} must be 'uniform' or 'gamma'.")
    random, (intercept, slope) = np.random.default_rng(seed), _MECHANISMS[confounding]
    vigour, noise = random.normal(size=(2, n))
    first, start = _first_marker(marker, vigour, noise), np.full(n, _NEVER)
    for t in _DECISIONS:
        start[(start == _NEVER) & (random.random(n) < expit(intercept + slope * (first + 0.2 * t)))] = t
    failed = ndtr(vigour) < _risks(start)
    steps = [
        {"t": t, "L": first + 0.2 * np.minimum(t - t % 5, start), "A": 1 * (t >= start), "D": 1 * failed[t]}
        for t in _TIMES
    ]
    formula = (
        "hazard(D) ~ I(t - cum(A_lag)) + A + cum(A_lag) | treat: A ~ t + L if A_lag == 0 and t in (0, 5)"
        " | outcome: t + L + A:L | covariate: L ~ exact(L_lag + 1 - A_lag) if t % 5 == 0"
    )
    return Simulation(_until("D", steps), formula, {"id": "id", "time": "t"}, _decline_truth)


def _first_marker(marker: str, vigour: Array, noise: Array) -> Array:
    if marker == "uniform":
        return 30 * ndtr(-0.8 * vigour + 0.6 * noise)
    share_above = ndtr(_CORRELATION * vigour - np.sqrt(1 - _CORRELATION**2) * noise)
    return gammainccinv(_SHAPE, share_above) * _MEAN / _SHAPE


def _risks(start: Array) -> Array:
    """The risk of failure under the hazard (27): times by starts of treatment."""
    t, (base, untreated, jump, treated) = _TIMES[:, None], _HAZARD.values()
    logits = base + untreated * np.minimum(t, start) + (t >= start) * (jump + treated * (t - start))
    return 1 - np.cumprod(expit(-logits), axis=0)


def _decline_truth() -> tuple[pd.Series, pd.DataFrame]:
    starts = np.array([*_DECISIONS, _NEVER])
    means = pd.DataFrame(product(starts, _TIMES), columns=["start", "t"])
    return pd.Series(_HAZARD), means.assign(mean=_risks(starts).T.ravel())


def activity(n: int = 947, *, seed: int | None = 0) -> Simulation:
    """Simulates a look-alike of the SPARCS cohort of older women behind Table 3 of Yu and van der Laan.

    At each of three visits, `A` marks vigorous activity, `C` dropping out, and `Y` disability. Frail women are less
    active, drop out more and are more often disabled. Their frailty shows in `age`, in a past fall in activity
    (`declined`), in walking `speed`, in the ratio of `lean` mass to fat, and in `illness`. Activity raises the
    next visit's `speed` and `lean`, and only current activity alters disability.

    Everything is invented but the size, the form of the models and the rough size of the coefficients.

    Parameters
    ----------
    n
        The number of subjects.
    seed
        Fixes the data. With None, each call gives new data.

    Returns
    -------
    Simulation
        Long data, and a marginal structural model of the repeated outcome. The true values are exact. `true_means` is
        the chance of disability at each visit, for each current level of `A`.

    Examples
    --------
    >>> import causalregimes as cr
    >>> cr.datasets.activity().true_params.to_dict()
    {'Intercept': -0.9, 't': 0.1, 'A': -0.15}
    """
    check_sizes(n=n)
    random = np.random.default_rng(seed)
    years = random.uniform(size=n)
    ageing, lasting = ndtri(years), random.normal(size=n)
    frailty = 0.6 * ageing + 0.8 * random.normal(size=n)
    fixed = {"age": np.floor(55 + 30 * years), "declined": random.binomial(1, expit(-0.5 + 0.6 * frailty))}
    active, steps = np.zeros(n, int), []
    for t in range(_VISITS):
        speed = 1.0 - 0.15 * frailty + 0.05 * active + random.normal(0, 0.1, n)
        lean = 1.5 - 0.1 * frailty + 0.1 * active + random.normal(0, 0.25, n)
        illness = random.binomial(1, expit(-0.6 + 0.7 * frailty))
        fitness = 1.5 * (speed - 1) + 0.4 * (lean - 1.5) - 0.2 * (illness + fixed["declined"])
        fitness -= 0.01 * (fixed["age"] - 70)
        active = random.binomial(1, expit(0.6 - 0.7 * (t > 0) + 1.1 * active + fitness))
        lost = random.binomial(1, expit(-2.4 - 0.3 * active - fitness))
        rank = -0.6 * frailty + 0.48 * lasting + 0.64 * random.normal(size=n)
        disabled = np.where(lost, np.nan, ndtr(rank) < _disability(t, active))
        covariates = {"speed": speed, "lean": lean, "illness": illness}
        steps.append({"t": t, **fixed, **covariates, "A": active, "C": lost, "Y": disabled})
        frailty = 0.8 * frailty + 0.6 * random.normal(size=n)
    formula = (
        f"repeated(Y) ~ t + A | treat: A ~ A_lag + {_CONFOUNDERS} by time | censor: C ~ A + {_CONFOUNDERS} by time"
        " | outcome: A + lag(Y, fill=0) by time"
    )
    options = {"id": "id", "time": "t", "family": "binomial", "reduce": True}
    return Simulation(_until("C", steps), formula, options, _activity_truth)


def _disability(t: int | Array, active: Array) -> Array:
    return expit(_DISABILITY["Intercept"] + _DISABILITY["t"] * t + _DISABILITY["A"] * active)


def _activity_truth() -> tuple[pd.Series, pd.DataFrame]:
    means = pd.DataFrame(product((0, 1), range(_VISITS)), columns=["A", "t"])
    return pd.Series(_DISABILITY), means.assign(mean=_disability(means["t"].to_numpy(), means["A"].to_numpy()))


def _until(end: str, steps: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """Each subject's rows, up to the first on which the column `end` is 1."""
    frame = pd.concat(pd.DataFrame({"id": np.arange(1, len(step[end]) + 1), **step}) for step in steps)
    is_present = frame.groupby("id")[end].cumsum() == frame[end]
    return frame[is_present].sort_values("id", kind="stable", ignore_index=True)
