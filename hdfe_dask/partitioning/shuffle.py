"""Reads the rows and brings each level of the local effect into one shard."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdfe_dask.backend import Array, Backend, Host, Key, Table
from hdfe_dask.formula.encoder import Encoder, Rows
from hdfe_dask.partitioning.plan import Plan
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.shard import Grouping
from hdfe_dask.sources.base import Part, Reader


@dataclass(frozen=True)
class Draft:
    """A shard's rows sorted by the local effect, with every other key coded within the shard alone.

    Attributes:
        offsets: where each local level's rows start; one run of all rows when there is no local effect.
        dropped: rows left out so far, as (incomplete, of zero weight).
    """

    size: int
    offsets: Array
    local_levels: Table | None
    groupings: Mapping[Key, Grouping]
    weights: Array | None
    dropped: tuple[int, int]


def partition(
    engine: Engine, reader: Reader, parts: Held[Part], encoder: Encoder, plan: Plan
) -> tuple[Held[Draft], Held[Array]]:
    """Each shard's draft and values."""
    model = encoder.model
    keys = {*model.coded_keys, *model.clusters} - {plan.local}
    assemble = partial(_assemble, reader.backend, plan.local, sorted(keys | {f.key for f in encoder.factors}))
    if not plan.shards:
        return engine.expand("read", lambda part: (assemble([rows]) for rows in _encoded(reader, encoder, part)), parts)
    return engine.exchange("shuffle", partial(_split, reader, encoder, plan), assemble, plan.shards, parts)


def is_among(backend: Backend, hashes: Array, chosen: Host) -> Array:
    """(n,) whether each hash is one of the sorted ``chosen``, of which there is at least one."""
    xp = backend.xp
    table = xp.asarray(chosen)
    return table[xp.minimum(xp.searchsorted(table, hashes), len(chosen) - 1)] == hashes


def _encoded(reader: Reader, encoder: Encoder, part: Part) -> Iterator[Rows]:
    return map(partial(encoder.encode, reader.backend), reader.batches(part, reader.schema.names))


def _split(reader: Reader, encoder: Encoder, plan: Plan, part: Part) -> Iterator[list[tuple[int, Rows]]]:
    return map(partial(_parcels, reader.backend, plan), _encoded(reader, encoder, part))


def destinations(backend: Backend, plan: Plan, hashes: Array) -> list[tuple[int, Array]]:
    """Each shard that gets some of the rows with these hashes, and which rows; shard 0 if there are none."""
    xp = backend.xp
    # The hash's low half, scaled: the high half orders the sketches, and a division would be slower.
    shard = (((hashes & np.uint64(0xFFFFFFFF)) * np.uint64(plan.shards)) >> np.uint64(32)).astype("int32")
    if len(plan.heavy) and len(hashes):
        dealt = ((xp.arange(len(hashes)) + int(hashes[-1]) % plan.shards) % plan.shards).astype("int32")
        shard = xp.where(is_among(backend, hashes, plan.heavy), dealt, shard)
    order, offsets = backend.kernels.sort_codes(shard, plan.shards)
    bounds = backend.to_host(offsets).tolist()
    filled = [to for to in range(plan.shards) if bounds[to] < bounds[to + 1]] or [0]
    return [(to, order[bounds[to] : bounds[to + 1]]) for to in filled]


def _parcels(backend: Backend, plan: Plan, rows: Rows) -> list[tuple[int, Rows]]:
    places = destinations(backend, plan, backend.tables.hash(backend.tables.select(rows.keys, plan.local or ())))
    return [(to, rows.take(backend, chosen, (0, 0) if at else rows.dropped)) for at, (to, chosen) in enumerate(places)]


def _assemble(backend: Backend, local: Key | None, others: list[Key], parcels: list[Rows]) -> tuple[Draft, Array]:
    xp, tables = backend.xp, backend.tables
    size = sum(len(parcel.values) for parcel in parcels)
    keys = tables.concat([parcel.keys for parcel in parcels])
    weights = None if parcels[0].weights is None else xp.concatenate([parcel.weights for parcel in parcels])
    groupings = {key: Grouping(*tables.factorize(tables.select(keys, key))) for key in others}
    values, offsets, levels = parcels[0].values, xp.asarray(np.array([0, size])), None
    if local is not None:
        codes, levels = tables.factorize(tables.select(keys, local))
        order, offsets = backend.kernels.sort_codes(codes, len(levels))
        if len(parcels) > 1 or bool((codes[1:] < codes[:-1]).any()):
            values = backend.kernels.arrange([parcel.values for parcel in parcels], order)
            weights = None if weights is None else weights[order]
            groupings = {key: Grouping(xp.take(found.codes, order), found.levels) for key, found in groupings.items()}
    incomplete, weightless = map(sum, zip(*(parcel.dropped for parcel in parcels), strict=True))
    return Draft(size, offsets, levels, groupings, weights, (incomplete, weightless)), values
