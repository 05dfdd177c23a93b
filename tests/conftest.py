import os
from pathlib import Path

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

import mortjax as mj
from mortjax.results.groups import arviz, trees_only

matplotlib.use("Agg")
arviz()  # before any test imports it without the guard against other processes


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The matrices are small, and BLAS's own threads would fight the other test process for the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def usual_allocator():
    """CI preloads jemalloc. The processes that tests start, some under a cap on memory, run as users' do."""
    if os.environ.get("LD_PRELOAD") == "libjemalloc.so.2":
        del os.environ["LD_PRELOAD"]


@pytest.fixture(autouse=True)
def arviz_results():
    """A command that runs in this process switches results to plain trees."""
    yield
    trees_only.clear()


def _folder(variable, content):
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to a folder of {content} to run this test")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def hmd_dir():
    return _folder("MORTJAX_HMD_DIR", "HMD country folders")


@pytest.fixture(scope="session")
def recent_dir():
    return _folder("MORTJAX_RECENT_DIR", "HMD country folders that run through 2020-2022")


@pytest.fixture(scope="session")
def formats_dir():
    return _folder("MORTJAX_FORMATS_DIR", "specimen files")


@pytest.fixture(scope="session")
def small():
    """Simulated data on which fits are quick: 8 ages by 20 years."""
    return mj.example_data(ages=(70, 77), years=(2000, 2019))
