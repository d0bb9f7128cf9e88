"""Risks by method='naive', against the product-limit estimates of statsmodels."""

import numpy as np
import pytest
from helpers import LONG, assert_influence_is_derivative
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight
from visits_data import sticky, visits, with_events

import causalregimes as cr


def until_departure(data):
    """Each subject's time and cause, censored before the first untreated row."""
    rows = data[data.groupby("id").A.cummin() == 1].groupby("id").last()
    return rows.t, rows.D + 2 * rows.E


def test_a_naive_risk_is_kaplan_meier_among_followers():
    data = with_events(visits(1500, 4, sticky), 0.15)
    found = cr.fit("risk(D) ~ C(t) | treat: A", data, **LONG, regimes=1, method="naive").curves()
    expected = SurvfuncRight(*until_departure(data))
    np.testing.assert_allclose(found["estimate"], 1 - expected.surv_prob)
    np.testing.assert_allclose(found["std_error"], expected.surv_prob_se)


def test_a_naive_risk_with_a_competing_event_is_aalen_johansen():
    data = with_events(visits(1500, 4, sticky), 0.15, competing=0.1)
    found = cr.fit("risk(D, competing=E) ~ C(t) | treat: A", data, **LONG, regimes=1, method="naive").curves()
    np.testing.assert_allclose(found["estimate"], CumIncidenceRight(*until_departure(data)).cinc[0])


@pytest.mark.parametrize(("terms", "regimes"), [("regime", {"a": 1, "b": "bernoulli(0.3)"}), ("cum(A)", None)])
def test_the_influence_of_a_naive_risk_is_its_derivative(terms, regimes):
    data = with_events(visits(400, 3, sticky), 0.15)
    data = data[(data.t < 2) | (data.id % 5 > 0)]
    formula = f"risk(D) ~ {terms} + C(t) | treat: A ~ L | censor: ~ 1 after outcome"
    assert_influence_is_derivative(formula, data, **LONG, regimes=regimes, method="naive")
