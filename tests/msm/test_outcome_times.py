"""The times whose outcomes a structural model describes."""

import pytest
from helpers import assert_same, flat, quiet_fit
from visits_data import ARMS, assert_near, coin, sticky, visits, with_events

import causalregimes as cr


def test_a_risk_model_without_time_is_an_average_over_times():
    data, formula = with_events(visits(1500, 3, coin), 0.15), "risk(D) ~ regime | treat: A ~ 1"
    with pytest.warns(cr.DataWarning, match=r"no term in 't'.*\(regime\) \* C\(t\).*times="):
        cr.fit(formula, data, **ARMS)
    assert_near(cr.fit(formula, data, **ARMS, times=2).regime_means().iloc[0], 1 - 0.85**3)


@pytest.mark.parametrize("skipped", [[0], [1, 2], [3]])
@pytest.mark.parametrize("more", ["", "| outcome: L + A", "| censor: ~ 1 after outcome | outcome: L + A"])
def test_an_outcome_may_be_measured_at_some_waves_only(skipped, more):
    data = visits(600, 4, sticky)
    data = data[(data.t < 3) | (data.id % 7 > 0)] if "censor" in more else data
    formula, kept = f"repeated(M) ~ regime * C(t) | treat: A ~ L + A_lag {more}", sorted({0, 1, 2, 3} - set(skipped))
    found = quiet_fit(formula, data.assign(M=data.M.mask(data.t.isin(skipped))), **ARMS)
    assert "no mean is fitted there" in flat(found)
    expected = quiet_fit(formula, data.assign(M=data.M.mask(data.t.isin(skipped), 0)), **ARMS, times=kept)
    assert_same(found, expected)
