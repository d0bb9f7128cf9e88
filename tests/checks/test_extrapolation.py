"""Predictions beyond the data are warned of."""

import pandas as pd
import pytest
from helpers import LONG
from slip_helpers import FREE, TREAT

import causalregimes as cr


def test_a_prediction_for_a_history_longer_than_any_is_warned_of():
    res = cr.fit(f"Y ~ cum(A) | {TREAT}", FREE, **LONG)
    with pytest.warns(cr.DataWarning, match="more than the 3 rows"):
        res.predict(pd.DataFrame({"id": 0, "t": range(30), "A": 1}))
