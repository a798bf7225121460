"""CR2 (Bell and McCaffrey 2002) with Satterthwaite's degrees of freedom, as R's estimatr and clubSandwich have them.

With Q the regressors, orthonormal under the weights W, the hat matrix is H = Q V′ for V = W Q. A cluster's residuals
are multiplied by B^(−½), where B is its block of (I − H)(I − H)′. The working model has errors of equal variance,
whatever the weights. The small solves run on the host of the worker that has the cluster.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdfe_dask.backend import Array, Backend, Host, Key
from hdfe_dask.errors import DataError
from hdfe_dask.inference.leave_out import SINGULAR, rooted
from hdfe_dask.inference.meat import Rows
from hdfe_dask.inference.whole_clusters import in_batches, over_clusters
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.summaries import Triangle, merge_all
from hdfe_dask.shard import Grouping, Shard, Tile

MOST_CELLS = 1000


def adjusted_moves(panel: Panel, rows: Rows, root: Host, key: Key, cell: Key | None) -> tuple[Host, int, Host]:
    """A root of the covariance of root @ (the coefficients on Q), the number of clusters, and each one's df.

    ``rows`` are [Q, e]. An effect that is nested in the clusters needs no columns of Q, unless there are analytic
    weights. One such effect may then be named as the ``cell``, and gets columns in its own cluster only.
    """
    size, squares, width = root.shape[1], None, root.shape[1] + 1
    if panel.model.weights is None or panel.model.frequency:
        rows = partial(rooted, rows)
    else:
        squares = panel.reduce("squared-weights", partial(_squares, rows, size))
        rows, width = partial(_with_weights, rows), 2 * size + 3
    if cell is not None and panel.source.cluster_levels[cell] > 2 * MOST_CELLS * panel.source.cluster_levels[key]:
        raise _too_many_cells(cell)
    kept = min(panel.source.cluster_levels[key], 2 * width) * width
    step, degrees = max(int(panel.engine.capacity.task_bytes // (8 * 16 * kept)), 1), []
    for first in range(0, max(len(root), 1), step):  # the degrees of freedom take a table for each coefficient
        finish = _Adjusted(root, slice(first, first + step), squares, cell)
        moves, count, sums, ties = over_clusters(panel, "CR2", key, rows, width, finish, cell or key)
        across = np.array([np.square(_between(own, own, squares)).sum() for own in ties.rows])
        with np.errstate(all="ignore"):
            degrees.append(np.clip(np.nan_to_num(sums[0] ** 2 / (sums[1] + across - sums[2]), nan=1.0), 1, count))
    return moves.factor.T, count, np.concatenate(degrees)


@dataclass(frozen=True)
class _Ties:
    """(k, r, m) for each coefficient, rows with the cross-products of the clusters' vectors t."""

    rows: Host

    @staticmethod
    def merge(parts: list[_Ties]) -> _Ties:
        rows = np.concatenate([own.rows for own in parts], axis=1)
        return _Ties(_factors(rows) if rows.size and rows.shape[1] > 2 * rows.shape[2] else rows)


def _between(left: Host, right: Host, squares: Host | None) -> Host:
    """Up to its sign, the covariance of two clusters' adjusted scores, from their vectors t."""
    return np.asarray(left @ _turned(right, squares).T)


def _turned(ties: Host, squares: Host | None) -> Host:
    return ties if squares is None else np.roll(ties, len(squares), axis=-1)


@dataclass(frozen=True)
class _Adjusted:
    """``squares`` is V′V under analytic weights. Degrees of freedom are found for the ``chosen`` rows of ``root``."""

    root: Host
    chosen: slice
    squares: Host | None
    cell: Key | None

    def __call__(
        self, backend: Backend, rows: Array, clusters: Grouping, cells: Array
    ) -> tuple[Triangle, int, Host, _Ties]:
        rows, cells, width = backend.to_host(rows), backend.to_host(cells), int(rows.shape[1])
        found = self._of(np.empty((0, 1, width)), np.empty((0, 1, 0)))

        def cost(size: int) -> int:
            return 8 * size * (width + min(size, 2 * MOST_CELLS) * (self.cell is not None)) + len(self.root) * width

        for chosen in in_batches(backend.to_host(clusters.codes), len(clusters.levels), cost):
            found = merge_all([found, self._of(rows[chosen], self._dummies(cells[chosen]))])
        return found

    def _dummies(self, cells: Host) -> Host:
        """(g, n, c) those of each cluster's own cells."""
        if self.cell is None:
            return np.empty((*cells.shape, 0))
        order, ranks = np.argsort(cells, axis=1), np.zeros(cells.shape, int)
        np.put_along_axis(ranks, order[:, 1:], (np.diff(np.take_along_axis(cells, order, 1)) != 0).cumsum(axis=1), 1)
        if ranks.max() >= MOST_CELLS:
            raise _too_many_cells(self.cell)
        return np.asarray(ranks[:, :, None] == np.arange(ranks.max() + 1))

    def _of(self, block: Host, dummies: Host) -> tuple[Triangle, int, Host, _Ties]:
        """For (g, n, m) rows: the clusters' moves, their number, three sums for each coefficient, and the ties."""
        size, count, squares = self.root.shape[1], dummies.shape[2], self.squares
        if squares is not None:
            ones, weights = dummies * block[:, :, -2:-1], dummies * block[:, :, -1:]
            norms = np.sqrt(np.maximum((ones * weights).sum(axis=1, keepdims=True), 1e-300))
            block = np.concatenate([block[:, :, :-2], ones / norms, weights / norms], axis=2)
        if block.shape[1] > block.shape[2]:
            block = _factors(block)
        q, residuals, identity = block[:, :, :size], block[:, :, size : size + 1], np.eye(block.shape[1])
        if squares is None:
            v, own = q, identity - q @ _t(q)
        else:
            v, ones, weights = np.split(block[:, :, size + 1 :], [size, size + count], axis=2)
            hat = q @ _t(v)
            rest = identity - hat - ones @ _t(weights)
            own = rest @ _t(rest) + q @ squares @ _t(q) - hat @ _t(hat)
        values, vectors = np.linalg.eigh(own)
        along = _t(vectors) @ v @ self.root.T * (values > SINGULAR)[:, :, None]
        levers = vectors @ (along / np.sqrt(np.maximum(values, SINGULAR))[:, :, None])
        moves, levers = (levers * residuals).sum(axis=1), levers[:, :, self.chosen]
        ties, variances = _t(levers) @ q, np.square(along[:, :, self.chosen]).sum(axis=1)
        if squares is not None:
            others = ties @ squares / 2 - _t(levers - weights @ (_t(ones) @ levers)) @ v
            ties = np.concatenate([ties, others], axis=2)
        itself = (ties * _turned(ties, squares)).sum(axis=2)
        sums = np.array([variances.sum(axis=0), np.square(variances).sum(axis=0), np.square(itself).sum(axis=0)])
        return Triangle.merge([Triangle(moves)]), len(block), sums, _Ties.merge([_Ties(ties.swapaxes(0, 1))])


def _factors(matrices: Host) -> Host:
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def _t(matrices: Host) -> Host:
    return matrices.swapaxes(1, 2)


def _squares(rows: Rows, size: int, shard: Shard) -> Host:
    backend, total = shard.backend, shard.backend.xp.zeros((size + 1, size + 1))
    for tile, own in rows(shard):
        total += backend.kernels.gram(own, backend.xp.square(tile.layout.weights))
    return backend.to_host(total)[:size, :size]


def _with_weights(rows: Rows, shard: Shard) -> Iterator[tuple[Tile, Array]]:
    """[Q, e, V, 1, w]."""
    xp = shard.backend.xp
    for tile, own in rows(shard):
        weights = xp.asarray(tile.layout.weights)[:, None]
        yield tile, xp.concatenate([own, own[:, :-1] * weights, xp.ones((len(own), 1)), weights], axis=1)


def _too_many_cells(cell: Key) -> DataError:
    return DataError(
        f"With analytic weights, CR2 takes at most {MOST_CELLS:,} levels of {'^'.join(cell)} in one cluster, and there "
        "are more. Use CRV3, which has no such limit, or leave out the weights."
    )
