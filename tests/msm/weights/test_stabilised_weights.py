"""A stabilising factor depends only on what the structural model holds, so a saturated model's numbers stay."""

import numpy as np
import pytest
from helpers import LONG, quiet_fit, read

import causalregimes as cr

TRIALS = "regime * C(followup) | trials:"


@pytest.mark.parametrize("left", ["risk(D)", "hazard(D)"])
@pytest.mark.parametrize(
    ("text", "rule"),
    [
        ("regime * C(t) | treat: A ~ L + A_lag if t > 0", 1),
        ("regime * C(t) | treat: A ~ L + A_lag if t != 1", 1),
        (f"{TRIALS} A_lag == 0 | treat: A ~ L + A_lag", "lag(ever(A))"),
        (f"{TRIALS} t >= 1 | treat: A ~ L + A_lag | numer: A ~ 1", "A_lag"),
        ("regime * C(followup) * I(trial >= 2) | trials: A_lag == 0 and t < 4 | treat: A ~ L + t + A_lag", 1),
        ("regime * C(followup) * C(trial) | trials: A_lag == 0 and t < 2 | treat: A ~ L + t + A_lag", 1),
    ],
)
def test_stabilising_brings_in_no_confounding(left, text, rule):
    options = {**LONG, "regimes": {"never": 0, "rule": rule}, **({"max_followup": 2} if "trials" in text else {})}
    data, formula = read("trials_stops.csv"), f"{left} ~ {text} | censor: C ~ L + A"
    plain, stabilised = (quiet_fit(formula, data, **options, stabilize=own) for own in (False, True))
    np.testing.assert_allclose(stabilised.params, plain.params, atol=1e-8)


@pytest.mark.parametrize("lag", ["lag(A, 2)", "A_lag2", "lag(A_lag)"])
def test_a_longer_lag_needs_the_nearer_ones_to_be_fixed_at_entry(lag):
    def fit(condition):
        formula = f"risk(D) ~ {TRIALS} {condition} | treat: A ~ L + {lag} | censor: C ~ L"
        cr.fit(
            formula, read("trials_stops.csv"), **LONG, regimes={"never": 0, "always": 1}, stabilize=True, max_followup=2
        )

    fit("lag(A, 2) == 0 and A_lag == 0")
    with pytest.warns(cr.DataWarning, match="reads treatment before a trial's start"):
        fit("lag(A, 2) == 0")
