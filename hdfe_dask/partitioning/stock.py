"""A model's columns in shards. Those that the engine remembers stay as they are, and only the others are read."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from hdfe_dask.backend import Array, Backend, Key
from hdfe_dask.columns.marks import marks as column_marks
from hdfe_dask.columns.text import normal_forms
from hdfe_dask.derived.view import SUBSET, View
from hdfe_dask.formula.encoder import Encoder
from hdfe_dask.formula.model import Model
from hdfe_dask.partitioning import presorted
from hdfe_dask.partitioning.binding import Bound, bind
from hdfe_dask.partitioning.catalog import Catalog
from hdfe_dask.partitioning.plan import Plan, Survey, make_plan, survey
from hdfe_dask.partitioning.request import Request
from hdfe_dask.partitioning.shuffle import Marks, Route, Shuffler, changed_while_read
from hdfe_dask.partitioning.sketch import Sketch
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.reduce.held import Held, joined
from hdfe_dask.reduce.memo import Cost
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.shard import Grouping, Values
from hdfe_dask.sources.base import Needs, Part, Reader
from hdfe_dask.sources.numbered import spans_of

_ROW_BYTES_OF_A_STUDY = 160
_MANY_SHARDS = 32


@dataclass(frozen=True)
class Reading:
    """How rows are to be read.

    Attributes:
        lasts: whether other models will follow on the same engine.
        masks: whether a subset may be a mask on all rows, for the sake of other subsets.
        keeps_order: whether the rows stay as they come, so that every effect is crossing.
        shard_rows: what an earlier reading of the same rows chose.
    """

    lasts: bool = False
    masks: bool = False
    keeps_order: bool = False
    shard_rows: int | None = None


@dataclass(frozen=True)
class _Read:
    """One read's shards, and by identity: where numbers start, what has gaps, and about how many levels keys have."""

    marks: Held[Marks]
    values: Held[Array]
    starts: Mapping[str, int]
    gaps: frozenset[str]
    levels: Mapping[str, float]
    sizes: list[int]

    @property
    def cost(self) -> Cost:
        return Cost([self.marks, self.values])


@dataclass(frozen=True)
class _First:
    """What the first read found of the rows' order."""

    marks: Held[Marks]
    sizes: list[int]

    @property
    def cost(self) -> Cost:
        return Cost([self.marks])


@dataclass(frozen=True)
class Routes:
    """Those of the parts that have the rows at these positions in the source."""

    held: Held[Route]
    spans: list[range]

    @property
    def cost(self) -> Cost:
        return Cost([self.held])


@dataclass(frozen=True)
class Stock:
    """
    Attributes:
        token: names the rows and their order, in the keys of all that is remembered of them.
        lasts: whether the order among the parcels was kept.
        local: the identity of the local effect.
        reads: by identity, the read that holds each thing of the ``request``.
    """

    bound: Bound
    plan: Plan
    token: tuple[Hashable, ...]
    lasts: bool
    local: str
    request: Request
    first: _First
    reads: Mapping[str, _Read]

    @property
    def rows(self) -> int:
        return sum(self.first.sizes)

    def routes(self) -> Routes:
        """Of the known division of the source into the fewest parts, for rows that were shuffled."""
        bound, engine = self.bound, self.bound.engine
        for key in sorted(engine.memo.keys("routes", self.token), key=lambda key: len(key[-1])):
            return cast(Routes, engine.memo.find(key))
        parts, shuffler = (
            bound.parts(self.plan.local or ()),
            Shuffler(bound.reader, self.plan, self.local, self.request),
        )
        return _routes(engine, shuffler, self.token, self.first, parts, spans_of(engine, parts))

    def has_gaps(self, identity: str) -> bool:
        return identity in self.reads[identity].gaps

    def levels(self, identity: str) -> float:
        """About how many a key has; for the local effect, no fewer."""
        return self.rows if identity == self.local else self.reads[identity].levels[identity]

    def marks(self, identities: Iterable[str]) -> Held[Marks]:
        """The spine, and at least the marks of these."""
        wanted = list(identities)
        others = {id(held): held for own in wanted if (held := self.reads[own].marks) is not self.first.marks}
        local = self.local if self.local in wanted else None
        return joined(partial(_together, self.bound.engine.backend, local), self.first.marks, *others.values())

    def values(self, encoder: Encoder) -> Held[Values]:
        blocks, runs = dict[int, Held[Array]](), list[tuple[int, int, int]]()
        for entry in encoder.numeric:
            read = self.reads[identity := self.bound.identities[entry.variable.name]]
            blocks[id(read)] = read.values
            block, first, count = list(blocks).index(id(read)), read.starts[identity], len(entry.labels)
            if runs and runs[-1][0] == block and sum(runs[-1][1:]) == first:
                _, first, before = runs.pop()
                count += before
            runs.append((block, first, count))
        return joined(partial(_values, tuple(runs)), *blocks.values())


def take_stock(runtime: Runtime, view: View, model: Model, reading: Reading) -> Stock:
    """If keys turn out to be written in two Unicode forms, they are read again in one."""
    engine, memo, stage = runtime.engine, runtime.engine.memo, runtime.engine.tracker.stage
    columns, *uses = model.usage()
    catalog = Catalog(engine, view, Needs(columns + (SUBSET,) * (not view.filters), *uses))
    with stage("scan", steps=2):
        bound = bind(runtime, catalog, model, _ROW_BYTES_OF_A_STUDY * reading.lasts, reading.shard_rows)
        plan = _plan(bound, [] if reading.keeps_order else model.local_keys)
    request, local = Request.of(bound), bound.identity(plan.local) if plan.local else ""
    token = catalog.place, bound.reader.limit, local, plan.shards, plan.heavy.tobytes(), reading.lasts
    first, reads = memo.find(("first", token)), dict[str, _Read]()
    while first is not None and (known := memo.keys("read", token)):
        wanted = request.identities - reads.keys()
        best = max(known, key=lambda key: len(wanted & key[-1]))
        if not wanted & best[-1]:
            break
        reads |= dict.fromkeys(wanted & best[-1], memo.find(best))
    if (new := request.without(reads)).identities:
        shuffler = Shuffler(_reader(bound, plan, new), plan, local, new)
        with stage("shuffle" if plan.shards else "read", steps=3 + bool(plan.shards)):
            read, twins = _read(bound, shuffler, token, first, reading.lasts)
        if twins:
            engine.release(read.marks, read.values)
            for name, word in twins.items():
                catalog.add_twin(name, word)
            catalog.finish(release=True)
            return take_stock(runtime, view, model, reading)
        if view.changed():
            raise changed_while_read()
        reads |= dict.fromkeys(new.identities, memo.put(("read", token, new.identities), read))
        first = first or memo.put(("first", token), _First(read.marks, read.sizes))
    # The order of categories is read later, once their number is known to be small.
    catalog.finish(release=not bound.scan.categorical)
    return Stock(bound, plan, token, reading.lasts, local, request, first, reads)


def _plan(bound: Bound, keys: Sequence[Key]) -> Plan:
    engine, reader, whole = bound.engine, bound.reader, bool(bound.encoder.model.whole)
    if keys and not whole and bound.scan.rows >= presorted.LEAST_ROWS and bound.catalog.view.source.has_bounds:
        question = "sorted", bound.catalog.place, reader.limit, *map(bound.identity, keys)
        names = [name for key in keys for name in key]
        if local := engine.memo.get(
            question, lambda: presorted.sorted_by(engine, reader, bound.parts(names), keys) or ()
        ):
            return Plan(local, 0, np.empty(0, np.uint64))
    return make_plan(engine, reader, bound.parts, bound.scan.rows, _surveys(bound, keys), whole=whole)


def _surveys(bound: Bound, keys: Sequence[Key]) -> dict[Key, Survey]:
    engine = bound.engine
    names = {key: ("survey", bound.catalog.place, bound.reader.limit, bound.identity(key)) for key in keys}
    if new := [key for key in keys if engine.memo.find(names[key]) is None]:
        parts = bound.parts(name for key in new for name in key)
        for key, found in survey(engine, bound.reader, parts, new).items():
            engine.memo.put(names[key], found)
    return {key: engine.memo.find(name) for key, name in names.items()}


def _reader(bound: Bound, plan: Plan, request: Request) -> Reader:
    """A shuffle makes a parcel for each batch and shard. Where those are many, narrow rows come in longer batches."""
    if plan.shards <= _MANY_SHARDS:
        return bound.reader
    fitting = bound.engine.capacity.task_bytes // (8 * (request.encoder.width + len(request.columns) + 2) * 3)
    return replace(
        bound.reader,
        limit=bound.reader.limit * max(k for k in (1, 2, 4, 8) if k == 1 or k * bound.reader.limit <= fitting),
    )


def _read(
    bound: Bound, shuffler: Shuffler, token: Hashable, first: _First | None, lasts: bool
) -> tuple[_Read, dict[str, str]]:
    """The read, and the columns that write a word in two Unicode forms."""
    engine, request = bound.engine, shuffler.request
    parts = bound.catalog.parts([*request.columns, *(shuffler.plan.local or ())], shuffler.reader.limit)
    if first is None:
        marks, values = shuffler.first(engine, parts, lasts)
    else:
        spans = spans_of(engine, parts)
        is_aligned = not shuffler.plan.shards and list(map(len, spans)) == first.sizes
        routes = None if is_aligned else _routes(engine, shuffler, token, first, parts, spans).held
        marks, values = shuffler.further(engine, parts, first.marks, routes)
    sizes, gaps, sketches, found = engine.reduce("census", partial(_census, engine.backend), marks)
    forms = dict(found)
    twins = {name: word for (name, form), word in forms.items() if form == "NFC" and (name, "NFD") in forms}
    starts = {identity: entry.start for identity, entry in request.entries.items()}
    levels = {identity: sketch.levels for identity, sketch in sketches.items()}
    is_new = {f.name for f in bound.scan.schema if "composed" not in column_marks(f)}
    return _Read(marks, values, starts, frozenset(gaps), levels, sizes), {n: w for n, w in twins.items() if n in is_new}


def _routes(
    engine: Engine, shuffler: Shuffler, token: Hashable, first: _First, parts: Held[Part], spans: list[range]
) -> Routes:
    key = "routes", token, tuple(spans)
    return engine.memo.get(key, lambda: Routes(shuffler.routes(engine, parts, spans, first.sizes), spans))


def _census(
    backend: Backend, marks: Marks
) -> tuple[list[int], list[str], dict[str, Sketch], list[tuple[tuple[str, str], str]]]:
    """The rows, what is absent, the keys' sketches, and by column and Unicode form a key that is not in that form."""
    tables, spine = [found.levels for found in marks.groupings.values()], marks.spine
    sketches = {name: Sketch.of(backend, backend.tables.hash(own.levels)) for name, own in marks.groupings.items()}
    tables += [] if spine is None or spine.levels is None else [spine.levels]
    forms = [
        ((name, form), word)
        for table in filter(None, map(backend.tables.accented, tables))
        for name in table.column_names
        for form, word in normal_forms(table[name]).items()
    ]
    return [] if spine is None else [spine.size], list(marks.absent), sketches, forms


def _together(backend: Backend, local: str | None, first: Marks, *others: Marks) -> Marks:
    """The ``local`` effect is coded like any other key, if it is wanted so."""
    every, spine = (first, *others), first.spine
    assert spine is not None
    groupings = {identity: own for marks in every for identity, own in marks.groupings.items()}
    if local is not None:
        groupings[local] = Grouping(backend.kernels.run_codes(spine.offsets, spine.size), spine.levels)
    weights = {identity: own for marks in every for identity, own in marks.weights.items()}
    return replace(
        first, groupings=groupings, weights=weights, absent={k: v for m in every for k, v in m.absent.items()}
    )


def _values(runs: tuple[tuple[int, int, int], ...], *blocks: Array) -> Values:
    return Values(blocks, runs)
