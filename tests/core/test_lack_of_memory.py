"""A lack of memory gives the package's own error, which says what was large."""

import pickle
import subprocess
import sys
import weakref

import numpy as np
import pytest
from helpers import LONG, RULES
from sklearn.linear_model import LogisticRegression

import causalregimes as cr
from causalregimes._msm.fit import MSMFit

UNDER_A_LIMIT = """
import resource
import numpy as np, pandas as pd, causalregimes as cr

def fit(n):
    who, t = np.divmod(np.arange(n * 25), 25)
    L = np.random.default_rng(0).normal(size=len(t))
    data = pd.DataFrame({"id": who, "t": t, "L": L, "A": (t + who) % 2, "Y": who % 3})
    used = int(open("/proc/self/statm", encoding="utf-8").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 600 * 2**20, resource.RLIM_INFINITY))
    return cr.fit("Y ~ cum(A) | treat: A ~ poly(L, 400, raw=True)", data, id="id", time="t")

try:
    fit(20_000)
except MemoryError as error:
    print(isinstance(error, cr.EstimationError), error)
    np.ones(400 * 2**20, np.uint8)
"""


def too_much(*_):
    return np.empty(2**57)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux keeps to a limit on memory.")
def test_a_fit_under_a_real_limit_says_what_was_large_and_gives_its_memory_back():
    done = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, encoding="utf-8", check=True)
    assert done.stdout.startswith("True The memory ran out. Unable to allocate")
    assert "500,000 rows, 20,000 subjects and 25 times" in done.stdout and "use longer intervals" in done.stdout


def test_the_error_names_the_widest_model_and_holds_none_of_the_fit(complete, monkeypatch):
    fits = []
    monkeypatch.setattr(MSMFit, "influence", lambda self, _: too_much(fits.append(weakref.ref(self))))
    with pytest.raises(cr.EstimationError) as raised:
        cr.fit("Y ~ theta | treat: A ~ L + C(id % 25)", complete, **RULES)
    assert raised.match(r"Unable to allocate 1\.00 EiB")
    assert raised.match(f"{len(complete):,} rows, {complete['id'].nunique():,} subjects, 3 times and 4 regimes")
    assert raised.match(r"the treatment model, with 26 columns, and its widest factor is C\(id % 25\), with 24")
    assert raised.match(r"give C\(id % 25\) fewer columns")
    assert fits[0]() is None
    assert isinstance(pickle.loads(pickle.dumps(raised.value)), MemoryError)


def test_a_results_method_gives_the_sizes_of_its_fit(complete, monkeypatch):
    res = cr.fit("Y ~ theta | treat: A ~ L", complete, **RULES)
    monkeypatch.setattr(MSMFit, "describe", too_much)
    with pytest.raises(cr.EstimationError, match="3 times and 4 regimes"):
        res.summary()


def test_a_resample_that_runs_out_of_memory_is_not_left_out(complete, monkeypatch):
    calls, refit = iter(range(50)), MSMFit.refit
    monkeypatch.setattr(MSMFit, "refit", lambda *given: too_much() if next(calls) == 1 else refit(*given))
    with pytest.raises(MemoryError, match="The memory ran out"):
        cr.fit("Y ~ cum(A) | treat: A ~ L", complete, **LONG, cov_type="bootstrap", n_boot=50)


class Greedy(LogisticRegression):
    def fit(self, x, y, sample_weight=None):
        return too_much()


@pytest.mark.parametrize(
    ("terms", "options"), [("too_much(L)", {}), ("L", {"regimes": too_much}), ("L", {"learners": {"treat": Greedy()}})]
)
def test_the_users_own_code_is_not_blamed_for_it(complete, terms, options):
    with pytest.raises(MemoryError, match="The memory ran out"):
        cr.fit(f"Y ~ 1 | treat: A ~ {terms}", complete, **LONG, **{"regimes": 1} | options)


def test_person_time_explains_it_too(monkeypatch):
    registry = cr.datasets.registry(50)
    monkeypatch.setattr("causalregimes._registry.build.PersonTimeRequest.checked", too_much)
    with pytest.raises(cr.CausalRegimesError, match=r"The memory ran out.*use longer intervals"):
        cr.person_time(registry.people, **registry.options)
