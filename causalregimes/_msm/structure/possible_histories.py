"""The treatment histories over which the equations are summed.

They must not be just those that were observed. A history that nobody took still has a share of the numerator, and
leaving it out would select on what followers' weights make up for.
"""

import numpy as np

from causalregimes._core.arrays import Array
from causalregimes._core.partitions import total
from causalregimes._panel.decisions import Decisions

MAX_HISTORIES = 2_048


def transitions(decisions: Decisions, codes: Array, lead: int, n_steps: int) -> list[Array]:
    """For each step from `lead` on, the share that goes from each level to each. The first step has one origin.

    A change that is decided at any time of long data is possible at every time with a decision.
    """
    layout, size = decisions.panel.layout, int(codes.max()) + 1
    before = layout.previous(codes).astype(int) * (layout.step > lead)
    keys = ((layout.step * 2 + decisions.made) * size + before) * size + codes
    counts = total(
        "the transitions between treatments",
        lambda: np.bincount(keys, decisions.panel.owns(layout.all), layout.n_steps * 2 * size**2),
    )
    counts = counts.reshape(-1, 2, size, size)
    forced, decided = counts[lead + 1 :].mean(axis=0) if lead + 1 < layout.n_steps else 0 * counts[0]
    moves_by_step = [counts[lead].sum(axis=0)[:1]]
    for step_counts in counts[lead + 1 : n_steps]:
        moves = step_counts.sum(axis=0)
        if len(decisions.panel.treatment_columns) == 1:
            moves += decided * step_counts[1].any() + forced * ~moves.any(axis=1, keepdims=True)
        moves_by_step.append(moves)
    return [moves / np.maximum(moves.sum(axis=1, keepdims=True), 1e-300) for moves in moves_by_step][
        : max(n_steps - lead, 0)
    ]


def possible_histories(shares: list[Array], is_over_time: bool) -> tuple[Array, float]:
    """Histories by steps, as the levels' positions, and the share of subjects that they would cover.

    If there are too many, they are a sample from these transitions, which is the same each time.
    """
    paths = np.zeros((1, 1), int)
    for share in shares:
        which, level = np.nonzero(share[paths[:, -1]])
        if len(paths := np.column_stack([paths[which], level])) > MAX_HISTORIES:
            return _sampled(shares, is_over_time)
    return paths[:, 1:], 1.0


def _sampled(shares: list[Array], is_over_time: bool) -> tuple[Array, float]:
    random, count = np.random.default_rng(0), 20 * MAX_HISTORIES
    paths, probability = np.zeros((count, len(shares) + 1), np.int8), np.ones(count)
    for k, share in enumerate(shares):
        next_shares = share[paths[:, k]]
        paths[:, k + 1] = (random.random((count, 1)) >= next_shares.cumsum(axis=1)[:, :-1]).sum(axis=1)
        probability *= next_shares[np.arange(count), paths[:, k + 1]]
    first = np.sort(np.unique(paths, axis=0, return_index=True)[1])
    kept = first[probability[first] > 0][:MAX_HISTORIES]
    if is_over_time:  # each start of a history is a regime too, and these are as many as a whole tree would have
        starts = (np.unique(paths[kept, : k + 1], axis=0, return_index=True)[1] for k in range(1, len(shares) + 1))
        kept = kept[np.cumsum(np.bincount(np.concatenate(list(starts)))) <= 2 * MAX_HISTORIES]
    kept = kept[np.lexsort(paths[kept].T[::-1])]
    return paths[kept, 1:], float(probability[kept].sum())
