"""What the results of trials with an outcome model say about themselves."""

from functools import cache

import numpy as np
import pytest
from helpers import LONG, quiet_fit

import causalregimes as cr

FORMULA = (
    "risk(D, competing=E) ~ regime * C(followup) | trials: A_lag == 0 and ldl >= 3.5"
    "| treat: A ~ ldl + A_lag | censor: lost ~ ldl | outcome: ldl + A"
)
OPTIONS = {**LONG, "regimes": {"never": 0, "always": 1}, "max_followup": 3}


@cache
def rows():
    sim = cr.datasets.registry(1000, months=5)
    return cr.person_time(sim.people, **sim.options)


def test_the_note_on_those_who_enter_no_trial_allows_for_the_outcome_model():
    res = quiet_fit(FORMULA, rows(), **OPTIONS, method="gcomp")
    is_eligible = (rows().groupby("id")["A"].shift(fill_value=0) == 0) & (rows()["ldl"] >= 3.5)
    entrants = rows()[is_eligible.groupby(rows()["id"]).transform("any")]
    assert not np.allclose(quiet_fit(FORMULA, entrants, **OPTIONS, method="gcomp").params, res.params)
    (note,) = res.findings.query("name == 'never-eligible'")["message"]
    assert "only in the models that adjust for confounding" in note


def test_refusals_deny_neither_g_computation_nor_the_weights():
    with pytest.raises(cr.OptionError, match="parametric g-formula, which serves neither trials:"):
        quiet_fit(FORMULA, rows(), **OPTIONS, method="gcomp").positivity_bias()
    with pytest.raises(cr.OptionError, match="does not take stabilised weights"):
        cr.fit(FORMULA, rows(), **OPTIONS, stabilize=True)
