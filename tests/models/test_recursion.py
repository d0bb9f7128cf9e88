"""The backward recursion takes another next response, as a sequentially doubly robust estimator needs."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import LONG

import causalregimes as cr
from causalregimes._models.outcome.regressions import Regressions


def source_of(data, outcome):
    formula = f"Y ~ 1 | treat: A ~ L | outcome: {outcome}"
    return cr.fit(formula, data, **LONG, regimes=1, method="dr")._fit.source


def test_each_regression_is_fitted_to_the_response_that_the_step_after_it_gives(complete):
    """Here that is v_t plus half the residual, against the same by least squares on the wide table."""
    source = source_of(complete, "L + A")
    recursion = replace(source.recursion((0, 2)), next_response=lambda step: step.value + step.residual / 2)
    regressions = Regressions(source.model, source.weights.sampling)
    *_, first = recursion.run(lambda r, y: regressions.fit(r, y, (0, 2), recursion.mixture, recursion.outcome))

    wide = complete.pivot(index="id", columns="t")
    response = wide["Y"].iloc[:, -1].to_numpy()
    for t in reversed(range(3)):
        x = np.column_stack([np.ones(len(wide)), wide["L"].iloc[:, t], wide["A"].iloc[:, t]])
        beta = np.linalg.lstsq(x, response, rcond=None)[0]
        value = x[:, :2] @ beta[:2] + beta[2]
        response = value + (response - x @ beta) / 2
    assert first.value.mean() == pytest.approx(value.mean(), rel=1e-9)


def test_a_pooled_model_refuses_another_response(complete):
    with pytest.raises(cr.OptionError, match="pooled"):
        replace(source_of(complete, "L + A pooled").recursion((0, 2)), next_response=lambda step: step.response)
