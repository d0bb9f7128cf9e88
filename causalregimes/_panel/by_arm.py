"""Finds a column that is one function of a covariate among the treated, and another among the untreated.

Examples are (A - 0.5) * L and A * (L > 0). A covariate that forces treatment is not among them: it is the same function
of the other covariates in both arms.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from causalregimes._arrays import Array
from causalregimes._panel.decisions import Decisions
from causalregimes._panel.subsample import as_floats

_EVIDENCE = 15  # subjects
_FIRST_LOOK, _SUBJECTS = 12, 300  # in each arm


def defined_by_arm(names: Sequence[str], read_at: Mapping[int, Sequence[str]], decisions: Decisions) -> Iterator[str]:
    """`read_at` gives the columns to try at each step. Any of `names` may be the covariate."""
    for step, suspects in read_at.items() if len(names) > 1 else ():
        rows = decisions.panel.layout.at[step]
        taken = np.where(decisions.made[rows], decisions.taken[rows], np.nan)
        arms = [
            rows.start + np.flatnonzero(taken == end(taken))[:_SUBJECTS] for end in (np.fmin.reduce, np.fmax.reduce)
        ]
        if min(map(len, arms)) < _EVIDENCE:
            continue
        both = np.array([as_floats(decisions.panel.raw(name, np.concatenate(arms))) for name in names])
        untreated, treated = np.split(both, [len(arms[0])], axis=1)
        is_possible = _keeps_order(untreated[:, :_FIRST_LOOK]) & _keeps_order(treated[:, :_FIRST_LOOK])
        for other, j in np.argwhere(is_possible):
            if j != other and names[j] in suspects and _differs(untreated[[other, j]], treated[[other, j]]):
                yield names[j]


def _keeps_order(x: Array) -> Array:
    """For each pair of lines, whether the second never falls, or never rises, along the first."""
    first = x[:, :, None] > x[:, None, :]
    above, below = (side.reshape(len(x), -1).astype(np.float32) for side in (first, first.transpose(0, 2, 1)))
    return np.asarray((above @ above.T == 0) | (above @ below.T == 0))


def _differs(*arms: Array) -> bool:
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
