"""Roots of a covariance: matrices whose product with their own transpose is that covariance."""

import numpy as np

from causalregimes._core.arrays import Array

_NEGLIGIBLE = 1e-7
"""A share of a standard error. What is left out is orthogonal to the rest, so a variance is off by its square."""


def root_of(covariance: Array) -> Array:
    if np.isnan(covariance).any():
        return np.full(covariance.shape, np.nan)
    units = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    return np.asarray(units[:, None] * vectors * np.sqrt(np.maximum(values, 0)))


class NarrowRoot:
    """A root of a covariance with few columns, from deviations that have one for each subject or resample."""

    def __init__(self) -> None:
        self._basis: Array | None = None
        self._rows: list[Array] = []

    def add(self, deviations: Array) -> None:
        basis = np.zeros((0, deviations.shape[1])) if self._basis is None else self._basis
        errors = np.linalg.norm(deviations, axis=1, keepdims=True)
        rest = np.divide(deviations, errors, np.zeros(deviations.shape), where=errors > 0)
        for _ in range(2):  # once is not enough to be orthogonal
            rest = rest - rest @ basis.T @ basis
        if np.linalg.norm(rest, axis=1).max() > _NEGLIGIBLE:
            _, values, vectors = np.linalg.svd(rest, full_matrices=False)
            new = vectors[values > _NEGLIGIBLE / 10]
            basis = np.vstack([basis, np.linalg.qr((new - new @ basis.T @ basis).T)[0].T])
        self._basis = basis
        self._rows.append(np.where(np.isnan(errors), np.nan, deviations @ basis.T) if len(basis) else errors)

    def matrix(self) -> Array:
        width = max(rows.shape[1] for rows in self._rows)
        return np.vstack([np.pad(rows, ((0, 0), (0, width - rows.shape[1]))) for rows in self._rows])


def factorised(root: Array) -> tuple[Array, Array]:
    """The root of each regime as a sum of a few factors. A model that is smooth in the regimes needs few."""
    flat = root.reshape(len(root), -1)
    if len(root) <= 10 or np.isnan(flat).any():
        return np.eye(len(root)), root
    errors = np.linalg.norm(root, axis=2)
    least = np.where(errors > 0, errors, np.inf).min(axis=0)
    vectors, values, _ = np.linalg.svd((root / least[:, None]).reshape(len(root), -1), full_matrices=False)
    loadings = vectors[:, values > _NEGLIGIBLE / 10]
    if not 0 < loadings.shape[1] < len(root) * 0.8:
        return np.eye(len(root)), root
    return loadings, (loadings.T @ flat).reshape(-1, *root.shape[1:])
