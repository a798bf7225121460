"""The Schur complement S = D′ W M D of a panel's crossing effects, as a matrix or applied shard by shard."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.summaries import LevelSums, union
from hdfe_dask.shard import Index

ENTRY_BYTES = 60
"""Memory for each entry of the upper triangle, through merging and mirroring."""


@dataclass(frozen=True)
class Cost:
    """What forming S would take, for each row of the data: multiplications, and entries that shards send."""

    work: float
    entries: float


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


def product(panel: Panel, effects: Array) -> Array:
    """S @ effects, in one round over the shards' indexes."""
    task = partial(_product, panel.backend, panel.backend.to_host(effects))
    sums: LevelSums = panel.engine.reduce("schur-product", task, panel.indexes)
    return panel.backend.xp.asarray(sums.dense(panel.crossing_levels))


def estimate_cost(panel: Panel) -> Cost:
    cost: Cost = panel.engine.reduce("schur-probe", partial(_probe, panel.backend), panel.indexes.pick([panel.fullest]))
    return cost


def form(panel: Panel) -> Any | None:
    """S as a sparse matrix, or None if it does not fit in the solver's memory."""
    limit = panel.engine.capacity.solver_bytes // (2 * ENTRY_BYTES)
    task_limit = panel.engine.capacity.task_bytes // 36
    upper: _Upper = panel.engine.reduce(
        "schur-matrix", partial(_upper, panel.backend, limit, task_limit), panel.indexes
    )
    if upper.matrix is None:
        return None
    panel.engine.make_room(ENTRY_BYTES * upper.matrix.nnz)
    half = _spread(upper.matrix, upper.levels.astype(np.int32), panel.crossing_levels)
    del upper
    # The diagonal is in both halves.
    half.data[half.indices == np.repeat(np.arange(half.shape[0], dtype=np.int32), np.diff(half.indptr))] /= 2
    return sparse.csr_array(half + half.T)


def _spread(matrix: Any, place: Host, size: int) -> Any:
    """A matrix with its rows and columns moved to the ascending positions ``place`` among ``size``."""
    if matrix.shape[0] == size:
        return matrix
    lengths = np.zeros(size + 1, matrix.indptr.dtype)
    lengths[place + 1] = np.diff(matrix.indptr)
    return sparse.csr_array((matrix.data, place[matrix.indices], np.cumsum(lengths, dtype=lengths.dtype)), (size, size))


def _diagonal(backend: Backend, index: Index) -> LevelSums:
    entries = backend.kernels.schur_diagonal(index.layout, len(index.levels))
    return LevelSums(index.levels, backend.to_host(entries)[:, None])


def _product(backend: Backend, effects: Host, index: Index) -> LevelSums:
    here = backend.xp.asarray(effects if len(effects) == len(index.levels) else np.take(effects, index.levels, axis=0))
    return LevelSums(index.levels, backend.to_host(backend.kernels.schur_product(index.layout, here)))


def _upper(backend: Backend, limit: int, task_limit: int, index: Index) -> _Upper:
    size = len(index.levels)
    found = backend.kernels.schur_matrix(index.layout, size, min(limit, task_limit))
    if found is None:
        return _Upper(index.levels, None, limit)
    data, indices, indptr = found
    return _Upper(index.levels, sparse.csr_array((data, indices, indptr.astype(np.int32)), (size, size)), limit)


def _probe(backend: Backend, index: Index) -> Cost:
    """The work follows from the groups' sizes; the entries are counted by forming the part of one shard."""
    layout, levels = index.layout, len(index.levels)
    sizes = backend.to_host((layout.offsets[1:] - layout.offsets[:-1]) * (layout.inverse > 0))
    cells = np.minimum(sizes * layout.crossing.shape[1], levels).astype(float)
    work = float((cells**2).sum()) / 2 / index.size
    found = backend.kernels.schur_matrix(layout, levels, 4 * index.size + 100_000) if work < 1000 else None
    return Cost(work, np.inf if found is None else len(found[0]) / index.size)
