"""Chooses the local effect, and whether to shuffle, from a pass over the keys alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import or_

import numpy as np

from hdfe_dask.backend import Array, Backend, Host, Key, Table
from hdfe_dask.errors import DataError
from hdfe_dask.partitioning.sketch import Sketch
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.summaries import merge_all
from hdfe_dask.sources.base import Part, Reader

FEW_LEVELS = 512
"""Effects with no more levels than this in all are cheaper to solve for than to partition by."""

_DRAWS_PER_SHARD = 64


@dataclass(frozen=True)
class Plan:
    """
    Attributes:
        local: the effect that rows are grouped by, if any.
        shards: how many the shuffle makes; 0 when the batches serve as they are read.
        heavy: sorted hashes of the local levels that are too large for a shard, and are dealt to all.
    """

    local: Key | None
    shards: int
    heavy: Host


@dataclass(frozen=True)
class Survey:
    """Of one key in so many ``batches``: a sketch, and the hashes of a few random rows, in which large levels recur."""

    batches: int
    sketch: Sketch
    draws: Host


def survey(engine: Engine, reader: Reader, parts: Held[Part], keys: Sequence[Key]) -> dict[Key, Survey]:
    batches, sketches, draws = engine.reduce("survey", partial(_survey, reader, keys), parts)
    return {key: Survey(batches, sketches[key], np.concatenate(draws[key])) for key in keys}


def make_plan(
    engine: Engine,
    reader: Reader,
    parts: Callable[[Key], Held[Part]],
    rows: int,
    surveys: Mapping[Key, Survey],
    always: bool = False,
    whole: bool = False,
) -> Plan:
    """``always`` shuffles even rows that do not need it, and ``whole`` lets no level lie in two shards."""
    none, sketches = np.empty(0, np.uint64), {key: own.sketch for key, own in surveys.items()}
    if not surveys:
        return Plan(None, 0, none)
    local = max(surveys, key=lambda key: sketches[key].levels)
    batches = surveys[local].batches
    hashes, hits = np.unique(surveys[local].draws, return_counts=True)
    if whole:
        size = int(hits.max(initial=0)) * reader.limit // _DRAWS_PER_SHARD
        if size * 8 * len(reader.schema) > max(engine.capacity.task_bytes, 1 << 28):
            task = partial(_named, reader.on_host(), local, hashes[hits.argmax()])
            name = engine.reduce("find-level", task, parts(local))[0]
            raise DataError(
                f"The group with {name} has about {size:,} rows, too many to hold at once. Raise memory_limit, split "
                "the group, or use feglm, which needs no group whole."
            )
        return Plan(local, -(-rows // reader.limit) if batches > 1 else 0, none)
    if not always and sum(sketch.levels for sketch in sketches.values()) <= FEW_LEVELS:
        return Plan(None, 0, none)
    # Rows that come grouped split one level at most between each batch and the next.
    if not always and sketches[local].straddles_at_most(min(batches - 1, int(sketches[local].levels) // 4)):
        return Plan(local, 0, none)
    return Plan(local, -(-rows // reader.limit), hashes[hits >= _DRAWS_PER_SHARD // 2])


def absent_from(backend: Backend, table: Table, names: Sequence[str]) -> Array | None:
    """(n,) whether any of some columns is missing; None if none ever is."""
    found = [~present for name in names if (present := backend.tables.present(table, name)) is not None]
    absent = reduce(or_, found) if found else None
    return absent if absent is not None and bool(absent.any()) else None


def _named(reader: Reader, key: Key, hashed: np.uint64, part: Part) -> list[str]:
    tables = reader.backend.tables
    for table in reader.batches(part, key):
        keys = tables.filled(tables.keys(table, key, {}))
        for level in tables.take(keys, np.flatnonzero(tables.hash(keys) == hashed)[:1]).to_pylist():
            return [", ".join(f"{name} = {value!r}" for name, value in level.items())]
    return []


def _survey(reader: Reader, effects: Sequence[Key], part: Part) -> tuple[int, dict[Key, Sketch], dict[Key, list[Host]]]:
    columns = list(dict.fromkeys(name for key in effects for name in key))
    reader = reader.nearest(part, columns)
    backend, tables, xp = reader.backend, reader.backend.tables, reader.backend.xp
    nothing = np.empty(0, np.uint64)
    found = [(0, dict.fromkeys(effects, Sketch(nothing, np.empty(0))), {key: [nothing] for key in effects})]
    for table in reader.batches(part, columns):
        keys, sketches, draws = tables.keys(table, columns, {}), {}, {}
        for key in effects:
            own = tables.select(keys, key)
            if (absent := absent_from(backend, own, key)) is not None:
                own = tables.take(own, xp.flatnonzero(~absent))
            hashes = tables.hash(own)
            random = np.random.default_rng([len(hashes), *map(int, backend.to_host(hashes[-4:])), len(found)])
            count = random.binomial(len(hashes), min(_DRAWS_PER_SHARD / reader.limit, 1.0))
            sketches[key] = Sketch.of(backend, hashes)
            draws[key] = [backend.to_host(hashes[xp.asarray(random.integers(max(len(hashes), 1), size=count))])]
        found.append((1, sketches, draws))
    merged: tuple[int, dict[Key, Sketch], dict[Key, list[Host]]] = merge_all(found)
    return merged
