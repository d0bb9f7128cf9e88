"""The G-test as a likelihood ratio: equation 5.5, with the extended treatment model of equation 7.2."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from causalregimes._aft.estimators.gtest import GTest
from causalregimes._core.arrays import Array
from causalregimes._core.errors import EstimationError, OptionError


def likelihood_ratio(test: GTest, psi: Array) -> float:
    from scipy.optimize import minimize

    if not test.is_likelihood:
        raise OptionError(
            "With weights, clusters, censoring weights or a learner there is no likelihood. Use kind='score'."
        )
    g = test.centred(test.g(psi))
    null = np.concatenate([*(fit.root.params for fit in test.treatment), np.zeros(len(psi))])
    cuts = np.cumsum([len(fit.root.params) for fit in test.treatment])

    def log_likelihood(params: Array) -> float:
        *alphas, theta = np.split(params, cuts)
        log_odds = np.einsum("kpr,pr->kr", test.z, theta[:, None] * g)
        total = (log_odds * test.problem.instruments.basis).sum()
        for fit, alpha, place in zip(test.treatment, alphas, test.places, strict=True):
            moved = replace(fit, root=replace(fit.root, params=alpha))
            total += (
                np.log(moved.observed) - moved.apply(fit.model.likelihood.log_normaliser, log_odds[:, place])
            ).sum()
        return float(total) if np.isfinite(total) else -np.inf

    # In these coordinates the information at the null is the identity, so the search needs few steps.
    inverse = block_diag(*(fit.root.inverse for fit in test.treatment)) if cuts[-1] else np.zeros((0, 0))
    shift = np.vstack([-inverse @ np.hstack(test.crossed(g)).T, np.eye(len(psi))])
    basis = np.hstack(
        [np.pad(_root(inverse), ((0, len(psi)), (0, 0))), shift @ _root(np.linalg.pinv(test.variance(g)))]
    )
    with np.errstate(all="ignore"):
        base = log_likelihood(null)
        optimum = minimize(lambda v: base - log_likelihood(null + basis @ v), np.zeros(len(null)), jac="3-point")
    if not np.abs(optimum.jac).max() < 1e-2:
        raise EstimationError("The extended treatment model did not converge at this psi. Use kind='score'.")
    return max(-2 * float(optimum.fun), 0.0)


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))
