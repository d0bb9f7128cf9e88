"""Threads change neither the results of jobs nor their order."""

import threading
from contextvars import ContextVar

import numpy as np
import pytest
from helpers import quiet_fit
from many_fits import ARMS, FITS, fitted

import causalregimes as cr
from causalregimes._core import threads
from causalregimes._core.caching import Store, cached_property
from causalregimes._core.partitions import PartitionRun, running
from causalregimes._core.threads import in_threads, in_turns, using_threads

LARGE = threads.SMALLEST_JOB
IN_PROCESSES = {"cov_type", "learners", "n_sim"}


@pytest.fixture(autouse=True)
def four_cores(monkeypatch):
    monkeypatch.setattr(threads, "n_cores", lambda: 4)


def threads_of(size=LARGE):
    return set(in_threads(lambda _: threading.get_ident(), range(8), size))


def test_results_come_in_order_although_the_first_job_ends_last():
    second_is_done = threading.Event()

    def job(number):
        assert number or second_is_done.wait(60)
        second_is_done.set()
        return number

    with using_threads(2):
        assert list(in_threads(job, range(20), LARGE)) == list(range(20))


def test_only_a_few_items_are_made_ahead():
    items = iter(range(100))
    with using_threads(2):
        assert next(in_threads(abs, items, LARGE)) == 0
    assert next(items) == 3


def test_the_error_is_that_of_the_first_job_that_fails_and_no_thread_is_left():
    before = threading.active_count()
    with pytest.raises(KeyError, match="3"), using_threads(-1):
        list(in_threads(dict.fromkeys(range(3)).__getitem__, range(20), LARGE))
    assert threading.active_count() == before


def test_a_job_has_the_callers_context_and_floating_point_settings():
    variable = ContextVar("variable")
    variable.set(7)
    with using_threads(2), np.errstate(divide="ignore"):
        assert list(in_threads(lambda x: (variable.get(), np.log(x)), [0, 0], LARGE)) == [(7, -np.inf)] * 2


def test_small_jobs_nested_jobs_and_partitions_stay_in_their_thread():
    here = {threading.get_ident()}
    assert threads_of() == here
    with using_threads(2):
        assert not threads_of() & here
        assert threads_of(LARGE - 1) == here
        assert all(in_threads(lambda _: threads_of() == {threading.get_ident()}, range(4), LARGE))
        with running(PartitionRun({}, True)):
            assert threads_of() == here


def test_threads_compute_a_cached_property_at_once_and_agree_on_it():
    both = threading.Barrier(2, timeout=60)

    class Owner:
        @cached_property
        def value(self):
            return [both.wait()]

    with using_threads(2):
        first, second = in_threads(lambda owner: owner.value, [Owner()] * 2, LARGE)
    assert first is second


@pytest.mark.parametrize("budget", [0, 2, 100])
def test_what_jobs_do_in_their_turn_is_done_in_order(budget):
    done, second_has_begun = [], threading.Event()

    def job(number, turn):
        assert number or second_has_begun.wait(60)
        second_has_begun.set()
        for step in range(5):
            turn.do(lambda step=step: done.append(5 * number + step), 1)

    with using_threads(3):
        in_turns(job, range(8), LARGE, budget)
    assert done == list(range(40))


def test_no_job_waits_for_the_turn_of_one_that_failed():
    with pytest.raises(ZeroDivisionError), using_threads(2):
        in_turns(lambda number, turn: 1 / number, range(8), LARGE, 0)


@pytest.mark.parametrize(
    ("name", "has_full_caches"),
    [(name, False) for name, (_, options) in FITS.items() if not IN_PROCESSES & set(options)]
    + [(name, True) for name in ("stabilised", "curves of trials", "histories by dr", "tmle", "policies", "repeated")],
)
def test_a_fit_has_the_same_bits_and_findings_on_any_number_of_threads(name, has_full_caches, monkeypatch):
    monkeypatch.setattr(threads, "SMALLEST_JOB", 0)
    if has_full_caches:
        monkeypatch.setattr(Store, "__init__", lambda self, _, init=Store.__init__: init(self, 0))
    one, several = fitted(name, n_jobs=1), fitted(name, n_jobs=3)
    np.testing.assert_array_equal(several.params, one.params)
    np.testing.assert_array_equal(several.cov_params(), one.cov_params())
    assert several.findings.equals(one.findings)


def test_a_large_wide_fit_uses_the_threads_and_has_the_same_bits(monkeypatch):
    data, random = cr.datasets.start_stop(20_000, censoring=True).data, np.random.default_rng(0)
    columns = {f"x{j}": random.normal(size=len(data))[data["id"] if j % 2 else slice(None)] for j in range(16)}
    formula = f"Y ~ regime | treat: A ~ L + A_lag + {' + '.join(columns)} | censor: C ~ L"
    jobs, run = [], threads._run
    monkeypatch.setattr(threads, "_run", lambda job, *given: jobs.append(job) or run(job, *given))
    one, two = (quiet_fit(formula, data.assign(**columns), **ARMS, n_jobs=n_jobs) for n_jobs in (None, 2))
    assert len(jobs) > 20
    assert two.tidy().equals(one.tidy()) and two.findings.equals(one.findings)
