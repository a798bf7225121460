"""Recovers the values of the fixed effects, finds their connected components, and normalises them."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.within import Projection, Within
from hdfe_dask.backend import Array, Backend, Host, Key, Layout
from hdfe_dask.cpu import CPU
from hdfe_dask.formula.parse import Effect
from hdfe_dask.partitioning.dictionary import sorted_order
from hdfe_dask.partitioning.forest import Forest
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.partitioning.slopes import SlopeColumns, local_basis
from hdfe_dask.shard import Index, Shard, group_codes


@dataclass(frozen=True)
class Recovered:
    """One effect's L levels in the sample, sorted, for m combinations of the design's columns.

    Attributes:
        values: (L, 1 + S, m) the intercepts, then each slope.
        parts: by the position of each other effect, (L,) the part of the two effects' graph that each level is in.
        component: (L,) the connected component of the graph of all effects.
        schema: the types that the data have the keys in.
    """

    effect: Effect
    keys: pa.Table
    values: Host
    parts: dict[int, Host]
    component: Host
    schema: pa.Schema


Effects = list[Recovered]


def recover_effects(within: Within, combinations: Host) -> Effects:
    """The effects of the design's columns times ``combinations`` (K, m).

    In each part that an effect and the first one connect, the effect's first level is zero.
    """
    panel, engine, projection = within.panel, within.panel.engine, within.projection
    effects, size = panel.model.effects, panel.crossing_levels
    if not effects:
        return []
    crossing = (
        np.zeros((size, combinations.shape[1])) if projection.effects is None else projection.effects @ combinations
    )
    starts = size + np.cumsum([0, *engine.collect("groups", _group_count, panel.indexes)])
    columns = {block.key: at for at, block in enumerate(panel.blocks)}
    task = partial(
        _local,
        Projection(projection.origin, crossing),
        combinations,
        SlopeColumns.of(panel),
        panel.local,
        columns,
        [e.key for e in effects],
    )
    pieces, forests = engine.reduce("effects", *panel.on_shards(task), engine.hold(starts[:-1].tolist()))
    found = [_levels(panel, effect, crossing, pieces) for effect in effects]
    found[0][2][:, 0] += (projection.origin + panel.design.shift) @ combinations

    couples = itertools.combinations(range(len(effects)), 2)
    pairs = {couple: forest.labels(starts[-1]) for couple, forest in zip(couples, forests, strict=True)}
    whole = Forest.merge(list(forests)).labels(starts[-1]) if forests else np.arange(starts[-1])
    names, first = np.unique(whole[found[0][0]], return_index=True)
    number = np.zeros(starts[-1], int)
    number[names] = np.argsort(np.argsort(first))
    for at, (nodes, _, values) in enumerate(found[1:], 1):
        labels = pairs[0, at]
        roots, references = np.unique(labels[nodes], return_index=True)
        shift = values[references, 0]
        values[:, 0] -= shift[np.searchsorted(roots, labels[nodes])]
        found[0][2][:, 0] += shift[np.searchsorted(roots, labels[found[0][0]])]
    return [
        Recovered(
            effect,
            keys,
            values,
            {sum(couple) - at: labels[nodes] for couple, labels in pairs.items() if at in couple},
            number[whole[nodes]],
            panel.source.bound.encoder.schema,
        )
        for at, (effect, (nodes, keys, values)) in enumerate(zip(effects, found, strict=True))
    ]


def _levels(
    panel: Panel, effect: Effect, crossing: Host, pieces: list[tuple[Host, pa.Table, Host]]
) -> tuple[Host, pa.Table, Host]:
    """An effect's node numbers, keys and values, from its demeaned groups and its crossing levels."""
    found = list(pieces) if effect.key == panel.local else []
    for block in (block for block in panel.blocks if block.key == effect.key):
        own = np.flatnonzero(block.filled)
        values = np.zeros((len(own), 1 + len(effect.slopes), crossing.shape[1]))
        values[:, 0] = crossing[block.start + own]
        for slope in (slope for slope in panel.slope_blocks if slope.block is block):
            weights = slope.weights[own]
            weights[:, 0] -= (weights[:, 1:] * slope.means[own]).sum(axis=1)
            values += weights[:, :, None] * crossing[slope.start + own][:, None, :]
        found.append((block.start + own, panel.source.effect_keys[effect.key].take(own), values))
    nodes, keys, stacked = zip(*found, strict=True)
    table = CPU.tables.concat(keys)
    order = sorted_order(table)
    return np.concatenate(nodes)[order], table.take(order), np.concatenate(stacked)[order]


def _group_count(index: Index) -> int:
    return len(index.layout.inverse)


def _local(
    projection: Projection,
    combinations: Host,
    where: SlopeColumns,
    local: Key | None,
    columns: dict[Key, int],
    keys: list[Key],
    shard: Shard,
    start: int,
) -> tuple[list[tuple[Host, pa.Table, Host]], tuple[Forest, ...]]:
    backend, index, layout = shard.backend, shard.index, shard.index.layout
    groups = group_codes(backend, layout.offsets, index.size)
    crossing = backend.to_host(layout.crossing)

    def nodes(key: Key) -> Host:
        codes = crossing[:, columns[key]] if key in columns else np.full(index.size, -1)
        return np.where(codes >= 0, np.r_[index.levels, 0][codes], start + backend.to_host(groups).astype(np.int64))

    forests = tuple(Forest.of(*couple) for couple in itertools.combinations(map(nodes, keys), 2))
    if local is None:
        return [], forests
    own = backend.xp.flatnonzero(layout.inverse > 0)
    values = _group_values(
        backend,
        layout,
        groups,
        _partial_residuals(projection, combinations, shard),
        where.read(backend, local, index, shard.values),
    )
    table = backend.tables.to_arrow(backend.tables.take(index.local_levels, own))
    return [(start + backend.to_host(own), table, backend.to_host(values[own]))], forests


def _partial_residuals(projection: Projection, combinations: Host, shard: Shard) -> Array:
    """(n, m) the combinations of the columns, less their crossing effects."""
    backend, xp = shard.backend, shard.backend.xp
    assert projection.effects is not None
    out, zero = xp.empty((shard.index.size, combinations.shape[1])), xp.zeros(combinations.shape[1])
    effects, origin, combine = (
        xp.asarray(array) for array in (projection.effects[shard.index.levels], projection.origin, combinations)
    )
    for tile in shard.tiles():
        rows = operators.less_crossing_slopes(backend, (tile.values - origin) @ combine, zero, tile.layout, effects)
        undemeaned = Layout(tile.layout.offsets, tile.layout.inverse * 0.0, None, tile.layout.crossing)
        out[tile.rows] = backend.kernels.demean(rows, zero, undemeaned, effects if len(effects) else None)
    return out


def _group_values(backend: Backend, layout: Layout, groups: Array, rows: Array, slopes: Array) -> Array:
    """(G, 1 + S, m) each group's regression of ``rows`` on a constant and its ``slopes``."""
    xp, count = backend.xp, slopes.shape[1]

    def means(columns: Array) -> Array:
        sums = xp.zeros((len(layout.inverse), columns.shape[1]))
        backend.kernels.scatter(columns, layout.weights, groups.reshape(-1, 1), sums)
        return sums * layout.inverse[:, None]

    values = xp.zeros((len(layout.inverse), 1 + count, rows.shape[1]))
    values[:, 0] = means(rows)
    if count:
        transform, centred = local_basis(backend, layout, slopes)[1], rows - values[:, 0][groups]
        for s in range(count):
            values[:, 1:] += (
                transform[:, s, :, None] * operators.along_basis(backend, centred, layout, groups, s)[:, None, :]
            )
        values[:, 0] -= (values[:, 1:] * means(slopes)[:, :, None]).sum(axis=1)
    return values
