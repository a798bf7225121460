"""Sums by key across shards, for keys that may have as many levels as there are rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.summaries import merge_all

_SMALL_BYTES = 1 << 22

Place = Callable[[pa.Table], Host]
"""The bucket of each of some keys."""


@dataclass(frozen=True)
class KeyedSums:
    """(L, K) sums for the L distinct rows of ``keys``."""

    keys: pa.Table
    sums: Host

    @staticmethod
    def merge(parts: list[KeyedSums]) -> KeyedSums:
        codes, keys = CPU.tables.factorize(CPU.tables.concat([part.keys for part in parts]))
        sums, start = np.zeros((len(keys), parts[0].sums.shape[1])), 0
        for part in parts:
            CPU.kernels.scatter(part.sums, None, codes[start : start + len(part.sums), None], sums)
            start += len(part.sums)
        return KeyedSums(keys, sums)

    def buckets(self, count: int, place: Place | None = None) -> list[KeyedSums]:
        codes = CPU.tables.hash(self.keys) % np.uint64(count) if place is None else place(self.keys)
        order, offsets = CPU.kernels.sort_codes(codes.astype(np.int32), count)
        return [KeyedSums(self.keys.take(rows), self.sums[rows]) for rows in np.split(order, offsets[1:-1])]


Emit = Callable[..., tuple[Any, list[KeyedSums]]]
Finish = Callable[[KeyedSums], Any]


def reduce_by_key(
    engine: Engine, name: str, emit: Emit, finish: Finish, size: float, *inputs: Held[Any], copies: float = 1
) -> tuple[Any, list[Any]]:
    """Add up keyed sums over all shards, and summarise the totals where they are.

    ``emit`` gives a shard's plain summary and a list of keyed sums. The result is the merged plain summary
    and ``finish`` of each list entry's totals. When the totals' ``size`` in bytes is too much for one task
    they are exchanged by key, so the results of ``finish`` must add up over disjoint sets of keys. A task then gets
    each of its keys from several shards: ``copies`` of them at most, on average.
    """
    buckets = int(4 * size * copies // engine.capacity.task_bytes) + 1
    if 4 * size < engine.capacity.task_bytes or len(inputs[0]) == 1:
        result: tuple[Any, list[Any]] = engine.reduce(
            name, partial(_as_tuple, emit), *inputs, finish=partial(_end, finish)
        )
        return result
    ends, rest = engine.exchange(name, partial(_split, emit, buckets), partial(_gather, finish), buckets, *inputs)
    pieces = engine.fetch(ends)
    engine.release(ends, rest)
    return pieces[0][0], list(merge_all([tuple(finished) for _, finished in pieces]))


def _as_tuple(emit: Emit, *items: Any) -> tuple[Any, tuple[KeyedSums, ...]]:
    plain, keyed = emit(*items)
    return plain, tuple(keyed)


def _end(finish: Finish, merged: tuple[Any, tuple[KeyedSums, ...]]) -> tuple[Any, list[Any]]:
    return merged[0], [finish(totals) for totals in merged[1]]


def _split(emit: Emit, buckets: int, *items: Any) -> Iterator[list[tuple[int, Any]]]:
    """The plain summary rides with bucket 0."""
    plain, keyed = emit(*items)
    parts = [sums.buckets(buckets) for sums in keyed]
    yield [(b, (None if b else plain, tuple(part[b] for part in parts))) for b in range(buckets)]


def _gather(finish: Finish, parcels: list[Any]) -> tuple[Any, None]:
    return _end(finish, merge_all(parcels)), None


def hold_by_key(
    engine: Engine,
    name: str,
    size: float,
    emit: Callable[..., KeyedSums],
    *inputs: Held[Any],
    copies: float = 1,
    divide: Callable[[int], Place] | None = None,
) -> Held[KeyedSums]:
    """The totals by key over all shards, of ``size`` bytes in all: in one piece if they are small, else in several.

    Keys go to the pieces by their hashes, or as ``divide`` says for a number of pieces.
    """
    if size < _SMALL_BYTES:
        return engine.hold([engine.reduce(name, emit, *inputs)])
    count = max(int(max(16, 4 * copies) * size // engine.capacity.task_bytes) + 1, 2 * engine.capacity.threads)
    light, totals = engine.exchange(
        name, partial(_spread, emit, count, divide and divide(count)), _merged, count, *inputs
    )
    engine.release(light)
    return totals


def _spread(
    emit: Callable[..., KeyedSums], count: int, place: Place | None, *items: Any
) -> Iterator[list[tuple[int, KeyedSums]]]:
    yield [(at, part) for at, part in enumerate(emit(*items).buckets(count, place)) if len(part.sums)]


def _merged(parts: list[KeyedSums]) -> tuple[None, KeyedSums]:
    return None, KeyedSums.merge(parts)
