"""Last rows that hold an outcome or a loss, and no decision."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, quiet_fit
from scipy.special import expit
from slip_data import ARMS
from slip_helpers import BY_REGIME, FREE, TREAT

import causalregimes as cr


def closed(data, **columns):
    """Moves the outcome to a row of its own. A function gives a column from the row before."""
    last = data.query("t == 2")
    closing = last.assign(t=3, **columns)[["id", "t", "V", "Y", *columns]]
    return pd.concat([data.drop(columns="Y"), closing], ignore_index=True)


def test_a_wave_without_an_outcome_is_skipped_when_visits_are_irregular():
    random = np.random.default_rng(0)
    data = FREE.assign(Z=(FREE["A"] + FREE["L"] + random.normal(size=len(FREE))).where(FREE["t"] != 1))
    formula = f"repeated(Z) ~ A + A_lag | {TREAT}"
    irregular = data.assign(t=data["t"] + random.uniform(0, 0.5, len(data)) * (data["t"] > 0))
    assert_same(cr.fit(formula, irregular, **LONG), cr.fit(formula, data, **LONG))


def test_a_closing_row_holds_the_outcome_of_two_treatments():
    data = FREE.assign(B=np.random.default_rng(0).binomial(1, expit(FREE["L"])))
    closing = data.loc[data["t"] == 2, ["id", "V", "Y"]].assign(t=3)
    formula = f"Y ~ cum(A) + cum(B) | {TREAT} | treat: B ~ L"
    longer = pd.concat([data.assign(Y=np.nan), closing], ignore_index=True)
    assert_same(quiet_fit(formula, longer, **LONG), quiet_fit(formula, data, **LONG))


def test_simulation_needs_no_censor_clause_when_some_are_lost_on_the_last_row():
    last = np.random.default_rng(0).choice([0, 1, 2, 3], 800, p=[0.1, 0.1, 0.1, 0.7])[FREE["id"]]
    data = FREE.assign(Y=FREE["Y"].where(last == 3))[FREE["t"] <= last]
    formula = f"Y ~ regime | {TREAT} | covariate: L ~ L_lag + A_lag | outcome: L + cum(A)"
    res = cr.fit(formula, data, **BY_REGIME, method="gcomp", seed=0)
    assert abs(res.params.iloc[1] - 3) < 3 * res.bse.iloc[1]


@pytest.mark.parametrize(
    "terms", ["A + A_lag + A_lag2", "A + lag(cum(A))", "cum(A) + cum(A * A_lag)", "cum(A * (t + 1))"]
)
def test_a_closing_row_is_removed_where_a_lag_or_the_time_has_one_meaning(terms):
    formula = f"Y ~ {terms} | {TREAT}"
    assert_same(quiet_fit(formula, closed(FREE), **LONG), quiet_fit(formula, FREE, **LONG))


@pytest.mark.parametrize("filled", [0, lambda last: last["A"]], ids=["zero", "carried"])
@pytest.mark.parametrize("terms", ["cum(A)", "cummean(A)", "A + lag(cum(A))", "regime"])
@pytest.mark.parametrize("outcome", ["", "| outcome: L + cum(A)"])
def test_a_treatment_that_is_filled_in_on_a_closing_row_does_not_count(filled, terms, outcome):
    formula, options = f"Y ~ {terms} | {TREAT} if t < 3 {outcome}", {"regimes": ARMS} if terms == "regime" else {}
    assert_same(*(cr.fit(formula, data, **LONG, **options) for data in (closed(FREE, A=filled), FREE)))


def test_a_treatment_that_goes_on_through_a_last_visit_counts():
    data = FREE.assign(A=FREE["A"].where(FREE["t"] < 2, FREE["A"].shift()))
    total = data.groupby("id")["A"].transform("sum")
    found = cr.fit(f"Y ~ cum(A) | {TREAT} if t < 2", data.assign(Y=2 * total), **LONG)
    assert found.params["cum(A)"] == pytest.approx(2)


def test_losses_on_closing_rows_move_back_unless_their_covariates_explain_them():
    lost = FREE["id"] % 6 == 0
    tidy = FREE.assign(C=lost * (FREE["t"] == 2), Y=FREE["Y"].mask(lost))
    data = closed(tidy, L=lambda last: -last["L"], C=lambda last: last["C"])
    data["C"] *= data["t"] == 3
    formula = f"Y ~ cum(A) | {TREAT} | censor: C ~ V + A"
    assert_same(cr.fit(formula, data, **LONG), cr.fit(formula, tidy, **LONG))
    with pytest.raises(cr.DataError, match="covariates may explain who is lost"):
        cr.fit(f"{formula} + L", data, **LONG)
    found = cr.fit(f"Y ~ lag(cum(A)) | {TREAT} if t < 3 | censor: C ~ V + A_lag + L", data, **LONG)
    assert abs(found.params.iloc[1] - 1) < 4 * found.bse.iloc[1]


def test_the_last_measurement_of_a_covariate_may_be_the_outcome_on_a_closing_row():
    data = closed(FREE, L=lambda last: last["Y"])
    found = cr.fit(f"last(L) ~ cum(A) | {TREAT} if t < 3", data, **LONG)
    assert_same(found, cr.fit(f"Y ~ cum(A) | {TREAT}", FREE, **LONG))
