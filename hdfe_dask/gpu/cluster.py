"""A dask-cuda cluster on this machine."""

import importlib
from typing import Any

import dask

from hdfe_dask.errors import DeviceError
from hdfe_dask.gpu.probe import INSTALL
from hdfe_dask.keywords import size_in_bytes

RESIDENT_SHARE = 0.55
"""Of a GPU's room, what shards may fill."""


def cuda_cluster(**options: Any) -> Any:
    """Start a ``LocalCUDACluster`` with one worker for each GPU, set up for fits.

    It listens on loopback only, and cuDF and CuPy share one RMM pool. Shards stay on a GPU up to 55% of its memory, or
    of the setting ``hdfe.device_memory_limit``; so do other objects. ``options`` override or add to these settings.
    """
    limit = size_in_bytes(dask.config.get("hdfe.device_memory_limit", None), "hdfe.device_memory_limit")
    settings = {  # deploy/start.sh has the same
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 2,  # one task's copies overlap the other's kernels
        "rmm_pool_size": None if options.get("rmm_async") else min(limit, 1 << 30) if limit else 0.8,
        "rmm_allocator_external_lib_list": ["cupy"],
        "device_memory_limit": int(RESIDENT_SHARE * limit) if limit else RESIDENT_SHARE,
    }
    try:
        start = importlib.import_module("dask_cuda").LocalCUDACluster
        failure = importlib.import_module("pynvml").NVMLError
    except ImportError as error:
        raise DeviceError(
            f"A GPU cluster needs dask-cuda and the other packages for CUDA ({error}). {INSTALL}"
        ) from error
    try:
        return start(**(settings | options))
    except failure as error:
        raise DeviceError(
            f"A GPU cluster needs an NVIDIA driver and a GPU ({error}). Install one, and check with nvidia-smi."
        ) from error
