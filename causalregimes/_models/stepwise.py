"""Terms on the rows of many steps, with time indicators, and the models of other steps, kept out of the rows."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from causalregimes._core.arrays import Array, Rows, length, numbers, numbers_at
from causalregimes._core.errors import DataError
from causalregimes._formula.design import Design, reading_only
from causalregimes._inference.blocks import Factored, conditioner_of, stacked_root
from causalregimes._inference.conditioning import Conditioner, root_of, whitening
from causalregimes._models.matrix import ModelMatrix, positions_by_step
from causalregimes._panel.layout import Layout
from causalregimes._panel.spans import Span
from causalregimes._panel.view import View

FEW_EQUATIONS = 4
"""So many combinations of the terms may be formed on all the rows at once."""


class Stepwise(NamedTuple):
    """A matrix of terms by rows, which is never formed: on the rows `at[k]` of a step, it is `loadings[k] @ x`.

    `x` is features by rows, and may have a first axis for the basis of the treatment. Without loadings, the features
    are the terms, and then they may be `Structured`.
    """

    x: Array
    loadings: Array | None = None
    at: Sequence[slice] = ()

    @property
    def width(self) -> int:
        return int(self.n_features if self.loadings is None else self.loadings.shape[1])

    @property
    def n_features(self) -> int:
        return int(self.x.shape[-2])

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """The stretches of rows that share a loading."""
        if self.loadings is None:
            return iter([(slice(0, self.x.shape[-1]), np.eye(self.width))])
        return zip(self.at, self.loadings, strict=True)

    def loadings_for(self, at: Sequence[slice]) -> Array:
        return (
            np.broadcast_to(np.eye(self.width), (len(at), *[self.width] * 2))
            if self.loadings is None
            else self.loadings
        )

    def with_features(self, x: Array) -> "Stepwise":
        return Stepwise(x, self.loadings, self.at)

    def times(self, factors: Array | float) -> "Stepwise":
        return Stepwise(self.x * factors, self.loadings, self.at)

    def split(self, steps: Iterable[slice]) -> Iterator["Stepwise"]:
        """The terms on the rows of each of its steps."""
        for k, at in enumerate(steps):
            if self.loadings is None:
                yield Stepwise(self.x[..., at])
            else:
                yield Stepwise(self.x[..., at], self.loadings[k : k + 1], [slice(0, length(at))])

    def predict(self, params: Array) -> Array:
        """`params @ terms`."""
        if self.loadings is None:
            return params @ self.x
        steps = zip(self.at, params @ self.loadings, strict=True)
        values = [coefficients @ self.x[..., at] for at, coefficients in steps]
        return values[0] if len(values) == 1 else np.concatenate(values, axis=-1)

    def total(self, values: Array) -> Array:
        """`terms @ values`, for one value on each row."""
        if self.loadings is None:
            return self.x @ values
        sums = np.concatenate([self.x[..., at] @ values[at] for at in self.at], axis=-1)
        return sums @ _side_by_side(self.loadings).T

    def cross(self, other: "Stepwise") -> Array:
        """`terms @ other.T`."""
        if not (steps := self.at or other.at):
            return self.x @ other.x.T
        products = self.loadings_for(steps) @ np.array([self.x[:, at] @ other.x[:, at].T for at in steps])
        return _side_by_side(products) @ _side_by_side(other.loadings_for(steps)).T

    def variances(self, cov: Array) -> Array:
        """The variance of `predict` on each row, given the parameters' covariance."""
        if self.loadings is None:
            return np.einsum("pr,pr->r", cov @ self.x, self.x)
        blocks = ((self.x[:, at], loading.T @ cov @ loading) for at, loading in self.blocks())
        return np.concatenate([np.einsum("pr,pr->r", step_cov @ x, x) for x, step_cov in blocks])

    def by_subject(self, span: Span) -> Array:
        """Each subject's sum, of terms that are given on the span's rows."""
        if self.loadings is None:
            return span.layout.totals(self.x, span.rows)
        totals = np.zeros((self.width, span.layout.n_subjects))
        for at, loading in self.blocks():
            totals[:, : length(at)] += loading @ self.x[:, at]
        return totals

    def dense(self, positions: Array) -> Array:
        """The terms on a few rows."""
        if self.loadings is None:
            return self.x[..., positions]
        terms = np.empty((*self.x.shape[:-2], self.width, len(positions)))
        for at, loading in self.blocks():
            within = (at.start <= positions) & (positions < at.stop)
            terms[..., within] = loading @ self.x[..., positions[within]]
        return terms

    def _among(self, used: Array) -> Iterator[Factored]:
        for at, loading in self.blocks():
            x = self.x[..., at]
            yield Factored(loading, x if used[at].all() else x.compress(used[at], axis=-1))

    def root(self, used: Array) -> Array:
        """R with R'R = terms @ terms.T on the `used` rows, summed over the basis."""
        blocks = (
            (loading, x)
            for loading, features in self._among(used)
            for x in (features if features.ndim > 2 else [features])
        )
        return stacked_root(root_of(x) @ loading.T for loading, x in blocks)

    def conditioner(self, used: Array) -> Conditioner:
        if self.loadings is None:
            return Conditioner.of(self.x if used.all() else self.x.compress(used, axis=1))
        return conditioner_of(lambda: self._among(used))

    def conditioned(self, conditioner: Conditioner, like: Array | None = None) -> "Stepwise":
        """The terms in the solver's coordinates. For precision, the features or those `like` them are orthonormal."""
        if self.loadings is None:
            return Stepwise(conditioner(self.x))
        forth, back = whitening(self.x if like is None else like)
        return Stepwise(forth @ self.x, conditioner(self.loadings @ back), self.at)


def _side_by_side(loadings: Array) -> Array:
    return loadings.transpose(1, 0, 2).reshape(loadings.shape[1], len(loadings) * loadings.shape[2])


def of_matrix(matrix: ModelMatrix) -> Stepwise:
    """Its terms, in the solver's coordinates. Its times must be the steps."""
    if not matrix.is_factored:
        return Stepwise(matrix.x)
    steps = cast(dict[int, slice], matrix.positions)
    return Stepwise(matrix.x, np.array(list(map(matrix.loading, steps))), list(steps.values()))


def sharing_time(design: Design, view: View) -> Design:
    """The learnt design, with its functions of time as shared factors if that spares half of its features."""
    panel = view.panel
    if not (shared := reading_only(design.terms, {panel.time}, panel.names)):
        return design
    features = {tuple(part for part in column if part[0] not in shared) for column in design.parts}
    return design.sharing(shared) if 2 * len(features) <= len(design.parts) and panel.times is not None else design


def written(design: Design, view: View, features: Array) -> Stepwise:
    """The terms on the view's rows, from the design's features."""
    if not design.shared:
        return Stepwise(features)
    steps = list(positions_by_step(view.rows, view.panel.layout).values())
    try:
        loadings = design.loadings(View(view.panel, numbers_at(view.rows, np.array([at.start for at in steps]))))
    except DataError:
        design.matrix(view)  # whose error names all the rows, and not only the first of each step
        raise
    return Stepwise(features, loadings, steps)


def terms_of(design: Design, view: View) -> Stepwise:
    """Learns the design on the view's rows, and gives its terms there."""
    values = design.learn(lambda _: view)
    shared = sharing_time(design, view)
    return written(shared, view, shared.features(view, values))


def stacked(parts: Sequence[tuple[Rows, Stepwise]], rows: Rows, layout: Layout) -> Stepwise:
    """The terms of all the parts on `rows`, each being 0 outside its rows. Parts at different steps share features."""
    if (
        len(parts) == 1
        and isinstance(part_rows := parts[0][0], slice)
        and isinstance(rows, slice)
        and part_rows == rows
    ):
        return parts[0][1]
    steps = positions_by_step(rows, layout)
    heights = np.zeros(layout.n_steps, int)  # the features in use at each step
    placed = []
    for part_rows, terms in parts:
        part_steps = positions_by_step(part_rows, layout)
        first = heights[list(part_steps)].max()
        heights[list(part_steps)] = first + terms.n_features
        placed.append((part_rows, terms, part_steps, slice(first, first + terms.n_features)))
    basis = max((terms.x.shape[:-2] for _, terms in parts), default=())
    x = np.zeros((*basis, heights.max(), length(rows)))
    for part_rows, terms, _, features in placed:
        source, target = _in_common(part_rows, rows)
        x[tuple(map(slice, terms.x.shape[:-2]))][..., features, target] = terms.x[..., source]
    width = sum(terms.width for _, terms in parts)
    if width == heights.max() and not any(terms.at for _, terms in parts):
        return Stepwise(x)
    loadings = np.zeros((len(steps), width, heights.max()))
    place = {step: k for k, step in enumerate(steps)}
    start = 0
    for _, terms, part_steps, features in placed:
        for step, loading in zip(part_steps, terms.loadings_for(list(part_steps.values())), strict=True):
            if step in place:
                loadings[place[step], start : start + terms.width, features] = loading
        start += terms.width
    return Stepwise(x, loadings, list(steps.values()))


def _in_common(first: Rows, second: Rows) -> tuple[Rows, Rows]:
    """Where the rows that are in both stand in each."""
    if isinstance(first, slice) and isinstance(second, slice):
        start = max(first.start, second.start)
        stop = max(start, min(first.stop, second.stop))
        return slice(start - first.start, stop - first.start), slice(start - second.start, stop - second.start)
    if isinstance(second, slice):
        within = slice(*np.searchsorted(numbers(first), [second.start, second.stop]))
        return within, numbers(first)[within] - second.start
    if isinstance(first, slice):
        return _in_common(second, first)[::-1]
    in_first = np.searchsorted(first, second).clip(max=len(first) - 1)
    in_second = np.flatnonzero(first[in_first] == second)
    return in_first[in_second], in_second


def joined(first: Stepwise, second: Stepwise) -> Stepwise:
    """The terms of both, which are on the same rows, with the features of both."""
    x = np.vstack([first.x, second.x])
    if not (steps := first.at or second.at):
        return Stepwise(x)
    loadings = np.zeros((len(steps), first.width + second.width, len(x)))
    loadings[:, : first.width, : first.n_features] = first.loadings_for(steps)
    loadings[:, first.width :, first.n_features :] = second.loadings_for(steps)
    return Stepwise(x, loadings, steps)
