"""Recovers the values of the fixed effects, finds their connected components, and normalises them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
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
from hdfe_dask.shard import Index, Shard

_BYTES_PER_LEVEL = 130


@dataclass(frozen=True)
class Recovered:
    """One effect's L levels in the sample, sorted, for m combinations of the design's columns.

    Attributes:
        values: (L, 1 + S, m) the intercepts, then each slope.
        parts: by the position of each other effect, (L,) the part of the two effects' graph that each level is in;
            absent where there is only one.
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

    In each part that an effect and the first one connect, the effect's first level is zero. Effects that are only
    slopes need no such rule.
    """
    panel, projection, effects, size = (
        within.panel,
        within.projection,
        within.panel.model.effects,
        within.panel.crossing_levels,
    )
    if not effects:
        return []
    crossing = (
        np.zeros((size, combinations.shape[1])) if projection.effects is None else projection.effects @ combinations
    )
    linked, columns = [at for at, e in enumerate(effects) if e.has_intercept], [block.key for block in panel.blocks]
    graph = _Graph(
        [columns.index(effects[at].key) if effects[at].key in columns else None for at in linked],
        next((place for place, at in enumerate(linked) if effects[at].key == panel.local), None),
    )
    task = partial(
        _local, Projection(projection.origin, crossing), combinations, SlopeColumns.of(panel), panel.local, graph
    )
    panel.engine.make_room(_BYTES_PER_LEVEL * sum(panel.sample.levels.values()) * combinations.shape[1])
    pieces, forests = panel.reduce("effects", task)
    nodes, keys, values = zip(
        *(_levels(panel, effect, crossing, pieces, len(linked)) for effect in effects), strict=True
    )
    del pieces
    parts, components = [dict[int, Host]() for _ in effects], [np.zeros(len(own), np.int32) for own in keys]
    if linked and not panel.model.has_constant:
        values[linked[0]][:, 0] += (projection.origin + panel.design.shift) @ combinations
    for (i, j), forest in zip(itertools.combinations(range(len(linked)), 2), forests, strict=True):
        one, other, labels = linked[i], linked[j], forest.labels(size).astype(np.int32)
        ours, theirs = labels[nodes[one][:, j]], labels[nodes[other][:, i]]
        if i == 0:
            shift = np.zeros((size, combinations.shape[1]))
            shift[theirs[::-1]] = values[other][::-1, 0]  # the last one written is each part's first level
            values[other][:, 0] -= shift[theirs]
            values[one][:, 0] += shift[ours]
        if (ours != ours[0]).any():
            parts[one][other], parts[other][one] = ours, theirs
    if forests:
        labels, number = Forest.merge(list(forests)).labels(size), np.zeros(size, np.int32)
        names = pd.unique(labels[nodes[linked[0]][:, 1]])
        number[names] = np.arange(len(names))
        for place, at in enumerate(linked):
            components[at] = number[labels[nodes[at][:, int(place == 0)]]]
    elif linked:
        components[linked[0]] = np.arange(len(keys[linked[0]]), dtype=np.int32)
    schema = panel.source.bound.encoder.schema
    return [Recovered(*own, schema) for own in zip(effects, keys, values, parts, components, strict=True)]


@dataclass(frozen=True)
class _Graph:
    """The effects that have intercepts: the column of each one's crossing codes, and which is the ``local`` one.

    Only crossing levels are nodes. In its graph with another effect, a demeaned group stands for the level of that
    effect on its first row, to which it is joined anyway.
    """

    columns: list[int | None]
    local: int | None

    def of(self, backend: Backend, index: Index) -> tuple[Host, tuple[Forest, ...]]:
        """(G, F) the nodes that stand for each group, and the forest of each pair of effects."""
        crossing, offsets = backend.to_host(index.layout.crossing), backend.to_host(index.layout.offsets)
        anchors = np.zeros((len(offsets) - 1, len(self.columns)), np.int32)
        if not index.size or len(self.columns) < 2:
            return anchors, (Forest.of(*np.empty((2, 0), np.int64)),) * math.comb(len(self.columns), 2)
        firsts, sizes = crossing[np.minimum(offsets[:-1], index.size - 1)], np.diff(offsets)

        def ends(at: int, other: int) -> Host:
            column = self.columns[at]
            if at != self.local:
                return crossing[:, column]
            anchors[:, other] = index.levels[own := firsts[:, self.columns[other]]]
            rows = np.repeat(own, sizes)
            return rows if column is None else np.where(crossing[:, column] >= 0, crossing[:, column], rows)

        couples = itertools.combinations(range(len(self.columns)), 2)
        return anchors, tuple(Forest.among(index.levels, ends(i, j), ends(j, i)) for i, j in couples)


def _levels(
    panel: Panel, effect: Effect, crossing: Host, pieces: list[tuple[Host, pa.Table, Host]], linked: int
) -> tuple[Host, pa.Table, Host]:
    """An effect's (L, linked) nodes, its keys and its values, from its demeaned groups and its crossing levels."""
    found = list(pieces) if effect.key == panel.local else []
    for block in (block for block in panel.blocks if block.key == effect.key):
        own = np.flatnonzero(block.filled)
        values = np.zeros((len(own), 1 + len(effect.slopes), crossing.shape[1]))
        values[:, 0] = crossing[block.start + own] * effect.has_intercept
        for slope in (slope for slope in panel.slope_blocks if slope.block.key == block.key):
            weights = slope.weights[own]
            weights[:, 0] -= (weights[:, 1:] * slope.means[own]).sum(axis=1)
            values += weights[:, :, None] * crossing[slope.start + own][:, None, :]
        nodes = np.repeat((block.start + own).astype(np.int32)[:, None], linked, axis=1)
        found.append((nodes, panel.source.effect_keys[effect.key].take(own), values))
    every, keys, stacked = zip(*found, strict=True)
    table = CPU.tables.concat(keys)
    order = sorted_order(table)
    return (
        np.take(np.concatenate(every), order, axis=0),
        table.take(order),
        np.take(np.concatenate(stacked), order, axis=0),
    )


def _local(
    projection: Projection, combinations: Host, where: SlopeColumns, local: Key | None, graph: _Graph, shard: Shard
) -> tuple[list[tuple[Host, pa.Table, Host]], tuple[Forest, ...]]:
    backend, index, layout = shard.backend, shard.index, shard.index.layout
    anchors, forests = graph.of(backend, index)
    if local is None:
        return [], forests
    own, rows = backend.xp.flatnonzero(layout.inverse > 0), _partial_residuals(projection, combinations, shard)
    values = _group_values(backend, layout, rows, where.read(backend, local, index, shard.values))
    table = backend.tables.to_arrow(backend.tables.take(index.local_levels, own))
    return [(anchors[backend.to_host(own)], table, backend.to_host(values[own]))], forests


def residuals(within: Within, contrast: Host) -> Callable[[Shard], Array]:
    """Gives a shard's (n,) columns times ``contrast`` (K,), off all the effects."""
    origin, effects, combination = within.projection.origin, within.projection.effects, contrast[:, None]
    crossing = np.zeros((0, 1)) if effects is None else effects @ combination
    return partial(_residuals, Projection(origin, crossing), combination)


def _residuals(projection: Projection, combination: Host, shard: Shard) -> Array:
    backend, rows = shard.backend, _partial_residuals(projection, combination, shard)
    return operators.residualise(backend, rows, backend.xp.zeros(1), shard.index.layout, None)[:, 0]


def _partial_residuals(projection: Projection, combinations: Host, shard: Shard) -> Array:
    """(n, m) the combinations of the columns, less their crossing effects."""
    backend, xp, count = shard.backend, shard.backend.xp, combinations.shape[1]
    (origin, effects), out = projection.on(shard), xp.empty((shard.index.size, count))
    assert effects is not None
    each = [(xp.asarray(combinations[:, at].copy()), -effects[:, at] if len(effects) else None) for at in range(count)]
    for tile in shard.tiles():
        for at, (combination, negated) in enumerate(each):
            out[tile.rows, at] = backend.kernels.predictor(
                tile.values, origin, combination, tile.layout.crossing, negated
            )
        if tile.layout.slopes is not None:
            out[tile.rows] = operators.less_crossing_slopes(backend, out[tile.rows], 0.0, tile.layout, effects)
    return out


def _group_values(backend: Backend, layout: Layout, rows: Array, slopes: Array) -> Array:
    """(G, 1 + S, m) each group's regression of ``rows`` on a constant and its ``slopes``."""
    xp, count = backend.xp, slopes.shape[1]

    def means(columns: Array) -> Array:
        return backend.kernels.run_sums(columns, layout.weights, layout.offsets) * layout.inverse[:, None]

    values = xp.zeros((len(layout.inverse), 1 + count, rows.shape[1]))
    values[:, 0] = means(rows)
    if count:
        groups = backend.kernels.run_codes(layout.offsets, len(rows))
        transform, centred = local_basis(backend, layout, slopes)[1], rows - values[:, 0][groups]
        for s in range(count):
            values[:, 1:] += (
                transform[:, s, :, None] * operators.along_basis(backend, centred, layout, groups, s)[:, None, :]
            )
        values[:, 0] -= (values[:, 1:] * means(slopes)[:, :, None]).sum(axis=1)
    return values
