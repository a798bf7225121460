"""How the coefficients move when a cluster is left out, from that cluster's cross-products.

Columns are [Q, U, e]: orthonormal instruments, regressors and residuals. Under ordinary least squares U is Q,
and is not repeated. The small solves run on the host of the worker that has the cluster.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Host, Key
from hdfe_dask.cpu import CPU
from hdfe_dask.inference.meat import grouping, is_inside
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.summaries import Triangle, merge_all
from hdfe_dask.shard import Shard, Tile

_SINGULAR = 1e-9
_BATCH_BYTES = 16 << 20

Moves = tuple[Triangle, int, Host]
"""The factor of Σ δ δ′ over clusters, their number, and for each coefficient how many of them it cannot do without."""


@dataclass(frozen=True)
class LeaveOut:
    """``total`` is the cross-products of all rows. ``root`` turns coefficients on U into the reported ones."""

    total: Host
    instruments: int
    root: Host

    def moves(self, rest: Host) -> Moves:
        """From the (g, m, m) cross-products of the rows outside each of g clusters."""
        p = self.instruments
        if rest.shape[1] == p + 1:
            normal, right = rest[:, :p, :p], rest[:, :p, p:]
        else:
            both = rest[:, p:-1, :p] @ _solve(rest[:, :p, :p], rest[:, :p, p:])[0]
            normal, right = both[:, :, :-1], both[:, :, -1:]
        steps, unknown = _solve(normal, right)
        moves = steps[:, :, 0] @ self.root.T
        lost = np.linalg.norm(self.root @ unknown, axis=2) > 1e-4 * np.linalg.norm(self.root, axis=1)
        return Triangle.merge([Triangle(moves)]), len(rest), lost.sum(axis=0)

    def of_rows(self, rows: Host, codes: Host, levels: int) -> Moves:
        """For whole clusters, given their rows times √w. Clusters of one size are solved together."""
        order, offsets = CPU.kernels.sort_codes(codes, levels)
        sizes, width = np.diff(offsets), rows.shape[1]
        found = [self.moves(np.empty((0, width, width)))]
        for size in np.unique(sizes[sizes > 0]):
            starts = offsets[:-1][sizes == size]
            step = max(_BATCH_BYTES // (8 * width * max(width, size)), 1)
            for first in range(0, len(starts), step):
                block = rows[order[starts[first : first + step, None] + np.arange(size)]]
                found = [merge_all([*found, self.moves(self.total - block.transpose(0, 2, 1) @ block)])]
        return found[0]


def from_summaries(
    panel: Panel, tiles: Callable[[Shard], Iterator[tuple[Tile, Array]]], leave_out: LeaveOut, key: Key
) -> Moves:
    """One pass. A cluster that spans shards is sent on as at most m rows from each, with the same cross-products."""
    engine, count = panel.engine, len(panel.indexes)
    width = len(leave_out.total)
    travelling = (
        0 if is_inside(panel.local, key) else min(panel.sample.rows, panel.source.cluster_levels[key] * width * count)
    )
    buckets = int(8 * 8 * width * travelling // engine.capacity.task_bytes) + 1
    split, *inputs = panel.on_shards(partial(_split, tiles, leave_out, panel.local, key, buckets))
    found, rest = engine.exchange("leave-out", split, partial(_gather, leave_out), buckets, *inputs)
    moves: Moves = merge_all(engine.fetch(found))
    engine.release(found, rest)
    return moves


def _solve(matrices: Host, right: Host) -> tuple[Host, Host]:
    """Least-norm solutions of matrices that are at most the identity, and the null vectors of the singular ones."""
    size = matrices.shape[1]
    safe = np.abs(matrices - np.eye(size)).sum(axis=2).max(axis=1, initial=0.0) < 0.9
    solved = np.empty(right.shape)
    solved[safe] = np.linalg.solve(matrices[safe], right[safe])
    values, vectors = np.linalg.eigh(matrices[~safe])
    inverse = np.divide(1.0, values, out=np.zeros(values.shape), where=values > _SINGULAR)
    solved[~safe] = vectors @ (inverse[:, :, None] * (vectors.transpose(0, 2, 1) @ right[~safe]))
    return solved, vectors * (values <= _SINGULAR)[:, None, :]


def _split(
    tiles: Callable[[Shard], Iterator[tuple[Tile, Array]]],
    leave_out: LeaveOut,
    local: Key | None,
    key: Key,
    buckets: int,
    shard: Shard,
) -> Iterator[list[tuple[int, Any]]]:
    backend, index, width = shard.backend, shard.index, len(leave_out.total)
    found = grouping(backend, index, local, key)
    codes, keys = backend.to_host(found.codes), backend.tables.to_arrow(found.levels)
    crosses = np.ones(len(keys), bool)
    if is_inside(local, key):
        loose = backend.to_host(
            (index.layout.inverse == 0)[backend.kernels.run_codes(index.layout.offsets, index.size)]
        )
        crosses = np.bincount(codes, loose, len(keys)) > 0
    moves, rows, owners = leave_out.moves(np.empty((0, width, width))), np.empty((0, width)), np.empty(0, np.int32)
    for tile, columns in tiles(shard):
        weights, here = tile.layout.weights, codes[tile.rows]
        rooted = backend.to_host(columns if weights is None else columns * backend.xp.sqrt(weights)[:, None])
        leaving = crosses[here]
        moves = merge_all([moves, leave_out.of_rows(rooted[~leaving], here[~leaving], len(keys))])
        rows, owners = _condense(np.r_[rows, rooted[leaving]], np.r_[owners, here[leaving]], len(keys))
    bucket = (CPU.tables.hash(keys) % np.uint64(buckets))[owners]
    chosen = [np.flatnonzero(bucket == to) for to in range(buckets)]
    yield [(to, (None if to else moves, keys.take(owners[mine]), rows[mine])) for to, mine in enumerate(chosen)]


def _condense(rows: Host, owners: Host, levels: int) -> tuple[Host, Host]:
    """Replace the rows of each large cluster by their triangular factor."""
    order, offsets = CPU.kernels.sort_codes(owners, levels)
    is_large = np.diff(offsets) > 8 * rows.shape[1]
    large, small = np.flatnonzero(is_large).astype(np.int32), ~is_large[owners]
    factors = [CPU.kernels.triangle(rows[order[offsets[g] : offsets[g + 1]]], None) for g in large]
    return np.concatenate([rows[small], *factors]), np.r_[owners[small], large.repeat(rows.shape[1])]


def _gather(leave_out: LeaveOut, parcels: list[tuple[Moves | None, pa.Table, Host]]) -> tuple[Moves, None]:
    codes, levels = CPU.tables.factorize(CPU.tables.concat([keys for _, keys, _ in parcels]))
    across = leave_out.of_rows(np.concatenate([rows for _, _, rows in parcels]), codes, len(levels))
    return merge_all([across, *(moves for moves, _, _ in parcels if moves is not None)]), None
