"""A simulated look-alike of the Fast Track trial in Murphy et al. (2001), section 6."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from causalregimes._core.arrays import Array
from causalregimes._core.errors import OptionError
from causalregimes.datasets._simulation import TRUTH_SEED, TRUTH_SUBJECTS, Simulation, check_sizes, long_frame

_SEMESTERS, _SHARE = 4, 202 / 579
_VISITS = np.array([4, 8, 16])
_HS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
_COVARIATES = {"problems": ["problems1"], "change": []}
_BANDS = "I(S <= 8) + I(S >= 17)"

Steps = list[dict[str, Any]]
Policy = Callable[[int, Array], Array]
"""Takes a semester and the rule's level for each child. Gives the chances of 4 visits, and of 4 or 8."""


def fast_track(n: int = 579, *, endpoint: str = "problems", seed: int | None = 0) -> Simulation:
    """Simulates a trial in which staff are to recommend 16, 8 or 4 home `visits` a semester, and sometimes deviate.

    The rule gives 16 when family functioning `S` (1 to 24) is at most 8, and 4 when it is 17 or more. 202 of every
    579 children are in the intervention `group`; the controls have 0 visits and no decisions. `behaviour` is a
    running rating of behaviour problems, and `problems1` is its first value.

    The sizes and the rule are those of Murphy et al. (2001); all effects are invented, and say nothing of Fast Track.
    At 579 children few have a low `S`, so the treatment model's coefficient for them can be very large.

    Parameters
    ----------
    n
        The number of children.
    endpoint
        The outcome of the formula and the true values: "problems" (low is good) or "change" (high is good). The data
        hold both.
    seed
        Fixes the data. With None, each call gives new data.

    Returns
    -------
    Simulation
        Long data, and a marginal structural model of regimes that follow the rule with probability `h`. Otherwise they
        draw from the proportional odds fit of the staff's choices on the rule's. `true_means` has each group's `mean`
        at each `h`, and its mean `as_observed`.

    Examples
    --------
    >>> import causalregimes as cr
    >>> cr.datasets.fast_track().data.groupby("group")["id"].nunique().tolist()
    [377, 202]
    """
    check_sizes(n=n)
    if endpoint not in list(_COVARIATES):
        raise OptionError(f"endpoint={endpoint!r} must be 'problems' or 'change'.")
    random = np.random.default_rng(seed)
    steps, means = _follow(random.permutation(n) < round(n * _SHARE), random)
    outcomes = {name: mean + random.normal(0, 0.5, n) for name, mean in means.items()}
    formula = (
        f"{endpoint} ~ {' + '.join([*_COVARIATES[endpoint], 'group', 'group:h'])}"
        f" | treat: ordinal(visits) ~ {_BANDS} + S + visits_lag + site + cohort by time if group == 1"
        f" | numer: visits ~ {_BANDS} by time"
        " | regime: mix(h, where(S <= 8, 16, where(S <= 16, 8, 4)))"
    )
    options = {"id": "id", "time": "semester", "grid": {"h": list(_HS)}}
    return Simulation(long_frame(steps, outcomes, None), formula, options, partial(_truth, endpoint))


def _rule(functioning: Array) -> Array:
    """A place in `_VISITS`."""
    return (functioning <= 16).astype(int) + (functioning <= 8)


def _follow(group: Array, random: np.random.Generator, policy: Policy | None = None) -> tuple[Steps, dict[str, Array]]:
    """Each step's columns, and each endpoint's mean given all of them."""
    n = len(group)
    site, cohort, family = random.binomial(1, 0.5, n), random.binomial(1, 0.5, n), random.normal(13.5, 5, n)
    behaviour = -0.06 * (family - 13.5) + random.normal(0, 0.9, n)
    fixed = {"group": group.astype(int), "site": site, "cohort": cohort, "problems1": behaviour}
    visits, change, steps = np.full(n, 8), 0.05 * group, []
    for semester in range(1, _SEMESTERS + 1):
        functioning = np.clip(np.round(family), 1, 24).astype(int)
        rule = _rule(functioning)
        if policy is None:
            lean = 3.6 * (rule - 1) - 0.08 * (functioning - 13) + 0.1 * (visits - 8) + 0.6 * site - 0.4 * cohort
            at_most = expit(np.array([[-2.1], [1.95]]) - lean)
        else:
            at_most = policy(semester, rule)
        level = (random.random(n) > at_most).sum(axis=0)
        visits = _VISITS[level] * group
        steps.append({"semester": semester, **fixed, "S": functioning, "behaviour": behaviour, "visits": visits})
        helped = group * np.where(level == rule, 0.13, -0.15)
        behaviour = 0.9 * behaviour - 0.015 * (functioning - 13.5) - helped + random.normal(0, 0.25, n)
        change = change + 0.01 * (functioning - 13.5) + 0.3 * group * (level > rule)
        family = 13.5 + 0.8 * (family - 13.5) + 0.04 * visits + random.normal(0, 2.8, n)
    return steps, {"problems": behaviour, "change": change}


def _fit_q(step: dict[str, Any]) -> Array:
    """The proportional odds fit on the rule's three bands: the chances of 4 visits, and of 4 or 8, in each."""
    counts = np.bincount(3 * np.searchsorted(_VISITS, step["visits"]) + _rule(step["S"]), minlength=9).reshape(3, 3)

    def at_most(params: Array) -> Array:
        first, log_gap, low, high = params
        return expit(np.array([[first], [first + np.exp(log_gap)]]) - [low, 0, high])

    def loss(params: Array) -> float:
        return -np.sum(counts * np.log(np.diff(at_most(params), axis=0, prepend=0, append=1))) / counts.sum()

    from scipy.optimize import minimize

    return at_most(minimize(loss, [-2, 1, -3, 3]).x)


def _mix(h: float, q: list[Array], semester: int, rule: Array) -> Array:
    return h * (rule <= np.array([[0], [1]])) + (1 - h) * q[semester - 1][:, rule]


@cache
def _population_regressions() -> dict[str, Array]:
    """For each endpoint, its mean and its slope in `problems1`: in the controls, as observed, and at each h."""
    regressions: dict[str, list[Array]] = {name: [] for name in _COVARIATES}

    def follow(in_group: bool, policy: Policy | None = None) -> Steps:
        steps, means = _follow(np.full(TRUTH_SUBJECTS, in_group), np.random.default_rng(TRUTH_SEED), policy)
        for name, mean in means.items():
            spread = np.cov(steps[0]["problems1"], mean)
            regressions[name].append(np.array([mean.mean(), spread[0, 1] / spread[0, 0]]))
        return steps

    follow(False)
    q = [_fit_q(step) for step in follow(True)]
    for h in _HS:
        follow(True, partial(_mix, h, q))
    return {name: np.array(pairs) for name, pairs in regressions.items()}


def _truth(endpoint: str) -> tuple[pd.Series, pd.DataFrame]:
    """`problems1` has mean 0 and is independent of the group, so its coefficient is the average of the slopes."""
    regressions = _population_regressions()[endpoint]
    (control, control_slope), observed, (under, slopes) = regressions[0], regressions[1, 0], regressions[2:].T
    per_h, at_zero = np.polyfit(_HS, under - control, 1)
    slope = (1 - _SHARE) * control_slope + _SHARE * slopes.mean()
    params = {"Intercept": control, **dict.fromkeys(_COVARIATES[endpoint], slope), "group": at_zero, "group:h": per_h}
    groups = [
        pd.DataFrame({"h": _HS, "group": 0, "share": 1 - _SHARE, "mean": control, "as_observed": control}),
        pd.DataFrame({"h": _HS, "group": 1, "share": _SHARE, "mean": under, "as_observed": observed}),
    ]
    return pd.Series(params), pd.concat(groups).sort_values(["h", "group"], ignore_index=True)
