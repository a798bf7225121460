"""Attaches varying slopes to a panel's indexes, once its sample is final.

A slope on a demeaned group becomes part of the local projection. Any other gets a level of its own for each
level of its effect, and a loading that is orthogonal there to the constant and to the slopes before it.
Without that, a cubic in the calendar year would be lost to rounding. An effect with no intercept, ``a[[x]]``,
keeps its constant out of this, and out of the crossing codes.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hdfe_dask.backend import Array, Backend, Host, Key, Layout, Slopes
from hdfe_dask.partitioning.panel import Block, Panel, SlopeBlock
from hdfe_dask.reduce.levels import ByLevel, Space
from hdfe_dask.reduce.summaries import run_of
from hdfe_dask.shard import Index, Shard, Values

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
        for s in range(1, 1 + len(where.columns[block.key])):
            columns.append(at)
            blocks.append(SlopeBlock(block, start, means, basis.columns(s)))
            start += block.stop - block.start
    bare = [at for at, block in sloped if block.key not in panel.sample.levels]
    attach = partial(_attach, where, panel.local, columns, blocks, bare)
    indexes = engine.transform("slopes", *_uncounted(panel).on_shards(attach))
    space = Space.of(panel.space.home, start, indexes)
    return replace(panel, indexes=indexes, slope_blocks=tuple(blocks), space=space, plain=panel)


def _uncounted(panel: Panel) -> Panel:
    return replace(panel, tally=Counter())


def _crossing_basis(panel: Panel, where: SlopeColumns, at: int, block: Block) -> tuple[ByLevel, ByLevel]:
    """Gram-Schmidt on each level across shards, twice over: the (L, S) means, and (L, 1 + S, 1 + S) weights."""
    count, backend, panel = len(where.columns[block.key]), panel.space.backend, _uncounted(panel)

    def inner(s: int) -> ByLevel:
        """(L, 1 + s) column s's inner products with the columns up to it."""
        return panel.reduce_by_level("slope-basis", partial(_inner, where, at, block, means, basis, s))[1]

    sums = panel.reduce_by_level("slope-basis", partial(_sums, where, at, block))[1]
    reciprocal = sums.map(partial(_reciprocal_weight, backend, block.key in panel.sample.levels))
    means, basis = (
        sums.map(lambda own, share: own[:, 1:] * share[:, None], reciprocal),
        panel.space.zeros(1, 1) + np.eye(1 + count),
    )
    for s in range(1, 1 + count):
        before = products = inner(s)
        for _ in range(2):
            basis = basis.map(partial(_orthogonal, s), products, reciprocal)
            left = products.map(_left_of, reciprocal)
            if not left.sum(lambda own, given: (own < given[:, -1] / 2).sum(), products):
                break  # so little cancelled that the rows need not be asked
            left = (products := inner(s)).columns(s)
        basis = basis.map(partial(_normalised, backend, s), left, before)
    return means, basis


def _reciprocal_weight(backend: Backend, has_intercept: bool, sums: Array) -> Array:
    return float(has_intercept) / backend.xp.where(sums[:, 0] > 0, sums[:, 0], 1.0)


def _orthogonal(s: int, basis: Array, products: Array, reciprocal: Array) -> Array:
    out = basis.copy()
    for t in range(s):
        out[:, s] -= (products[:, t] * (1.0 if t else reciprocal))[:, None] * basis[:, t]
    return out


def _left_of(products: Array, reciprocal: Array) -> Array:
    return products[:, -1] - products[:, 0] ** 2 * reciprocal - (products[:, 1:-1] ** 2).sum(axis=1)


def _normalised(backend: Backend, s: int, basis: Array, left: Array, before: Array) -> Array:
    xp, out = backend.xp, basis.copy()
    out[:, s] *= ((left > _EXPLAINED * before[:, s]) / xp.sqrt(xp.where(left > 0, left, 1.0)))[:, None]
    return out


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


def _loading(backend: Backend, slopes: Array, codes: Array, means: Array, weights: Array) -> Array:
    """(n,) from the means and weights of a shard's levels; 0 for a row that has no level."""
    xp, shifted = backend.xp, codes + 1

    def by_row(column: Array) -> Array:
        return backend.kernels.look_up(xp.concatenate([xp.zeros(1), column]), shifted)

    is_used = backend.to_host((weights != 0).any(axis=0))
    found = by_row(weights[:, 0]) if is_used[0] else xp.zeros(len(codes))
    for s in np.flatnonzero(is_used[1:]).tolist():
        found += by_row(weights[:, 1 + s]) * (slopes[:, s] - by_row(means[:, s]))
    return found


def _sums(where: SlopeColumns, at: int, block: Block, shard: Shard) -> tuple[None, Array]:
    """Each level's weight, and its weighted sum of each slope."""
    slopes, weights = where.read(shard.backend, block.key, shard.index, shard.values), shard.index.layout.weights
    columns = [slopes[:, s] for s in range(slopes.shape[1])]
    return None, _by_level(shard, at, [weights, *(c.copy() if weights is None else c * weights for c in columns)])


def _inner(
    where: SlopeColumns, at: int, block: Block, means: ByLevel, basis: ByLevel, s: int, shard: Shard
) -> tuple[None, Array]:
    backend, layout, centre, own = shard.backend, shard.index.layout, means.on(shard), basis.on(shard)
    slopes = where.read(backend, block.key, shard.index, shard.values)
    columns = [_loading(backend, slopes, layout.crossing[:, at], centre, own[:, t]) for t in range(1, s + 1)]
    last = columns[-1] if layout.weights is None else columns[-1] * layout.weights
    return None, _by_level(shard, at, [last, *(last * column for column in columns)])


def _by_level(shard: Shard, at: int, columns: Sequence[Array | None]) -> Array:
    backend, codes = shard.backend, shard.index.layout.crossing[:, at : at + 1].copy()
    return backend.xp.stack([backend.kernels.totals(codes, own, len(shard.index.levels)) for own in columns], axis=1)


def _attach(
    where: SlopeColumns,
    local: Key | None,
    columns: list[int],
    blocks: Sequence[SlopeBlock],
    bare: list[int],
    shard: Shard,
) -> Index:
    backend, xp, index, values = shard.backend, shard.backend.xp, shard.index, shard.values
    layout, levels = index.layout, [index.levels]
    codes, loadings = xp.empty((index.size, len(blocks)), "int32"), xp.empty((index.size, len(blocks)))
    for column, (at, found) in enumerate(zip(columns, blocks, strict=True)):
        block, places = found.block, layout.crossing[:, at]
        own, slopes = (
            run_of(backend, index.levels, range(block.start, block.stop)),
            where.read(backend, block.key, index, values),
        )
        codes[:, column] = xp.where(places >= 0, places + (sum(map(len, levels)) - own.start), -1)
        loadings[:, column] = _loading(backend, slopes, places, found.means.on(shard), found.weights.on(shard))
        levels.append(index.levels[own] + (found.start - block.start))
    basis, _ = local_basis(backend, layout, where.read(backend, local, index, values))
    layout = replace(layout, crossing=layout.crossing.copy()) if bare else layout
    for at in bare:
        layout.crossing[:, at] = -1
    return replace(index, layout=replace(layout, slopes=Slopes(basis, codes, loadings)), levels=xp.concatenate(levels))
