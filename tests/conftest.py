import gc
import os

import pytest
from helpers import local_cluster, read
from hypothesis import settings

from causalregimes._inference.structured.matrix import Structured
from causalregimes._inference.structured.sums import SubjectSums
from causalregimes._panel import structure

structure.LEAST_WORK = 0  # the tests' data are small, and their wide models should go the way of large data
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# For the test processes that start from this one: one thread each, and freed arrays are kept for the next fit.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**29))


def pytest_collection_finish():
    """The libraries' objects live to the end, so the garbage collector need not look at them again, or run often."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def cohort():
    """Three periods, with censoring. Y is continuous and B is 0/1."""
    return read("cohort.csv")


@pytest.fixture
def complete():
    """As `cohort`, with nobody censored."""
    return read("complete.csv")


@pytest.fixture
def wide():
    """`cohort` with one row a subject."""
    return read("cohort_wide.csv")


@pytest.fixture
def client():
    """It ends with the test, since it is Dask's default while it lasts."""
    with local_cluster() as own:
        yield own


@pytest.fixture
def never_formed(monkeypatch):
    """Fails if a wide matrix is turned into an array."""

    def formed(self):
        raise AssertionError(f"A matrix of {self.shape} was formed.")

    for kind in (Structured, SubjectSums):
        monkeypatch.setattr(kind, "formed", formed)
