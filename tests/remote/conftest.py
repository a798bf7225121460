import pytest
from distributed import Client

from tests.support.data import write_parts
from tests.support.likelihoods import outcomes
from tests.support.processes import Machines


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    frame = outcomes("poisson", rows=12_000, workers=1500, firms=100)
    return write_parts(frame, tmp_path_factory.mktemp("data") / "panel", 6)


@pytest.fixture(scope="module")
def machines(tmp_path_factory):
    with Machines(tmp_path_factory.mktemp("machines"), DASK_HDFE__SHARD_ROWS="2500") as started:
        for _ in range(2):  # Dask's logs of tasks and transfers would fill up for a hundred fits, and pass for a leak
            started.add_worker(DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH="10")
        yield started


@pytest.fixture(scope="module")
def client(machines):
    with Client(machines.address, timeout=60, set_as_default=False) as connected:
        connected.wait_for_workers(2, timeout=60)
        yield connected
