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
    at_most: Iterable[tuple[Sequence[K], K]] = (),
    unprinted: Collection[K] = (),
    keep: Collection[K] = (),
    sensitive: Collection[K] = (),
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
    at_most
        The same, where the rest counts nobody, as when subjects are no more than their person-trials.
    unprinted
        Counts that take part in those relations and are protected, but that the table never prints.
    keep
        Counts to hide only if they are small or nothing else will do, such as a total that is printed elsewhere.
    sensitive
        Counts to protect whatever their size, such as many person-trials of a few subjects.
    """
    if min_count is None:
        return {}
    position = {key: at for at, key in enumerate(counts)}
    values, entries = [int(count) for count in counts.values()], list[tuple[int, int, int]]()
    kinds = {"sums": list(sums), "within": list(within), "at_most": list(at_most)}
    relations = [(*relation, kind) for kind, of_kind in kinds.items() for relation in of_kind]
    for row, (parts, whole, kind) in enumerate(relations):
        rest = values[position[whole]] - sum(values[position[part]] for part in parts)
        assert rest == 0 if kind == "sums" else rest >= 0, f"{parts} do not make up {whole}"
        entries += [(row, position[whole], -1), *((row, position[part], 1) for part in parts)]
        if kind != "sums":
            entries.append((row, len(values), 1))
            values.append(rest)

    def among(keys: Collection[K]) -> Array:
        return np.isin(np.arange(len(values)), [position[key] for key in keys])

    true_values = np.array(values, float)
    is_at_risk = is_small(true_values, min_count) | (among(sensitive) & (true_values > 0))
    is_at_risk[len(values) - len(kinds["at_most"]) :] = False
    if not is_at_risk.any():
        return {}
    rows, columns, signs = np.array(entries, np.int32).reshape(-1, 3).T
    matrix = scipy.sparse.csc_matrix((signs.astype(float), (rows, columns)), (len(relations), len(values)))
    is_printed = (np.arange(len(values)) < len(position)) & ~among(unprinted)
    marks = _Suppression(true_values, matrix, is_printed, among(keep), min_count).protect(is_at_risk)
    return {key: marks[at] for key, at in position.items() if marks[at] and is_printed[at]}


class _Suppression:
    """`marks` is empty where a count is shown. `least` and `most` bound what a reader would take each cell to be if it
    were hidden. A larger count stays at `min_count` or more, since a reader may guess that it is."""

    def __init__(self, values: Array, relations: Any, is_printed: Array, is_kept: Array, min_count: int) -> None:
        self.values, self.relations, self.is_printed, self.is_kept = values, relations, is_printed, is_kept
        small = is_small(values, min_count)
        self.marks = np.where(small, f"<{min_count:,}", "").astype(object)
        self.least = np.where(is_printed, np.select([values == 0, small], [0, 1], min_count), 0)
        self.most = np.where(is_printed, np.select([values == 0, small], [0, min_count - 1], np.inf), np.inf)
        self.costs = np.log(values + 10) * np.where(is_kept, _LAST_RESORT, 1) * is_printed

    def _groups(self, may_move: Array) -> Array:
        """Cells share a number if relations join them through cells that may move."""
        links = abs(self.relations) @ scipy.sparse.diags(may_move * 1.0)
        return np.asarray(scipy.sparse.csgraph.connected_components(links.T @ links, directed=False)[1])

    def protect(self, is_at_risk: Array) -> Array:
        """Most cells can be protected without the kept ones, in a programme that is then far smaller."""
        near, far = self._groups(~self.is_kept), self._groups(np.ones(len(self.values), bool))
        is_safe = ~is_at_risk
        for cell in np.flatnonzero(is_at_risk).tolist():
            if is_safe[cell]:
                continue
            differing = self._other_table(cell, np.flatnonzero(near == near[cell]))
            related = np.flatnonzero(far == far[cell])
            if differing is None:
                differing = self._other_table(cell, related)
            if differing is None:
                differing = self._without_bounds(cell, related)
            self.marks[differing[self.marks[differing] == ""]], is_safe[differing] = HIDDEN, True
        return self.marks

    def _without_bounds(self, cell: int, cells: Array) -> Array:
        """For a cell that the marks and the zeros would themselves give away."""
        differing = self._cheapest(cell, cells, self.values[cells], np.full(len(cells), np.inf), self.costs[cells])
        differing = cells if differing is None else differing
        self.marks[differing], self.least[differing], self.most[differing] = HIDDEN, 0, np.inf
        return differing

    def _other_table(self, cell: int, cells: Array) -> Array | None:
        values, costs = self.values[cells], self.costs[cells] * (self.marks[cells] == "")
        return self._cheapest(cell, cells, values - self.least[cells], self.most[cells] - values, costs)

    def _cheapest(self, cell: int, cells: Array, may_fall: Array, may_rise: Array, costs: Array) -> Array | None:
        """Those of the `cells` in which the cheapest table with another value in `cell` differs, if there is one.

        The unknowns are each cell's rise, and then each cell's fall.
        """
        n, at, best = len(cells), int(np.searchsorted(cells, cell)), None
        relations = self.relations[:, cells]
        relations = relations[np.unique(relations.indices)]
        for moves, stays in ((at, n + at), (n + at, at)):
            lower, upper = np.zeros(2 * n), np.concatenate([may_rise, may_fall])
            if upper[moves] < 1:
                continue
            if not relations.shape[0]:
                return cells
            lower[moves], upper[stays] = 1, 0
            solution = scipy.optimize.milp(
                np.tile(costs, 2),
                integrality=1,
                bounds=scipy.optimize.Bounds(lower, upper),
                constraints=scipy.optimize.LinearConstraint(scipy.sparse.hstack([relations, -relations]), 0, 0),
            )
            if solution.success and (best is None or solution.fun < best.fun):
                best = solution
                if best.fun < 1:
                    break
        return None if best is None else cells[np.abs(best.x[:n] - best.x[n:]) > 0.5]
