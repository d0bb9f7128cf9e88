"""The warning for a numerator that keeps an earlier treatment which the structural model lacks."""

import pytest
from helpers import LONG
from visits_data import assert_near, sticky, visits

import causalregimes as cr


@pytest.mark.parametrize("method", ["ipw", "gcomp", "dr"])
@pytest.mark.parametrize("lag", [1, 2])
def test_a_numerator_that_keeps_an_effective_treatment_is_named(method, lag):
    data = visits(1500, 3, sticky)
    data["M"] += data.groupby("id").A.shift(lag, fill_value=0)
    models = "treat: A ~ L + A_lag | outcome: L + A + A_lag + A_lag2"
    with pytest.warns(
        cr.DataWarning, match=r"numerator of the weights keeps it \('A_lag'\).*A_lag and lag\(cum\(A\)\)"
    ):
        cr.fit(f"repeated(M) ~ A + C(t) | {models}", data, **LONG, method=method)
    for cure in ("A + A_lag + lag(cum(A)) + C(t)", "A + C(t) | numer: A ~ 1"):
        res = cr.fit(f"repeated(M) ~ {cure} | {models}", data, **LONG, method=method)
        assert_near(res.tidy().set_index("term").loc["A"], 1)


def test_a_numerator_may_keep_a_treatment_that_has_no_effect():
    res = cr.fit("repeated(M) ~ A + C(t) | treat: A ~ L + A_lag", visits(1500, 3, sticky), **LONG)
    assert_near(res.tidy().set_index("term").loc["A"], 1)
