"""`min_count=`: which counts of a table to hide, so that no small one is shown or can be worked out from the others.

This is complementary cell suppression. A small count is safe once another table of whole numbers has a different value
there and would be printed just the same. An integer programme finds the cheapest such table, and the cells in which it
differs are hidden.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy

from causalregimes._core.arguments import whole_number
from causalregimes._core.arrays import Array

K = TypeVar("K", bound=Hashable)

HIDDEN = "hidden"
"""The mark of a cell that is hidden to protect another. It says nothing of the cell's size."""

_LAST_RESORT = 1000.0


def read_min_count(min_count: Any) -> int | None:
    """The least count other than 0 that may be shown, or None if all may."""
    return None if min_count is None else whole_number("min_count", min_count, 1)


def is_small(counts: Any, min_count: int | None) -> Any:
    """Whether a count, or each of an array or a column of them, lies from 1 to `min_count` - 1."""
    return (counts > 0) & (counts < (min_count or 0))


def count_text(count: int, min_count: int | None) -> str:
    """The text of a count that stands alone, such as `1,204` or `<10`."""
    return hidden_counts({"count": count}, min_count).get("count", f"{count:,}")


def footnote(min_count: int) -> str:
    """A sentence for the foot of a table that has hidden cells."""
    return (
        f'Counts from 1 to {min_count - 1:,} are shown as <{min_count:,}, and "{HIDDEN}" marks a figure from which one '
        "could be worked out."
    )


def hidden_counts(
    counts: Mapping[K, int],
    min_count: int | None,
    *,
    sums: Iterable[tuple[Sequence[K], K]] = (),
    within: Iterable[tuple[Sequence[K], K]] = (),
    unprinted: Collection[K] = (),
    keep: Collection[K] = (),
) -> dict[K, str]:
    """The counts to hide, each with the text to print in its place. A zero is shown.

    Where `<10` would itself give a count away, as when nine of them add up to `<10`, the mark is `HIDDEN`.

    Parameters
    ----------
    counts
        The table's counts, under any keys.
    min_count
        As `read_min_count` gives it.
    sums
        Pairs `(parts, total)`, where the reader knows that the parts add up to the total.
    within
        Pairs `(parts, whole)`, where the parts add up to no more than the whole. The rest is a count too, such as those
        without an event, and is protected if it is small.
    unprinted
        Counts that take part in those relations and are protected, but that the table never prints.
    keep
        Counts to hide only if they are small or nothing else will do, such as a total that is printed elsewhere.
    """
    if min_count is None:
        return {}
    position = {key: at for at, key in enumerate(counts)}
    values, entries = [int(count) for count in counts.values()], list[tuple[int, int, int]]()
    relations = [(*relation, False) for relation in sums] + [(*relation, True) for relation in within]
    for row, (parts, whole, has_rest) in enumerate(relations):
        rest = values[position[whole]] - sum(values[position[part]] for part in parts)
        assert rest >= 0 if has_rest else rest == 0, f"{parts} do not make up {whole}"
        entries += [(row, position[whole], -1), *((row, position[part], 1) for part in parts)]
        if has_rest:
            entries.append((row, len(values), 1))
            values.append(rest)
    true_values = np.array(values, float)
    if not is_small(true_values, min_count).any():
        return {}
    is_printed, costs = np.arange(len(values)) < len(position), np.log(true_values + 10)
    is_printed[[position[key] for key in unprinted]] = False
    costs[[position[key] for key in keep]] *= _LAST_RESORT
    rows, columns, signs = np.array(entries, np.int32).reshape(-1, 3).T
    matrix = scipy.sparse.csc_matrix((signs.astype(float), (rows, columns)), (len(relations), len(values)))
    _, group = scipy.sparse.csgraph.connected_components(abs(matrix).T @ abs(matrix), directed=False)
    marks = np.full(len(values), "", object)
    for number in np.unique(group[is_small(true_values, min_count)]):
        cells = np.flatnonzero(group == number)
        related = matrix[:, cells]
        related = related[np.unique(related.indices)]
        marks[cells] = _marks(true_values[cells], related, is_printed[cells], costs[cells], min_count)
    return {key: marks[at] for key, at in position.items() if marks[at] and is_printed[at]}


def _marks(values: Array, relations: Any, is_printed: Array, costs: Array, min_count: int) -> Array:
    """The mark of each of some related counts, which is empty where the count is shown.

    A larger count is kept at `min_count` or more in the other tables, since a reader may guess that it is.
    """
    small = is_small(values, min_count)
    marks = np.where(small, f"<{min_count:,}", "").astype(object)
    least = np.where(is_printed, np.select([values == 0, small], [0, 1], min_count), 0)
    most = np.where(is_printed, np.select([values == 0, small], [0, min_count - 1], np.inf), np.inf)
    is_safe = ~small
    for cell in np.flatnonzero(small):
        if is_safe[cell]:
            continue
        is_shown = is_printed & (marks == "")
        differs = _other_table(cell, relations, values - least, most - values, costs * is_shown)
        if differs is None:
            differs = _other_table(cell, relations, values, np.full(len(values), np.inf), costs * is_printed)
            differs = np.ones(len(values), bool) if differs is None else differs
            marks[differs], least[differs], most[differs] = HIDDEN, 0, np.inf
        marks[differs & is_shown] = HIDDEN
        is_safe |= differs
    return marks


def _other_table(cell: int, relations: Any, may_fall: Array, may_rise: Array, costs: Array) -> Array | None:
    """Where the cheapest table that has another value in one cell differs from the true one. None if there is none.

    The unknowns are each cell's rise, and then each cell's fall.
    """
    n, best = len(costs), None
    constraints = scipy.optimize.LinearConstraint(scipy.sparse.hstack([relations, -relations]), 0, 0)
    for moves, stays in ((cell, n + cell), (n + cell, cell)):
        lower, upper = np.zeros(2 * n), np.concatenate([may_rise, may_fall])
        if upper[moves] < 1:
            continue
        if not relations.shape[0]:
            return np.ones(1, bool)
        lower[moves], upper[stays] = 1, 0
        solution = scipy.optimize.milp(
            np.tile(costs, 2), integrality=1, bounds=scipy.optimize.Bounds(lower, upper), constraints=constraints
        )
        if solution.success and (best is None or solution.fun < best.fun):
            best = solution
            if best.fun < 1:
                break
    return None if best is None else np.abs(best.x[:n] - best.x[n:]) > 0.5
