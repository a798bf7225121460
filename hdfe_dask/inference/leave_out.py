"""How the coefficients move when a cluster is left out, from that cluster's cross-products.

Columns are [Q, U, e]: orthonormal instruments, regressors and residuals. Under ordinary least squares U is Q,
and is not repeated. The small solves run on the host of the worker that has the cluster.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdfe_dask.backend import Array, Backend, Host, Key
from hdfe_dask.inference.whole_clusters import in_batches, over_clusters
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.summaries import Triangle, merge_all
from hdfe_dask.shard import Grouping, Rows, Shard, Tile

SINGULAR = 1e-9
"""The rows outside a cluster say nothing of a direction that keeps no more than this share of its squares."""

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

    def of_rows(self, backend: Backend, rows: Array, clusters: Grouping, _: Array) -> Moves:
        """For whole clusters, given their rows times √w."""
        rows, width = backend.to_host(rows), len(self.total)
        found = self.moves(np.empty((0, width, width)))
        for chosen in in_batches(
            backend.to_host(clusters.codes), len(clusters.levels), lambda n: width * max(width, n)
        ):
            block = rows[chosen]
            found = merge_all([found, self.moves(self.total - block.transpose(0, 2, 1) @ block)])
        return found


def from_summaries(panel: Panel, tiles: Rows, leave_out: LeaveOut, key: Key) -> Moves:
    width = len(leave_out.total)
    moves: Moves = over_clusters(panel, "leave-out", key, partial(rooted, tiles), width, leave_out.of_rows, key)
    return moves


def rooted(tiles: Rows, shard: Shard) -> Iterator[tuple[Tile, Array]]:
    """The rows times √w."""
    for tile, rows in tiles(shard):
        weights = tile.layout.weights
        yield tile, rows if weights is None else rows * shard.backend.xp.sqrt(weights)[:, None]


def _solve(matrices: Host, right: Host) -> tuple[Host, Host]:
    """Least-norm solutions of matrices that are at most the identity, and the null vectors of the singular ones."""
    size = matrices.shape[1]
    safe = np.abs(matrices - np.eye(size)).sum(axis=2).max(axis=1, initial=0.0) < 0.9
    solved = np.empty(right.shape)
    solved[safe] = np.linalg.solve(matrices[safe], right[safe])
    values, vectors = np.linalg.eigh(matrices[~safe])
    inverse = np.divide(1.0, values, out=np.zeros(values.shape), where=values > SINGULAR)
    solved[~safe] = vectors @ (inverse[:, :, None] * (vectors.transpose(0, 2, 1) @ right[~safe]))
    return solved, vectors * (values <= SINGULAR)[:, None, :]
