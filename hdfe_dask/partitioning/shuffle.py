"""Reads rows into shards, so that each level of the local effect lies in one, and reads further columns beside them.

A row's shard follows from its local key and its position in the source, and parcels arrive in the source's order. So a
later read needs no sort: it sends its rows by the same `Route`, and puts them in the order that the first read found.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from hdfe_dask.backend import Array, Backend, Host, Key, Table
from hdfe_dask.errors import DataError
from hdfe_dask.partitioning.plan import Plan, absent_from
from hdfe_dask.partitioning.request import Request, Rows
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.shard import Grouping
from hdfe_dask.sources.base import Part, Reader
from hdfe_dask.sources.numbered import spans_of


@dataclass(frozen=True)
class Spine:
    """How a shard's rows are sorted by the local effect.

    Attributes:
        offsets: where each local level's rows start; one run of all rows when there is no local effect.
        order: (n,) where each row was among the parcels; None if they were in order, or no more will be read.
    """

    size: int
    offsets: Array
    levels: Table | None
    order: Array | None


@dataclass(frozen=True)
class Marks:
    """All that one read stores of a shard but its numbers, by identity. Only the first has the ``spine``."""

    groupings: Mapping[str, Grouping]
    weights: Mapping[str, Array]
    absent: Mapping[str, Array]
    spine: Spine | None = None


Route: TypeAlias = Array
"""(n,) the shard of each row of a part, counted among all that the plan has."""


@dataclass(frozen=True)
class Shuffler:
    """``local`` is the identity of the plan's local effect."""

    reader: Reader
    plan: Plan
    local: str
    request: Request

    def first(self, engine: Engine, parts: Held[Part], keeps_order: bool) -> tuple[Held[Marks], Held[Array]]:
        """Each shard's marks and values."""
        assemble = partial(self._assemble, keeps_order)
        if not self.plan.shards:
            return engine.expand("read", lambda part: (assemble([rows]) for rows in self._batches(part)), parts)
        spans = engine.hold(spans_of(engine, parts))
        return engine.exchange("shuffle", self._by_key, assemble, self.plan.shards, parts, spans)

    def routes(self, engine: Engine, parts: Held[Part], spans: Sequence[range], sizes: Sequence[int]) -> Held[Route]:
        """For parts with the rows at these ``spans``, to shards of these ``sizes``."""
        task = self._route if self.plan.shards else partial(_by_position, self.reader.backend, np.cumsum(sizes))
        return engine.transform("routes", task, parts, engine.hold(spans))

    def further(
        self, engine: Engine, parts: Held[Part], firsts: Held[Marks], routes: Held[Route] | None
    ) -> tuple[Held[Marks], Held[Array]]:
        """The same as `first`, in the order of its shards. Without ``routes``, each part is one of these."""
        if routes is None:
            return engine.expand_beside(
                "read", lambda own, part: self._follow(own, [*self._batches(part)]), firsts, parts
            )
        count = self.plan.shards or len(firsts)
        return engine.exchange_beside(
            "shuffle", partial(self._by_route, count), self._follow, count, firsts, parts, routes
        )

    def _batches(self, part: Part) -> Iterator[Rows]:
        tables = filter(len, self.reader.batches(part, self.request.columns))
        return map(partial(self.request.encode, self.reader.backend), tables)

    def _by_key(self, part: Part, span: range) -> Iterator[list[tuple[int, Rows]]]:
        backend, start = self.reader.backend, span.start
        for rows in self._batches(part):
            hashes = backend.tables.hash(backend.tables.select(rows.keys, self.plan.local or ()))
            places = destinations(
                backend, shard_of(backend, self.plan, hashes, start, rows.absent.get(self.local)), self.plan.shards
            )
            yield [(to, rows.take(backend, chosen)) for to, chosen in places]
            start += rows.size

    def _route(self, part: Part, span: range) -> Route:
        backend, key, start, found = self.reader.backend, self.plan.local or (), span.start, []
        for table in self.reader.batches(part, key):
            keys = backend.tables.keys(table, key, {})
            absent = absent_from(backend, keys, key)
            hashes = backend.tables.hash(keys if absent is None else backend.tables.filled(keys))
            found.append(shard_of(backend, self.plan, hashes, start, absent))
            start += len(table)
        return backend.xp.concatenate([backend.xp.zeros(0, "int32"), *found]).astype(
            np.min_scalar_type(self.plan.shards)
        )

    def _by_route(self, count: int, part: Part, route: Route) -> Iterator[list[tuple[int, Rows]]]:
        backend, start = self.reader.backend, 0
        for rows in self._batches(part):
            if start + rows.size > len(route):
                raise changed_while_read()
            places = destinations(backend, route[start : start + rows.size].astype("int32"), count)
            yield [(to, rows.take(backend, chosen)) for to, chosen in places]
            start += rows.size

    def _assemble(self, keeps_order: bool, parcels: list[Rows]) -> tuple[Marks, Array]:
        backend, size = self.reader.backend, sum(parcel.size for parcel in parcels)
        spine = Spine(size, backend.xp.asarray(np.array([0, size])), None, None)
        if (local := self.plan.local) is not None:
            keys = backend.tables.concat([backend.tables.select(parcel.keys, local) for parcel in parcels])
            codes, levels = backend.tables.factorize(keys)
            order, offsets = backend.kernels.sort_codes(codes, len(levels))
            spine = Spine(size, offsets, levels, order if bool((codes[1:] < codes[:-1]).any()) else None)
        marks, values = self._arranged(spine, parcels)
        return replace(marks, spine=spine if keeps_order else replace(spine, order=None)), values

    def _follow(self, first: Marks, parcels: list[Rows]) -> tuple[Marks, Array]:
        assert first.spine is not None
        if sum(parcel.size for parcel in parcels) != first.spine.size:
            raise changed_while_read()
        return self._arranged(first.spine, parcels)

    def _arranged(self, spine: Spine, parcels: list[Rows]) -> tuple[Marks, Array]:
        backend, xp, order = self.reader.backend, self.reader.backend.xp, spine.order

        def ordered(column: Array) -> Array:
            return column if order is None else backend.kernels.look_up(column, order)

        def coded(key: Key) -> Grouping:
            keys = backend.tables.concat([backend.tables.select(parcel.keys, key) for parcel in parcels])
            codes, levels = backend.tables.factorize(keys)
            found = Grouping(ordered(codes), levels)
            return found.narrow if any(key == factor.key for factor in self.request.encoder.factors) else found

        def absent(identity: str) -> Array:
            return ordered(xp.concatenate([p.absent.get(identity, xp.zeros(p.size, "bool")) for p in parcels]))

        marks = Marks(
            {identity: coded(key) for identity, key in self.request.keys.items() if identity != self.local},
            {own: ordered(xp.concatenate([parcel.weights[own] for parcel in parcels])) for own in self.request.weights},
            {identity: absent(identity) for identity in sorted({own for parcel in parcels for own in parcel.absent})},
        )
        blocks = [parcel.values for parcel in parcels]
        if blocks[0] is None or (order is None and len(blocks) == 1):
            return marks, blocks[0]
        return marks, xp.concatenate(blocks) if order is None else backend.kernels.arrange(blocks, order)


def changed_while_read() -> DataError:
    return DataError("The files changed while they were being read. Fit again once they are written in full.")


def is_among(backend: Backend, hashes: Array, chosen: Host) -> Array:
    """(n,) whether each hash is one of the sorted ``chosen``."""
    xp = backend.xp
    if not len(chosen):
        return xp.zeros(len(hashes), "bool")
    table = xp.asarray(chosen)
    return table[xp.minimum(xp.searchsorted(table, hashes), len(chosen) - 1)] == hashes


def _by_position(backend: Backend, ends: Host, part: Part, span: range) -> Route:
    xp = backend.xp
    return xp.searchsorted(xp.asarray(ends), xp.arange(span.start, span.stop), side="right").astype("int32")


def shard_of(backend: Backend, plan: Plan, hashes: Array, start: int, absent: Array | None = None) -> Array:
    """(n,) where the rows with these hashes go.

    Those of a heavy level, or whose key is ``absent``, are dealt to all by their position, counted from ``start``.
    """
    xp = backend.xp
    # The hash's low half, scaled: the high half orders the sketches, and a division would be slower.
    shard = (((hashes & np.uint64(0xFFFFFFFF)) * np.uint64(plan.shards)) >> np.uint64(32)).astype("int32")
    for dealt in (absent, is_among(backend, hashes, plan.heavy) if len(plan.heavy) else None):
        if dealt is not None:
            shard = xp.where(
                dealt, ((xp.arange(len(hashes)) + start % plan.shards) % plan.shards).astype("int32"), shard
            )
    return shard


def destinations(backend: Backend, shards: Array, count: int) -> list[tuple[int, Array]]:
    """Each of ``count`` shards that gets some rows, and which rows."""
    order, offsets = backend.kernels.sort_codes(shards, count)
    bounds = backend.to_host(offsets).tolist()
    return [(to, order[bounds[to] : bounds[to + 1]]) for to in range(count) if bounds[to] < bounds[to + 1]]
