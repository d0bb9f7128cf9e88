"""Losses to follow-up, whose last row counts for nothing although an event on it would have counted."""

from functools import partial
from typing import Any

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.findings.finding import Findings
from causalregimes._registry.rows.build import PersonTime
from causalregimes._registry.rows.tallies import tally
from causalregimes._registry.timing.limits import FEW, can_move

_MANY, _TIMES_USUAL = 0.25, 5


def check_losses(made: PersonTime, are_rounded: bool, findings: Findings) -> dict[str, int]:
    sums = tally("the losses within rows", partial(_sums, made))
    groups = [(time / max(seen + time, 1), n_events) for time, seen, n_events in sums["groups"]]
    if biases := [abs(bias) for bias, n_events in groups if can_move(bias, n_events)]:
        findings.add("lost-within-rows", count=sums["inside"], bias=max(biases), are_rounded=are_rounded)
    _check_planned_end(sums["by row"], findings)
    return {"lost: inside a row": sums["inside"], "lost: on a row's limit": sums["on limits"]}


def _check_planned_end(by_row: dict[int, Array], findings: Findings) -> None:
    """`by_row` has, for each t, the rows, the events and those who are lost at the very start of the row."""
    n_rows, _, n_lost = sum(by_row.values(), np.zeros(3, np.int64))
    for t, (size, n_events, lost) in sorted(by_row.items()):
        usual = (n_lost - lost) / max(n_rows - size, 1)
        is_last = lost + n_events == size
        stands_out = lost > size * max(_MANY, _TIMES_USUAL * usual) or (is_last and lost > _MANY * n_lost)
        if lost >= max(FEW, 0.05 * n_lost) and stands_out:
            return findings.add("lost-at-planned-end", count=lost, size=size, t=t, is_last=is_last)


def _sums(made: PersonTime) -> dict[str, Any]:
    rows = made.follow_up
    lost, ill = (np.flatnonzero(rows.closed & has) for has in (~rows.observed, rows.observed))
    share, last = rows.last_share, rows.last_position
    # One whose loss is rounded up has a whole row to their credit, and a negative share of the next.
    rounded = np.flatnonzero(rows.is_rounded_up & ~rows.closed & (rows.lengths > 0))
    uncounted = np.append(share[lost], share[rounded] - 1)
    at = np.append(last[lost], last[rounded])
    groups = [np.ones(len(rows.subject), bool)]
    groups += [column == level for column in made.treated.values() for level in (0, 1)]
    low = int(rows.t.min(initial=0))
    sizes = np.bincount(rows.t - low)
    on_limits, at_start = lost[share[lost] == 0], lost[share[lost] <= 0]
    ended = [np.bincount(rows.t[last[subjects]] - low, minlength=len(sizes)) for subjects in (ill, at_start)]
    return {
        "inside": len(lost) - len(on_limits),
        "on limits": len(on_limits),
        "groups": [(uncounted @ g[at], g.sum() - g[last[lost]].sum(), g[last[ill]].sum()) for g in groups],
        "by row": dict(enumerate(np.column_stack([sizes, *ended]), low)),
    }
