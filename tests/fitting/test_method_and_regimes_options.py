"""How the values of method= and regimes= are read."""

import pytest
from helpers import LONG
from visits_data import coin, sticky, visits

import causalregimes as cr


@pytest.mark.parametrize(
    ("written", "meant"), [("aipw", "dr"), ("IPTW", "ipw"), ("gformula", "gcomp"), ("g-formula", "gcomp")]
)
def test_a_method_goes_by_its_other_names(written, meant):
    assert cr.fit("Y ~ A | treat: A ~ L | outcome: L + A", visits(200, 1, sticky), method=written).method == meant


def test_a_list_of_levels_is_not_taken_for_several_regimes():
    with pytest.raises(cr.FormulaError, match="keys of a dict"):
        cr.fit("Y ~ regime | treat: A ~ L", visits(200, 2, coin), **LONG, regimes=[0, 1])
