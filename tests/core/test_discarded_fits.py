"""A discarded fit frees its memory at once, without the collector of cycles."""

import copy
import gc
import inspect
import pickle
import warnings
import weakref
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from helpers import LONG
from many_fits import FITS, data_for, fitted

import causalregimes as cr
from causalregimes._core import threads
from causalregimes._msm.fit import MSMFit


@contextmanager
def leaving_no_cycle():
    """Fails if anything of the package's, or any sizeable array, is left that only the collector can free."""
    gc.collect()
    gc.disable()
    try:
        yield
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        left = sorted({type(item).__qualname__ for item in gc.garbage if is_ours(item) or holds_array(item)})
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()
    assert left == []


def is_ours(item):
    return str(type(item).__module__).startswith("causalregimes")


def holds_array(item):
    """The collector lists no array, nor a tuple or a dict that holds only arrays."""
    parts = [part for part in gc.get_referents(item) if not gc.is_tracked(part)]
    return any(part.size >= 200 if isinstance(part, np.ndarray) else holds_array(part) for part in parts)


def call_every_method(res):
    """Figures have cycles of their own, and hold only what they show."""
    arguments = {"sensitivity": [[0, 0.1]], "contrast": ["always", "never"], "benchmark": ["L"], "positivity_bias": [2]}
    arguments["table1"] = [["L"]]
    skipped = ("plot", "t_test", "wald_test", "report", "save", "update", "subgroups")
    for name in (name for name in dir(res) if not name.startswith("_") and name not in skipped):
        with suppress(cr.CausalRegimesError), warnings.catch_warnings(action="ignore"):
            if inspect.ismethod(member := getattr(res, name)):
                member(*arguments.get(name, ()))


@pytest.mark.parametrize("name", ["the treated", "bootstrap", "cox", "aft by ml"])
def test_refits_leave_no_cycle(name):
    data_for(name)
    with leaving_no_cycle(), warnings.catch_warnings(action="ignore"):
        cr.compare({"again": fitted(name).update()})
        res = fitted(name)
        (res.update(method="gest") if res.method == "ml" else res).subgroups("id % 2")
        del res


@pytest.mark.parametrize("name", FITS)
def test_a_fit_and_its_results_leave_no_cycle(name):
    data_for(name)
    with leaving_no_cycle():
        call_every_method(fitted(name))


@pytest.mark.parametrize("name", ["ipw", "tmle", "trials", "blip", "aft"])
def test_threads_leave_no_cycle(name, monkeypatch):
    monkeypatch.setattr(threads, "SMALLEST_JOB", 0)
    with leaving_no_cycle():
        fitted(name, n_jobs=2)


@pytest.mark.parametrize("name", ["stabilised", "histories by dr", "tmle"])
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda res: pickle.loads(pickle.dumps(res))])
def test_a_copy_outlives_its_original_and_leaves_no_cycle(name, duplicate):
    expected = fitted(name).positivity()
    with leaving_no_cycle():
        assert duplicate(fitted(name)).positivity().equals(expected)


def test_each_resample_is_freed_before_the_next(monkeypatch):
    refits, refit = [], MSMFit.refit

    def watched(*given):
        assert [alive() for alive in refits] == [None] * len(refits)
        refits.append(weakref.ref((fit := refit(*given)).weights))
        return fit

    monkeypatch.setattr(MSMFit, "refit", watched)
    with leaving_no_cycle():
        fitted("bootstrap")
    assert len(refits) == 3


def test_a_later_fit_keeps_neither_an_earlier_one_nor_its_data(complete):
    data = complete.copy()
    with leaving_no_cycle():
        first = cr.fit("Y ~ cum(A) | treat: A ~ L", data, **LONG)
        watched = weakref.ref(first), weakref.ref(data)
        cr.fit("Y ~ cum(A) | treat: A ~ L", complete, **LONG)
        del first, data
        assert [alive() for alive in watched] == [None, None]


def test_a_fit_that_fails_leaves_no_cycle():
    with leaving_no_cycle(), suppress(cr.DataError):
        fitted("gaps", missing="raise")
        pytest.fail("The gap was not found.")


def test_building_rows_leaves_no_cycle():
    registry = cr.datasets.registry(300)
    with leaving_no_cycle():
        cr.person_time(registry.people, **registry.options)
