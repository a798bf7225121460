"""The CUDA back end: CuPy arrays, cuDF for reading, and kernels in CUDA C++.

No module here imports a GPU package until it is used, so a client without one can drive workers that have one.
"""

import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from hdfe_dask.backend import Array, Draws, Host, Ingest, Kernels, Tables
from hdfe_dask.gpu import draws, ingest, kernels, tables
from hdfe_dask.gpu.launch import cupy

_threads = threading.local()


@dataclass(frozen=True)
class Cuda:
    name: str = "cuda"
    tile_bytes: int = 256 << 20
    shard_bytes: int = 4 << 30  # so that rows times effects stay within 32 bits

    @property
    def xp(self) -> Any:
        return cupy()

    @property
    def special(self) -> Any:
        return importlib.import_module("cupyx.scipy.special")

    @property
    def tables(self) -> Tables:
        return tables

    @property
    def kernels(self) -> Kernels:
        return kernels

    @property
    def draws(self) -> Draws:
        return draws

    @property
    def sweeper(self) -> None:
        return None

    @property
    def ingest(self) -> Ingest:
        return ingest

    def to_host(self, array: Array) -> Host:
        host: Host = cupy().asnumpy(array)
        return host

    @contextmanager
    def running(self) -> Iterator[None]:
        """Each thread has a stream of its own, so that one task's copies overlap another's kernels.

        The streams are of the kind that waits for the default stream, on which cuDF and the solver run.
        A task's work is complete before any other sees its result or frees its inputs.
        """
        if getattr(_threads, "module", None) is not cupy():
            _threads.module, _threads.stream = cupy(), cupy().cuda.Stream(non_blocking=False)
        with _threads.stream:
            try:
                yield
            finally:
                _threads.stream.synchronize()


CUDA = Cuda()
