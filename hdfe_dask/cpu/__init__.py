"""The CPU back end: NumPy arrays, Arrow tables and Numba kernels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hdfe_dask.backend import Array, Host, Kernels, Tables
from hdfe_dask.cpu import kernels, tables


@dataclass(frozen=True)
class Cpu:
    name: str = "cpu"
    tile_bytes: int = 1 << 20

    @property
    def xp(self) -> Any:
        return np

    @property
    def tables(self) -> Tables:
        return tables

    @property
    def kernels(self) -> Kernels:
        return kernels

    def to_host(self, array: Array) -> Host:
        return np.asarray(array)


CPU = Cpu()
