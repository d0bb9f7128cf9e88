"""Loss to follow-up under g-computation by simulation."""

import pytest
from helpers import LONG, assert_same, flat
from visits_data import sticky, visits, with_events

import causalregimes as cr


@pytest.mark.parametrize("left", ["risk(D) ~ C(t)", "Y ~ 1"])
def test_simulation_needs_no_clause_for_the_losses_that_it_does_not_model(left):
    data = with_events(visits(800, 3, sticky), 0.1 * ("D" in left))
    data = data[(data.t < 2) | (data.id % 4 > 0)].assign(Y=lambda d: d.Y.where(d.id % 4 > 0))
    formula = f"{left} | regime: 1 | treat: A | outcome: cum(L) + cum(A) | covariate: L ~ L_lag"
    clause = " | censor: ~ 1" + " after outcome" * ("D" in left)
    found, expected = (cr.fit(text, data, **LONG, n_sim=2000) for text in (formula, formula + clause))
    assert_same(found, expected)
    assert "rows stop early count as lost" in flat(found)
