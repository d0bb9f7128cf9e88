"""Finds a column that is one function of a covariate among the treated, and another among the untreated.

Examples are (A - 0.5) * L and A * (L > 0). A covariate that forces treatment is not among them: it is the same function
of the other covariates in both arms.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.subsample import as_floats

_LEAST_SUBJECTS = 15
_SCREEN_SUBJECTS, _ARM_SUBJECTS = 12, 300  # in each arm
_FIRST_ROWS = 2_000


def defined_by_arm(names: Sequence[str], read_at: Mapping[int, Sequence[str]], decisions: Decisions) -> Iterator[str]:
    """Finds the columns that follow a covariate differently among the treated and the untreated.

    `read_at` gives the columns to try at each step. Any of the `names` may be the covariate.
    """
    if len(names) < 2:
        return
    arms_by_step = {step: _arms(decisions, step) for step in read_at}
    if not (arms := {step: pair for step, pair in arms_by_step.items() if min(map(len, pair)) >= _LEAST_SUBJECTS}):
        return
    for step, pair in arms.items():
        x = np.array([as_floats(decisions.panel.raw(name, np.concatenate(pair))) for name in names])
        by_arm = np.split(x, [len(pair[0])], axis=1)
        is_possible = _are_monotone(np.array([arm[:, :_SCREEN_SUBJECTS] for arm in by_arm])).all(axis=0)
        is_possible &= (
            np.isin(names, read_at[step]) & np.any(list(map(_vary, by_arm)), axis=0) & ~np.eye(len(names), dtype=bool)
        )
        for covariate in np.flatnonzero(is_possible.any(axis=1)).tolist():
            suspects = np.flatnonzero(is_possible[covariate])
            for arm in by_arm:
                suspects = _following(arm, covariate, suspects)
            yield from (names[k] for k in suspects.tolist() if _curves_differ(arm[[covariate, k]] for arm in by_arm))


def _vary(x: Array) -> Array:
    """Which variables have enough values above their least, and enough below their greatest."""
    counts = [np.count_nonzero(x != end.reduce(x, axis=1, keepdims=True), axis=1) for end in (np.fmin, np.fmax)]
    return np.asarray(np.minimum(*counts) >= _LEAST_SUBJECTS)


def _following(x: Array, covariate: int, suspects: Array) -> Array:
    """Those of the suspects that never fall, or never rise, along a covariate. It must have enough values."""
    order = np.argsort(x[covariate])[: np.count_nonzero(x[covariate] == x[covariate])]
    ordered = x[covariate, order]
    if np.count_nonzero(ordered[1:] != ordered[:-1]) + 1 < _LEAST_SUBJECTS:
        return suspects[:0]
    values = x[suspects][:, order[np.isfinite(ordered)]]
    values[np.isinf(values)] = np.nan
    steps = np.diff(values, axis=1)
    return suspects[~((steps < 0).any(axis=1) & (steps > 0).any(axis=1))]


def _arms(decisions: Decisions, step: int) -> list[Array]:
    """Some of the rows on which the lowest treatment is decided, and some with the highest."""
    rows = decisions.panel.layout.at[step]

    def among(most: int | None) -> list[Array]:
        taken = np.where(decisions.made[rows][:most], decisions.taken[rows][:most], np.nan)
        return [rows.start + (taken == end.reduce(taken)).nonzero()[0][:_ARM_SUBJECTS] for end in (np.fmin, np.fmax)]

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
