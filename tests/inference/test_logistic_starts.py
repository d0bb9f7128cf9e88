"""Starting values for logistic regression that take no pass for the information."""

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, logit

from causalregimes._inference.blocks import Block
from causalregimes._inference.conditioning import Conditioner
from causalregimes._inference.regression import first_logistic_step, solve_logistic


def block_of(feature, log_odds):
    x = np.array([np.ones(len(feature)), feature])
    y = np.random.default_rng(0).binomial(1, expit(log_odds))
    return Block(np.eye(2), Conditioner.of(x)(x), y, np.ones(len(y)))


def test_the_first_step_is_newtons_from_the_intercept():
    level = np.random.default_rng(1).normal(size=2000)
    block = block_of(level, -2 + level / 2)
    model, start = sm.Logit(block.y, block.x.T), np.array([np.log(block.y.mean() / (1 - block.y.mean())), 0])
    expected = start - np.linalg.solve(model.hessian(start), model.score(start))
    assert_allclose(first_logistic_step([block]), expected)


def test_no_step_is_taken_that_would_overshoot_for_a_small_group_at_high_risk():
    is_frail = np.arange(20_000) < 200
    assert first_logistic_step([block_of(is_frail, -6 + 5 * is_frail)]) is None


def test_a_step_that_throws_a_small_group_to_the_other_extreme_is_not_taken_for_the_solution():
    groups = np.array([np.arange(1000) >= 4, np.arange(1000) < 4])
    norms, means = np.sqrt(groups.mean(axis=1)), np.array([0.3, 0.6])
    block = Block(np.eye(2), groups / norms[:, None], means @ groups, np.ones(1000))
    root = solve_logistic(lambda: [block], np.zeros(2), np.array([0, -25]) * norms)
    assert_allclose(root.params / norms, logit(means))
