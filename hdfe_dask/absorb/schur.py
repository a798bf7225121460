"""The Schur complement S = D′ W M D of a panel's crossing effects, as a matrix or applied shard by shard."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.conjugate import Operator
from hdfe_dask.absorb.matrix import Bordered
from hdfe_dask.backend import Array, Backend, Host, Layout
from hdfe_dask.partitioning.link import cuts_of
from hdfe_dask.partitioning.panel import Panel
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

    levels: Host
    matrix: Any
    limit: int

    @staticmethod
    def merge(parts: list[_Upper]) -> _Upper:
        limit = parts[0].limit
        if any(part.matrix is None for part in parts):
            return _Upper(parts[0].levels, None, limit)
        levels, places = union([part.levels for part in parts])
        matrices = [_spread(part.matrix, place, len(levels)) for part, place in zip(parts, places, strict=True)]
        while len(matrices) > 1:
            matrices = [*matrices[2:], matrices[0] + matrices[1]]
        return _Upper(levels, matrices[0] if matrices[0].nnz <= limit else None, limit)


def diagonal(panel: Panel) -> Host:
    sums: LevelSums = panel.engine.reduce("diagonal", partial(_diagonal, panel.backend), panel.indexes)
    return sums.dense(panel.crossing_levels)[:, 0]


def implicit(panel: Panel, here: Backend) -> Operator:
    """The product with S on the device ``here``, by a round over the indexes."""
    ridge = None if panel.plain is None else here.xp.asarray(_RIDGE * diagonal(panel))[:, None]

    def product(effects: Array) -> Array:
        sums = panel.engine.reduce(
            "schur-product", partial(_product, panel.backend, here.to_host(effects)), panel.indexes
        )
        found = here.xp.asarray(sums.dense(panel.crossing_levels))
        return found if ridge is None else found + ridge * effects

    return product


def estimate_cost(panel: Panel) -> Cost:
    task = partial(_probe, panel.backend, _divide(panel)[1], panel.sample.rows)
    cost: Cost = panel.engine.reduce("schur-probe", task, panel.indexes.pick([panel.fullest]))
    return cost


def form(panel: Panel, expected: float = 0) -> Bordered | None:
    """S, or None if it does not fit in the solver's memory. Room is made first for the entries ``expected``."""
    capacity, size = panel.engine.capacity, panel.crossing_levels
    hubs, others = _divide(panel)
    limit, border_bytes = capacity.solver_bytes // ENTRY_BYTES, TREE_COPIES * 8 * size * len(hubs)
    panel.engine.make_room(ENTRY_BYTES * int(min(expected, size * size / 2, limit)) + border_bytes)
    task = partial(_part, panel.backend, hubs, others, limit, capacity.task_bytes // 36)
    upper, border = panel.engine.reduce("schur-matrix", task, panel.indexes)
    if upper.matrix is None:
        return None
    panel.engine.make_room(ENTRY_BYTES * upper.matrix.nnz + border.sums.nbytes)
    half = _spread(upper.matrix, upper.levels.astype(np.int32), size)
    del upper
    half.sort_indices()
    # The diagonal is in both halves, and starts each row that has it.
    rows = np.flatnonzero(np.diff(half.indptr))
    half.data[half.indptr[rows[half.indices[half.indptr[rows]] == rows]]] /= 2
    inner = sparse.csr_array(half + half.T)
    if panel.plain is None:
        return Bordered(inner, hubs, border.dense(size))
    scale = diagonal(panel)
    is_real = inner.diagonal() > _NOISE * scale  # a level that local slopes explain has only rounding noise left
    if not is_real.all():
        inner.data *= np.repeat(is_real, np.diff(inner.indptr)) & is_real[inner.indices]
        inner.eliminate_zeros()
    return Bordered(inner, hubs, border.dense(size), _RIDGE * scale * is_real)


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


def _spread(matrix: Any, place: Host, size: int) -> Any:
    """A matrix with its rows and columns moved to the ascending positions ``place`` among ``size``."""
    if matrix.shape[0] == size:
        return matrix
    lengths = np.zeros(size + 1, matrix.indptr.dtype)
    lengths[place + 1] = np.diff(matrix.indptr)
    return sparse.csr_array((matrix.data, place[matrix.indices], np.cumsum(lengths, dtype=lengths.dtype)), (size, size))


def _diagonal(backend: Backend, index: Index) -> LevelSums:
    entries = operators.scale(backend, index)
    return LevelSums(index.levels, backend.to_host(entries)[:, None])


def _product(backend: Backend, effects: Host, index: Index) -> LevelSums:
    here = backend.xp.asarray(effects if len(effects) == len(index.levels) else np.take(effects, index.levels, axis=0))
    found = operators.product(backend, index, here)
    return LevelSums(index.levels, backend.to_host(found))


def _border(backend: Backend, hubs: Host, index: Index) -> LevelSums:
    size = len(index.levels)
    border, held = np.zeros((size, len(hubs))), np.isin(hubs, index.levels)
    if held.any():
        found = backend.kernels.schur_columns(index.layout, np.searchsorted(index.levels, hubs[held]), size)
        border[:, slice(None) if held.all() else held] = backend.to_host(found)
    return LevelSums(index.levels, border)


def _only(backend: Backend, layout: Layout, effects: list[int]) -> Layout:
    if len(effects) == layout.crossing.shape[1]:
        return layout
    crossing = backend.xp.empty((len(layout.crossing), len(effects)), "int32")
    for at, effect in enumerate(effects):  # several times as fast as all at once
        crossing[:, at] = layout.crossing[:, effect]
    return replace(layout, crossing=crossing)


def _part(
    backend: Backend, hubs: Host, others: list[int], limit: int, task_limit: int, index: Index
) -> tuple[_Upper, LevelSums]:
    size = len(index.levels)
    matrix = sparse.csr_array((size, size))
    if others:
        matrix = backend.kernels.schur_matrix(_only(backend, index.layout, others), size, min(limit, task_limit))
    return _Upper(index.levels, matrix, limit), _border(backend, hubs, index)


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
        counts.append(found.nnz - np.count_nonzero(np.diff(found.indptr)))
    fresh = float(np.clip(counts[1] / max(counts[0], 1) - 1, 1e-9, 1 - 1e-9))

    def entries(size: int) -> float:
        return float(counts[1] / size * (1 - fresh ** (2 * size / first.stop)) / (1 - fresh**2))

    return Cost(work, entries(rows), entries(index.size) + levels / index.size)
