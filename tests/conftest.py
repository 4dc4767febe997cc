import gc
import logging
import os
import shutil
import socket
from collections import Counter
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster

from sae_dist.cluster.connection import QUIET_WORKER

SHARED = Path(os.environ.get("SAE_DIST_SHARED", Path(__file__).parents[2] / "shared"))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Files whose tests are mostly slow go first, so that the workers end together."""
    tests = Counter(item.path for item in items)
    slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: -slow[item.path] / tests[item.path])
    gc.freeze()  # no collection need search the imported libraries again


def skip_or_fail(reason):
    """A developer's machine may lack what a test needs. CI must run every test."""
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def require_program(*names):
    """The path of the first of these system programs that is installed."""
    found = next(filter(None, map(shutil.which, names)), None)
    if found is None:
        skip_or_fail(f"{' or '.join(names)} is not on the PATH; see CONTRIBUTING.md")
    return found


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
    # A cluster that a test does start is spared Dask's profiler, which runs even while it idles.
    with dask.config.set(QUIET_WORKER, scheduler="synchronous"):
        yield


@pytest.fixture(scope="session", autouse=True)
def _no_aws():
    """No test, nor a process that it starts, can reach AWS or use the developer's account."""
    with socket.socket() as closed, pytest.MonkeyPatch.context() as patch:
        closed.bind(("127.0.0.1", 0))  # held but never listening, so connections are refused
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in {
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }.items():
            patch.setenv(name, value)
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
        skip_or_fail(f"the public data is not in {SHARED}; set SAE_DIST_SHARED to its folder")
    return SHARED
