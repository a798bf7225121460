"""Which fixed effects are nested in a cluster, judged from the data."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Backend, Key
from hdfe_dask.inference.meat import grouping
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.keyed import KeyedSums, reduce_by_key
from hdfe_dask.shard import Index

_FIRST_ROWS = 20_000


def nested_effects(panel: Panel, clusters: Sequence[Key]) -> set[Key]:
    """The effects each of whose levels lies in one cluster of some dimension.

    That must hold inside every shard, and the shards must agree: a crossing effect is nested when it
    forms no more distinct (level, cluster) pairs than it has levels.
    """
    question = "nested", *map(panel.source.bound.identity, clusters)
    return set(panel.once(question, partial(_nested, panel, clusters)))


def _nested(panel: Panel, clusters: Sequence[Key]) -> set[Key]:
    effects = list(panel.sample.levels)
    nested = {effect for effect in effects if any(set(cluster) <= set(effect) for cluster in clusters)}
    pairs = [(effect, cluster) for effect in effects if effect not in nested for cluster in clusters]
    if not pairs:
        return nested
    columns = {block.key: at for at, block in enumerate(panel.blocks)}
    filled = {block.key: block.count for block in panel.blocks}
    emit = partial(_pairs, panel.backend, panel.local, columns, pairs)
    size = 32 * panel.crossing_levels * len(clusters)
    faults, distinct = reduce_by_key(panel.engine, "nesting", emit, _count, size, panel.indexes)
    found = zip(pairs, faults, distinct, strict=True)
    return nested | {effect for (effect, _), fault, count in found if not fault and count == filled.get(effect, 0)}


def _pairs(
    backend: Backend, local: Key | None, columns: dict[Key, int], pairs: list[tuple[Key, Key]], index: Index
) -> tuple[tuple[int, ...], list[KeyedSums]]:
    xp, layout = backend.xp, index.layout
    faults, keyed = [], []
    for effect, cluster in pairs:
        clusters = grouping(backend, index, local, cluster)
        owners = xp.zeros(0, "int32")
        if effect == local:
            groups = backend.kernels.run_codes(layout.offsets, index.size)
            owners = _owners(xp, groups, clusters.codes, len(layout.inverse))
        if owners is not None:
            crossing = layout.crossing[:, columns[effect]] if effect in columns else xp.zeros(0, "int32")
            owners = _owners(xp, crossing, clusters.codes[: len(crossing)], len(index.levels))
        faults.append(int(owners is None))
        owners = xp.zeros(0, "int32") if owners is None else owners
        held = xp.flatnonzero(owners >= 0)
        table = backend.tables.to_arrow(backend.tables.take(clusters.levels, owners[held]))
        table = table.append_column("\0level", pa.array(backend.to_host(index.levels[held])))
        keyed.append(KeyedSums(table, np.zeros((len(table), 1))))
    return tuple(faults), keyed


def _owners(xp: Array, levels: Array, clusters: Array, count: int) -> Array | None:
    """(count,) the one cluster of each level, or −1 if it has no rows; None if some level has two."""
    owners = xp.full(count + 1, -1, "int32")
    for rows in (slice(_FIRST_ROWS), slice(None)):  # the first rows nearly always settle a "no"
        slots = levels[rows] + 1
        owners[slots] = clusters[rows]
        if bool(((xp.take(owners, slots) != clusters[rows]) & (slots > 0)).any()):
            return None
    return owners[1:]


def _count(totals: KeyedSums) -> int:
    return len(totals.keys)
