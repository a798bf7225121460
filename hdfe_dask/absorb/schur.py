"""The Schur complement S = D′ W M D of a panel's crossing effects, as a matrix or applied shard by shard."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.conjugate import VECTORS, Operator
from hdfe_dask.absorb.matrix import Bordered
from hdfe_dask.backend import Array, Backend, Host, Layout
from hdfe_dask.partitioning.link import cuts_of
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.home import Cell
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.reduce.summaries import TREE_COPIES, LevelSums, union
from hdfe_dask.shard import Index, tile_layouts

ENTRY_BYTES = 60
"""Memory for each entry of the upper triangle, through merging and mirroring."""

_PROBE_ROWS = 120_000
_MOST_SENT = 8
_MOST_HUBS = 32
_NOISE = 1e-11
_RIDGE = 1e-13


@dataclass(frozen=True)
class Cost:
    """What forming S would take, for each row of the data: multiplications, its entries, and those that shards send."""

    work: float
    entries: float
    sent: float = np.inf


@dataclass(frozen=True)
class _Upper:
    """The upper triangle of S over some ``levels``; None once it has passed ``limit`` entries."""

    backend: Backend
    levels: Array
    matrix: Any
    limit: int

    @staticmethod
    def merge(parts: list[_Upper]) -> _Upper:
        first, backend = parts[0], parts[0].backend
        if any(part.matrix is None for part in parts):
            return replace(first, matrix=None)
        parts = [part for part in parts if part.matrix.nnz] or parts[:1]
        levels, places = union(backend, [part.levels for part in parts])
        matrices = [_spread(backend, own.matrix, place, len(levels)) for own, place in zip(parts, places, strict=True)]
        while len(matrices) > 1:
            matrices = [*matrices[2:], matrices[0] + matrices[1]]
        return replace(first, levels=levels, matrix=matrices[0] if matrices[0].nnz <= first.limit else None)


def diagonal(panel: Panel) -> ByLevel:
    """(L, 1)."""
    return panel.space.reduce("diagonal", partial(_diagonal, panel.backend), panel.indexes)[1]


def implicit(panel: Panel, ridge: ByLevel | None) -> Operator:
    """The product of S, with slopes plus its ridge, and arrays by level. It takes a round over the indexes."""

    def product(effects: ByLevel) -> ByLevel:
        task, indexes = partial(_product, panel.backend), panel.indexes
        found = panel.space.reduce("schur-product", task, indexes, effects.by_shard(indexes))[1]
        return (
            found
            if ridge is None
            else found.map(lambda own, scale, given: own + _RIDGE * scale * given, ridge, effects)
        )

    return product


def estimate_cost(panel: Panel) -> Cost:
    task = partial(_probe, panel.backend, _divide(panel)[1], panel.sample.rows)
    cost: Cost = panel.engine.reduce("schur-probe", task, panel.indexes.pick([panel.fullest]))
    return cost


def form(panel: Panel, expected: float = 0) -> tuple[Cell[Bordered], int] | None:
    """S in one place, and about its bytes; or None if it does not fit there with the vectors of one column.

    Room is made first for the entries ``expected``.
    """
    home, size = panel.space.home, panel.crossing_levels
    hubs, others = _divide(panel)
    border_bytes = 8 * size * len(hubs)
    if (limit := (home.room - (0 if home.is_near else 2 * border_bytes + 8 * VECTORS * size)) // ENTRY_BYTES) < 0:
        return None
    home.make_room(ENTRY_BYTES * int(min(expected, size * size / 2, limit)) + TREE_COPIES * border_bytes)
    task = partial(_part, panel.backend, home.backend, hubs, others, limit, panel.engine.capacity.task_bytes // 36)
    parts = home.gather("schur-matrix", task, panel.indexes)
    if (
        entries := home.ask("schur-size", lambda own: None if own[0].matrix is None else own[0].matrix.nnz, parts)
    ) is None:
        return None
    home.make_room(ENTRY_BYTES * entries + border_bytes)
    scale = None if panel.plain is None else diagonal(panel).whole()
    return home.make("schur-whole", partial(_mirrored, size, hubs), parts, scale), 24 * entries + border_bytes


def _mirrored(size: int, hubs: Host, parts: tuple[_Upper, LevelSums], scale: Array | None) -> Bordered:
    (upper, border), backend = parts, parts[0].backend
    inner = _spread(backend, upper.matrix, upper.levels.astype("int32"), size)
    if inner.nnz:
        inner.sort_indices()
        # The diagonal is in both halves, and starts each row that has it.
        rows, data = backend.xp.flatnonzero(inner.indptr[1:] > inner.indptr[:-1]), inner.data.copy()
        data[inner.indptr[rows[inner.indices[inner.indptr[rows]] == rows]]] /= 2
        inner = backend.kernels.csr(data, inner.indices, inner.indptr, inner.shape)
        inner = inner + inner.T.tocsr()
    if scale is None:
        return Bordered(backend, inner, hubs, border.dense(size))
    is_real = inner.diagonal() > _NOISE * scale[:, 0]  # a level that local slopes explain has only rounding noise left
    if inner.nnz and not bool(is_real.all()):
        inner.data *= (
            is_real[backend.kernels.run_codes(inner.indptr.astype("int64"), len(inner.data))] & is_real[inner.indices]
        )
        inner.eliminate_zeros()
    return Bordered(backend, inner, hubs, border.dense(size), _RIDGE * scale[:, 0] * is_real)


def _divide(panel: Panel) -> tuple[Host, list[int]]:
    """The levels of the smallest effects, whose columns of S are kept dense; and the positions of the other effects."""
    hubs: list[int] = []
    others = []
    for at, block in sorted(enumerate(panel.blocks), key=lambda entry: entry[1].stop - entry[1].start):
        if panel.plain is None and block.key != panel.local and len(hubs) + block.stop - block.start <= _MOST_HUBS:
            hubs += range(block.start, block.stop)
        else:
            others.append(at)
    return np.array(sorted(hubs), np.int64), sorted(others)


def _spread(backend: Backend, matrix: Any, place: Array, size: int) -> Any:
    """A matrix with its rows and columns moved to the ascending positions ``place`` among ``size``."""
    if matrix.shape[0] == size:
        return matrix
    xp, kind = backend.xp, matrix.indptr.dtype
    lengths = xp.zeros(size + 1, kind)
    lengths[place + 1] = matrix.indptr[1:] - matrix.indptr[:-1]
    return backend.kernels.csr(matrix.data, place[matrix.indices], xp.cumsum(lengths, dtype=kind), (size, size))


def _diagonal(backend: Backend, index: Index) -> tuple[None, LevelSums]:
    return None, LevelSums(index.levels, operators.scale(backend, index).reshape(-1, 1), backend)


def _product(backend: Backend, index: Index, effects: Array) -> tuple[None, LevelSums]:
    return None, LevelSums(index.levels, operators.product(backend, index, effects), backend)


def _border(backend: Backend, hubs: Host, index: Index) -> LevelSums:
    xp, size = backend.xp, len(index.levels)
    border = xp.zeros((size, len(hubs)))
    if size and len(hubs):
        places = xp.minimum(xp.searchsorted(index.levels, xp.asarray(hubs)), size - 1)
        if (held := backend.to_host(index.levels[places]) == hubs).any():
            found = backend.kernels.schur_columns(index.layout, backend.to_host(places)[held], size)
            border[:, slice(None) if held.all() else xp.asarray(np.flatnonzero(held))] = found
    return LevelSums(index.levels, border, backend)


def _only(backend: Backend, layout: Layout, effects: list[int]) -> Layout:
    if len(effects) == layout.crossing.shape[1]:
        return layout
    crossing = backend.xp.empty((len(layout.crossing), len(effects)), "int32")
    for at, effect in enumerate(effects):  # several times as fast as all at once
        crossing[:, at] = layout.crossing[:, effect]
    return replace(layout, crossing=crossing)


def _part(
    backend: Backend, target: Backend, hubs: Host, others: list[int], limit: int, task_limit: int, index: Index
) -> tuple[_Upper, LevelSums]:
    xp, size, border = backend.xp, len(index.levels), _border(backend, hubs, index)
    if others:
        matrix = backend.kernels.schur_matrix(_only(backend, index.layout, others), size, min(limit, task_limit))
    else:
        matrix = backend.kernels.csr(xp.zeros(0), xp.zeros(0, "int32"), xp.zeros(size + 1, "int32"), (size, size))
    if target != backend:
        matrix, border = None if matrix is None else backend.kernels.to_scipy(matrix), border.on_host()
    return _Upper(target, border.levels, matrix, limit), border


def _probe(backend: Backend, others: list[int], rows: int, index: Index) -> Cost:
    """The work follows from the groups' sizes. The entries are counted in a shard's first rows, and in half of those.

    As in counting birthdays, the shortfall from twice as many tells how many there can be.
    """
    layout, levels, offsets = index.layout, len(index.levels), backend.to_host(index.layout.offsets)
    sizes = np.diff(offsets) * backend.to_host(layout.inverse > 0)
    count = len(others) + (layout.slopes.codes.shape[1] if layout.slopes else 0)
    work = float((np.minimum(sizes * count, levels).astype(float) ** 2).sum()) / 2 / index.size
    if not others or work >= 1000:
        return Cost(work, *[np.inf if others else 0.0] * 2)
    counts, wanted = [], min(index.size, _PROBE_ROWS)
    for cut in cuts_of(backend, layout, -(-wanted // 2))[:1], cuts_of(backend, layout, wanted)[:1]:
        first, own = next(tile_layouts(backend, replace(index, cuts=cut)))
        found = backend.kernels.schur_matrix(_only(backend, own, others), levels, _MOST_SENT * first.stop + 100_000)
        if found is None:
            return Cost(work, np.inf)
        counts.append(found.nnz - int(backend.xp.count_nonzero(found.indptr[1:] > found.indptr[:-1])))
    fresh = float(np.clip(counts[1] / max(counts[0], 1) - 1, 1e-9, 1 - 1e-9))

    def entries(size: int) -> float:
        return float(counts[1] / size * (1 - fresh ** (2 * size / first.stop)) / (1 - fresh**2))

    return Cost(work, entries(rows), entries(index.size) + levels / index.size)
