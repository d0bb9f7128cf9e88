"""The structural model's solver, on blocks of many shapes."""

import numpy as np
import pytest
import statsmodels.api as sm

from causalregimes._inference.blocks import Block
from causalregimes._inference.cells import merged_if_repetitive, stacks
from causalregimes._inference.families import read_family
from causalregimes._inference.projection import project


def block_of(rng, count, n_features, n_values):
    x = np.vstack([np.ones(count), rng.integers(0, n_values, (n_features - 1, count)) / n_values])
    weights = rng.uniform(0.5, 2, count)
    return Block(rng.normal(size=(4, n_features)), x, weights * (rng.random(count) < 0.3), weights)


@pytest.mark.parametrize("link", [sm.families.links.Logit, sm.families.links.Probit])
@pytest.mark.parametrize("budget", [0, 10**6])
def test_blocks_of_any_size_give_the_regression_on_all_their_rows(link, budget):
    rng, family = np.random.default_rng(0), sm.families.Binomial(link())
    shapes = [(1, 2, 9), (40, 2, 9), (0, 2, 9), (900, 2, 3), (7, 3, 9), (300, 3, 10**6), (17_000, 3, 10**6), (5, 1, 2)]
    blocks = [block_of(rng, *shape) for shape in shapes]
    x, y, weights = map(np.hstack, zip(*((b.loading @ b.x, b.y, b.weights) for b in blocks), strict=True))
    expected = sm.GLM(y / weights, x.T, family, var_weights=weights).fit(tol=1e-13)
    projection = project(lambda: blocks, read_family(family), budget)
    np.testing.assert_allclose(projection.params, expected.params, atol=1e-8)
    information = -expected.model.hessian(expected.params, observed=True)
    np.testing.assert_allclose(projection.bread, np.linalg.inv(information), rtol=1e-5)


def test_many_blocks_with_few_distinct_columns_become_one_small_stack():
    rng = np.random.default_rng(1)
    blocks = [block_of(rng, 1000, 2, 3) for _ in range(240)]
    assert [stack.x.shape for stack in stacks(map(merged_if_repetitive, blocks))] == [(240, 2, 3)]


def test_large_blocks_are_solved_from_a_sketch_in_few_passes():
    random, passes = np.random.default_rng(0), []
    x = np.vstack([np.ones(100_000), random.normal(size=(2, 100_000))])
    events, weights = random.random(100_000) < 1 / (1 + np.exp([5, -0.8, 0.5] @ x)), random.exponential(size=100_000)

    def blocks():
        passes.append(None)
        return Block(np.eye(3), x, events * weights, weights).in_pieces()

    expected = sm.GLM(events, x.T, sm.families.Binomial(), var_weights=weights).fit(tol=1e-12)
    np.testing.assert_allclose(project(blocks, read_family("binomial"), 20_000).params, expected.params, atol=1e-8)
    assert len(passes) <= 7  # from the mean it takes 9
