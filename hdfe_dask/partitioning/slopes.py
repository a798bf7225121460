"""Attaches varying slopes to a panel's indexes, once its sample is final.

A slope on a demeaned group becomes part of the local projection. Any other gets a level of its own for each
level of its effect, and a loading that is orthogonal there to the constant and to the slopes before it.
Without that, a cubic in the calendar year would be lost to rounding. An effect with no intercept, ``a[[x]]``,
keeps its constant out of this, and out of the crossing codes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.backend import Array, Backend, Host, Key, Layout, Slopes
from hdfe_dask.partitioning.panel import Block, Panel, SlopeBlock
from hdfe_dask.reduce.summaries import LevelSums
from hdfe_dask.shard import Index, Values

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

    def read(self, backend: Backend, key: Key | None, index: Index, values: Values) -> Array:
        """(n, S) the true values of an effect's slopes."""
        columns = self.columns.get(key or (), [])
        found = backend.xp.empty((index.size, len(columns)))
        for at, column in enumerate(columns):
            found[:, at] = values.column(backend, column, index.rows) + float(self.origin[column])
        return found


def with_slopes(panel: Panel) -> Panel:
    where, engine = SlopeColumns.of(panel), panel.engine
    sloped = [(at, block) for at, block in enumerate(panel.blocks) if where.columns.get(block.key)]
    if not sloped and not where.columns.get(panel.local or ()):
        return panel
    columns, blocks, start = [], [], panel.crossing_levels
    for at, block in sloped:
        means, basis = _crossing_basis(panel, where, at, block)
        for s in range(1, basis.shape[1]):
            columns.append(at)
            blocks.append(SlopeBlock(block, start, means, basis[:, s]))
            start += len(means)
    bare = [at for at, block in sloped if block.key not in panel.sample.levels]
    attach = partial(_attach, panel.backend, where, panel.local, columns, blocks, bare)
    indexes = engine.transform("slopes", attach, panel.indexes, panel.source.values)
    return replace(panel, indexes=indexes, slope_blocks=tuple(blocks), plain=panel)


def _crossing_basis(panel: Panel, where: SlopeColumns, at: int, block: Block) -> tuple[Host, Host]:
    """Gram-Schmidt on each level across shards, twice over: the (L, S) means, and (L, 1 + S, 1 + S) weights."""
    size, count = block.stop - block.start, len(where.columns[block.key])
    basis = np.tile(np.eye(1 + count), (size, 1, 1))

    def inner(s: int) -> Host:
        """(L, 1 + s) column s's inner products with the columns up to it."""
        task = partial(_inner, panel.backend, where, at, block, means, basis[:, : s + 1].copy())
        sums: LevelSums = panel.engine.reduce("slope-basis", task, panel.indexes, panel.source.values)
        return sums.dense(block.stop)[block.start :]

    sums = panel.engine.reduce(
        "slope-basis", partial(_sums, panel.backend, where, at, block), panel.indexes, panel.source.values
    )
    weight, totals = np.hsplit(sums.dense(block.stop)[block.start :], [1])
    weight = (
        np.where(weight[:, 0] > 0, weight[:, 0], 1.0) if block.key in panel.sample.levels else np.full(size, np.inf)
    )
    means = totals / weight[:, None]
    for s in range(1, 1 + count):
        before = products = inner(s)
        for _ in range(2):
            shares = np.c_[products[:, 0] / weight, products[:, 1:s]]
            basis[:, s] -= np.einsum("lt,ltu->lu", shares, basis[:, :s])
            left = products[:, s] - (shares * products[:, :s]).sum(axis=1)
            if (left >= products[:, s] / 2).all():  # so little cancelled that the rows need not be asked
                break
            left = (products := inner(s))[:, s]
        basis[:, s] *= ((left > _EXPLAINED * before[:, s]) / np.sqrt(np.where(left > 0, left, 1.0)))[:, None]
    return means, basis


def local_basis(backend: Backend, layout: Layout, slopes: Array) -> tuple[Array, Array]:
    """Gram-Schmidt within each demeaned group, twice over. A slope that adds nothing there gets a zero column.

    Returns the (n, S) basis, and the (G, S, S) T with basis[:, s] = Σₜ T[g, s, t] (slopes[:, t] − its group's mean).
    """
    xp, (size, count), groups = backend.xp, slopes.shape, len(layout.inverse)
    if not count:
        return slopes, xp.zeros((groups, 0, 0))
    codes = backend.kernels.run_codes(layout.offsets, size)
    weights = (layout.inverse > 0)[codes] * (1.0 if layout.weights is None else layout.weights)

    def inner(left: Array, right: Array) -> Array:
        return backend.kernels.totals(codes.reshape(size, 1), weights * left * right, groups)

    basis, transform = xp.zeros((size, count)), xp.zeros((groups, count, count))
    centred = backend.kernels.demean(slopes, xp.zeros(count), layout, None)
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


def _own_levels(backend: Backend, index: Index, at: int, block: Block) -> tuple[Host, Array]:
    """The block's levels in this shard, from its start, and (n,) each row's place among them, or −1."""
    first, end = map(int, np.searchsorted(index.levels, [block.start, block.stop]))
    codes = index.layout.crossing[:, at]
    return index.levels[first:end] - block.start, backend.xp.maximum(codes - np.int32(first), np.int32(-1))


def _loading(backend: Backend, slopes: Array, places: Array, means: Host, weights: Host) -> Array:
    """(n,) from the means and weights of a shard's own levels; 0 for a row that has no level."""

    xp, shifted = backend.xp, places + 1

    def by_row(column: Host) -> Array:
        return backend.kernels.look_up(xp.asarray(np.r_[0.0, column]), shifted)

    found = by_row(weights[:, 0]) if weights[:, 0].any() else xp.zeros(len(places))
    for s in np.flatnonzero(weights[:, 1:].any(axis=0)).tolist():
        found += by_row(weights[:, 1 + s]) * (slopes[:, s] - by_row(means[:, s]))
    return found


def _sums(backend: Backend, where: SlopeColumns, at: int, block: Block, index: Index, values: Values) -> LevelSums:
    """Each level's weight, and its weighted sum of each slope."""
    (own, places), weights = _own_levels(backend, index, at, block), index.layout.weights
    slopes = where.read(backend, block.key, index, values)
    columns = [slopes[:, s] for s in range(slopes.shape[1])]
    return _by_level(
        backend, own + block.start, places, [weights, *(c.copy() if weights is None else c * weights for c in columns)]
    )


def _inner(
    backend: Backend, where: SlopeColumns, at: int, block: Block, means: Host, basis: Host, index: Index, values: Values
) -> LevelSums:
    (own, places), weights = _own_levels(backend, index, at, block), index.layout.weights
    slopes = where.read(backend, block.key, index, values)
    columns = [_loading(backend, slopes, places, means[own], basis[own, t]) for t in range(1, basis.shape[1])]
    last = columns[-1] if weights is None else columns[-1] * weights
    return _by_level(backend, own + block.start, places, [last, *(last * column for column in columns)])


def _by_level(backend: Backend, levels: Host, places: Array, columns: Sequence[Array | None]) -> LevelSums:
    sums = (backend.kernels.totals(places.reshape(-1, 1), column, len(levels)) for column in columns)
    return LevelSums(levels, np.column_stack(list(map(backend.to_host, sums))))


def _attach(
    backend: Backend,
    where: SlopeColumns,
    local: Key | None,
    columns: list[int],
    blocks: Sequence[SlopeBlock],
    bare: list[int],
    index: Index,
    values: Values,
) -> Index:
    xp, layout, levels = backend.xp, index.layout, [index.levels]
    codes, loadings = xp.empty((index.size, len(blocks)), "int32"), xp.empty((index.size, len(blocks)))
    for column, (at, found) in enumerate(zip(columns, blocks, strict=True)):
        own, places = _own_levels(backend, index, at, found.block)
        slopes = where.read(backend, found.block.key, index, values)
        codes[:, column] = xp.where(places >= 0, places + sum(map(len, levels)), -1)
        loadings[:, column] = _loading(backend, slopes, places, found.means[own], found.weights[own])
        levels.append(own + found.start)
    basis, _ = local_basis(backend, layout, where.read(backend, local, index, values))
    layout = replace(layout, crossing=layout.crossing.copy()) if bare else layout
    for at in bare:
        layout.crossing[:, at] = -1
    return replace(index, layout=replace(layout, slopes=Slopes(basis, codes, loadings)), levels=np.concatenate(levels))
