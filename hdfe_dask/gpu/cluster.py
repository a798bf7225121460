"""A dask-cuda cluster on this machine."""

import importlib
from typing import Any

from hdfe_dask.errors import DeviceError
from hdfe_dask.gpu.probe import INSTALL


def cuda_cluster(**options: Any) -> Any:
    """Start a ``LocalCUDACluster`` with one worker for each GPU, set up for fits.

    It listens on loopback only. cuDF and CuPy share one RMM pool, and shards move to the host once they fill
    55% of a GPU, which leaves the rest to the running task. ``options`` override or add to these settings.
    """
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 2,  # one task's copies overlap the other's kernels
        "rmm_pool_size": None if options.get("rmm_async") else 0.8,
        "rmm_allocator_external_lib_list": ["cupy"],
        "device_memory_limit": 0.55,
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
