"""CR2 (Bell and McCaffrey 2002) with Satterthwaite's degrees of freedom, as R's estimatr and clubSandwich have them.

With Q the regressors, orthonormal under the weights W, the hat matrix is H = Q V′ for V = W Q. A cluster's residuals
are multiplied by B^(−½), where B is its block of (I − H)(I − H)′. The working model has errors of equal variance,
whatever the weights. The small solves run on the host of the worker that has the cluster.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.backend import Array, Backend, Host, Key
from hdfe_dask.errors import DataError
from hdfe_dask.inference.leave_out import SINGULAR, rooted
from hdfe_dask.inference.whole_clusters import in_batches, over_clusters
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.summaries import Triangle, merge_all
from hdfe_dask.shard import Grouping, Rows, Shard, Tile

MOST_CELLS = 1000

_MOST_WORK = 5e10


def adjusted_moves(
    panel: Panel, rows: Rows, root: Host, tests: Host, key: Key, cell: Key | None
) -> tuple[Host, int, Host]:
    """A root of the covariance of the coefficients, the number of clusters, and each test's degrees of freedom.

    ``rows`` are [Q, e], ``root`` turns coefficients on Q into the reported ones, and ``tests`` is (n, q, k) for those.
    An effect that is nested in the clusters needs no columns of Q, unless there are analytic weights. One such effect
    may then be named as the ``cell``, and gets columns in its own cluster only.
    """
    size, squares, width = root.shape[1], None, root.shape[1] + 1
    if panel.model.weights is None or panel.model.frequency:
        rows = partial(rooted, rows)
    else:
        squares = panel.reduce("squared-weights", partial(_squares, rows, size))
        rows, width = partial(_with_weights, rows), 2 * size + 3
    if cell is not None and panel.source.cluster_levels[cell] > 2 * MOST_CELLS * panel.source.cluster_levels[key]:
        raise _too_many_cells(cell)
    each = tests.shape[1] * max(width, tests.shape[1])
    kept, room = min(panel.source.cluster_levels[key], 2 * each) * each, panel.engine.capacity.task_bytes
    if tests.shape[1] > 1 and (8 * 4 * kept > room or kept**2 > _MOST_WORK * width):
        raise DataError(
            f"The degrees of freedom of {tests.shape[1]:,} restrictions under CR2 would take too long with so many "
            "clusters. Test fewer, or use CRV3."
        )
    step, degrees = max(int(room // (8 * 16 * kept)), 1), list[float]()
    for first in range(0, max(len(tests), 1), step):  # each test takes a table of its own
        finish = _Adjusted(root, tests[first : first + step] @ root, squares, cell)
        moves, count, totals, *tables = over_clusters(panel, "CR2", key, rows, width, finish, cell or key)
        degrees += map(partial(_degrees, squares), totals, *(own.rows for own in tables))
    return moves.factor.T, count, np.clip(degrees, 1, count)


def _degrees(squares: Host | None, total: Host, own: Host, itself: Host, ties: Host) -> float:
    """Those of the Wishart that varies as much in all as the estimated covariance (Tipton and Pustejovsky 2015).

    For one restriction they are Satterthwaite's. The covariances of a cluster's scores with themselves, its ``own``,
    add up to the ``total``. Those with another's follow from the ``ties``, which give it wrongly for ``itself``.
    """
    size, scale = len(total), np.sqrt(total.diagonal())
    if not (scale > 0).all():
        return 1.0
    values, vectors = np.linalg.eigh(total / scale / scale[:, None])
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-14))).T / scale

    def spread(blocks: Host) -> float:
        return float((blocks * _t(blocks)).sum() + np.square(np.trace(blocks, axis1=1, axis2=2)).sum())

    own, itself = (whiten @ table.reshape(-1, size, size) @ whiten.T for table in (own, itself))
    ties = whiten @ ties.reshape(len(ties), size, -1)
    turned = _turned(ties, squares).reshape(len(ties) * size, -1)
    across = sum(spread((turned @ one.T).reshape(-1, size, size)) for one in ties)
    return size * (size + 1) / (spread(own) + across - spread(itself))


@dataclass(frozen=True)
class _Ties:
    """(n, r, m) for each test, rows that have the same cross-products as one for each cluster would."""

    rows: Host

    @staticmethod
    def of(tables: Host) -> _Ties:
        """From (g, n, q, …)."""
        return _Ties.merge([_Ties(tables.reshape(*tables.shape[:2], math.prod(tables.shape[2:])).swapaxes(0, 1))])

    @staticmethod
    def merge(parts: list[_Ties]) -> _Ties:
        rows = np.concatenate([own.rows for own in parts], axis=1)
        return _Ties(_factors(rows) if rows.size and rows.shape[1] > 2 * rows.shape[2] else rows)


def _turned(ties: Host, squares: Host | None) -> Host:
    return ties if squares is None else np.roll(ties, len(squares), axis=-1)


@dataclass(frozen=True)
class _Adjusted:
    """``squares`` is V′V under analytic weights. The (n, q, p) ``tests`` are of the coefficients on Q."""

    root: Host
    tests: Host
    squares: Host | None
    cell: Key | None

    def __call__(self, backend: Backend, rows: Array, clusters: Grouping, cells: Array) -> tuple[Any, ...]:
        rows, cells, width = backend.to_host(rows), backend.to_host(cells), int(rows.shape[1])
        found = self._of(np.empty((0, 1, width)), np.empty((0, 1, 0)))

        def cost(size: int) -> int:
            return 8 * size * (width + min(size, 2 * MOST_CELLS) * (self.cell is not None)) + 2 * self.tests.size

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

    def _of(self, block: Host, dummies: Host) -> tuple[Any, ...]:
        """For (g, n, m) rows: the clusters' moves, their number, and the arguments of `_degrees`."""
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
        along = _t(vectors) @ v * (values > SINGULAR)[:, :, None]
        levers = vectors @ (along / np.sqrt(np.maximum(values, SINGULAR))[:, :, None])
        moves, shape = (levers * residuals).sum(axis=1) @ self.root.T, self.tests.shape[:2]
        along, levers = (_t(each @ self.tests.reshape(math.prod(shape), size).T) for each in (along, levers))
        ties = levers @ q
        if squares is not None:
            others = ties @ squares / 2 - (levers - levers @ ones @ _t(weights)) @ v
            ties = np.concatenate([ties, others], axis=2)
        along, ties = (each.reshape(len(block), *shape, each.shape[2]) for each in (along, ties))
        own, itself = along @ _t(along), ties @ _t(_turned(ties, squares))
        return Triangle.merge([Triangle(moves)]), len(block), own.sum(axis=0), *map(_Ties.of, (own, itself, ties))


def _factors(matrices: Host) -> Host:
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def _t(matrices: Host) -> Host:
    return matrices.swapaxes(-1, -2)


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
