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

_LEAST_SUBJECTS = 15
_SCREEN_SUBJECTS, _ARM_SUBJECTS = 12, 300  # in each arm
_FIRST_ROWS = 2_000


def defined_by_arm(
    columns: Mapping[str, Value], read_at: Mapping[int, Sequence[str]], decisions: Decisions
) -> Iterator[str]:
    """Finds the columns that follow a covariate differently among the treated and the untreated.

    `read_at` gives the columns to try at each step. Any of `columns` may be the covariate.
    """
    if len(names := list(columns)) < 2:
        return
    arms_by_step = {step: _arms(decisions, step) for step in read_at}
    if not (arms := {step: pair for step, pair in arms_by_step.items() if min(map(len, pair)) >= _LEAST_SUBJECTS}):
        return
    rows = np.concatenate([arm[:_SCREEN_SUBJECTS] for pair in arms.values() for arm in pair])
    screened = np.array([floats_at(value, rows) for value in columns.values()]).reshape(
        len(names), -1, _SCREEN_SUBJECTS
    )
    is_monotone = _are_monotone(screened.swapaxes(0, 1))
    for (step, pair), is_possible in zip(arms.items(), is_monotone[::2] & is_monotone[1::2], strict=True):
        for covariate, suspect in zip(*is_possible.nonzero(), strict=True):
            if suspect != covariate and names[suspect] in read_at[step]:
                values = ([floats_at(columns[names[k]], arm) for k in (covariate, suspect)] for arm in pair)
                if _curves_differ(map(np.array, values)):
                    yield names[suspect]


def _arms(decisions: Decisions, step: int) -> list[Array]:
    """Some of the data's rows on which the lowest treatment is decided, and some with the highest."""
    rows = decisions.panel.layout.at[step]
    start = 0 if decisions.panel.is_wide else rows.start

    def among(most: int | None) -> list[Array]:
        taken = np.where(decisions.made[rows][:most], decisions.taken[rows][:most], np.nan)
        return [start + (taken == end.reduce(taken)).nonzero()[0][:_ARM_SUBJECTS] for end in (np.fmin, np.fmax)]

    if rows.stop - rows.start > _FIRST_ROWS and decisions.n_levels == 2:  # the first rows usually hold enough of both
        low, high = among(_FIRST_ROWS)
        if len(low) == len(high) == _ARM_SUBJECTS and low[0] != high[0]:
            return [low, high]
    return among(None)


def _are_monotone(x: Array) -> Array:
    """For each group and pair of its variables, whether the second never falls, or never rises, along the first."""
    above = (x[..., None] > x[..., None, :]).astype(np.float32)
    above, below = above.reshape(*x.shape[:2], -1), above.swapaxes(2, 3).reshape(*x.shape[:2], -1)
    return np.asarray((above @ above.swapaxes(1, 2)) * (above @ below.swapaxes(1, 2)) == 0)


def _curves_differ(arms: Iterable[Array]) -> bool:
    """Whether the suspect is another function of the covariate in each arm. An arm holds the two in that order."""
    curves = []
    for covariate, suspect in (arm[:, np.isfinite(arm).all(axis=0)] for arm in arms):
        x, first, inverse = np.unique(covariate, return_index=True, return_inverse=True)
        steps = np.diff(y := suspect[first])
        if len(x) < _LEAST_SUBJECTS or (y[inverse] != suspect).any() or steps.min() < 0 < steps.max():
            return False
        curves.append((x, y))
    for (x, y), (other_x, other_y) in (curves, curves[::-1]):
        is_inside = (x[0] < other_x) & (other_x < x[-1])
        after, inside_y = np.searchsorted(x, other_x[is_inside]), other_y[is_inside]
        is_apart = (inside_y - y[after - 1]) * (inside_y - y[after]) > 0
        if len(y) - np.unique(y, return_counts=True)[1].max() >= _LEAST_SUBJECTS <= np.count_nonzero(is_apart):
            return True
    return False
