"""Each subject's influence on some equations: their own terms, and what they do through fitted probability models."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from causalregimes._core.arrays import Array, Rows, crossed, dot
from causalregimes._core.partitions import total
from causalregimes._core.threads import each_in_threads, in_threads
from causalregimes._inference.blocks import pieces
from causalregimes._inference.structured.sums import SubjectSums
from causalregimes._models.probability.model import Fitted, ProbabilityFit, Score, is_structured


def places_of(fits: Sequence[Fitted]) -> dict[Fitted, slice]:
    """Where each fit's parameters stand among all."""
    ends = pairwise(accumulate((len(fit.root.params) for fit in fits), initial=0))
    return {fit: slice(*pair) for fit, pair in zip(fits, ends, strict=True)}


class SummedScores:
    """Some subjects' scores in all the parameters of some fits, summed over the nodes so far."""

    def __init__(self, places: Mapping[Fitted, slice], n_subjects: int) -> None:
        self._places, self._plain_places = places, places_of([fit for fit in places if not is_structured(fit)])
        self._wide = {fit: SubjectSums(len(fit.root.params), n_subjects) for fit in places if is_structured(fit)}
        self._is_plain = np.repeat([fit not in self._wide for fit in places], [len(f.root.params) for f in places]) > 0
        self._plain = np.zeros((self._is_plain.sum(), n_subjects))

    def add(self, fit: Fitted, values: Array) -> None:
        """The values are those of the first subjects."""
        if fit in self._wide:
            self._wide[fit].add(values)
        else:
            self._plain[self._plain_places[fit], : values.shape[1]] += values

    def keep(self, subjects: Array) -> None:
        self._plain = self._plain.take(subjects, axis=1)
        self._wide = {fit: sums.taken(subjects) for fit, sums in self._wide.items()}

    def crossed(self, slopes: Array) -> Array:
        """`slopes @ scores.T`."""
        products = np.empty((slopes.shape[0], len(self._is_plain)))
        products[:, self._is_plain] = dot(slopes, self._plain.T)
        for fit, sums in self._wide.items():
            products[:, self._places[fit]] = slopes @ sums.T
        return products


class Influence:
    """`terms` is equations by subjects. `jacobian` is equations by the parameters of `fits`, and holds the sampling
    weights."""

    def __init__(self, fits: Sequence[Fitted], n_equations: int, n_subjects: int) -> None:
        self.places = places_of(fits := list(dict.fromkeys(fits)))
        self.terms = np.zeros((n_equations, n_subjects))
        self.jacobian = np.zeros((n_equations, sum(len(fit.root.params) for fit in fits)))

    def narrow(self, n_equations: int) -> "Influence":
        """An empty influence on other equations. A curve has many equations, but few that differ at any one time."""
        narrow = copy(self)
        narrow.terms, narrow.jacobian = (np.zeros((n_equations, a.shape[1])) for a in (self.terms, self.jacobian))
        return narrow

    def add(self, loading: Array, narrow: "Influence") -> None:
        for at in pieces(self.terms.shape[1]):
            self.add_terms(loading, narrow.terms[:, at], at)
        self.jacobian += loading @ narrow.jacobian

    def add_terms(self, loading: Array, terms: Array, subjects: Rows) -> None:
        equations = np.flatnonzero(loading.any(axis=1))
        for equation, values in zip(equations, dot(loading[equations], terms), strict=True):
            if isinstance(subjects, slice):
                self.terms[equation, subjects] += values
            else:
                np.add.at(self.terms[equation], subjects, values)

    def add_slopes(self, slopes: Array, scores: Iterable[Score]) -> None:
        """Adds to the Jacobian, from the equations' slopes in a quantity of each subject and that quantity's scores."""
        for fit, loading, values in scores:
            self.jacobian[:, self.places[fit]] += crossed(slopes, values) @ loading.T

    def total(self, bread: Array | None = None) -> Array:
        """The whole influence, times `bread` if that is given. It takes the place of `terms`."""
        jacobian = total("the Jacobian in the fitted models", lambda: self.jacobian)
        moved = [(fit, slopes) for fit, at in self.places.items() if (slopes := jacobian[:, at]).any()]
        used = list(in_threads(lambda pair: _through(*pair), moved, self.terms.size))
        plain = [pair for pair in used if isinstance(pair[1], np.ndarray)]
        multipliers = np.hstack([self.jacobian[:, :0], *(multiplier for multiplier, _ in plain)])

        times_bread = _multiplying(np.eye(len(self.terms)) if bread is None else bread)

        def complete(at: slice) -> None:
            stacked, line = np.zeros((multipliers.shape[1], self.terms[:, at].shape[1])), 0
            for piece in (scores[:, at] for _, scores in plain):
                stacked[line : (line := line + len(piece)), : piece.shape[1]] = piece
            whole = self.terms[:, at] + multipliers @ stacked
            for multiplier, scores in used:
                if not isinstance(scores, np.ndarray):
                    whole += multiplier @ scores[:, at]
            self.terms[:, at] = times_bread(whole)

        size = max(100_000 // (1 + len(self.terms) + multipliers.shape[1] // 4), 256)
        each_in_threads(complete, pieces(self.terms.shape[1], size), self.terms.size)
        return self.terms


def _multiplying(matrix: Array) -> Callable[[Array], Array]:
    """A model with a coefficient for each regime and time has a large bread, but a diagonal one."""
    is_diagonal = len(matrix) == matrix.shape[1] and np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
    return partial(np.multiply, matrix.diagonal()[:, None]) if is_diagonal else partial(np.matmul, matrix)


def _through(fit: Fitted, slopes: Array) -> tuple[Array, Array]:
    """The first subjects' influence through a fit is the product of these two. A model of one time needs no sum."""
    if isinstance(fit, ProbabilityFit) and len(fit.model.steps) == 1:
        _, loading, values = fit.observed_score(*fit.model.steps)
        if isinstance(values, np.ndarray):
            return slopes @ fit.root.inverse @ loading, values
    return slopes @ fit.root.inverse, fit.subject_scores
