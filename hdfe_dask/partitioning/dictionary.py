"""Numbers the levels of a key across all shards."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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
    """A level's number is its rank by value: it does not depend on the shards, and neighbours stay neighbours.

    The seed is one under which no two levels share a hash, so workers need only the sorted ``hashes`` and
    the ``numbers`` that go with them.
    """

    seed: int
    hashes: Host
    numbers: Host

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
        return Dictionary(seed, hashes, numbers.astype(np.int32)), levels

    def __len__(self) -> int:
        return len(self.hashes)

    def look_up(self, backend: Backend, levels: Table) -> tuple[Host, Array]:
        """For distinct known levels: their numbers in ascending order, and each level's place among these."""
        hashes = backend.to_host(backend.tables.hash(levels, self.seed))
        by_hash = np.argsort(hashes)  # sorted queries walk the dictionary in order
        numbers = self.numbers[np.searchsorted(self.hashes, hashes[by_hash])]
        by_number = np.argsort(numbers)
        place = np.empty(len(hashes), np.int32)
        place[by_hash[by_number]] = np.arange(len(hashes), dtype=np.int32)
        return numbers[by_number].astype(np.int64), backend.xp.asarray(place)


def sorted_order(keys: pa.Table) -> Host:
    order: Host = pc.sort_indices(keys, [(pc.field(at), "ascending") for at in range(keys.num_columns)]).to_numpy()
    return order
