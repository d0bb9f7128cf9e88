"""Under ipw, a confounder that only another clause names is found, and a variable that is rightly left out is not."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from slip_helpers import BY_REGIME, said

FOUND = "'L', which only another clause names"


def simulated(periods, n=3000):
    """L confounds, M follows the treatment and causes loss, P predicts Y alone, and Z a single treatment alone."""
    random, rows = np.random.default_rng(0), []
    (level, predictor, instrument, y), a, stays = random.normal(size=(4, n)), np.zeros(n), np.ones(n, bool)
    for t in range(periods):
        level = 0.7 * level + 0.7 * random.normal(size=n)
        a = (random.random(n) < expit(0.8 * level + a + 1.5 * instrument * (periods == 1))) * 1
        mediator = a + random.normal(size=n)
        lost, y = random.random(n) < expit(0.4 * mediator + 0.3 * level - 3.5), y + level + mediator / 2
        columns = {"id": range(n), "t": t, "L": level, "P": predictor, "Z": instrument, "M": mediator}
        rows.append(pd.DataFrame(columns | {"A": a, "C": lost * 1})[stays])
        stays = stays & ~lost
    data = pd.concat(rows)
    return data.assign(Y=np.where(stays, y + predictor, np.nan)[data.id])


@pytest.mark.parametrize(
    ("periods", "clauses"),
    [(1, "treat: A ~ P | censor: C ~ M | outcome: L + A"), (3, "treat: A ~ A_lag | censor: C ~ M + L")],
)
def test_a_confounder_of_another_clause_is_found(periods, clauses):
    assert FOUND in said(f"Y ~ regime | {clauses}", simulated(periods), **BY_REGIME, method="ipw")


@pytest.mark.parametrize(
    ("periods", "clauses", "method"),
    [
        (3, "treat: A ~ L + A_lag | censor: C ~ M + L | outcome: P + L + A", "ipw"),
        (1, "treat: A ~ L | censor: C ~ M + L | outcome: Z + L + A", "ipw"),
        (1, "treat: A ~ P | censor: C ~ M + L | outcome: L + A", "dr"),
    ],
)
def test_a_mediator_an_instrument_or_a_right_outcome_model_raises_nothing(periods, clauses, method):
    assert not said(f"Y ~ regime | {clauses}", simulated(periods), **BY_REGIME, method=method)
