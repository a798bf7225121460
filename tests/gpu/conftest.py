import shutil
from unittest import mock

import pytest

from hdfe_dask.gpu import selftest
from hdfe_dask.gpu.probe import probe
from tests.support import cuda


@pytest.fixture
def emulated():
    if not shutil.which("g++"):
        pytest.skip("the CUDA emulator needs g++")
    cuda.install()
    yield cuda.DEVICE
    cuda.uninstall()


@pytest.fixture(scope="session")
def tested():
    """Whether this process has seen the emulator pass the self-test."""
    return []


@pytest.fixture
def ready(emulated, tested):
    """The emulated device after its self-test, so that the counts are those of the test alone."""
    with mock.patch.object(selftest, "QUICK", () if tested else selftest.QUICK):
        assert probe().problem is None
    tested.append(True)
    emulated.reset()
    return emulated


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    """The same test on the emulator and, under ``pytest -m gpu``, on hardware."""
    if request.param == "emulated":
        request.getfixturevalue("ready")
    elif probe().problem and not probe().faulty:
        pytest.skip(f"needs a GPU: {probe().problem}")
