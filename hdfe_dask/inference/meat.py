"""The middle of the sandwich: Σ s s′ over rows or over clusters."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.absorb.coded import Coding
from hdfe_dask.absorb.within import Projection
from hdfe_dask.backend import Array, Backend, Host, Key, Unit
from hdfe_dask.inference import coded_scores
from hdfe_dask.partitioning.dictionary import Distinct
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.shuffle import is_among
from hdfe_dask.partitioning.straddlers import seems_grouped, straddlers
from hdfe_dask.reduce.held import joined
from hdfe_dask.reduce.keyed import KeyedSums, reduce_by_key
from hdfe_dask.reduce.summaries import LevelSums, run_of
from hdfe_dask.shard import Grouping, Index, Rows, Shard, Tile

_MANY_SCORES = 1 << 20


@dataclass(frozen=True)
class Regressors:
    """What some variances need of a model besides its scores.

    Attributes:
        orthonormal: the tiles under the model's weights, each with its regressors off the effects, made orthonormal.
        root: (k, k) turns coefficients on those into the reported ones.
        weighted: gives the panel whose indexes carry the same weights.
        limits: the tolerance and the most iterations of a solve for the effects.
    """

    orthonormal: Rows
    root: Host
    weighted: Callable[[], Panel]
    limits: tuple[float, int]


@dataclass(frozen=True)
class Scores:
    """Row i's score is wᵢ eᵢ zᵢ, where ``tiles`` gives the (n, K) z of each tile and e = z @ ``contrast``.

    A ``projection`` says that z is just its residuals. If that is under other weights than w, ``weighted`` gives the
    tiles with those, each with its w e.
    """

    tiles: Rows
    contrast: Host
    projection: Projection | None = None
    weighted: Rows | None = None

    def by_row(self, shard: Shard) -> Iterator[tuple[Tile, Array]]:
        """Each tile, with its (n, K) scores."""
        contrast = shard.backend.xp.asarray(self.contrast)
        for tile, rows in self.tiles(shard):
            weights = tile.layout.weights
            yield tile, rows * (rows @ contrast if weights is None else rows @ contrast * weights)[:, None]

    def add(self, shard: Shard, unit: Unit, codes: Array, sums: Array) -> Host:
        """As `hdfe_dask.backend.Sweeper.scores`, on any device."""
        backend, kernels, index = shard.backend, shard.backend.kernels, shard.index
        contrast, meat = backend.xp.asarray(self.contrast), backend.xp.zeros((len(self.contrast),) * 2)
        if self.projection is not None and (coding := Coding.of(shard)) is not None:
            own = self.weighted or partial(coded_scores.weighted_residuals, self.projection, self.contrast)
            given = coding, own(coding.shard), self.projection, unit
            is_by_row = unit in ("rows", "copies")
            found = coded_scores.by_row(*given) if is_by_row else coded_scores.by_cluster(*given, codes, sums)
            if found is not None:
                return found
        if self.projection is not None and self.weighted is None and shard.sweeper is not None:
            (origin, effects), stored = self.projection.on(shard), (shard.values.placed, index.rows)
            return backend.to_host(
                shard.sweeper.scores(*stored, origin, index.layout, effects, contrast, unit, codes, sums)
            )
        for tile, rows in self.tiles(shard):
            weights = tile.layout.weights
            if unit == "groups":
                meat += kernels.meat(rows, contrast, weights, tile.layout.offsets)
            elif unit is not None:
                squares = (rows @ contrast) ** 2
                meat += kernels.gram(rows, squares if weights is None else squares * weights ** (1 + (unit == "rows")))
            if len(sums):
                kernels.scatter(rows, rows @ contrast * (1.0 if weights is None else weights), codes[tile.rows], sums)
        return backend.to_host(meat)


def row_meat(panel: Panel, scores: Scores) -> Host:
    """A row of frequency weight w stands for w rows, so its weight enters once and not squared."""
    meat: Host = panel.reduce("row-meat", partial(_row_meat, scores, panel.model.frequency))
    return meat


def cluster_meats(panel: Panel, scores: Scores, keys: Sequence[Key]) -> dict[Key, tuple[Host, int]]:
    """For each key, the meat and the number of clusters.

    A cluster inside one shard is finished there. The others' scores are added across shards first.
    """
    # A crossing effect's levels have numbers already, so that their scores are added without a look at the keys.
    blocks = {block.key: (at, block) for at, block in enumerate(panel.blocks) if block.key in panel.sample.levels}
    apart = [key for key in keys if not is_inside(panel.local, key)]
    numbered = {key: (at, own.start, own.stop) for key, (at, own) in blocks.items() if key in apart}
    found = {key: _few_shared(panel, key, len(scores.contrast)) for key in apart if key not in numbered}
    few = {key: hashes for key, hashes in found.items() if hashes is not None}
    travelling = sum(len(few[key]) if key in few else panel.source.cluster_levels[key] for key in apart)
    size = travelling * 8 * (len(scores.contrast) + 4)
    # A task holds the sums of its shard's clusters a few times over, and they are as wide as the expanded design.
    in_a_shard = sum(min(panel.source.cluster_levels[key], panel.sample.rows / len(panel.indexes)) for key in keys)
    panel.engine.make_room(int(3 * 8 * len(scores.contrast) * in_a_shard * panel.engine.capacity.threads))
    copies = panel.copies(travelling / len(keys))
    emit, *inputs = panel.on_shards(partial(_cluster_scores, scores, keys, panel.local, numbered, few))
    if numbered and len(numbered) == len(apart) and len(panel.space.cuts) > 1:
        # Merged as they come, these never wait in full.
        (inside, others), sums = panel.space.reduce("cluster-meat", partial(_by_level, panel.backend, emit), *inputs)
        across = [
            (sums.sum(_outer_among, panel.space.marking([numbered[key][1:]])), 0) if key in numbered else _outer(own)
            for key, own in zip(keys, others, strict=True)
        ]
    else:
        inside, across = reduce_by_key(panel.engine, "cluster-meat", emit, _outer, size, *inputs, copies=copies)
    return {
        key: (a[0] + b[0], panel.sample.levels[key] if key in numbered else a[1] + b[1])
        for key, a, b in zip(keys, inside, across, strict=True)
    }


def _few_shared(panel: Panel, key: Key, width: int) -> Host | None:
    """The hashes of the clusters that lie in several shards, if they are few and their scores would be much to send."""
    count, levels = panel.source.cluster_levels[key], joined(lambda index: index.clusters[key].levels, panel.indexes)
    if count * width < _MANY_SCORES or not seems_grouped(panel.engine, panel.backend, levels):
        return None
    return straddlers(panel.engine, panel.backend, levels, count)


def grouping(backend: Backend, index: Index, local: Key | None, key: Key) -> Grouping:
    if key == local:
        return Grouping(backend.kernels.run_codes(index.layout.offsets, index.size), index.local_levels)
    return index.clusters[key]


def occupied_levels(backend: Backend, found: Grouping) -> tuple[Array, pa.Table]:
    """The codes that have rows, and their keys on the host."""
    filled = backend.xp.flatnonzero(backend.kernels.totals(found.codes.reshape(-1, 1), None, len(found.levels)) > 0)
    return filled, backend.tables.to_arrow(backend.tables.take(found.levels, filled))


def distinct_levels(panel: Panel, key: Key) -> pa.Table:
    """Those that the sample has of a key, which must be few enough for this process."""
    return panel.engine.reduce("clusters", partial(_distinct, panel.backend, panel.local, key), panel.indexes).levels


def _distinct(backend: Backend, local: Key | None, key: Key, index: Index) -> Distinct:
    return Distinct(occupied_levels(backend, grouping(backend, index, local, key))[1])


def is_inside(local: Key | None, key: Key) -> bool:
    """Whether each cluster lies within one level of the local effect."""
    return local is not None and set(local) <= set(key)


def _row_meat(scores: Scores, frequency: bool, shard: Shard) -> Host:
    xp = shard.backend.xp
    return scores.add(shard, "copies" if frequency else "rows", xp.zeros((0, 0), "int32"), xp.zeros((0, 0)))


def _cluster_scores(
    scores: Scores,
    keys: Sequence[Key],
    local: Key | None,
    numbered: Mapping[Key, tuple[int, int, int]],
    few: Mapping[Key, Host],
    shard: Shard,
) -> tuple[tuple[tuple[Host, int], ...], list[Any]]:
    """``numbered`` has, for the keys that are crossing effects, their column of codes and their range of numbers.

    ``few`` has, for some others, the hashes of all the clusters that other shards may hold too.
    """
    backend, xp, kernels, index = shard.backend, shard.backend.xp, shard.backend.kernels, shard.index
    width, layout, demeaned = len(scores.contrast), index.layout, index.layout.inverse > 0
    loose = ~demeaned & (layout.offsets[1:] > layout.offsets[:-1])
    # Clusters that are the demeaned groups are runs of rows, and need no table of sums.
    runs = local if local in keys and not bool(loose.any()) else None
    groupings = {key: grouping(backend, index, local, key) for key in keys if key != runs and key not in numbered}
    sizes = {key: len(own.levels) for key, own in groupings.items()} | dict.fromkeys(numbered, len(index.levels))
    starts = dict(zip(sizes, itertools.accumulate(sizes.values(), initial=0), strict=False))
    table, places = xp.zeros((sum(sizes.values()), width)), xp.empty((index.size, len(sizes)), "int32")
    for at, key in enumerate(sizes):
        places[:, at] = (groupings[key].codes if key in groupings else layout.crossing[:, numbered[key][0]]) + starts[
            key
        ]
    run_meat = scores.add(shard, None if runs is None else "groups", places, table)
    sums = {key: table[starts[key] : starts[key] + size] for key, size in sizes.items()}

    inside, across = [], list[Any]()
    for key in keys:
        if key in numbered:
            own = run_of(backend, index.levels, range(*numbered[key][1:]))
            inside.append((np.zeros((width, width)), 0))
            across.append(LevelSums(index.levels[own], sums.pop(key)[own], backend).on_host())
            continue
        if key == runs:
            inside.append((run_meat, int(xp.count_nonzero(demeaned))))
            levels, leaving, sums[key] = index.local_levels, xp.zeros(0, "int64"), xp.zeros((0, width))
        else:
            codes, levels = groupings[key].codes.reshape(-1, 1), groupings[key].levels
            filled = shared = kernels.totals(codes, None, len(levels)) > 0
            if is_inside(local, key):
                on_loose = xp.take(loose.astype("float64"), backend.kernels.run_codes(layout.offsets, index.size))
                shared = kernels.totals(codes, on_loose, len(levels)) > 0
            elif key in few:
                shared = filled & is_among(backend, backend.tables.hash(levels), few[key])
            staying, leaving = xp.flatnonzero(filled & ~shared), xp.flatnonzero(shared)
        labels = backend.tables.to_arrow(backend.tables.take(levels, leaving))
        across.append(KeyedSums(labels, backend.to_host(xp.take(sums[key], leaving, axis=0))))
        if key != runs:
            sums[key][leaving] = 0.0
            inside.append(
                (backend.to_host(kernels.gram(sums.pop(key)[: None if len(staying) else 0], None)), len(staying))
            )
    return tuple(inside), across


def _by_level(backend: Backend, emit: Callable[..., Any], *items: Any) -> tuple[Any, LevelSums]:
    """With all the sums by level in one table. The others are those of loose groups, which are few."""
    inside, across = emit(*items)
    sums, up = LevelSums.merge([own for own in across if isinstance(own, LevelSums)]), backend.xp.asarray
    others = tuple(None if isinstance(own, LevelSums) else own for own in across)
    return (inside, others), LevelSums(up(sums.levels), up(sums.sums), backend)


def _outer_among(sums: Array, marks: Array) -> Array:
    return sums.T @ (sums * marks[:, None])


def _outer(totals: KeyedSums) -> tuple[Host, int]:
    return np.dot(totals.sums.T, totals.sums), len(totals.sums)
