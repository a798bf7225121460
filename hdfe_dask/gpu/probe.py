"""Finds out, once for each process, whether there is a GPU that can be trusted, and prepares its memory pool."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import re
import sys
import threading
from dataclasses import dataclass
from typing import Any

from hdfe_dask.gpu import CUDA, selftest
from hdfe_dask.gpu.launch import cupy

INSTALL = 'Install them with pip install "hdfe-dask[cuda12]", or "hdfe-dask[cuda13]" for CUDA 13 (Linux only).'

_PACKAGES = ("cupy", "cudf", "rmm")
_OUT_OF_MEMORY = re.compile(
    r"OutOfMemory|bad_alloc|out.of.memory|ALLOC_FAILED|INSUFFICIENT_RESOURCES|ErrorMemoryAllocation", re.I
)
_lock = threading.Lock()


@dataclass(frozen=True)
class Probe:
    """``problem`` says why the GPU cannot be used, and ``faulty`` that there is one which failed its self-test."""

    problem: str | None
    name: str | None = None
    room: int = 0
    faulty: bool = False


def probe() -> Probe:
    with _lock:
        return _probe()


def full_check() -> list[str]:
    """The kernels that disagree with the CPU's on the larger set of cases."""
    with CUDA.running():
        return selftest.disagreements(CUDA, selftest.FULL)


def is_out_of_memory(error: BaseException) -> bool:
    """CuPy, RMM and the CUDA libraries each report it in their own way."""
    return bool(_OUT_OF_MEMORY.search(f"{type(error).__name__} {error}"))


@functools.cache
def _probe() -> Probe:
    missing = [name for name in _PACKAGES if name not in sys.modules and importlib.util.find_spec(name) is None]
    if missing:
        return Probe(f"the packages for CUDA are missing ({', '.join(missing)}). {INSTALL}")
    try:
        runtime = cupy().cuda.runtime
    except ImportError as error:
        return Probe(f"CuPy cannot be loaded ({_first_line(error)}). {INSTALL}")
    try:
        count = runtime.getDeviceCount()
    except RuntimeError as error:
        if "NoDevice" not in str(error):
            return Probe(
                f"there is no working NVIDIA driver ({_first_line(error)}). Install one, and check it with nvidia-smi."
            )
        count = 0
    if not count:
        return Probe("no GPU is visible. Check nvidia-smi and the variable CUDA_VISIBLE_DEVICES.")
    name = None
    try:
        name = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
        importlib.import_module("cudf")
        room = _share_one_pool(runtime)
        with CUDA.running():
            wrong = selftest.disagreements(CUDA, selftest.QUICK)
    except Exception as error:  # whatever stops the test, the device is not to be trusted
        wrong, room = [f"{type(error).__name__}: {_first_line(error)}"], 0
    if wrong:
        return Probe(f"the GPU failed its self-test: {'; '.join(wrong)}. Run `hdfe doctor`.", name, faulty=True)
    return Probe(None, name, room)


def _share_one_pool(runtime: Any) -> int:
    """Make CuPy allocate from RMM, as cuDF does, and give RMM a pool unless someone has chosen its resource.

    Returns the bytes to be had: those that are free, and those that a pool has taken already.
    """
    resources = importlib.import_module("rmm.mr")
    current = resources.get_current_device_resource()
    room = int(runtime.memGetInfo()[0])
    if type(current) is resources.CudaMemoryResource:
        resources.set_current_device_resource(resources.PoolMemoryResource(current, initial_pool_size=0))
    while current is not None and not isinstance(current, resources.PoolMemoryResource):
        current = getattr(current, "upstream_mr", None)
    cupy().cuda.set_allocator(importlib.import_module("rmm.allocators.cupy").rmm_cupy_allocator)
    return room + (0 if current is None else int(current.pool_size()))


def _first_line(error: BaseException) -> str:
    return next((line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))), "")
