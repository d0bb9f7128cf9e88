"""Table 1 and the flow of a Dask frame equal those of the pandas frame, and never collect it."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quiet_fit
from over_time_data import ARMS, WEIGHTS, cohort

import causalregimes as cr
from causalregimes._dask import shared


def test_the_partitions_add_up_to_the_same_tables_even_for_columns_that_the_fit_did_not_read(monkeypatch):
    monkeypatch.setattr(shared, "_AT_RANDOM", 20)
    data = cohort(400, 0).sort_values(["id", "t"], ignore_index=True)
    data = data.assign(age=(data["id"] * 1.5).mask(data["id"] % 7 == 0))
    data["site"] = np.where(data["id"] == 391, "rare", np.where(data["id"] < 200, "north", "south"))
    formula = f"risk(D) ~ regime + followup | trials: A_lag == 0 and V == 1 | {WEIGHTS}"
    variables = ["L", "age", "site", "site == 'rare'", "cut(age, 2)"]
    with dask.config.set(scheduler="synchronous"):
        whole, parted = (quiet_fit(formula, frame, **LONG, regimes=ARMS) for frame in (data, dd.from_pandas(data, 2)))
        assert "dask-frame-collected" not in set(parted.findings["name"])
        pd.testing.assert_frame_equal(parted.flow(), whole.flow())
        pd.testing.assert_frame_equal(parted.table1(variables), whole.table1(variables))
        with pytest.raises(cr.FormulaError, match="Did you mean 'site'"):
            parted.table1(["sitee"])
    with pytest.raises(cr.OptionError, match="needs the Dask frame"):
        pickle.loads(pickle.dumps(parted)).table1(["age"])
