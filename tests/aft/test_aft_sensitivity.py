"""Many sensitivity values share one search, and give what a search for each gives."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import quiet_fit
from numpy.testing import assert_allclose

from causalregimes._aft.analyses.offset import OffsetTest
from causalregimes.datasets import lifetimes

COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


@pytest.mark.parametrize(
    ("design", "options", "reach"),
    [
        ({"censoring": "both"}, {}, 0.3),
        ({}, {"q": "time"}, 0.2),  # with second roots, open sets and values that have no root
        ({"psi": (-0.5, 0.2)}, {}, 0.2),
    ],
)
def test_a_table_of_many_values_is_that_of_each_alone(design, options, reach):
    sim = lifetimes(400, seed=1, **design)
    res, values = quiet_fit(sim.formula, sim.data, **sim.options, **options), np.linspace(-reach, reach, 6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        together, alone = res.sensitivity(values, alpha=0.1), pd.concat(res.sensitivity(v, alpha=0.1) for v in values)
    assert_allclose(together[COLUMNS], alone[COLUMNS], atol=2e-5)


def test_twenty_values_take_fewer_tests_than_three_searches(monkeypatch):
    sim, calls, score = lifetimes(1000), [], OffsetTest.score
    res = quiet_fit(sim.formula, sim.data, **sim.options)
    monkeypatch.setattr(OffsetTest, "score", lambda self, g: calls.append(1) or score(self, g))
    res.sensitivity(0.05)
    one = len(calls)
    res.sensitivity(np.linspace(-0.1, 0.1, 20))
    assert len(calls) - one < 3 * one
