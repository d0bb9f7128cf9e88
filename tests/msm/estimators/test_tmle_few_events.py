"""Risk curves by TMLE when events are rare."""

import pytest
from helpers import quiet_fit
from visits_data import ARMS, sticky, visits, with_events


@pytest.mark.parametrize("seed", range(8))
def test_tmle_gives_whole_curves_from_few_events(seed):
    data = with_events(visits(250, 5, sticky, seed), 0.012, seed=seed)
    formula = "risk(D) ~ regime * C(t) | treat: A ~ L + A_lag | outcome: L * A + A_lag"
    risks = quiet_fit(formula, data, **ARMS, method="tmle").curves()["estimate"]
    assert len(risks) == 10 and risks.between(-1e-9, 0.35).all()
