"""A cap that takes much of the weight is warned of."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from slip_data import ARMS

import causalregimes as cr


def test_a_cap_that_takes_much_of_a_regimes_weight_is_a_warning():
    sim = cr.datasets.start_stop()
    with pytest.warns(cr.PositivityWarning, match="caps many of the weights under"):
        cr.fit(sim.formula, sim.data, **sim.options, truncate=5)
    mild, whole = (cr.fit(sim.formula, sim.data, **sim.options, truncate=cap) for cap in ("99%", None))
    assert (abs(mild.params - whole.params) < whole.bse).all()


def test_a_cap_that_takes_much_of_the_weight_from_few_subjects_is_warned_of():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"L": random.uniform(-2, 2, 30_000)})
    data = data.assign(A=random.binomial(1, expit(data["L"] - 4)), Y=data["L"])
    with pytest.warns(cr.PositivityWarning, match=r"always \(1\d% of its subjects"):
        cr.fit("Y ~ regime | treat: A ~ L", data, regimes=ARMS, truncate=55)
