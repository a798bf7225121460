"""Numbers the levels of a key across all shards."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.backend import Array, Backend, Host, Key, Table
from hdfe_dask.cpu import CPU
from hdfe_dask.cpu.keys import find_hashes
from hdfe_dask.reduce.home import Cell, Home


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


@dataclass(frozen=True)
class Keys:
    """A key's ``count`` levels in the order of their numbers. Equal ``digest``s say that two such tables seem equal."""

    count: int
    digest: str
    table: Cell[pa.Table] = field(compare=False)

    def __len__(self) -> int:
        return self.count


def numbered(home: Home, levels: Cell[Mapping[Key, Distinct]]) -> tuple[Cell[dict[Key, Dictionary]], dict[Key, Keys]]:
    """Some keys' dictionaries and levels, which stay where they are."""
    made = home.make("number", lambda found: {key: Dictionary.of(own.levels) for key, own in found.items()}, levels)
    keys = {
        key: Keys(*facts, home.make("keys", partial(_table_of, key), made))
        for key, facts in home.ask("number", _facts, made).items()
    }
    return home.make("dictionaries", lambda found: {key: own[0] for key, own in found.items()}, made), keys


def _table_of(key: Key, made: Mapping[Key, tuple[Dictionary, pa.Table]]) -> pa.Table:
    return made[key][1]


def _facts(made: Mapping[Key, tuple[Dictionary, pa.Table]]) -> dict[Key, tuple[int, str]]:
    return {
        key: (len(own), f"{table.schema.types} {hashlib.sha256(own.hashes.data).hexdigest()}")
        for key, (own, table) in made.items()
    }


def sorted_order(keys: pa.Table) -> Host:
    order: Host = pc.sort_indices(keys, [(pc.field(at), "ascending") for at in range(keys.num_columns)]).to_numpy()
    return order
