"""Applies a function to the rows of whole clusters: in their tile where they are whole, or else after an exchange."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Backend, Host, Key
from hdfe_dask.cpu import CPU
from hdfe_dask.inference.meat import grouping, is_inside
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.summaries import merge_all
from hdfe_dask.shard import Grouping, Index, Rows, Shard

_BATCH_BYTES = 16 << 20

Finish = Callable[[Backend, Array, Grouping, Array], Any]
"""A summary that merges, from any number of rows: their (n, m) columns, their clusters, and (n,) their cells."""


def over_clusters(
    panel: Panel, name: str, key: Key, rows: Rows, width: int, finish: Finish, cell: Key | None = None
) -> Any:
    """The merged summaries of all clusters, from one pass.

    A ``cell`` is a key that is nested in the clusters, or is theirs. It says that ``finish`` needs only each cell's
    cross-products, so that few rows need travel.
    """
    engine, travelling = panel.engine, float(panel.sample.rows)
    if is_inside(panel.local, key):
        travelling = engine.reduce("loose-rows", _loose_rows, panel.bare.indexes)
    if cell is not None:
        travelling = min(travelling, 8 * panel.source.cluster_levels[cell] * width * len(panel.indexes))
    size, room = 8 * (width + 4) * travelling, engine.capacity.task_bytes
    buckets = max(int(8 * size // room) + 1, 2 * engine.capacity.threads * (size > _BATCH_BYTES))
    walk = _Walk(panel.local, key, cell, rows, width, finish, buckets, room // (128 * (width + 4)) + 1)
    split, *inputs = panel.on_shards(walk.split)
    found, rest = engine.exchange(name, split, partial(_gather, finish), buckets, *inputs)
    merged = engine.total(found)
    engine.release(rest)
    return merged


def in_batches(codes: Host, levels: int, cost: Callable[[int], int]) -> Iterator[Host]:
    """(g, n) the rows of g clusters of one size n, for each of which a task needs ``cost(n)`` numbers."""
    order, offsets = CPU.kernels.sort_codes(codes, levels)
    sizes = np.diff(offsets)
    for size in np.unique(sizes[sizes > 0]).tolist():
        starts, step = offsets[:-1][sizes == size], max(_BATCH_BYTES // (8 * cost(size)), 1)
        for first in range(0, len(starts), step):
            yield order[starts[first : first + step, None] + np.arange(size)]


@dataclass(frozen=True)
class _Walk:
    local: Key | None
    key: Key
    cell: Key | None
    rows: Rows
    width: int
    finish: Finish
    buckets: int
    most_waiting: int

    def split(self, shard: Shard) -> Iterator[list[tuple[int, Any]]]:
        backend, xp, index = shard.backend, shard.backend.xp, shard.index
        clusters = grouping(backend, index, self.local, self.key)
        cells = clusters if self.cell in (None, self.key) else grouping(backend, index, self.local, self.cell or ())
        is_loose = (index.layout.inverse == 0) | (not is_inside(self.local, self.key))
        leaves = backend.kernels.look_up(is_loose, backend.kernels.run_codes(index.layout.offsets, index.size))

        def finished(rows: Array, codes: Array, own: Array) -> Any:
            return self.finish(backend, rows, Grouping(codes, clusters.levels), own)

        def parcels(rows: Host, places: Host) -> list[tuple[int, Any]]:
            keys = [
                backend.tables.to_arrow(backend.tables.take(own.levels, own.codes[xp.asarray(places)]))
                for own in ([clusters] if cells is clusters else [clusters, cells])
            ]
            bucket = (CPU.tables.hash(keys[0]) % np.uint64(self.buckets)).astype(np.int32)
            order, offsets = CPU.kernels.sort_codes(bucket, self.buckets)
            chosen = enumerate(np.split(order, offsets[1:-1]))
            return [(to, (None, [own.take(mine) for own in keys], rows[mine])) for to, mine in chosen if len(mine)]

        def together(parts: list[tuple[Host, Host]]) -> tuple[Host, Host]:
            rows, places = map(np.concatenate, zip(*parts, strict=True))
            if self.cell is None or not len(rows):
                return rows, places
            return _condensed(rows, places, backend.to_host(cells.codes[xp.asarray(places)]), len(cells.levels))

        nothing = np.empty((0, self.width)), np.empty(0, np.int64)
        summary, waiting = finished(xp.zeros((0, self.width)), clusters.codes[:0], cells.codes[:0]), [nothing]
        for tile, rows in self.rows(shard):
            codes, own = clusters.codes[tile.rows], cells.codes[tile.rows]
            if len(going := xp.flatnonzero(leaves[tile.rows])):
                waiting.append((backend.to_host(rows[going]), backend.to_host(going) + tile.rows.start))
                staying = xp.flatnonzero(~leaves[tile.rows])
                rows, codes, own = rows[staying], codes[staying], own[staying]
            summary = merge_all([summary, finished(rows, codes, own)]) if len(rows) else summary
            if sum(len(places) for _, places in waiting) > self.most_waiting:
                waiting = [together(waiting)]
                if 2 * len(waiting[0][1]) > self.most_waiting:
                    yield parcels(*waiting.pop())
                    waiting = [nothing]
        yield [(0, (summary, None, None)), *parcels(*together(waiting))]


def _loose_rows(index: Index) -> float:
    layout = index.layout
    return float(((layout.offsets[1:] - layout.offsets[:-1]) * (layout.inverse == 0)).sum())


def _condensed(rows: Host, places: Host, owners: Host, levels: int) -> tuple[Host, Host]:
    """Replace the rows of each large cell by their triangular factor, which takes the place of the first."""
    order, offsets = CPU.kernels.sort_codes(owners, levels)
    is_large = np.diff(offsets) > 8 * rows.shape[1]
    large, small = np.flatnonzero(is_large), ~is_large[owners]
    factors = [CPU.kernels.triangle(rows[order[offsets[g] : offsets[g + 1]]], None) for g in large]
    firsts = places[order[offsets[large]]].repeat(rows.shape[1])
    return np.concatenate([rows[small], *factors]), np.r_[places[small], firsts]


def _gather(finish: Finish, parcels: list[tuple[Any, list[pa.Table] | None, Host]]) -> tuple[Any, None]:
    found = [summary for summary, keys, _ in parcels if keys is None]
    if sent := [(keys, rows) for _, keys, rows in parcels if keys is not None]:
        coded = [CPU.tables.factorize(CPU.tables.concat(own)) for own in zip(*(keys for keys, _ in sent), strict=True)]
        found.append(finish(CPU, np.concatenate([rows for _, rows in sent]), Grouping(*coded[0]), coded[-1][0]))
    return merge_all(found), None
