import logging
import os
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster

SHARED = Path(os.environ.get("SAE_DIST_SHARED", Path(__file__).parents[2] / "shared"))


def start_cluster(**size):
    return LocalCluster(
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
        **size,
    )


@pytest.fixture(scope="session", autouse=True)
def _no_cluster():
    """Graphs run in the test's own thread, which is far quicker for small jobs."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="session")
def client():
    """A real scheduler and worker, for the tests that pass it on."""
    size = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "memory_limit": 0}
    with start_cluster(**size) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="session")
def shared():
    """The folder with the public data sets (`data`) and R's results on them (`reference`)."""
    if not (SHARED / "reference").is_dir():
        reason = f"the public data is not in {SHARED}; set SAE_DIST_SHARED to its folder"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED
