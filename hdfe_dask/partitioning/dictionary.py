"""Numbers the levels of a key across all shards."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Backend, Host, Table
from hdfe_dask.cpu import CPU


@dataclass(frozen=True)
class Distinct:
    """The distinct rows of some tables of keys."""

    levels: pa.Table

    @staticmethod
    def merge(parts: list[Distinct]) -> Distinct:
        return Distinct(CPU.tables.factorize(CPU.tables.concat([part.levels for part in parts]))[1])


@dataclass(frozen=True)
class Dictionary:
    """A level's number is the rank of its hash, so it does not depend on how the rows were divided.

    The seed is one under which no two levels share a hash. Workers then need only the hashes.
    """

    seed: int
    hashes: Host

    @staticmethod
    def of(levels: pa.Table) -> tuple[Dictionary, pa.Table]:
        """The dictionary of distinct levels, and the levels in its order."""
        for seed in itertools.count():
            hashes = CPU.tables.hash(levels, seed)
            order = np.argsort(hashes)
            hashes = hashes[order]
            if (hashes[1:] != hashes[:-1]).all():
                break
        return Dictionary(seed, hashes), levels.take(order)

    def __len__(self) -> int:
        return len(self.hashes)

    def look_up(self, backend: Backend, levels: Table) -> tuple[Host, Array]:
        """For distinct known levels: their numbers in ascending order, and each level's place among these."""
        hashes = backend.to_host(backend.tables.hash(levels, self.seed))
        order = np.argsort(hashes)
        place = np.empty(len(order), np.int32)
        place[order] = np.arange(len(order), dtype=np.int32)
        return np.searchsorted(self.hashes, hashes[order]), backend.xp.asarray(place)
