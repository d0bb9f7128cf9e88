"""Orthonormal coordinates for a design, so that no solver depends on units or on collinear terms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from causalregimes._core.arrays import Array

_ALIASED = 1e-10


@dataclass(frozen=True, eq=False)
class Conditioner:
    """`transform @ x` has uncorrelated features of mean square 1, and spans what x spans.

    Terms that earlier ones explain are not `kept`. `relations` lists each combination of the
    terms that is 0 on the rows that were seen, up to its `tolerance`.
    """

    transform: Array
    kept: Array
    relations: Array
    tolerance: Array

    @classmethod
    def of(cls, x: Array) -> "Conditioner":
        return cls.from_gram(x @ x.T, x.shape[1], lambda: root_of(x))

    @classmethod
    def from_gram(cls, gram: Array, total: float, root: Callable[[], Array]) -> "Conditioner":
        """From x x', unless that is so near to singular that the slower `root` is needed."""
        if (inverse := inverse_root(gram)) is None:
            return cls.from_root(root(), total)
        return cls(inverse * np.sqrt(total), np.ones(len(gram), bool), np.zeros((0, len(gram))), np.zeros(0))

    @classmethod
    def from_root(cls, root: Array, total: float) -> "Conditioner":
        """From R with R'R = x x'; `total` is the number, or total weight, of the rows."""
        width = root.shape[1]
        norms = np.linalg.norm(root, axis=0)
        kept = norms > 0
        upper = root_of(root[:, kept].T)
        while True:  # as in R, the later of two aliased terms is the one to go
            residuals = np.zeros(kept.sum())
            residuals[: len(upper)] = np.abs(np.diag(upper))
            if not len(aliased := np.flatnonzero(residuals <= _ALIASED * norms[kept])):
                break
            kept[np.flatnonzero(kept)[first := aliased[0]]] = False
            later = root_of(upper[first:, first + 1 :].T)
            upper = np.vstack([np.delete(upper[:first], first, axis=1), np.pad(later, ((0, 0), (first, 0)))])
        transform = np.zeros((len(upper), width))
        if kept.any():
            transform[:, kept] = np.linalg.solve(upper, np.diag(np.sign(np.diag(upper)))).T
        relations = np.eye(width)[~kept] - root[:, ~kept].T @ root @ transform.T @ transform
        return cls(transform * np.sqrt(total), kept, relations, 1e-6 * np.abs(relations) @ norms / np.sqrt(total))

    def __call__(self, x: Array) -> Array:
        return self.transform @ x

    def with_offsets(self, count: int) -> "Conditioner":
        """For so many more terms at the end, which stay as they are."""
        if not count:
            return self
        transform, relations = np.pad(self.transform, (0, count)), np.pad(self.relations, ((0, 0), (0, count)))
        transform[-count:, -count:] = np.eye(count)
        return Conditioner(transform, np.append(self.kept, [True] * count), relations, self.tolerance)

    def coefficients(self, solved: Array) -> Array:
        """Coefficients, or their influences, for the terms as written. Aliased terms get 0."""
        return self.transform.T @ solved

    def extrapolates(self, x: Array, loading: Array | None = None) -> Array:
        """The rows whose prediction would depend on the coefficient of an aliased term."""
        relations = self.relations if loading is None else self.relations @ loading
        return np.asarray((np.abs(relations @ x) > self.tolerance[:, None]).any(axis=0))


def inverse_cholesky(gram: Array) -> Array | None:
    """The inverse of the lower factor, if there is one. SciPy's is quicker, but only a wide fit repays loading it."""
    try:
        lower = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    return np.linalg.inv(lower.T).T if len(gram) < 300 else np.asarray(scipy.linalg.lapack.dtrtri(lower, lower=1)[0])


def inverse_root(gram: Array) -> Array | None:
    """The inverse of its Cholesky factor, or None unless the terms are far from collinear."""
    norms = np.sqrt(np.abs(np.diag(gram)))
    if not (len(gram) and norms.all()) or (inverse := inverse_cholesky(gram)) is None:
        return None
    return inverse if np.square(inverse * norms).sum() < 1e6 else None  # the sum of the variance inflation factors


def whitening(x: Array) -> tuple[Array, Array]:
    """A square matrix that makes the features of x orthonormal or 0, and its inverse."""
    conditioner, forth = Conditioner.of(x), np.empty((len(x), len(x)))
    forth[conditioner.kept], forth[~conditioner.kept] = conditioner.transform, conditioner.relations
    return forth, np.linalg.inv(forth)


def root_of(x: Array) -> Array:
    """R of the QR decomposition of x', which keeps the precision that x x' would lose."""
    return np.asarray(np.linalg.qr(x.T, mode="r"))
