"""Numbers the levels of a key across all shards."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.backend import Array, Backend, Host, Table
from hdfe_dask.cpu import CPU
from hdfe_dask.cpu.keys import find_hashes


@dataclass(frozen=True)
class Distinct:
    """The distinct rows of some tables of keys."""

    levels: pa.Table

    @staticmethod
    def merge(parts: list[Distinct]) -> Distinct:
        return Distinct(CPU.tables.factorize(CPU.tables.concat([part.levels for part in parts]))[1])


@dataclass(frozen=True)
class Dictionary:
    """A level's number is its rank by value: it does not depend on the shards, and neighbours stay neighbours.

    The seed is one under which no two levels share a hash, so workers need only the sorted ``hashes`` and
    the ``numbers`` that go with them. ``starts`` divides the range of hashes evenly, so that a search is short.
    """

    seed: int
    hashes: Host
    numbers: Host
    starts: Host

    @staticmethod
    def of(levels: pa.Table) -> tuple[Dictionary, pa.Table]:
        """The dictionary of distinct levels, and the levels in its order."""
        levels = levels.take(sorted_order(levels))
        for seed in itertools.count():
            hashes = CPU.tables.hash(levels, seed)
            numbers = np.argsort(hashes)
            hashes = hashes[numbers]
            if (hashes[1:] != hashes[:-1]).all():
                break
        count = 1 << max(len(hashes) // 2, 2).bit_length()
        starts = np.searchsorted(hashes, np.arange(count, dtype=np.uint64) * np.uint64(2**64 // count))
        return Dictionary(seed, hashes, numbers.astype(np.int32), starts.astype(np.int32)), levels

    def __len__(self) -> int:
        return len(self.hashes)

    def look_up(self, backend: Backend, levels: Table) -> tuple[Host, Array]:
        """For distinct known levels: their numbers in ascending order, and each level's place among these."""
        hashes = backend.to_host(backend.tables.hash(levels, self.seed))
        found = np.empty(len(hashes), np.int32)
        find_hashes(self.hashes, self.numbers, self.starts, hashes, found)
        if 16 * len(found) < len(self):
            numbers = np.sort(found).astype(np.int64)
            return numbers, backend.xp.asarray(np.searchsorted(numbers, found).astype(np.int32))
        is_held = np.zeros(len(self), bool)
        is_held[found] = True
        return np.flatnonzero(is_held), backend.xp.asarray(
            CPU.kernels.look_up(np.cumsum(is_held, dtype=np.int32), found) - 1
        )


def sorted_order(keys: pa.Table) -> Host:
    order: Host = pc.sort_indices(keys, [(pc.field(at), "ascending") for at in range(keys.num_columns)]).to_numpy()
    return order
