"""Products of clusters' columns through the projection P on the effects, for effects that cross the clusters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.conjugate import Goal
from hdfe_dask.absorb.solver import Solver
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Array, Host, Key
from hdfe_dask.inference.meat import grouping
from hdfe_dask.partitioning.dictionary import Dictionary
from hdfe_dask.partitioning.link import recut
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.reduce.summaries import LevelSums
from hdfe_dask.shard import Shard, Tile

Rows = Callable[[Shard], Iterator[tuple[Tile, Array]]]
"""Each tile, with its base columns and then the other regressors, which are orthonormal."""

COLUMNS_A_PASS = 64
_MOST_CELLS = 512


class Through:
    def __init__(self, panel: Panel, rows: Rows, key: Key, dictionary: Dictionary, limits: tuple[float, int]) -> None:
        self._panel, self._rows, self._key, self._dictionary, self._tolerance = panel, rows, key, dictionary, limits[0]
        self._solver = Solver(panel, limits[1]) if panel.blocks else None

    def pairs(self, right: int, left: int) -> Host:
        """(G, left, G, right) B_h′ W P B_g. With few clusters and crossing levels, from one pass of sums by cell."""
        panel, count = self._panel, len(self._dictionary)
        if panel.plain is not None or count * left + panel.crossing_levels > _MOST_CELLS:
            return self.products(np.eye(count), right, left)
        columns = _Columns(self._rows, panel.local, self._key, self._dictionary, np.eye(count), left)
        chosen = np.flatnonzero(np.arange(count * left) % left < right)
        (found, squares), sums = panel.reduce_by_level("wild-cells", partial(columns.cells, chosen))
        if self._solver is not None:
            found = found + sums.inner(self._solve(sums.columns(chosen), squares[chosen]))
        return np.reshape(found, (count, left, count, right))

    def products(self, multipliers: Host, right: int, left: int) -> Host:
        """(G, left, m, right) B_h′ W P (v ∘ B) for (G, m) multipliers v, and each side's first few base columns."""
        panel, found, step = self._panel, [], max(COLUMNS_A_PASS // right, 1)
        for first in range(0, multipliers.shape[1], step):
            columns = _Columns(
                self._rows, panel.local, self._key, self._dictionary, multipliers[:, first : first + step], right
            )
            projection = Projection(np.zeros(columns.multipliers.shape[1] * right))
            if self._solver is not None:
                squares, sums = panel.reduce_by_level("wild-right-side", columns.right_side)
                projection = replace(projection, effects=self._solve(sums, squares))
            totals = panel.reduce("wild-products", partial(columns.products, projection, left))
            found.append(totals.dense(len(multipliers)).reshape(len(multipliers), left, -1, right))
        return np.concatenate(found, axis=2)

    def _solve(self, right: ByLevel, squares: Host) -> ByLevel:
        assert self._solver is not None
        self._solver.iterations, norms = 0, np.sqrt(squares)
        return self._solver.solve(right, Goal(self._tolerance * norms, norms))[0]


@dataclass(frozen=True)
class _Columns:
    """The first ``count`` base columns, times each column of the clusters' ``multipliers``."""

    rows: Rows
    local: Key | None
    key: Key
    dictionary: Dictionary
    multipliers: Host
    count: int

    def right_side(self, shard: Shard) -> tuple[Host, Array]:
        backend, width = shard.backend, self.multipliers.shape[1] * self.count
        sums, squares, zero = (
            backend.xp.zeros((len(shard.index.levels), width)),
            backend.xp.zeros(width),
            backend.xp.zeros(width),
        )
        for tile, _, _, columns in self._tiles(shard, *self._numbered(shard)):
            operators.add_by_level(
                backend, operators.residualise(backend, columns, zero, tile.layout, None), tile.layout, sums
            )
            squares += backend.kernels.moments(columns, zero, tile.layout.weights)[1]
        return backend.to_host(squares), sums

    def products(self, projection: Projection, left: int, shard: Shard) -> LevelSums:
        backend, (origin, effects), (numbers, codes) = shard.backend, projection.on(shard), self._numbered(shard)
        sums = [backend.xp.zeros((len(numbers), len(origin))) for _ in range(left)]
        for tile, own, rows, columns in self._tiles(shard, numbers, codes):
            columns -= operators.residualise(backend, columns, origin, tile.layout, effects)
            for at, total in enumerate(sums):
                scale = rows[:, at] * (1.0 if tile.layout.weights is None else tile.layout.weights)
                backend.kernels.scatter(columns, scale, own.reshape(-1, 1), total)
        return LevelSums(numbers, np.concatenate(list(map(backend.to_host, sums)), axis=1))

    def cells(self, chosen: Host, shard: Shard) -> tuple[tuple[Host, Host], Array]:
        """With V the columns cut up by cluster: some columns of V′ W (1 − M) V and V's squares; and D′ W M V."""
        backend, xp, kernels = shard.backend, shard.backend.xp, shard.backend.kernels
        (numbers, codes), clusters, levels = self._numbered(shard), len(self.multipliers), len(shard.index.levels)
        width, cluster = clusters * self.count, xp.asarray(numbers.astype(np.int32))[codes]
        inside, explained = xp.zeros((width, len(chosen))), xp.zeros((levels, width))
        sums, squares = xp.zeros((levels * clusters, self.count)), xp.zeros((clusters, self.count))
        narrow = recut(backend, shard.index, max(backend.tile_bytes // (width + levels), 256))
        for tile, rows in self.rows(replace(shard, index=narrow)):
            layout, own, base = tile.layout, cluster[tile.rows][:, None], rows[:, : self.count].copy()
            filled, known = xp.flatnonzero(layout.offsets[1:] > layout.offsets[:-1]), layout.crossing >= 0
            group = backend.kernels.run_codes(xp.concatenate([layout.offsets[filled], layout.offsets[-1:]]), len(rows))[
                :, None
            ]
            by_group = xp.zeros((len(filled) * clusters, self.count))
            kernels.scatter(base, layout.weights, group * clusters + own, by_group)
            kernels.scatter(base, layout.weights, xp.where(known, layout.crossing * clusters + own, -1), sums)
            kernels.scatter(base * base, layout.weights, own, squares)
            by_group = by_group.reshape(-1, width)
            means = by_group * layout.inverse[filled][:, None]
            shares = kernels.totals(
                xp.where(known, group * levels + layout.crossing, -1), layout.weights, len(filled) * levels
            )
            inside += by_group.T @ xp.take(means, xp.asarray(chosen), axis=1)
            explained += shares.reshape(len(filled), levels).T @ means
        return (backend.to_host(inside), backend.to_host(squares).ravel()), sums.reshape(levels, width) - explained

    def _numbered(self, shard: Shard) -> tuple[Host, Array]:
        """The numbers of the clusters that have rows here, and (n,) each row's place among them."""
        backend, xp, found = shard.backend, shard.backend.xp, grouping(shard.backend, shard.index, self.local, self.key)
        filled = xp.flatnonzero(backend.kernels.totals(found.codes.reshape(-1, 1), None, len(found.levels)) > 0)
        numbers, place = self.dictionary.look_up(backend, backend.tables.take(found.levels, filled))
        by_code = xp.zeros(len(found.levels), "int32")
        by_code[filled] = place
        return numbers, by_code[found.codes]

    def _tiles(self, shard: Shard, numbers: Host, codes: Array) -> Iterator[tuple[Tile, Array, Array, Array]]:
        backend, multipliers = (
            shard.backend,
            shard.backend.xp.asarray(self.multipliers[numbers].repeat(self.count, axis=1)),
        )
        narrow = recut(backend, shard.index, max(backend.tile_bytes // (16 * multipliers.shape[1]), 256))
        for tile, rows in self.rows(replace(shard, index=narrow)):
            columns = backend.kernels.take(multipliers, codes[tile.rows]).reshape(len(rows), -1, self.count)
            columns *= rows[:, None, : self.count]
            yield tile, codes[tile.rows], rows, columns.reshape(len(rows), -1)
