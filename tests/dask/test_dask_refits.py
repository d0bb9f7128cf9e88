"""Refits and subgroups of a Dask frame."""

import pickle

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from helpers import LONG, assert_same
from over_time_data import ARMS, WEIGHTS, sample

import causalregimes as cr

FORMULA, OPTIONS = f"risk(D) ~ regime * C(t) | {WEIGHTS}", {**LONG, "regimes": ARMS}


@pytest.fixture(autouse=True)
def _in_this_process():
    with dask.config.set(scheduler="synchronous"):
        yield


def test_subgroups_are_those_of_the_pandas_frame():
    data = sample("D", 1200, 0, periods=2).sort_values(["id", "t"]).assign(age=lambda d: d["id"] % 50)
    res = cr.fit(FORMULA, dd.from_pandas(data, 2), **OPTIONS)
    expected = cr.fit(FORMULA, data, **OPTIONS).subgroups("age >= 30")
    pd.testing.assert_frame_equal(res.subgroups("age >= 30"), expected, rtol=1e-6)
    with pytest.raises(cr.OptionError, match="does not hold them"):
        pickle.loads(pickle.dumps(res)).update()


def test_a_refit_refuses_a_frame_whose_file_has_changed(tmp_path):
    data, path = sample("D", 600, 0, periods=2).sort_values(["id", "t"]), tmp_path / "cohort.pickle"
    data.to_pickle(path)
    frame = dd.from_map(pd.read_pickle, [str(path)], meta=data.iloc[:0])
    res = cr.fit(FORMULA, frame, **OPTIONS)
    frame["L"] = 0
    assert_same(res.update("treat: . + V"), cr.fit(FORMULA.replace("A_lag", "A_lag + V"), data, **OPTIONS), 1e-6)
    data.assign(L=data["L"].mask(data["id"] < 40, 0)).to_pickle(path)
    with pytest.raises(cr.DataError, match="changed since the fit"):
        res.update(method="naive")
