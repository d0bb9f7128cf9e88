"""Finds a column that is one function of a covariate among the treated, and another among the untreated.

Examples are (A - 0.5) * L and A * (L > 0). A covariate that forces treatment is not among them: it is the same function
of the other covariates in both arms.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._formula.values import Value
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.subsample import floats_at

_EVIDENCE = 15  # subjects
_FIRST_LOOK, _SUBJECTS = 12, 300  # in each arm
_HEAD = 2_000  # rows


def defined_by_arm(
    columns: Mapping[str, Value], read_at: Mapping[int, Sequence[str]], decisions: Decisions
) -> Iterator[str]:
    """`read_at` gives the columns to try at each step. Any of `columns` may be the covariate."""
    if len(names := list(columns)) < 2:
        return
    found = {step: _arms(decisions, step) for step in read_at}
    if not (arms := {step: pair for step, pair in found.items() if min(map(len, pair)) >= _EVIDENCE}):
        return
    rows = np.concatenate([arm[:_FIRST_LOOK] for pair in arms.values() for arm in pair])
    first = np.array([floats_at(value, rows) for value in columns.values()]).reshape(len(names), -1, _FIRST_LOOK)
    in_order = _keeps_order(first.swapaxes(0, 1))
    for (step, pair), is_possible in zip(arms.items(), in_order[::2] & in_order[1::2], strict=True):
        for other, j in zip(*is_possible.nonzero(), strict=True):
            if j != other and names[j] in read_at[step]:
                lines = ([floats_at(columns[names[k]], arm) for k in (other, j)] for arm in pair)
                if _differs(map(np.array, lines)):
                    yield names[j]


def _arms(decisions: Decisions, step: int) -> list[Array]:
    """Some of the data's rows on which the lowest treatment is decided, and some with the highest."""
    rows = decisions.panel.layout.at[step]
    start = 0 if decisions.panel.is_wide else rows.start

    def among(most: int | None) -> list[Array]:
        taken = np.where(decisions.made[rows][:most], decisions.taken[rows][:most], np.nan)
        return [start + (taken == end.reduce(taken)).nonzero()[0][:_SUBJECTS] for end in (np.fmin, np.fmax)]

    if rows.stop - rows.start > _HEAD and decisions.n_levels == 2:  # the first rows usually hold enough of both
        low, high = among(_HEAD)
        if len(low) == len(high) == _SUBJECTS and low[0] != high[0]:
            return [low, high]
    return among(None)


def _keeps_order(x: Array) -> Array:
    """For each group and pair of its lines, whether the second never falls, or never rises, along the first."""
    above = (x[..., None] > x[..., None, :]).astype(np.float32)
    above, below = above.reshape(*x.shape[:2], -1), above.swapaxes(2, 3).reshape(*x.shape[:2], -1)
    return np.asarray((above @ above.swapaxes(1, 2)) * (above @ below.swapaxes(1, 2)) == 0)


def _differs(arms: Iterable[Array]) -> bool:
    """Each arm has the covariate on its first line and the suspect on its second."""
    curves = []
    for covariate, suspect in (arm[:, np.isfinite(arm).all(axis=0)] for arm in arms):
        x, first, which = np.unique(covariate, return_index=True, return_inverse=True)
        steps = np.diff(y := suspect[first])
        if len(x) < _EVIDENCE or (y[which] != suspect).any() or steps.min() < 0 < steps.max():
            return False
        curves.append((x, y))
    for (x, y), (other_x, other_y) in (curves, curves[::-1]):
        is_inside = (x[0] < other_x) & (other_x < x[-1])
        after, found = np.searchsorted(x, other_x[is_inside]), other_y[is_inside]
        is_apart = (found - y[after - 1]) * (found - y[after]) > 0
        if len(y) - np.unique(y, return_counts=True)[1].max() >= _EVIDENCE <= np.count_nonzero(is_apart):
            return True
    return False
