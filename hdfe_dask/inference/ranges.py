"""Scores added up by a key, and held in ranges of its values, so that neighbours lie in the same piece or the next."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Backend, Host, Key
from hdfe_dask.cpu import CPU
from hdfe_dask.inference.meat import Scores, grouping, occupied_levels
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.held import Held
from hdfe_dask.reduce.keyed import KeyedSums, Place, hold_by_key
from hdfe_dask.shard import Index, Shard

T = TypeVar("T")

Value = Callable[[pa.Table], Host]
"""(L,) for some keys, values that NumPy can sort."""

_SAMPLES_FOR_A_PIECE = 200


def sums_in_ranges(
    panel: Panel, scores: Scores, key: Key, value: Value, arrange: Callable[[KeyedSums], tuple[Any, T]]
) -> tuple[list[Any], Held[T]]:
    """For each range in ascending order, the two things that ``arrange`` makes of its sums: a fact, and one to hold.

    The sums have a last column more than the scores, which counts the rows.
    """
    engine, levels = panel.engine, panel.source.cluster_levels[key]
    width, copies = len(scores.contrast) + 1, panel.copies(levels)

    def divide(count: int) -> Place:
        stride = max(int(levels * copies / (_SAMPLES_FOR_A_PIECE * count)), 1)
        task = partial(_sample, panel.backend, panel.local, key, value, stride)
        drawn = np.sort(np.concatenate(engine.collect("sample-keys", task, panel.indexes)))
        return partial(_place, value, drawn[np.arange(1, count) * len(drawn) // count] if len(drawn) else drawn)

    in_a_shard = min(levels, panel.sample.rows / len(panel.indexes))
    engine.make_room(int(3 * 8 * width * in_a_shard * engine.capacity.threads))
    emit = panel.on_shards(partial(_sums, scores, panel.local, key))
    sums = hold_by_key(engine, "key-sums", 8 * levels * (width + 4), *emit, copies=copies, divide=divide)
    facts, arranged = engine.expand("arrange", partial(_once, arrange), sums)
    found = engine.fetch(facts)
    engine.release(sums, facts)
    return found, arranged


def _sums(scores: Scores, local: Key | None, key: Key, shard: Shard) -> KeyedSums:
    backend, xp, found = shard.backend, shard.backend.xp, grouping(shard.backend, shard.index, local, key)
    codes, sums = found.codes.reshape(-1, 1), xp.zeros((len(found.levels), len(scores.contrast)))
    scores.add(shard, None, codes, sums)
    counts = backend.kernels.totals(codes, None, len(sums))
    filled, both = xp.flatnonzero(counts > 0), xp.concatenate([sums, counts[:, None]], axis=1)
    keys = backend.tables.to_arrow(backend.tables.take(found.levels, filled))
    return KeyedSums(keys, backend.to_host(both if len(filled) == len(both) else both[filled]))


def _sample(backend: Backend, local: Key | None, key: Key, value: Value, stride: int, index: Index) -> Host:
    keys = occupied_levels(backend, grouping(backend, index, local, key))[1]
    seed = index.size  # so that shards with the same keys draw different ones
    return value(keys.take(np.flatnonzero(CPU.tables.hash(keys, seed) % np.uint64(stride) == 0)))


def _place(value: Value, edges: Host, keys: pa.Table) -> Host:
    return np.searchsorted(edges, value(keys))


def _once(arrange: Callable[[KeyedSums], T], sums: KeyedSums) -> list[T]:
    return [arrange(sums)]
