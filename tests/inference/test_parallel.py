"""Other processes and a Dask cluster give the numbers of one process."""

import os
import threading
from functools import cache

import joblib
import numpy as np
import pytest
from helpers import RULES, assert_same, local_cluster

import causalregimes as cr
from causalregimes._inference.parallel import run_all

DATA = cr.datasets.start_stop(1500).data


def fitted(kind, **options):
    def softened(x):
        return np.tanh(x)

    formula = "Y ~ theta | treat: A ~ softened(L) + A_lag | outcome: L + A"
    if kind == "bootstrap":
        return cr.fit(formula, DATA, **RULES, cov_type="bootstrap", n_boot=40, seed=0, **options)
    formula = formula.replace("L + A", "softened(L) + A | covariate: L ~ L_lag + A_lag")
    return cr.fit(formula, DATA, **RULES, method="gcomp", n_sim=150_000, **options)


in_one_process = cache(fitted)


@pytest.fixture(scope="module")
def client():
    with local_cluster() as own:
        yield own


@pytest.mark.filterwarnings("ignore:Earlier treatment")
def test_simulation_does_not_depend_on_the_processes():
    assert_same(fitted("simulation", n_jobs=2), in_one_process("simulation"), 1e-10)


def test_workers_share_the_cores_among_their_blas_threads(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    threads = run_all(lambda _: int(os.environ["OPENBLAS_NUM_THREADS"]), 2, 2, False, "")
    assert sum(threads) <= max(joblib.cpu_count(), 2)


def test_no_bar_reaches_a_log(capsys):
    fitted("bootstrap")
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("kind", ["bootstrap", "simulation"])
@pytest.mark.filterwarnings("ignore:Earlier treatment")
def test_a_cluster_gives_the_same_numbers(client, kind):
    with joblib.parallel_config(backend="dask", n_jobs=-1):
        found = fitted(kind)
    assert_same(found, in_one_process(kind), 1e-10)


def test_the_data_travel_to_each_worker_once(client):
    def received(dask_worker):
        return sum(entry["total"] for entry in dask_worker.transfer_incoming_log)

    client.amm.stop()  # Dask's memory manager may drop a copy between two batches, which is then fetched again
    data, before = np.arange(200_000.0), client.run(received)
    with joblib.parallel_config(backend="dask", n_jobs=-1):
        found = run_all(lambda k: (data[k], threading.Event().wait(0.05), os.getpid())[::2], 40, None, False, "")
    assert [value for value, _ in found] == list(range(40))
    assert os.getpid() not in {pid for _, pid in found}
    assert sum(client.run(received).values()) - sum(before.values()) < 1.5 * data.nbytes


def test_a_worker_may_be_lost(client, tmp_path):
    home, flag = os.getpid(), str(tmp_path / "lost")

    class Fatal:
        """A formula's function that ends the first worker to be given it, in the middle of a batch."""

        def __call__(self, x):
            return x

        def __reduce__(self):
            return revived, ()

    def revived():
        if os.getpid() != home:
            try:
                os.close(os.open(flag, os.O_CREAT | os.O_EXCL))
                threading.Timer(0.05, os._exit, [1]).start()
            except FileExistsError:
                pass
        return lambda x: x

    def resampled(same):
        return cr.fit("Y ~ theta | treat: A ~ same(L)", DATA, **RULES, cov_type="bootstrap", n_boot=500, seed=0)

    before = set(client.nthreads())
    with joblib.parallel_config(backend="dask", n_jobs=-1):
        found = resampled(Fatal())
    assert len(before - set(client.nthreads())) == 1
    assert_same(found, resampled(Fatal()), 1e-10)
