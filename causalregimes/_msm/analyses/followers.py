"""How many follow each regime or treatment history at each time, with their events and weights."""

from collections.abc import Iterator, Sequence
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import total
from causalregimes._msm.structure.over_histories import History, HistoryStructure
from causalregimes._msm.weights.fitted import FittedWeights
from causalregimes._panel.trials import Trials


def _rows(weights: FittedWeights, regime: Any) -> Iterator[Array]:
    """For each row since entry, the rows of those who are uncensored and have followed the regime through it."""
    model, structure = weights.model, weights.model.structure
    if not isinstance(structure, HistoryStructure):
        for rows, _, after, _ in weights.reported.risk_sets(structure.regimes.index(regime), 0):
            yield rows[after > 0]
        return
    for rows in structure.taking(regime, weights.is_kept):
        yield rows[~model.lost_rows[rows]]


@singledispatch  # a loaded fit registers its own
def overlap_of(weights: FittedWeights, history: History) -> Array:
    """At each horizon, the mean number of the person-trials with this history that have shared a row so far."""
    is_met, counted, overlap = np.zeros(weights.model.panel.layout.n_rows, bool), 0, []
    for rows in _rows(weights, history):
        is_met[rows], counted = True, counted + len(rows)
        overlap.append(max(counted, 1) / max(int(np.count_nonzero(is_met)), 1))
    return np.array(overlap)[list(weights.model.entries.horizons)]


def _assigned(weights: FittedWeights, regime: Any) -> Array:
    """The entries' rows on which the treatment is the regime's, whether or not the subject is then lost."""
    model, structure = weights.model, weights.model.structure
    if isinstance(structure, HistoryStructure):
        return next(structure.taking(regime, weights.is_kept))
    after_treatments = len(model.nodes.by_treatment)
    rows, before, *_ = next(weights.reported.risk_sets(structure.regimes.index(regime), after_treatments))
    return np.asarray(rows[before > 0])


def _by_time(weights: FittedWeights, regime: Any) -> Array:
    """At each position in time: the followers who enter, those who have an outcome, and the sum of the outcomes."""
    entries, panel = weights.model.entries, weights.model.panel
    calendar = None if entries.shares_times else panel.calendar
    counts = np.zeros((3, len(calendar.rows) if calendar else panel.layout.n_steps))

    def by_time(k: int, rows: Array, values: Array | float) -> Array:
        at = calendar.position[rows] if calendar else np.full(len(rows), k)
        return np.bincount(at, values * panel.owns(rows), counts.shape[1])

    counts[0] = by_time(0, _assigned(weights, regime), 1.0)
    for k, rows in enumerate(_rows(weights, regime)):
        rows = rows[entries.follow_up.has_outcome[rows]]
        counts[1:] += by_time(k, rows, 1.0), by_time(k, rows, entries.follow_up.values[rows])
    return counts


def _counts(weights: FittedWeights, regimes: Sequence[Any]) -> tuple[Array, Sequence[int]] | None:
    """Each regime's counts by time, and the positions of the reported times. None for a dose, or off the grid."""
    model, structure = weights.model, weights.model.structure
    if isinstance(structure, HistoryStructure):
        is_counted = not model.has_realistic_histories and all(
            treatment.coding for treatment in model.panel.treatments.values()
        )
    else:
        is_counted = all(regime in structure.regimes for regime in regimes) and model.knows_followers
    if not is_counted:
        return None
    positions = model.entries.horizons if model.entries.shares_times else range(model.entries.n_times)
    return total(
        "the followers at each time", lambda: np.array([_by_time(weights, regime) for regime in regimes])
    ), positions


@singledispatch  # a loaded fit registers its own
def numbers_at_risk(weights: FittedWeights, regimes: Sequence[Any]) -> Array | None:
    """The numbers at risk, with a row for each regime and a column for each time."""
    if (counted := _counts(weights, regimes)) is None:
        return None
    counts, positions = counted
    return counts[:, 1, list(positions)].astype(int)


@singledispatch  # a loaded fit registers its own
def followers_by_time(weights: FittedWeights, regimes: Sequence[Any]) -> dict[str, Array]:
    """The columns of `followers_and_events`, each with a row for each regime and a column for each time."""
    if (counted := _counts(weights, regimes)) is None:
        return {}
    (counts, positions), follow_up = counted, weights.model.follow_up
    sums = (counts if follow_up.kind == "repeated" else counts.cumsum(axis=2)).astype(int)
    sums = sums[..., [-1] if follow_up.kind == "end" else list(positions)]
    name = "person_trials" if isinstance(weights.model.entries, Trials) else "subjects"
    return {name: sums[:, 0 if follow_up.is_event else 1]} | ({"events": sums[:, 2]} if follow_up.is_binary else {})


def followers_and_events(weights: FittedWeights, regimes: Sequence[Any], horizon: int) -> pd.DataFrame:
    """For an event, those who start on the regime, even if lost at once. Otherwise, those whose outcome is seen."""
    if not (by_time := followers_by_time(weights, regimes)):
        return pd.DataFrame()
    table = pd.DataFrame({name: counts[:, horizon] for name, counts in by_time.items()})
    return table.astype({name: int for name, counts in table.items() if counts.notna().all()})


def weight_counts(weights: FittedWeights) -> dict[str, pd.Series]:
    """For each regime, how many rows with an outcome have each weight, to three digits and before truncation."""
    has_outcome, by_regime = weights.model.follow_up.has_outcome, {}
    for regime, label in enumerate(weights.reported.labels):
        used = (after[(after > 0) & has_outcome[rows]] for rows, _, after, _ in weights.reported.risk_sets(regime, 0))
        counts = pd.concat(pd.Series(10 ** np.log10(at_time).round(3)).value_counts() for at_time in used)
        by_regime[label] = counts.groupby(level=0).sum()
    return by_regime
