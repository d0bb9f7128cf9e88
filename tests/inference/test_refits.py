"""Logistic regressions that start from a fit with other weights, and informations with a border."""

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit

from causalregimes._inference.bordered import Bordered, Nuisance
from causalregimes._inference.refits import LogisticRefits


def logistic_data():
    """The third term is a rare level."""
    random = np.random.default_rng(0)
    x = np.array([np.ones(400), random.normal(size=400), np.arange(400) < 20])
    return x, (random.random(400) < expit(x[1])) * 1, random


def by_statsmodels(x, y, weights=None):
    return sm.GLM(y, x.T, family=sm.families.Binomial(), freq_weights=weights).fit(tol=1e-13)


def test_a_refit_is_the_weighted_regression():
    x, y, random = logistic_data()
    weights = random.uniform(0.2, 3, len(y))
    root, expected = LogisticRefits(x, y, by_statsmodels(x, y).params).solve(weights), by_statsmodels(x, y, weights)
    assert_allclose(root.params, expected.params, atol=1e-8)
    assert_allclose(root.inverse, expected.cov_params(), atol=1e-5)


def test_a_resample_that_separates_or_lacks_a_level_is_left_to_the_careful_solver():
    x, y, _ = logistic_data()
    refits = LogisticRefits(x, y, by_statsmodels(x, y).params)
    assert refits.solve(1 - x[2] * y) is None
    assert refits.solve(1 - x[2]) is None


def test_a_bordered_inverse_is_that_of_the_whole_matrix():
    random = np.random.default_rng(0)
    blocks = [np.cov(random.normal(size=(size, 20))) for size in (2, 4, 3)]
    first, top, matrix = (random.normal(size=shape) for shape in [(11, 2), (2, 9), (3, 9)])
    expected = np.linalg.inv(np.hstack([first, np.vstack([top, block_diag(*blocks)])]))
    inverse = Bordered(first, Nuisance(top, blocks)).inverted()
    assert_allclose(inverse @ np.arange(11.0), expected @ np.arange(11.0))
    assert_allclose(inverse.first_rows(), expected[:2])
    assert_allclose(inverse.other_rows(matrix), matrix @ expected[2:])
