"""Recovers the values of the fixed effects, finds their connected components, and normalises them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from hdfe_dask.absorb import operators
from hdfe_dask.absorb.normalisation import Connections, Effects, Levels, Normalisation
from hdfe_dask.absorb.within import Projection, Within
from hdfe_dask.backend import Array, Backend, Host, Key, Layout
from hdfe_dask.formula.parse import Effect
from hdfe_dask.partitioning.forest import Forest
from hdfe_dask.partitioning.panel import Block, Panel
from hdfe_dask.partitioning.slopes import SlopeColumns, local_basis
from hdfe_dask.reduce.home import Cell
from hdfe_dask.reduce.summaries import LevelSums
from hdfe_dask.shard import Index, Shard

_BYTES_PER_LEVEL = 130


class Recovery:
    """The steps that find the effects of the design's columns times ``combinations`` (K, m).

    Attributes:
        task: gives a shard's `Levels` of the local effect, in a list, and its forests.
    """

    def __init__(self, within: Within, combinations: Host) -> None:
        self._panel = panel = within.panel
        effects, origin, columns = panel.model.effects, within.projection.origin, [block.key for block in panel.blocks]
        known = within.projection.effects
        self._crossing = panel.space.zeros(combinations.shape[1]) if known is None else known @ combinations
        self.linked = [at for at, effect in enumerate(effects) if effect.has_intercept]
        self.constant = (origin + panel.design.shift) @ combinations * (not panel.model.has_constant)
        graph = _Graph(
            [columns.index(effects[at].key) if effects[at].key in columns else None for at in self.linked],
            next((place for place, at in enumerate(self.linked) if effects[at].key == panel.local), None),
        )
        self.task = partial(
            _local, Projection(origin, self._crossing), combinations, SlopeColumns.of(panel), panel.local, graph
        )

    def crossing(self, effect: Effect) -> Cell[list[Levels]]:
        """An effect's crossing levels, sorted, if it has any."""
        panel, home = self._panel, self._panel.space.home
        for block in (block for block in panel.blocks if block.key == effect.key):
            slopes = [slope for slope in panel.slope_blocks if slope.block.key == block.key]
            task = partial(
                _crossing_levels, home.backend, effect, block, [own.start for own in slopes], len(self.linked)
            )
            arrays = self._crossing, panel.filled, *(own.means for own in slopes[:1]), *(own.weights for own in slopes)
            return home.make(
                "effects", task, panel.source.effect_keys[effect.key].table, *(own.whole() for own in arrays)
            )
        return Cell([])


def rows_by_level(panel: Panel, keys: Sequence[Key]) -> tuple[int, Host]:
    """Which of some effects is wholly crossing, and the rows on each of its levels in their order."""
    at, column = next(
        (keys.index(own.key), at) for at, own in enumerate(panel.blocks) if own.key in set(keys) - {panel.local}
    )
    task, block = partial(rows_on_levels, panel.backend, column), panel.blocks[column]
    rows = panel.source.narrow.reduce("level-rows", task, (panel.plain or panel).bare.indexes)[1].to_host()
    return at, (own := rows[block.start : block.stop, 0])[own > 0]


def rows_on_levels(backend: Backend, column: int, index: Index) -> tuple[None, LevelSums]:
    rows = backend.kernels.totals(index.layout.crossing[:, column : column + 1].copy(), None, len(index.levels))
    return None, LevelSums(index.levels, rows.reshape(-1, 1), backend)


def recover_effects(within: Within, combinations: Host) -> Effects:
    """The effects of the design's columns times ``combinations`` (K, m), in this process."""
    panel, effects = within.panel, within.panel.model.effects
    if not effects:
        return []
    steps, levels = Recovery(within, combinations), []
    panel.engine.make_room(_BYTES_PER_LEVEL * sum(panel.sample.levels.values()) * combinations.shape[1])
    pieces, forests = panel.reduce("effects", steps.task)
    for effect in effects:
        own = panel.space.home.fetch(steps.crossing(effect))
        levels.append(Levels.merge([*pieces, *own]) if effect.key == panel.local else own[0])
    del pieces
    rule = Normalisation.of(
        steps.linked, steps.constant, Connections.of(len(steps.linked), panel.crossing_levels, forests), levels
    )
    return [
        rule.applied(at, effect, panel.source.bound.encoder.schema, levels.pop(0)) for at, effect in enumerate(effects)
    ]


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
        levels = backend.to_host(index.levels)
        firsts, sizes = crossing[np.minimum(offsets[:-1], index.size - 1)], np.diff(offsets)

        def ends(at: int, other: int) -> Host:
            column = self.columns[at]
            if at != self.local:
                return crossing[:, column]
            anchors[:, other] = levels[own := firsts[:, self.columns[other]]]
            rows = np.repeat(own, sizes)
            return rows if column is None else np.where(crossing[:, column] >= 0, crossing[:, column], rows)

        couples = itertools.combinations(range(len(self.columns)), 2)
        return anchors, tuple(Forest.among(levels, ends(i, j), ends(j, i)) for i, j in couples)


def _crossing_levels(
    backend: Backend, effect: Effect, block: Block, starts: list[int], linked: int, keys: pa.Table, *arrays: Array
) -> list[Levels]:
    """From the effects, the marks of the filled levels, and the means and weights of the slopes at ``starts``."""
    crossing, filled, *slopes = map(backend.to_host, arrays)
    own = np.flatnonzero(filled[block.start : block.stop])
    values, numbers = np.zeros((len(own), 1 + len(effect.slopes), crossing.shape[1])), block.start + own
    values[:, 0] = crossing[numbers] * effect.has_intercept
    for start, every in zip(starts, slopes[1:], strict=True):
        weights = every[numbers]
        weights[:, 0] -= (weights[:, 1:] * slopes[0][numbers]).sum(axis=1)
        values += weights[:, :, None] * crossing[start + own][:, None, :]
    return [Levels(np.repeat(numbers.astype(np.int32)[:, None], linked, axis=1), keys.take(own), values)]


def _local(
    projection: Projection, combinations: Host, where: SlopeColumns, local: Key | None, graph: _Graph, shard: Shard
) -> tuple[list[Levels], tuple[Forest, ...]]:
    backend, index, layout = shard.backend, shard.index, shard.index.layout
    anchors, forests = graph.of(backend, index)
    if local is None:
        return [], forests
    own, rows = backend.xp.flatnonzero(layout.inverse > 0), partial_residuals(projection, combinations, shard)
    values = _group_values(backend, layout, rows, where.read(backend, local, index, shard.values))
    table = backend.tables.to_arrow(backend.tables.take(index.local_levels, own))
    return [Levels(anchors[backend.to_host(own)], table, backend.to_host(values[own]))], forests


def residuals(within: Within, contrast: Host) -> Callable[[Shard], Array]:
    """Gives a shard's (n,) columns times ``contrast`` (K,), off all the effects."""
    origin, effects, combination = within.projection.origin, within.projection.effects, contrast[:, None]
    crossing = within.panel.space.zeros(1) if effects is None else effects @ combination
    return partial(_residuals, Projection(origin, crossing), combination)


def _residuals(projection: Projection, combination: Host, shard: Shard) -> Array:
    backend, rows = shard.backend, partial_residuals(projection, combination, shard)
    return operators.residualise(backend, rows, backend.xp.zeros(1), shard.index.layout, None)[:, 0]


def partial_residuals(projection: Projection, combinations: Host, shard: Shard) -> Array:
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
