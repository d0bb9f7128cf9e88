"""Probabilities in known() are compared with the treatments that were given."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, flat, quiet_fit

import causalregimes as cr


@pytest.mark.parametrize("structure", ["Y ~ cum(A)", "Y ~ blip(A)"])
def test_known_probabilities_that_the_data_contradict_are_warned_of(structure):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(600), 2), "t": [0, 1] * 600, "A": (random.random(1200) < 2 / 3) * 1})
    data["Y"] = np.repeat(random.normal(size=600), 2) + data.groupby("id")["A"].transform("sum")
    cr.fit(f"{structure} | treat: A ~ known(2 / 3)", data, **LONG)
    with pytest.warns(cr.DataWarning, match="A = 1 a mean probability of 0.33.*second level"):
        cr.fit(f"{structure} | treat: A ~ known(1 / 3)", data, **LONG)


def test_a_few_randomised_clusters_need_not_split_as_known_says():
    data = pd.DataFrame({"clinic": np.arange(2000) % 10, "Y": np.random.default_rng(0).normal(size=2000)})
    res = quiet_fit("Y ~ A | treat: A ~ known(0.5)", data.assign(A=(data.clinic < 7) * 1), cluster="clinic")
    assert "mean probability" not in flat(res)
