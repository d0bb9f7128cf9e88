"""The treatment histories over which a structural model is summed, those that nobody took included."""

import numpy as np
import pytest
from helpers import LONG, flat, quiet_fit
from scipy.special import expit
from visits_data import assert_near, coin, visits, with_events

import causalregimes as cr


@pytest.mark.parametrize("method", ["dr", "tmle"])
def test_histories_that_nobody_follows_are_in_the_sum(method):
    data = visits(120, 8, lambda marker, _: expit(0.3 * marker))
    res = quiet_fit("Y ~ cum(A) | treat: A ~ L | outcome: L + A", data, **LONG, method=method)
    assert_near(res.tidy().iloc[1], 0.5)
    assert res.bse["cum(A)"] < 0.15


@pytest.mark.parametrize("method", ["ipw", "naive", "gcomp", "dr"])
def test_a_risk_over_sparse_histories_counts_every_way_that_a_history_could_go_on(method):
    data = with_events(visits(250, 7, coin), 0.1, competing=0.05)
    res = quiet_fit("risk(D, competing=E) ~ C(t) + A | treat: A ~ 1 | outcome: 1", data, **LONG, method=method)
    last = res.curves(regimes=[0]).iloc[-1]
    assert_near(last, 0.1 * (1 - 0.85**7) / 0.15)
    assert last["std_error"] < 0.06


def test_start_times_that_nobody_had_are_possible_histories():
    data = with_events(visits(150, 12, lambda marker, before: np.where(before, 1, 0.25)), 0.06)
    res = quiet_fit("risk(D) ~ C(t) + A | treat: A ~ 1 if A_lag == 0", data, **LONG)
    assert_near(res.curves(regimes=[1]).iloc[-1], 1 - 0.94**12)


def test_a_sample_of_very_many_histories_will_do_while_it_has_followers(monkeypatch):
    monkeypatch.setattr("causalregimes._msm.structure.possible_histories.MAX_HISTORIES", 64)
    formula = "Y ~ cum(A) | treat: A ~ L | outcome: L + A"
    res = quiet_fit(formula, visits(2000, 8, lambda marker, _: expit(0.3 * marker)), **LONG)
    assert_near(res.tidy().iloc[1], 0.5)
    assert "the sum runs over 64" in flat(res)
    with pytest.raises(cr.EstimationError, match=r"That is too few\..*method='ipw'"):
        quiet_fit(formula, visits(200, 14, coin), **LONG)


def test_a_history_for_which_a_term_has_no_level_is_left_out():
    data = visits(600, 4, coin)
    data = data[data.groupby("id").A.transform("sum") < 4]
    res = quiet_fit("Y ~ C(cum(A)) | treat: A ~ 1 | outcome: cum(A)", data, **LONG, method="gcomp")
    assert_near(res.tidy().iloc[3], 1.5)
