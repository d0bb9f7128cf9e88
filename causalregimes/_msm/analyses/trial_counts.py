"""What became of the person-trials of a sequence of trials: the numbers for a flow diagram."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import total
from causalregimes._formula.names import TRIAL
from causalregimes._msm.analyses.diagnostics import by_regime_and_time
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.trials import Trials

_AT_ENTRY = ("eligible", "followers")


def trial_counts(weights: FittedWeights, by: str) -> pd.DataFrame:
    trials, regimes = weights.model.entries, range(len(weights.reported.labels))
    assert isinstance(trials, Trials)
    if by == "regime":
        return pd.DataFrame(
            total("the person-trials of each regime", lambda: [_in_all(weights, d) for d in regimes]),
            pd.Index(weights.reported.labels, name=by),
        )
    if by != TRIAL:
        table_rows = (
            {name: len(entries) for name, entries in fates.items()}
            for d in regimes
            for fates in fates_by_followup(weights, d)
        )
        return by_regime_and_time(
            weights, pd.DataFrame(total("the person-trials at each follow-up", lambda: list(table_rows)))
        )
    tables = total(
        "the person-trials of each trial",
        lambda: [_by_trial(weights, trials, d) for d in regimes],
        lambda first, second: [a.add(b, fill_value=0).astype(int) for a, b in zip(first, second, strict=True)],
    )
    return by_regime_and_time(weights, pd.concat(tables), tables[0].index)


def _by_trial(weights: FittedWeights, trials: Trials, regime: int) -> pd.DataFrame:
    (trial, starts), totals = pd.factorize(trials.starts, sort=True), dict[str, Array]()
    for followup, fates in enumerate(fates_by_followup(weights, regime)):
        for name, entries in fates.items():
            if not followup or name not in _AT_ENTRY:
                totals[name] = totals.get(name, 0) + np.bincount(trial[entries], minlength=len(starts))
    return pd.DataFrame(totals, pd.Index(starts, name=TRIAL))


def _in_all(weights: FittedWeights, regime: int) -> dict[str, int]:
    """A subject has one event at most, however many of their trials count it."""
    subjects, totals, counted_once = weights.model.entries.subjects, Counter[str](), dict[str, Array]()
    for followup, fates in enumerate(fates_by_followup(weights, regime)):
        for name, entries in fates.items():
            if not followup or name not in _AT_ENTRY:
                totals[name] += len(entries)
                counted_once.setdefault(name, np.zeros(len(weights.sampling), bool))[subjects[entries]] = True
    names = {"eligible": "eligible_subjects", "followers": "following_subjects", "events": "distinct_events"}
    return {**totals, **{new: int(counted_once[name].sum()) for name, new in names.items() if name in totals}}


def fates_by_followup(weights: FittedWeights, regime: int) -> Iterator[dict[str, Array]]:
    """At each follow-up, the person-trials in each column. Whoever is lost on a row counts as that, and not as one who
    deviates on it."""
    follow_up, n_rows, last = (
        weights.model.follow_up,
        weights.model.panel.layout.n_rows,
        weights.model.entries.horizons[-1],
    )
    endings = {"events": follow_up.values == 1} if follow_up.is_event else {}
    endings |= {} if follow_up.competing is None else {"competing": follow_up.competing}
    endings |= {} if follow_up.censoring.left is None else {"lost_after": follow_up.censoring.left}
    is_free = ~np.logical_or.reduce([np.zeros(n_rows, bool), *endings.values()])
    for step in weights.reported.product(regime).steps(last):
        assert step.passage is not None
        reached, follows = step.passage.reached, np.zeros(len(step.passage.reached.rows), bool)
        follows[step.passage.kept] = True
        is_counted = (reached.rows < n_rows) & weights.model.entries.is_own[reached.entries]
        entries, rows, follows = reached.entries[is_counted], reached.rows[is_counted], follows[is_counted]
        is_lost, stops = follow_up.censoring.lost[rows], ~follow_up.goes_on[rows] | (step.followup == last)
        yield {
            "eligible": entries,
            "lost": entries[is_lost],
            "deviate": entries[~follows & ~is_lost],
            "followers": entries[follows],
            **{name: entries[follows & mask[rows]] for name, mask in endings.items()},
            "ends": entries[follows & is_free[rows] & stops],
        }
