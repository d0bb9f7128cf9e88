"""Lifetimes under a structural accelerated failure time model, drawn as in Robins (1992), section 4."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, gamma

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes.datasets._simulation import Simulation, check_sizes

_SCALE, _SHAPE = 4.0, 1.4
_KINDS = {"binary": "A", "ordinal": "ordinal(A)", "dose": "A"}
_CENSORING = (None, "end", "loss", "both")


def lifetimes(
    n: int = 1500,
    *,
    psi: float | tuple[float, float] = -0.5,
    treatment: str = "binary",
    censoring: str | None = "end",
    seed: int | None = 0,
) -> Simulation:
    """Simulates a Weibull untreated lifetime, which treatment `A` then uses up at the rate exp(psi A).

    In each unit of time, those with little untreated life show the sign `L` more often, and are treated more for it.
    Treatment makes the sign rarer. Subjects die (`died`) or are censored at `time`.

    Parameters
    ----------
    n
        The number of subjects.
    psi
        The effect of treatment. Below 0, treatment prolongs life. A pair gives the rate exp(psi[0] A + psi[1] A L).
    treatment
        "binary", "ordinal" (0, 1 or 2) or "dose".
    censoring
        "end" gives each subject a planned `end` of follow-up, and "loss" gives loss to follow-up (`C`). It may also be
        "both", or None for no censoring.
    seed
        Fixes the data. With None, each call gives new data.

    Returns
    -------
    Simulation
        Long data, and a structural accelerated failure time model. The true values are exact. `true_means` holds the
        mean lifetime under A = 0 and, if `psi` is one number, under A = 1.

    Examples
    --------
    >>> import causalregimes as cr
    >>> list(cr.datasets.lifetimes(100).data.columns)
    ['id', 't', 'L', 'A', 'time', 'died', 'end']
    """
    check_sizes(n=n)
    effects = np.atleast_1d(np.asarray(psi, dtype=float))
    if treatment not in _KINDS or censoring not in _CENSORING or effects.shape not in ((1,), (2,)):
        raise OptionError(
            f"Give psi as a number or a pair, a treatment of {list(_KINDS)}, and a censoring of {_CENSORING}."
        )
    has_end, has_loss = censoring in ("end", "both"), censoring in ("loss", "both")
    random = np.random.default_rng(seed)
    untreated = _SCALE * random.weibull(_SHAPE, n)
    end = random.uniform(5, 9, n) if has_end else np.full(n, np.inf)
    time, died = np.zeros(n), np.zeros(n, int)
    alive, left, previous = np.arange(n), untreated, np.zeros(n)
    rows: list[dict[str, Array]] = []
    while len(alive):
        t = len(rows)
        sign = random.binomial(1, expit(2 - 0.5 * untreated[alive] - 1.5 * previous))
        dose = _draw(treatment, -1.2 + 1.6 * sign + 0.9 * previous, random)
        lost = random.random(len(alive)) < has_loss * expit(-3.5 + 1.2 * sign)
        rate = np.exp(dose * np.polyval(effects[::-1], sign))
        rows.append({"id": alive + 1, "t": np.full(len(alive), t), "L": sign, "A": dose})
        rows[-1] |= {"C": lost * 1} if has_loss else {}
        # Whether a subject is lost is settled at the start of an interval, before they can fail in it.
        time[alive] = np.minimum(t + np.where(lost, 0.01, left / rate), end[alive])
        stays = ~lost & (t + np.minimum(left / rate, end[alive] - t) > t + 1)
        died[alive] = ~lost & ~stays & (t + left / rate < end[alive])
        alive, left, previous = alive[stays], (left - rate)[stays], dose[stays]
    subjects = pd.DataFrame(
        {"id": np.arange(1, n + 1), "time": time, "died": died, **({"end": end} if has_end else {})}
    )
    long = pd.DataFrame({name: np.concatenate([row[name] for row in rows]) for name in rows[0]})
    data = long.merge(subjects).sort_values(["id", "t"], ignore_index=True)
    names = ["A", "A:L"][: len(effects)]
    formula = (
        f"Surv(time, died{', end=end' * has_end}) ~ aft({' + '.join(names)}) | treat: {_KINDS[treatment]} ~ L + A_lag"
    )
    formula += " | censor: C ~ L" * has_loss + " | outcome: I(end - t) * L" * has_end
    return Simulation(data, formula, {"id": "id", "time": "t"}, partial(_truth, pd.Series(effects, names)))


def _draw(kind: str, tendency: Array, random: np.random.Generator) -> Array:
    if kind == "dose":
        return random.normal(0.7 + 0.3 * tendency, 0.5)
    latent = tendency + random.logistic(size=len(tendency))
    return np.digitize(latent, [0] if kind == "binary" else [0, 1.5])


def _truth(psi: pd.Series) -> tuple[pd.Series, pd.DataFrame]:
    means = {"A = 0": _SCALE * gamma(1 + 1 / _SHAPE)}
    if len(psi) == 1:
        means["A = 1"] = means["A = 0"] * np.exp(-psi["A"])
    return psi, pd.DataFrame(means.items(), columns=["regime", "mean"])
