"""Attaches varying slopes to a panel's indexes, once its sample is final.

A slope on a demeaned group becomes part of the local projection. Any other gets a level of its own for each
level of its effect, and a loading that is centred within that level, which keeps the two apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.backend import Array, Backend, Host, Key, Layout, Slopes
from hdfe_dask.partitioning.panel import Panel, SlopeBlock
from hdfe_dask.reduce.summaries import LevelSums
from hdfe_dask.shard import Index, group_codes

_EXPLAINED = 1e-20


@dataclass(frozen=True)
class SlopeColumns:
    """Where each effect's slopes lie among the stored values."""

    columns: dict[Key, list[int]]
    origin: Host

    @staticmethod
    def of(panel: Panel) -> SlopeColumns:
        encoder = panel.source.bound.encoder
        return SlopeColumns(
            {e.key: list(map(encoder.column_of, e.slopes)) for e in panel.model.effects}, encoder.origin
        )

    def read(self, backend: Backend, key: Key | None, index: Index, values: Array) -> Array:
        """(n, S) the true values of an effect's slopes."""
        xp, columns = backend.xp, np.array(self.columns.get(key or (), []), int)
        found = xp.take(values, xp.asarray(columns), axis=1) + xp.asarray(self.origin[columns])
        return found if index.rows is None else xp.take(found, index.rows, axis=0)


def with_slopes(panel: Panel) -> Panel:
    where, engine = SlopeColumns.of(panel), panel.engine
    crossing = [
        (at, block, slope)
        for at, block in enumerate(panel.blocks)
        for slope in range(len(where.columns.get(block.key, ())))
    ]
    if not crossing and not where.columns.get(panel.local or ()):
        return panel
    places = [(at, block.key, slope) for at, block, slope in crossing]
    inputs = panel.indexes, panel.source.values
    sums = engine.reduce("slope-means", partial(_level_sums, panel.backend, where, places), *inputs).dense(
        panel.crossing_levels
    )
    blocks, start = [], panel.crossing_levels
    for column, (_, block, slope) in enumerate(crossing):
        total, weight = sums[block.start : block.stop, 2 * column : 2 * column + 2].T
        blocks.append(SlopeBlock(block, slope, start, total / np.where(weight > 0, weight, 1.0)))
        start += len(total)
    attach = partial(_attach, panel.backend, where, panel.local, [at for at, _, _ in crossing], blocks)
    return replace(panel, indexes=engine.transform("slopes", attach, *inputs), slope_blocks=tuple(blocks), plain=panel)


def local_basis(backend: Backend, layout: Layout, slopes: Array) -> tuple[Array, Array]:
    """Gram-Schmidt within each demeaned group, twice over. A slope that adds nothing there gets a zero column.

    Returns the (n, S) basis, and the (G, S, S) T with basis[:, s] = Σₜ T[g, s, t] (slopes[:, t] − its group's mean).
    """
    xp, (size, count), groups = backend.xp, slopes.shape, len(layout.inverse)
    codes = group_codes(backend, layout.offsets, size)
    weights = (layout.inverse > 0)[codes] * (1.0 if layout.weights is None else layout.weights)

    def inner(left: Array, right: Array) -> Array:
        return backend.kernels.totals(codes.reshape(size, 1), weights * left * right, groups)

    basis, transform = xp.zeros((size, count)), xp.zeros((groups, count, count))
    centred = backend.kernels.demean(slopes, xp.zeros(count), layout, None) if count else slopes
    for s in range(count):
        column = centred[:, s]
        before, transform[:, s, s] = inner(column, column), 1.0
        for t in [*range(s)] * 2:
            share = inner(column, basis[:, t])
            column = column - share[codes] * basis[:, t]
            transform[:, s] = transform[:, s] - share[:, None] * transform[:, t]
        left = inner(column, column)
        scale = (left > _EXPLAINED * before) / xp.sqrt(xp.where(left > 0, left, 1.0))
        basis[:, s], transform[:, s] = column * scale[codes], transform[:, s] * scale[:, None]
    return basis, transform


def _level_sums(
    backend: Backend, where: SlopeColumns, places: list[tuple[int, Key, int]], index: Index, values: Array
) -> LevelSums:
    layout, sums = index.layout, np.zeros((len(index.levels), 2 * len(places) + 1))
    for column, (at, key, slope) in enumerate(places):
        codes, loading = layout.crossing[:, at : at + 1].copy(), where.read(backend, key, index, values)[:, slope]
        for side, weights in enumerate([loading * (1.0 if layout.weights is None else layout.weights), layout.weights]):
            sums[:, 2 * column + side] = backend.to_host(backend.kernels.totals(codes, weights, len(index.levels)))
    return LevelSums(index.levels, sums)


def _attach(
    backend: Backend,
    where: SlopeColumns,
    local: Key | None,
    columns: list[int],
    blocks: Sequence[SlopeBlock],
    index: Index,
    values: Array,
) -> Index:
    xp, layout, levels = backend.xp, index.layout, [index.levels]
    codes, loadings = xp.empty((index.size, len(blocks)), "int32"), xp.empty((index.size, len(blocks)))
    for column, (at, found) in enumerate(zip(columns, blocks, strict=True)):
        first, end = map(int, np.searchsorted(index.levels, [found.block.start, found.block.stop]))
        own, plain = index.levels[first:end] - found.block.start, layout.crossing[:, at]
        means = xp.asarray(np.r_[found.means[own], 0.0])[xp.where(plain >= 0, plain - first, end - first)]
        codes[:, column] = xp.where(plain >= 0, plain - first + sum(map(len, levels)), -1)
        loadings[:, column] = (where.read(backend, found.block.key, index, values)[:, found.slope] - means) * (
            plain >= 0
        )
        levels.append(own + found.start)
    basis, _ = local_basis(backend, layout, where.read(backend, local, index, values))
    return replace(index, layout=replace(layout, slopes=Slopes(basis, codes, loadings)), levels=np.concatenate(levels))
