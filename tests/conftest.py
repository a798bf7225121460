import gc
import multiprocessing.forkserver
import os
import sys
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster, Nanny, SpecCluster
from distributed.utils import get_mp_context
from hypothesis import HealthCheck, settings

from tests.support.data import panel

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Idle workers and schedulers would spend a twentieth of a core each on watching themselves.
os.environ |= {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "PYTHONPATH": os.pathsep.join(map(str, [Path(__file__).parent / "support" / "site", Path(__file__).parents[1]])),
}
dask.config.refresh()


def _fork_workers():
    """Those that `Machines` and the notebooks start are still fresh processes."""
    dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
    get_mp_context().set_forkserver_preload(["tests.support.warm"])
    multiprocessing.forkserver.ensure_running()


def pytest_collection_finish(session):
    """What has been imported stays, so the collector need not go through it again and again."""
    if any({"cluster", "machines"} & set(getattr(item, "fixturenames", ())) for item in session.items):
        _fork_workers()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def cpu_by_default():
    """On a machine with a GPU, only the tests that ask for it use it."""
    with dask.config.set({"hdfe.device": "cpu"}):
        yield


@pytest.fixture(autouse=True)
def no_figure_stays():
    """Matplotlib warns past 20 open figures, which would fail whichever test came to open the next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def frame():
    return panel()


@pytest.fixture
def scratch(tmp_path):
    folder = tmp_path / "scratch"
    folder.mkdir()
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """Two worker processes on loopback, each with a scratch folder of its own."""
    with LocalCluster(n_workers=0, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as started:
        for name in "ab":
            options = {"nthreads": 1, "memory_limit": "3GB", "local_directory": str(tmp_path_factory.mktemp(name))}
            started.worker_spec[name] = {"cls": Nanny, "options": {**options, "host": "127.0.0.1", "dashboard": False}}
        started.sync(SpecCluster._correct_state, started)
        with Client(started, set_as_default=False) as client:
            client.wait_for_workers(2)
            yield client
