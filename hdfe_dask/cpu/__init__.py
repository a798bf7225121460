"""The CPU back end: NumPy arrays, Arrow tables and Numba kernels."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from hdfe_dask.backend import Array, Draws, Host, Kernels, Sweeper, Tables
from hdfe_dask.cpu import draws, kernels, subsets, sweeper, tables


@dataclass(frozen=True)
class Cpu:
    name: str = "cpu"
    tile_bytes: int = 2 << 20
    shard_bytes: int = 80 << 20
    ingest: None = None

    @property
    def xp(self) -> Any:
        return np

    @property
    def special(self) -> Any:
        return scipy.special

    @property
    def tables(self) -> Tables:
        return tables

    @property
    def kernels(self) -> Kernels:
        return kernels

    @property
    def sweeper(self) -> Sweeper:
        return sweeper

    @property
    def draws(self) -> Draws:
        return draws

    @property
    def subsets(self) -> Any:
        """The search over subsets, which branches too much to suit a GPU."""
        return subsets

    def to_host(self, array: Array) -> Host:
        return np.asarray(array)

    def running(self) -> AbstractContextManager[None]:
        return nullcontext()


CPU = Cpu()
