"""Finds the levels of a key that lie in several shards, where the rows came grouped by it and those are few."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Backend, Host, Table
from hdfe_dask.cpu import CPU
from hdfe_dask.cpu.tables import storage_type
from hdfe_dask.partitioning.sketch import Sketch
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.keyed import KeyedSums, reduce_by_key
from hdfe_dask.reduce.summaries import distinct


def straddlers(engine: Engine, backend: Backend, levels: Held[Table], count: float) -> Host:
    """Their sorted hashes, from each shard's ``levels``, which are about ``count`` in all."""
    shared = _shared_ends(engine.reduce("ranges", partial(_range, backend), levels))
    if shared is None:
        _, (shared,) = reduce_by_key(engine, "straddlers", partial(_ones, backend), _repeated, 32 * count, levels)
    hashes: Host = distinct(CPU, np.concatenate(shared))
    return hashes


def seems_grouped(engine: Engine, backend: Backend, levels: Held[Table]) -> bool:
    sketch: Sketch = engine.reduce("spread", lambda own: Sketch.of(backend, backend.tables.hash(own)), levels)
    return sketch.straddles_at_most(min(len(levels) - 1, int(sketch.levels) // 4))


def _range(backend: Backend, levels: Table) -> list[pa.Table | None]:
    """The least and the greatest key of a shard that has rows; None for keys with no cheap order."""
    if not len(levels):
        return []
    bounds = backend.tables.extremes(levels)
    return [None if bounds is None else backend.tables.to_arrow(bounds)]


def _shared_ends(ranges: list[Any]) -> list[Host] | None:
    """For sorted input, whose shards' ranges meet at most at their ends: those ends' hashes. Otherwise None."""
    if any(bounds is None for bounds in ranges):
        return None
    table = CPU.tables.concat(ranges)
    ends = table[0].combine_chunks().view(storage_type(table[0].type)).to_numpy().reshape(-1, 2)
    order = np.lexsort((ends[:, 1], ends[:, 0]))
    highs, lows = ends[order[:-1], 1], ends[order[1:], 0]
    return None if (highs > lows).any() else [CPU.tables.hash(table)[2 * order[1:][highs == lows]]]


def _ones(backend: Backend, levels: Table) -> tuple[None, list[KeyedSums]]:
    return None, [KeyedSums(backend.tables.to_arrow(levels), np.ones((len(levels), 1)))]


def _repeated(totals: KeyedSums) -> list[Host]:
    return [CPU.tables.hash(totals.keys)[totals.sums[:, 0] > 1]]
