"""G-computation must know the covariates that a rule, or a trial's criteria, read."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import LONG
from slip_data import as_wide
from slip_helpers import FREE, point, said

import causalregimes as cr

MODELS = "treat: A | outcome: L + A"


def tailored():
    """Treatment adds 3 where X is above 3, which is so for 40%, and takes away 1 elsewhere."""
    data = point(3000)
    return data.assign(Y=data["Y"] - data["A"] + data["A"] * np.where(data["X"] > 3, 3, -1), high=(data["X"] > 3) * 1)


@pytest.mark.parametrize("rule", ["high == 1", lambda history: history["high"] == 1], ids=["text", "function"])
def test_the_terms_offered_for_a_rules_covariate_give_the_truth(rule):
    message = said(f"Y ~ 1 | {MODELS}", tailored(), regimes=rule)
    assert "[outcome-lacks-rule-covariate]" in message
    res = cr.fit(f"Y ~ 1 | {MODELS} {re.search(r'[+] A . high', message)[0]}", tailored(), regimes=rule)
    assert abs(res.params.item() - 3 * 0.4) < 3 * res.bse.item()


def test_a_covariate_in_groups_or_a_method_with_weights_is_no_warning():
    assert not said("Y ~ 1 | regime: high == 1 | treat: A | outcome: L + A * C(X)", tailored())
    assert not said("Y ~ 1 | regime: high == 1 | treat: A ~ L | outcome: L + A", tailored())
    assert not said("Y ~ 1 | regime: t > 0 and L_lag > 0 | treat: A | outcome: L + cum(A) + A", FREE, **LONG)


def test_in_wide_data_each_stage_needs_its_own_rules_covariate():
    formula = "Y ~ 1 | treat: A0 | outcome: L0 + A0 | treat: A1 | outcome: L1 + V + A0 + A1"
    data = as_wide(FREE.query("t < 2"))
    assert "by 'V'" in said(formula, data, regimes=["V == 1", 1])
    assert not said(formula, data, regimes=[1, "V == 1"])


def some_eligible(n=1000):
    """The mean outcome is V - A, and `new` marks the rows that follow no treatment."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(n), 3), "t": np.tile(range(3), n), "A": random.integers(2, size=3 * n)})
    data["V"], data["new"] = data["id"] % 2, 1 - data.groupby("id")["A"].shift(fill_value=0)
    return data.assign(Y=data["V"] - data["A"] + random.normal(size=3 * n))


TRIALS = "repeated(Y) ~ regime | treat: A | trials: {} | outcome: A"
ARMS = {**LONG, "regimes": {"never": 0, "always": 1}}


def test_the_term_offered_for_a_criterions_covariate_gives_the_truth():
    formula = TRIALS.format("A_lag == 0 and V == 1")
    message = said(formula, some_eligible(), **ARMS, method="gcomp")
    assert "[outcome-lacks-eligibility]" in message and "'+ V'" in message
    res = cr.fit(formula + " + V", some_eligible(), **ARMS, method="gcomp")
    assert (np.abs(res.params - [1, -1]) < 3 * res.bse).all()


@pytest.mark.parametrize("criteria", ["A_lag == 0", "new == 1", "t > 0 and not lag(ever(A))"])
def test_criteria_of_time_and_earlier_treatment_are_no_warning(criteria):
    assert not said(TRIALS.format(criteria), some_eligible(), **ARMS, method="gcomp")
