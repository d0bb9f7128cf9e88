"""The chain rule in a sequence of trials, where the equations' slopes in log W are first summed on the data's rows.

A row's ratio is a factor of every weight that starts on it or before, and ends on it or later. So its slope is the sum
of those that have started, less the sum of those that ended before it. Those sums take a few numbers for each equation
and row, so they are made for a few equations at a time, or for a few subjects.
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from causalregimes._core.arrays import Array
from causalregimes._models.influence import Influence
from causalregimes._models.probability.model import Score
from causalregimes._panel.entries import Entries
from causalregimes._panel.layout import Layout
from causalregimes._panel.nodes import Kind, Node
from causalregimes._regimes.weights.followers import Followers
from causalregimes._regimes.weights.product import NaturalRows, RatioProduct, Step
from causalregimes._regimes.weights.slopes import FixedWeights

_EQUATIONS = 12
"""How many are summed on the rows of all subjects at once."""
_PIECE = 1_000_000
"""How many numbers each sum of a `Piece` may hold, unless the data have many rows."""


class Piece(NamedTuple):
    """Neighbouring subjects from the `first` on, with the `layout` of their own rows, and their `entries`.

    `rows` gives the data's rows their numbers in that layout, and `starts` does so for the entries' rows.
    """

    first: int
    layout: Layout
    entries: Array
    rows: Array
    starts: Array


def pieces_of(entries: Entries, n_equations: int) -> Iterator[Piece]:
    """Each has few rows times equations, and few person-trial rows."""
    layout = entries.panel.layout
    sizes = n_equations * layout.lengths + 2 * np.bincount(entries.subjects, entries.lengths, layout.n_subjects)
    numbers = np.cumsum(sizes) // max(_PIECE, _EQUATIONS * layout.n_rows // 2)
    for first, stop in pairwise([*np.flatnonzero(np.diff(numbers, prepend=-1)).tolist(), layout.n_subjects]):
        own, rows = Layout(layout.lengths[first:stop]), np.zeros(layout.n_rows, np.int32)
        rows[layout.offsets[own.step] + first + own.subject] = np.arange(own.n_rows)
        among = np.flatnonzero((entries.subjects >= first) & (entries.subjects < stop))
        yield Piece(first, own, among, rows, rows.take(entries.rows))


class TrialSlopes(FixedWeights):
    """Also passes the slopes on to the fitted models. Each horizon's terms will come with its `loadings`."""

    def __init__(self, product: RatioProduct, loadings: Mapping[int, Array], sampling: Array, into: Influence) -> None:
        super().__init__(product.next_row.entries, into)
        self._product, self._sampling, self._followup = product, sampling, -1
        self._batches = few_equations(loadings, _EQUATIONS)
        self._start_batch()

    def _start_batch(self) -> None:
        self._back, self._loadings = next(self._batches)
        next_row, n_equations = self._product.next_row, self._back.shape[1]
        self._started = np.zeros((n_equations, next_row.n_rows))
        """On each entry's row, its sum so far."""
        self._ended = np.zeros((n_equations, next_row.size))
        self._natural = {slot: np.zeros((n_equations, next_row.n_rows)) for slot in self._product.trial_rules}

    def advance(self, step: Step) -> None:
        if step.followup > max(self._loadings):
            self.finish()
            self._start_batch()
        self._followup = step.followup
        self._add_to_natural(self._product.natural_rows(step), -1)

    def _add_to_natural(self, natural: NaturalRows, sign: int) -> None:
        for slot, (entries, rows, _) in natural.items():
            starts = self._entries.rows.take(entries)
            for on_rows, started in zip(self._natural[slot], self._started, strict=True):
                np.add.at(on_rows, rows, sign * started.take(starts))

    def add(self, followers: Followers, loading: Array, terms: Array) -> None:
        loading = self._loadings[self._followup]  # in the batch's own equations
        equations, starts = np.flatnonzero(loading.any(axis=1)), self._entries.rows.take(followers.entries)
        for equation, slopes in zip(equations, loading[equations] @ terms, strict=True):
            np.add.at(self._started[equation], starts, slopes)
            np.add.at(self._ended[equation], followers.rows, slopes)

    def finish(self) -> None:
        batch, layout = self._into.narrow(len(self._started)), self._entries.panel.layout
        batch.terms += _by_subject(self._started, layout)
        for natural in self._product.all_natural_rows(self._followup):
            self._add_to_natural(natural, 1)
        _pass_on(self._product, 0, layout, _Sums(self._started, self._ended, self._natural), self._sampling, batch)
        self._into.add(self._back, batch)
        del self._started, self._ended, self._natural


class StratifiedSlopes:
    """The same for a piece of the subjects, and for terms that are a weight times a column of the `multipliers`.

    The weights are gathered in sparse matrices, so that one product gives the sums of all equations. Without a
    `product` they are held fixed.
    """

    def __init__(self, product: RatioProduct | None, piece: Piece, multipliers: Array) -> None:
        self._product, self._piece, self._multipliers = product, piece, multipliers.T
        self._added: list[tuple[Array, ...]] = []
        self._natural: list[NaturalRows] = []

    def add(self, step: Step, at_risk: Followers, columns: Array) -> None:
        """For every follow-up in turn. Those at risk must be among those who were at risk before."""
        starts, rows = self._piece.starts.take(at_risk.entries), self._piece.rows.take(at_risk.rows)
        self._added.append((starts, rows, columns.astype(np.int32), at_risk.weights))
        if self._product:
            self._natural.append(self._product.natural_rows(step))

    def finish(self, sampling: Array, into: Influence) -> None:
        first, layout = self._piece.first, self._piece.layout
        starts, rows, columns, weights = map(np.concatenate, zip(*self._added, strict=True))
        self._added.clear()
        by_start = scipy.sparse.csr_array((weights, (starts, columns)), (layout.n_rows, len(self._multipliers)))
        started = by_start @ self._multipliers
        into.terms[:, first : first + layout.n_subjects] += _by_subject(started.T, layout)
        if self._product:
            ended = scipy.sparse.csr_array((weights, (rows, columns)), by_start.shape) @ self._multipliers
            natural = {slot: self._on_natural_rows(slot, by_start, started).T for slot in self._product.trial_rules}
            _pass_on(self._product, first, layout, _Sums(started.T, ended.T, natural), sampling, into)

    def _on_natural_rows(self, slot: int, by_start: "scipy.sparse.csr_array", started: Array) -> Array:
        """What is left of the entries' sums there. An entry's weights stand in the order of its follow-ups."""
        on_rows, left, bounds = np.zeros(started.shape), started.copy(), by_start.indptr
        counted = bounds[:-1].copy()
        for followup, natural in enumerate(self._natural):
            if len(starts := self._piece.starts.take(natural[slot].entries)):
                stops = np.minimum(bounds[starts] + followup, bounds[starts + 1])
                from_here = left.take(starts, axis=0) - _stretches(by_start, counted[starts], stops) @ self._multipliers
                left[starts], counted[starts] = from_here, stops
                on_rows[self._piece.rows.take(natural[slot].rows)] += from_here
        return on_rows


def _stretches(matrix: "scipy.sparse.csr_array", starts: Array, stops: Array) -> "scipy.sparse.csr_array":
    """A row for each stretch of the values that the matrix stores."""
    bounds = np.append(0, np.cumsum(stops - starts))
    at = np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], stops - starts)
    return scipy.sparse.csr_array((matrix.data[at], matrix.indices[at], bounds), (len(starts), matrix.shape[1]))


class _Sums(NamedTuple):
    """For each equation and row, the slopes of the weights that have `started` there, and that have `ended` there.

    For each treatment whose rule depends on the trial, `natural` has those whose ratio there holds no propensity.
    """

    started: Array
    ended: Array
    natural: Mapping[int, Array]


def _by_subject(sums: Array, layout: Layout) -> Array:
    return layout.totals(sums, into=np.zeros_like(sums, shape=(len(sums), layout.n_subjects)))


def _pass_on(product: RatioProduct, first: int, layout: Layout, sums: _Sums, sampling: Array, into: Influence) -> None:
    """Adds the slopes in the fitted models. The `layout` is that of some subjects, from the `first` on."""
    is_weighted = (sampling != 1).any()

    def add_scores(slopes: Array, scores: list[Score]) -> None:
        subjects = slice(first, first + slopes.shape[1])
        slopes = slopes * sampling[subjects] if is_weighted else slopes
        into.add_slopes(slopes, (s._replace(values=s.values[:, subjects]) for s in scores))

    def add(node: Node, slopes: Array) -> None:
        add_scores(slopes, product.ratio_scores(node))
        if node.kind is Kind.TREATMENT and node.slot in product.trial_rules:
            natural = sums.natural[node.slot][:, layout.at[node.step]]
            add_scores(slopes - natural, product.propensities.inverse_scores(node))

    going_on = np.zeros_like(sums.ended, shape=(len(sums.ended), layout.n_subjects))
    for step, (rows, size) in enumerate(zip(layout.at, layout.sizes, strict=True)):
        going_on, nodes = going_on[:, :size], product.nodes_before_outcome.get(step, [])
        at_entry = [node for node in nodes if node.step == step and (node.kind is Kind.LOSS or not product.at_entry)]
        for node in (node for node in nodes if node not in at_entry):
            add(node, going_on)
        going_on += sums.started[:, rows]
        for node in at_entry:
            add(node, going_on)
            if product.population:
                add_scores(sums.started[:, rows], product.population.scores(node))
        going_on -= sums.ended[:, rows]


def few_equations(loadings: Mapping[int, Array], most: int) -> Iterator[tuple[Array, dict[int, Array]]]:
    """Batches of horizons at which few equations differ: how all follow from those few, and each horizon's loading."""
    first = next(iter(loadings.values()))
    most, batch, groups = max(most, 2 * first.shape[1]), dict[int, Array](), np.zeros(len(first), int)
    for horizon, loading in loadings.items():
        finer = _split(groups, loading)
        if batch and finer.max() > most:
            yield _distinct(batch, groups)
            batch, finer = {}, _split(np.zeros_like(groups), loading)
        batch[horizon], groups = loading, finer
    yield _distinct(batch, groups)


def _split(groups: Array, loading: Array) -> Array:
    """Groups of equations that are the same under this loading too. Those in group 0 have had no terms."""
    numbers = {(0, np.zeros(loading.shape[1]).tobytes()): 0}
    keys = zip(groups.tolist(), map(np.ndarray.tobytes, loading + 0.0), strict=True)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _distinct(loadings: Mapping[int, Array], groups: Array) -> tuple[Array, dict[int, Array]]:
    first = np.unique(groups, return_index=True)[1]
    first = first[groups[first] > 0]
    return (groups[:, None] == groups[first]) * 1.0, {horizon: loading[first] for horizon, loading in loadings.items()}
